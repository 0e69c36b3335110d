"""Pairs of spheres, and the way from values on pairs back to spheres and matrices.

The pair axis comes last, where the processor vectorises. The dense solvers take all n(n − 1)/2 pairs, which cost
little beside an O(n³) solve. Nothing is scattered there, so sums keep their order on a GPU too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.model.cells import ends
from jaxsd.model.shape import NEVER, Shape
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.numerics.products import dot, matmul, namespace

# Up to this many spheres, a product with the incidence matrix is faster than a gather.
_LARGEST_INCIDENCE = 30
_LARGEST_CONSTANT = 2**19
_UP = np.array([[False], [False], [True]])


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
        fields: list[Any] = [n, *_geometry(separation).values(), touching, *more]
        return cls(*fields)

    @property
    def gap(self) -> Float[Array, " pair"]:
        return self.distance - self.touching

    @property
    def complete(self) -> Any:
        """Whether no pair was left out for want of room."""
        return True

    @property
    def spheres(self) -> "Pairs":
        """These pairs, without the pairs that a sphere makes with a wall."""
        return self

    @property
    def all_found(self) -> "Pairs":
        """Every pair of spheres that the solver found, close or not."""
        return self.spheres

    @property
    @abstractmethod
    def ends(self) -> tuple[Any, Any]:
        """The numbers i and j."""

    @abstractmethod
    def gather(self, at_first: Float[Array, "k pair"], at_second: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        """Each sphere's sum over its pairs."""

    @abstractmethod
    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        """The value at i less that at j."""

    @abstractmethod
    def total(self, values: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        """The transpose of `difference`."""

    @property
    def of_spheres(self) -> Any:
        """Whether each pair has a sphere at both ends."""
        return True

    def at_ends(self, values: Float[Array, "k n"]) -> tuple[Float[Array, "k pair"], Float[Array, "k pair"]]:
        """The values at i and at j. A wall's are zero."""
        return take(values, self.ends[0]), take(values, self.ends[1])

    def parting(self, motion: Float[Array, "axis n"]) -> Float[Array, " pair"]:
        """How fast each gap opens."""
        return dot(self.direction[: len(motion)], map(self.difference, motion))

    def moved(self, shift: Float[Array, "3 n"]) -> Self:
        return self.with_separation(self.separation + self.difference(shift))

    def with_separation(self, separation: Float[Array, "3 pair"]) -> Self:
        return replace(self, **_geometry(separation))

    def deformed(self, strain: Float[Array, "3 3"]) -> Self:
        """The pairs after every point x has moved by `strain` x, and the images of a periodic box with it."""
        return replace(self, **_geometry(self.separation + matmul(strain, self.separation)))


def _geometry(separation: Float[Array, "3 pair"]) -> dict[str, Any]:
    distance = jnp.sqrt(jnp.sum(separation**2, axis=0))
    return {"separation": separation, "distance": distance, "direction": separation / distance}


class AllPairs(Pairs):
    """Every pair with i < j."""

    @property
    def ends(self) -> tuple[Any, Any]:
        return ends(self.n)

    def gather(self, at_first: Float[Array, "k pair"], at_second: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        return self.total(at_first, 1, at_second)

    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        first, second = ends(self.n)
        return take(values, first) - take(values, second)

    def total(
        self, values: Float[Array, "k pair"], parity: ArrayLike = -1, others: Float[Array, "k pair"] | None = None
    ) -> Float[Array, "k n"]:
        """Each sphere's sum: of the value where it is i, and `parity` times that, or the other, where it is j."""
        parity = np.reshape(parity, (-1, 1)).astype(values.dtype)
        if self.n <= _LARGEST_INCIDENCE:
            incidence = np.eye(self.n, dtype=values.dtype)[np.array(ends(self.n))]
            if others is not None:
                return matmul(jnp.concatenate([values, parity * others], axis=1), incidence.reshape(-1, self.n))
            if parity.size == 1:
                return matmul(values, incidence[0] + parity * incidence[1])
            both = matmul(values, incidence.swapaxes(0, 1).reshape(-1, 2 * self.n))
            return both[:, : self.n] + parity * both[:, self.n :]
        index, order = _square(self.n)
        if others is not None:
            index = index + (order > 0) * np.int32(values.shape[1])
            values = jnp.concatenate([values, others], axis=1)
        sign = jnp.where(order > 0, parity[..., None], -order.astype(values.dtype))
        return jnp.sum(sign * take(values, np.where(order == 0, 0, index)), axis=1)

    def matrix(
        self,
        between: Float[Array, "entry pair"],
        own: Float[Array, "entry #n"],
        entry_index: Int[np.ndarray, "m m"],
        parity: Int[np.ndarray, " entry"] | None = None,
        back: Float[Array, "entry pair"] | None = None,
    ) -> Float[Array, "m*n m*n"]:
        """The symmetric matrix with the blocks `between` at (i, j), and `own` on its diagonal. See `Modes.entries`.

        The lower triangle of a block is `parity` times its upper one, or times `back` where its two spheres differ.
        """
        index, order = _square(self.n)
        size = len(entry_index)
        rows = entry_index[:, None, :, None]
        values = [between, jnp.broadcast_to(own, (len(own), self.n))]
        columns = index[:, None]
        side = np.sign(np.arange(size) - np.arange(size)[:, None]).astype(np.int8)[:, None, :, None]
        xp: Any = np if (size * self.n) ** 2 <= _LARGEST_CONSTANT else jnp
        is_lower = xp.multiply(side, order[:, None]) < 0
        if back is not None:
            values.append(back)
            columns = columns + is_lower * np.int32(between.shape[1] + self.n)
        matrix = _element(jnp.concatenate(values, axis=1), rows, columns)
        if parity is not None:
            matrix = jnp.where(is_lower & (parity[rows] < 0), -matrix, matrix)
        return matrix.reshape(size * self.n, size * self.n)


@dataclass(frozen=True)
class WalledPairs(Pairs):
    """The pairs of spheres in `among`, and then for each wall, every sphere with the wall's nearest point."""

    among: Pairs
    position: Float[Array, "n 3"]

    @classmethod
    def around(cls, among: Pairs, space: Space, shape: Shape, position: Vectors) -> "WalledPairs":
        separations = [among.separation]
        touching = [among.touching + 0 * among.distance]
        for wall in space.walls:
            height = wall.distance(position)
            separations.append(_UP * (wall.side * height))
            # A centre inside the wall must count as an overlap, and not as a distance.
            radius = shape.touching(*2 * [np.arange(among.n)]) / 2 - NEVER * shape.grouping.is_fixed(among.n)
            touching.append(radius - 2 * jnp.minimum(height, 0))
        separation = jnp.concatenate(separations, axis=1)
        return cls.of(among.n, separation, jnp.concatenate(touching).astype(separation.dtype), among, position)

    @property
    def _between(self) -> int:
        return len(self.among.distance)

    @property
    def complete(self) -> Any:
        return self.among.complete

    @property
    def spheres(self) -> Any:
        names = ("separation", "distance", "direction", "touching")
        return replace(self.among, **{name: getattr(self, name)[..., : self._between] for name in names})

    @property
    def all_found(self) -> Pairs:
        return self.spheres.all_found

    @property
    def of_spheres(self) -> Any:
        return np.arange(len(self.distance)) < self._between

    @property
    def height(self) -> Float[Array, " wall*n"]:
        return self.distance[self._between :]

    @property
    def normal(self) -> Float[Array, "3 wall*n"]:
        return self.direction[:, self._between :]

    def level(self, space: Space) -> Float[Array, " n"]:
        """Each sphere's z, by the nearer wall. Halfway through a step, the two walls need not quite agree."""
        if space.ceiling is None:
            return self.height
        above_floor, below_ceiling = self.height.reshape(2, -1)
        return jnp.where(above_floor < below_ceiling, above_floor, space.ceiling - below_ceiling)

    def at_walls(self, values: Any) -> Any:
        """From values on spheres to those on their pairs with the walls."""
        return namespace(values).tile(values, len(self.height) // self.n)

    def over_walls(self, values: Float[Array, "k wall*n"]) -> Float[Array, "k n"]:
        return values.reshape(len(values), -1, self.n).sum(axis=1)

    @property
    def ends(self) -> tuple[Any, Any]:
        every = self.at_walls(np.arange(self.n, dtype=np.int32))
        first, second = (namespace(end).append(end, every) for end in self.among.ends)
        return first, second

    def at_ends(self, values: Float[Array, "k n"]) -> tuple[Float[Array, "k pair"], Float[Array, "k pair"]]:
        first, second = self.among.at_ends(values)
        own = self.at_walls(values)
        return jnp.append(first, own, axis=1), jnp.append(second, 0 * own, axis=1)

    def parting(self, motion: Float[Array, "axis n"]) -> Float[Array, " pair"]:
        return jnp.append(self.spheres.parting(motion), self.normal[2] * self.at_walls(motion[2]))

    def gather(self, at_first: Float[Array, "k pair"], at_second: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        between = self.among.gather(at_first[:, : self._between], at_second[:, : self._between])
        return between + self.over_walls(at_first[:, self._between :])

    def difference(self, values: Float[Array, "3 n"]) -> Float[Array, "3 pair"]:
        return jnp.concatenate([self.among.difference(values), self.at_walls(_UP * values)], axis=1)

    def total(self, values: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        is_up = np.arange(len(values))[:, None] == 2
        return self.among.total(values[:, : self._between]) + is_up * self.over_walls(values[:, self._between :])

    def moved(self, shift: Float[Array, "3 n"]) -> Self:
        return replace(super().moved(shift), among=self.among.moved(shift), position=self.position + shift.T)

    def deformed(self, strain: Float[Array, "3 3"]) -> Self:
        return self.moved(matmul(strain, self.position.T))


def all_pairs(space: Space, shape: Shape, wrapped: Vectors, cells: Cells) -> AllPairs | WalledPairs:
    n = len(wrapped)
    first, second = ends(len(wrapped))
    separation = space.separations(wrapped, cells, lambda values: values[first] - values[second]).T
    pairs = AllPairs.of(n, separation, shape.touching(first, second))
    return WalledPairs.around(pairs, space, shape, space.in_flow(wrapped, cells)) if space.walls_in_reach else pairs


def resolved_gap(gap: Float[Array, " pair"]) -> Float[Array, " pair"]:
    """Gaps as the singular terms see them: no smaller than the precision can bear."""
    return jnp.maximum(gap, 1e-8 if gap.dtype == jnp.float64 else 2e-5)


def take(values: Float[Array, "... m"], index: Int[np.ndarray | Array, "..."]) -> Float[Array, "..."]:
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _element(values: Float[Array, "row column"], row: np.ndarray, column: Any) -> Float[Array, "..."]:
    # As a constant the flat index is faster, but it is as large as the result.
    add = np.add if np.prod(np.broadcast_shapes(row.shape, column.shape)) <= _LARGEST_CONSTANT else jnp.add
    flat = values.ravel()
    if jax.default_backend() == "cpu":
        # XLA would fold the flattening into the gather, and take each index apart again. It folds no join of nine.
        flat, zero = jax.lax.optimization_barrier((flat, np.zeros(1, values.dtype)))
        flat = jnp.concatenate([flat, *8 * [zero]])
    return take(flat, add(row * values.shape[1], column))


@cache
def _square(n: int) -> tuple[Int[np.ndarray, "n n"], Int[np.ndarray, "n n"]]:
    """The pair at each (i, j), with the n spheres numbered after the pairs, and the sign of j − i."""
    first, second = ends(n)
    index = np.diag(len(first) + np.arange(n, dtype=np.int32))
    index[first, second] = index[second, first] = np.arange(len(first))
    return index, np.sign(np.arange(n) - np.arange(n)[:, None]).astype(np.int8)
