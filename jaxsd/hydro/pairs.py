"""Every pair of spheres, once, and the way from values on pairs back to spheres and matrices.

There is no neighbour list, so none can overflow: all n(n − 1)/2 pairs cost little beside an O(n³) solve. The pair
axis comes last, where the processor vectorises. Sums over pairs are gathers, whose order is fixed on a GPU too.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.model.domain import nearest_image


class Pairs(NamedTuple):
    """The geometry of the pairs (i, j) with i < j. Vectors point from the nearest image of j to i."""

    n: int
    separation: Float[Array, "3 pair"]
    distance: Float[Array, " pair"]
    direction: Float[Array, "3 pair"]

    @property
    def gap(self) -> Float[Array, " pair"]:
        return self.distance - 2

    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        """The value at i less that at j."""
        first, second = ends(self.n)
        return take(values, first) - take(values, second)

    def square(self, forward: Float[Array, "... pair"], backward: Float[Array, "... pair"]) -> Float[Array, "... n n"]:
        """`forward` at (i, j), `backward` at (j, i), and zero on the diagonal."""
        zero = jnp.zeros((*forward.shape[:-1], 1), forward.dtype)
        return take(jnp.concatenate([forward, backward, zero], axis=-1), _square_index(self.n))

    def total(self, on_first: Float[Array, "... pair"], on_second: Float[Array, "... pair"]) -> Float[Array, "... n"]:
        """For each sphere, the sum over the pairs that it is in."""
        return self.square(on_first, on_second).sum(axis=-1)

    def matrix(self, between: Float[Array, "m m pair"], own: Float[Array, "m m #n"]) -> Float[Array, "m*n m*n"]:
        """The symmetric matrix with the blocks `between` at (i, j), and `own` on its diagonal."""
        blocks = self.square(between, between.swapaxes(0, 1)) + own[..., None] * jnp.eye(self.n, dtype=own.dtype)
        return blocks.transpose(0, 2, 1, 3).reshape(2 * (len(own) * self.n,))


def all_pairs(position: Float[Array, "n 3"], box: Float[Array, "3"] | None, strain: Array | None) -> Pairs:
    first, second = ends(len(position))
    separation = nearest_image(position[first] - position[second], box, strain).T
    distance = jnp.sqrt(jnp.sum(separation**2, axis=0))
    return Pairs(len(position), separation, distance, separation / distance)


def take(values: Float[Array, "... m"], index: Int[np.ndarray, "..."]) -> Float[Array, "..."]:
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@cache
def ends(n: int) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
    first, second = np.triu_indices(n, 1)
    return first.astype(np.int32), second.astype(np.int32)


@cache
def _square_index(n: int) -> Int[np.ndarray, "n n"]:
    first, second = ends(n)
    index = np.full((n, n), 2 * len(first), dtype=np.int32)
    index[first, second] = np.arange(len(first))
    index[second, first] = np.arange(len(first)) + len(first)
    return index
