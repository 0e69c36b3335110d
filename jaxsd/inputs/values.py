"""Turning what users pass into arrays, and checking it wherever its value is known.

Under `jit` or `vmap` a value is a tracer: its shape is checked, and its content cannot be.
"""

import numbers
import reprlib
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.numerics.keys import key_of
from jaxsd.numerics.tracing import is_traced


def real_array(name: str, value: Any, *, minimum: float | None = None) -> Float[Array, "..."]:
    """`value` in JAX's precision, refused unless it is finite and at least `minimum`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}.")
    try:
        numbers = np.asarray(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a regular array of numbers, not {value!r}.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, but holds {numbers[~np.isfinite(numbers)][0]}.")
    if minimum is not None and (numbers < minimum).any():
        raise InputError(f"{name} must be at least {minimum:g}, but holds {numbers.min():g}.")
    # Constants stay concrete inside a caller's `jit`, so that they can still set the step.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(numbers.astype(jnp.result_type(float)))


def as_key(key: Any) -> PRNGKeyArray:
    """A key from a seed, a key of either of JAX's kinds, or several of these."""
    try:
        if isinstance(key, list | tuple):
            return jnp.stack([as_key(each) for each in key])
        if isinstance(key, int) and not isinstance(key, bool):
            key = np.int64(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
        if key.dtype == np.uint32 and key.shape[-1:] == (2,):
            return key_of(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim < 2:
            # JAX's own function drops a seed's upper half unless it works in float64.
            xp: Any = jnp if isinstance(key, jax.Array) else np
            upper = key >> 32 if key.dtype.itemsize > 4 else -(key < 0).astype("i4")
            return key_of(xp.stack([upper.astype("u4"), key.astype("u4")], axis=-1))
    except (AttributeError, TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"key must be a whole number or a jax.random.key, or one of those for each member, not {key!r}.")


def flag(name: str, value: Any) -> bool:
    """True or False. Any text would otherwise count as True."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def plain_number(name: str, value: Any) -> float:
    if not isinstance(value, str | bytes | bool | np.bool_ | complex):
        with suppress(TypeError, ValueError, OverflowError):
            return float(value)
    raise InputError(f"{name} must be a number, not {reprlib.repr(value)}.")


def positive_number(name: str, value: Any) -> float:
    """A plain, finite number above zero. Such numbers set shapes, so they cannot be traced."""
    if is_traced(value):
        raise InputError(f"{name} sets the size of the computation, so it must be a plain number, not a traced one.")
    if not 0 < (number := plain_number(name, value)) < np.inf:
        raise InputError(f"{name} must be finite and above 0, not {number:g}.")
    return number


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
