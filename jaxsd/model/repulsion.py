"""The short-ranged force that keeps swimmers apart."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, enforce
from jaxsd.inputs.values import real_array
from jaxsd.model.pair_force import PairForce
from jaxsd.numerics.tracing import to_numpy_if_concrete

OUT_OF_RANGE = 50.0  # in ranges of the repulsion; e⁻⁵⁰ is still a normal float32


class Repulsion(PairForce):
    """F(ε) = F₀ τ e^(−τε) / (1 − e^(−τε)) across a surface gap ε.

    As a model's `repulsion` it is stiff, and so is solved for the end of each step. It then acts on walls too, and
    on the gap over the mean of the two radii. A subclass may give another `force` that falls with the gap.

    Args:
        strength: F₀. By default it follows the strongest drive: (1 + λ)|S₀|/2 for identical, free swimmers.
        decay: τ, the inverse of the range, in inverse radii.
    """

    strength: Float[Array, ""] | None
    decay: Float[Array, ""]

    def __init__(self, strength: ArrayLike | None = None, decay: ArrayLike = 1000.0):
        self.strength = None if strength is None else real_array("The repulsion's strength", strength)
        self.decay = real_array("The repulsion's decay", decay)
        enforce(self.rules())

    @property
    def reach(self) -> Float[Array, ""]:  # type: ignore[override]
        return OUT_OF_RANGE / self.decay

    def __call__(self, gap: Float[Array, " pair"]) -> Float[Array, " pair"]:
        if self.strength is None:
            raise InputError("This Repulsion has no strength. Only a model's repulsion finds its own, so give one.")
        return self.force(gap, self.strength)

    def force(self, gap: Float[Array, " pair"], strength: Float[Array, ""]) -> Float[Array, " pair"]:
        return strength * self.decay * jnp.exp(-self.decay * gap) / -jnp.expm1(-self.decay * gap)

    def rules(self) -> Iterator[Rule]:
        named = {"strength": self.strength, "decay": self.decay}
        return (
            _positive_scalar(name, to_numpy_if_concrete(value)) for name, value in named.items() if value is not None
        )


def has_usual_law(repulsion: Repulsion) -> bool:
    return type(repulsion).force is Repulsion.force and type(repulsion).__call__ is Repulsion.__call__


def _positive_scalar(name: str, value: Any) -> Rule:
    return Rule(
        value.shape == () and (value > 0) & (value < np.inf),
        lambda: f"The repulsion's {name} must be one number above 0, not {value}. For none: repulsion=None.",
    )
