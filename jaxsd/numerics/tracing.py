"""Values that may be traced by a JAX transformation, and the modules that hold them."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Module = TypeVar("Module")


class QuickModule(eqx.Module):
    """Equinox would make a module of each method as it is looked up, which triples the time of the input checks."""

    __getattribute__ = object.__getattribute__


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete_or_none(value: Any) -> Float[np.ndarray, "..."] | None:
    """The value in float64, or None where it is not known until run time."""
    if isinstance(value, jax.core.Tracer):
        # Under a plain `grad` the value is there, behind the tangent.
        value = jax.lax.stop_gradient(value)
    return None if value is None or is_traced(value) else np.asarray(value, dtype=np.float64)


def to_numpy_if_concrete(value: Any) -> Any:
    """The value in NumPy where it is known, and else as it is. Rules are written on these."""
    return value if (numbers := concrete_or_none(value)) is None else numbers


def in_precision(tree: Module) -> Module:
    """The tree with its floats in the precision that JAX is in."""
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


@jax.custom_jvp
def without_derivative(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zeros, with a derivative of NaN in the value."""
    return jnp.zeros_like(value)


without_derivative.defjvp(lambda values, changes: (jnp.zeros_like(values[0]), jnp.nan * changes[0]))
