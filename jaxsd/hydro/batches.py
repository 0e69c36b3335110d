"""Loops over batches, which bound the memory. Batches are equal, since a remainder would be compiled apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def map_in_batches(function: Callable[[Any], Any], items: Any, at_once: int) -> Any:
    """Like `jax.vmap(function)(items)`. Copies of the last item fill the last batch."""
    count = len(jax.tree.leaves(items)[0])
    batches, size = _equal_batches(count, at_once)
    index = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    found = jax.lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(lambda part: part[index], items))
    return _joined(found, count)


def scan_in_batches(function: Callable[..., Any], carry: Any, rows: Float[Array, "n k"], at_once: int) -> Any:
    """A scan whose `function` takes a batch of rows. Rows of zeros fill the last batch."""
    batches, size = _equal_batches(len(rows), at_once)
    filled = jnp.pad(rows, ((0, batches * size - len(rows)), (0, 0))).reshape(batches, size, -1)
    carry, found = jax.lax.scan(jax.checkpoint(function, prevent_cse=False), carry, filled)
    return carry, _joined(found, len(rows))


def _equal_batches(count: int, at_once: int) -> tuple[int, int]:
    batches = -(-count // max(at_once, 1))
    return batches, -(-count // batches)


def _joined(batches: Any, count: int) -> Any:
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], batches)
