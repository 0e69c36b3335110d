"""Loops over batches, which bound the memory. Batches are equal, since a remainder would be compiled apart.

`at_once` is the size that stays in a CPU's cache. A GPU needs far more to fill it.
"""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_GPU_FACTOR = 128


def equal_batches(count: int, at_once: float) -> tuple[int, int]:
    """How many batches `count` items make, and their size."""
    most = at_once if jax.default_backend() == "cpu" else _GPU_FACTOR * at_once
    batches = -(-count // max(int(most), 1))
    return batches, -(-count // batches)


def map_in_batches(function: Callable[[Any], Any], items: Any, at_once: float) -> Any:
    """Like `jax.vmap(function)(items)`. Copies of the last item fill the last batch."""
    count = len(jax.tree.leaves(items)[0])
    batches, size = equal_batches(count, at_once)
    index = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    results = jax.lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(lambda part: part[index], items))
    return _joined(results, count)


def map_where(
    wanted: Bool[Array, " item"], function: Callable[[Any], Any], items: Any, at_once: float, rest: Any
) -> Any:
    """`jax.vmap(function)(items)` where it is `wanted`, and `rest` elsewhere. Only what is wanted costs time."""
    count = len(wanted)
    batches, size = equal_batches(count, at_once)
    place = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, batches * size)
    index = jnp.zeros(batches * size, jnp.int32).at[place].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    nothing = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), rest)

    def of_batch(batch: tuple[Array, Any]) -> Any:
        is_needed, members = batch
        return jax.lax.cond(is_needed, jax.vmap(function), lambda _: nothing, members)

    needed = size * np.arange(batches) < eqxi.unvmap_max(wanted.sum(dtype=jnp.int32))
    batched = jax.tree.map(lambda part: part[index.reshape(batches, size)], items)
    results = _joined(jax.lax.map(jax.checkpoint(of_batch), (needed, batched)), count)

    def merged(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(wanted, range(1, old.ndim)), new[jnp.minimum(place, count - 1)], old)

    return jax.tree.map(merged, results, rest)


def scan_in_batches(function: Callable[..., Any], carry: Any, rows: Float[Array, "n k"], at_once: float) -> Any:
    """A scan whose `function` takes a batch of rows. Rows of zeros fill the last batch."""
    batches, size = equal_batches(len(rows), at_once)
    filled = jnp.pad(rows, ((0, batches * size - len(rows)), (0, 0))).reshape(batches, size, -1)
    carry, results = jax.lax.scan(jax.checkpoint(function, prevent_cse=False), carry, filled)
    return carry, _joined(results, len(rows))


def _joined(batches: Any, count: int) -> Any:
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], batches)
