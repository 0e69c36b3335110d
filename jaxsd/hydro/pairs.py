"""Pairs of spheres, and the way from values on pairs back to spheres and matrices.

The pair axis comes last, where the processor vectorises. The dense solvers take all n(n − 1)/2 pairs, which cost
little beside an O(n³) solve. Nothing is scattered there, so sums keep their order on a GPU too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.hydro.linalg import matmul
from jaxsd.model.cells import ends
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Cells, Space, Vectors

# Up to this many spheres, a product with the incidence matrix is faster than a gather.
_LARGEST_INCIDENCE = 30
_LARGEST_CONSTANT = 2**19


@dataclass(frozen=True)
class Pairs(ABC):
    """The geometry of some pairs (i, j), each once. Vectors point from the nearest image of j to i."""

    n: int
    separation: Float[Array, "3 pair"]
    distance: Float[Array, " pair"]
    direction: Float[Array, "3 pair"]
    touching: Float[Array, " pair"] | float  # the distance at contact

    @classmethod
    def of(cls, n: int, separation: Float[Array, "3 pair"], touching: Any, *more: Any) -> Self:
        distance = jnp.sqrt(jnp.sum(separation**2, axis=0))
        return cls(n, separation, distance, separation / distance, touching, *more)

    @property
    def gap(self) -> Float[Array, " pair"]:
        return self.distance - self.touching

    @property
    def complete(self) -> Any:
        """Whether no pair was left out for want of room."""
        return True

    @abstractmethod
    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        """The value at i less that at j."""

    @abstractmethod
    def total(self, values: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        """The transpose of `difference`."""

    def moved(self, shift: Float[Array, "3 n"]) -> Self:
        separation = self.separation + self.difference(shift)
        distance = jnp.sqrt(jnp.sum(separation**2, axis=0))
        return replace(self, separation=separation, distance=distance, direction=separation / distance)


class AllPairs(Pairs):
    """Those with i < j."""

    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        first, second = ends(self.n)
        return take(values, first) - take(values, second)

    def total(self, values: Float[Array, "k pair"], parity: ArrayLike = -1) -> Float[Array, "k n"]:
        """Each sphere's sum over its pairs: of the value where it is i, and `parity` times that where it is j."""
        parity = np.reshape(parity, (-1, 1)).astype(values.dtype)
        if self.n <= _LARGEST_INCIDENCE:
            both = matmul(
                values, np.eye(self.n, dtype=values.dtype)[np.transpose(ends(self.n))].reshape(-1, 2 * self.n)
            )
            return both[:, : self.n] + parity * both[:, self.n :]
        index, order = _square(self.n)
        sign = jnp.where(order > 0, parity[..., None], -order.astype(values.dtype))
        return jnp.sum(sign * take(values, np.where(order == 0, 0, index)), axis=1)

    def matrix(
        self,
        between: Float[Array, "entry pair"],
        own: Float[Array, "entry #n"],
        entry_index: Int[np.ndarray, "m m"],
        parity: Int[np.ndarray, " entry"] | None = None,
    ) -> Float[Array, "m*n m*n"]:
        """The symmetric matrix with the blocks `between` at (i, j), and `own` on its diagonal. See `Modes.entries`."""
        index, order = _square(self.n)
        size = len(entry_index)
        values = jnp.concatenate([between, jnp.broadcast_to(own, (len(own), self.n))], axis=1)
        matrix = _element(values, entry_index[:, None, :, None], index[:, None])
        if parity is not None:
            flips = np.sign(np.arange(size) - np.arange(size)[:, None]) * (parity[entry_index] < 0)
            matrix = jnp.where(
                jnp.multiply(flips.astype(np.int8)[:, None, :, None], order[:, None]) < 0, -matrix, matrix
            )
        return matrix.reshape(size * self.n, size * self.n)


def all_pairs(space: Space, shape: Shape, wrapped: Vectors, cells: Cells) -> AllPairs:
    first, second = ends(len(wrapped))
    separation = space.separations(wrapped, cells, lambda values: values[first] - values[second])
    return AllPairs.of(len(wrapped), separation.T, shape.touching(first, second))


def take(values: Float[Array, "... m"], index: Int[np.ndarray | Array, "..."]) -> Float[Array, "..."]:
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _element(values: Float[Array, "row column"], row: np.ndarray, column: np.ndarray) -> Float[Array, "..."]:
    # As a constant the flat index is faster, but it is as large as the result.
    add = np.add if np.broadcast(row, column).size <= _LARGEST_CONSTANT else jnp.add
    return take(values.ravel(), add(row * values.shape[1], column))


@cache
def _square(n: int) -> tuple[Int[np.ndarray, "n n"], Int[np.ndarray, "n n"]]:
    """The pair at each (i, j), with the n spheres numbered after the pairs, and the sign of j − i."""
    first, second = ends(n)
    index = np.diag(len(first) + np.arange(n, dtype=np.int32))
    index[first, second] = index[second, first] = np.arange(len(first))
    return index, np.sign(np.arange(n) - np.arange(n)[:, None]).astype(np.int8)
