"""What inputs must meet. A rule is written once, and serves a plain call and a transformed one.

Where its values are known, a broken rule raises. Under `jit` or `vmap` they are not, so the verdict goes into the
computation, whose result is then NaN.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsd.errors import InputError
from jaxsd.numerics.tracing import concrete_or_none, is_traced, to_numpy_if_concrete


class Rule(NamedTuple):
    """A condition on inputs, and its message. `complaint` is called only with known values."""

    holds: Any
    complaint: Callable[[], str]


def enforce(rules: Iterable[Rule]) -> Bool[Array, ""] | None:
    """Raise for a rule that is known to be broken. The result is whether the others hold, if there are any."""
    later = []
    for holds, complaint in rules:
        if is_traced(holds) and concrete_or_none(holds) is None:
            later.append(holds)
        elif not holds:
            raise InputError(complaint())
    return jnp.stack(later).all() if later else None


def at_least(name: str, value: Any, minimum: float = -float("inf")) -> Rule:
    """The rule that a value is at least `minimum`, and finite."""
    value = to_numpy_if_concrete(value)
    return Rule(
        ((value >= minimum) & (abs(value) < float("inf"))).all(),
        lambda: (
            f"{name} must be finite, but holds {abs(value).max()}."
            if not abs(value).max() < float("inf")
            else f"{name} must be at least {minimum:g}, but holds {value.min():g}."
        ),
    )
