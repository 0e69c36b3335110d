"""A run's derivative in one or two numbers, such as λ and S₀, is carried forwards even under `grad`.

That takes one pass in place of three, so it compiles sooner, runs faster and stores nothing for each step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsd.numerics.compiling import quick_jit

FEW = 2  # in three numbers, going backwards is faster


@eqx.filter_custom_jvp
def forwards_if_few(arguments: tuple, *, forwards: Callable[..., Any], backwards: Callable[..., Any]) -> Any:
    """One function of the `arguments`, in a form with a forward derivative and in one with both kinds.

    Neither may close over anything that is traced.
    """
    return forwards(*arguments)


@forwards_if_few.def_jvp
def _(
    primals: tuple[tuple], tangents: tuple[tuple], *, forwards: Callable[..., Any], backwards: Callable[..., Any]
) -> tuple[Any, Any]:
    (arguments,) = primals
    (changes,) = tangents
    if not 0 < sum(leaf.size for leaf in jax.tree.leaves(changes)) <= FEW:
        return eqx.filter_jvp(backwards, arguments, changes)
    change, unravel = ravel_pytree(changes)
    directions = jax.vmap(unravel)(jnp.eye(len(change), dtype=change.dtype))
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    result, slopes = _with_slopes(forwards, directions, arrays, structure, tuple(leaves))
    return result, jax.tree.map(lambda slope: jnp.sum(slope * change, axis=-1), slopes)


@partial(quick_jit, static_argnums=(0, 3, 4))
def _with_slopes(
    function: Callable[..., Any], directions: tuple, arrays: tuple, structure: Any, rest: tuple
) -> tuple[Any, Any]:
    """The result, and its slopes with a last axis of directions. `rest` are its arguments but arrays."""
    along = partial(eqx.filter_jvp, function, eqx.combine(arrays, jax.tree.unflatten(structure, rest)))
    if len(jax.tree.leaves(directions)[0]) > 1:
        return jax.vmap(along, out_axes=(None, -1))(directions)
    # `vmap` would double the time to trace the matrix-free solver.
    result, slopes = along(jax.tree.map(lambda each: each[0], directions))
    return result, jax.tree.map(lambda slope: slope[..., None], slopes)
