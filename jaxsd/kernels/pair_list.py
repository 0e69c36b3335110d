"""The close pairs of a large suspension, in a list of fixed length."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.kernels.pairs import Pairs, take
from jaxsd.model.cells import CellGrid
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.numerics.products import dot, matmul
from jaxsd.numerics.scatter import add_at

FAR_AWAY = 25.0  # the distance that an empty place in a list is given, over the list's reach


class Links(NamedTuple):
    """Pairs by their spheres' numbers. Empty places link sphere 0 to itself, `FAR_AWAY`."""

    first: Int[Array, " pair"]
    second: Int[Array, " pair"]
    separation: Float[Array, "3 pair"]

    @property
    def filled(self) -> Bool[Array, " pair"]:
        return self.first != self.second


@dataclass(frozen=True)
class PairList(Pairs):
    """The pairs that lubrication or contact may reach.

    Attributes:
        position: Of the spheres, to within a whole cell.
        wider: All pairs within the far field's cutoff. These pairs are those at `places` in it.
    """

    first: Int[Array, " pair"]
    second: Int[Array, " pair"]
    position: Float[Array, "n 3"]
    wider: Links
    places: Int[Array, " pair"]
    complete: Bool[Array, ""] = True  # type: ignore[assignment]

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.first, self.second

    def gather(self, at_first: Float[Array, "k pair"], at_second: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        total = jnp.zeros((len(at_first), self.n), at_first.dtype)
        return add_at(total, jnp.append(*self.ends), jnp.append(at_first, at_second, axis=1))

    @property
    def within_cutoff(self) -> Links:
        return self.wider._replace(
            separation=self.wider.separation.at[:, self.places].set(self.separation, mode="drop")
        )

    @property
    def all_found(self) -> "PairList":
        """The wider list. Their distance at contact is left at that of unit spheres."""
        first, second, separation = self.within_cutoff
        return PairList.of(self.n, separation, 2.0, first, second, self.position, self.wider, self.places)

    def difference(self, values: Float[Array, "... n"]) -> Float[Array, "... pair"]:
        return take(values, self.first) - take(values, self.second)

    def total(self, values: Float[Array, "k pair"]) -> Float[Array, "k n"]:
        # One flat scatter. Each costs a loop of its own to compile, and XLA would transpose the values of several rows.
        places = jnp.append(*self.ends) + self.n * np.arange(len(values), dtype=np.int32)[:, None]
        zeros = jnp.zeros(len(values) * self.n, values.dtype)
        return add_at(zeros, places.ravel(), jnp.append(values, -values, axis=1).ravel()).reshape(-1, self.n)

    def moved(self, shift: Float[Array, "3 n"]) -> Self:
        first, second, separation = self.wider
        wider = Links(first, second, separation + take(shift, first) - take(shift, second))
        return replace(super().moved(shift), position=self.position + shift.T, wider=wider)

    def deformed(self, strain: Float[Array, "3 3"]) -> Self:
        wider = self.wider._replace(separation=self.wider.separation + matmul(strain, self.wider.separation))
        position = self.position + matmul(self.position, strain.T)
        return replace(super().deformed(strain), position=position, wider=wider)


class Search(NamedTuple):
    """The range and the length of the list of close pairs, and of the wider one. The first is in mean radii."""

    grid: CellGrid
    reach: float
    length: int
    wider_reach: float
    wider_length: int


def list_pairs(search: Search, space: Space, shape: Shape, wrapped: Vectors, cells: Cells) -> PairList:
    n = len(wrapped)
    position = space.in_flow(wrapped, cells)
    first, second, count = _find(search, *jax.lax.stop_gradient((space, wrapped)), cells)
    far_away = np.array([[FAR_AWAY * search.wider_reach], [0], [0]], wrapped.dtype)
    separation = space.separations(wrapped, cells, lambda values: values[first] - values[second]).T
    wider = Links(first, second, jnp.where(first != second, separation, far_away))

    radii = shape.radii(shape.grouping.bodies(n))
    reach = search.reach * (1 if radii is None else (radii[first] + radii[second]) / 2)
    close = wider.filled & (dot(wider.separation, wider.separation) < reach**2)
    everywhere = jnp.arange(len(close), dtype=jnp.int32)
    places, closer = _append(jnp.full(search.length, len(close), jnp.int32), jnp.int32(0), everywhere, close)
    first, second = (ends.at[places].get(mode="fill", fill_value=0) for ends in (first, second))
    separation = jnp.where(first != second, wider.separation.at[:, places].get(mode="clip"), far_away)
    complete = (count <= search.wider_length) & (closer <= search.length)
    return PairList.of(n, separation, shape.touching(first, second), first, second, position, wider, places, complete)


def _find(search: Search, space: Space, wrapped: Vectors, cells: Cells) -> tuple[Array, Array, Array]:
    """The pairs within the wider reach, and how many there are, which may be more than the list holds."""

    def visit(carry: tuple[Array, Array], other: Array, there: Array) -> tuple[Array, Array]:
        separation = space.separations(wrapped, cells, lambda values: values - values[other])
        by_axis = jnp.moveaxis(separation, -1, 0)
        near = there & (dot(by_axis, by_axis) < search.wider_reach**2)
        first = jnp.broadcast_to(jnp.arange(len(wrapped), dtype=jnp.int32), other.shape)
        return _append(*carry, jnp.stack([first.ravel(), other.ravel()], axis=1), near.ravel())

    start = (jnp.zeros((search.wider_length, 2), jnp.int32), jnp.int32(0))
    neighbours, count = search.grid.fold(space.upright(space.in_flow(wrapped, cells)), visit, start, once=True)
    return neighbours[:, 0], neighbours[:, 1], count


def _append(items: Array, count: Array, candidates: Array, wanted: Bool[Array, " candidate"]) -> tuple[Any, Any]:
    counted = count + jnp.cumsum(wanted, dtype=jnp.int32)
    return items.at[jnp.where(wanted, counted - 1, len(items))].set(candidates, mode="drop"), counted[-1]
