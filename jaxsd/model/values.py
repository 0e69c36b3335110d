"""Turning what users pass into arrays, and checking it wherever its value is known.

Under `jit` or `vmap` a value is a tracer: its shape is checked, and its content cannot be.
"""

import numbers
import reprlib
from contextlib import suppress
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.errors import InputError

Module = TypeVar("Module")


class QuickModule(eqx.Module):
    """Equinox would make a module of each method as it is looked up, which triples the time of the input checks."""

    __getattribute__ = object.__getattribute__


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(value: Any) -> Float[np.ndarray, "..."] | None:
    """The value in float64, or None where it is not known until run time."""
    if isinstance(value, jax.core.Tracer):
        # Under a plain `grad` the value is there, behind the tangent.
        value = jax.lax.stop_gradient(value)
    return None if value is None or is_traced(value) else np.asarray(value, dtype=np.float64)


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


def in_precision(tree: Module) -> Module:
    """With its floats in the precision that JAX is in."""
    dtype = jnp.result_type(float)

    def differs(leaf: Array) -> bool:
        return getattr(leaf, "dtype", dtype) != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)

    if not any(map(differs, jax.tree.leaves(tree))):
        return tree
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.astype(dtype) if differs(leaf) else leaf, tree)


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other fields, static ones too. It passes the constructor by, and so checks nothing."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def as_key(key: Any) -> PRNGKeyArray:
    """From a seed, a key of either of JAX's kinds, or several of these."""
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


def key_of(words: Any) -> PRNGKeyArray:
    """Runs draw from one generator, whatever JAX's default is."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def words_of(key: PRNGKeyArray) -> Array:
    """What `key_of` takes. A key of another generator draws them."""
    return jax.random.key_data(key) if key.dtype.name == "key<fry>" else jax.random.bits(key, (2,), "u4")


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


def safe_sqrt(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivative at zero is zero, not NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def length(vector: Float[Array, "... 3"]) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum(vector**2, axis=-1))


def unit(vector: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)
