"""Which beads make up each body. Beads are numbered body after body. The methods take NumPy and JAX arrays alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.numerics.products import namespace

_FEW_BEADS = 8


@dataclass(frozen=True)
class Grouping:
    """Every body has `count` beads, unless `counts` has a number for each. A point tracer has none.

    With `counts`, so many `fixed` beads may follow the bodies'. They are obstacles, and what a body gives them is 0.
    """

    count: int
    counts: tuple[int, ...] | None = None
    fixed: int = 0

    @classmethod
    def of(cls, counts: Any) -> "Grouping":
        most = int(np.max(counts))
        return cls(most, None if np.min(counts) == most else tuple(np.asarray(counts, int).tolist()))

    @cached_property
    def sizes(self) -> Any:
        """The beads of each body, or one number for all."""
        return self.count if self.counts is None else np.array(self.counts, np.int32)

    @cached_property
    def present(self) -> Bool[np.ndarray, "*n count"]:
        """Which of a body's `count` places hold a bead."""
        return np.arange(self.count) < np.asarray(self.sizes)[..., None]

    def total(self, n: int) -> int:
        return n * self.count if self.counts is None else sum(self.counts) + self.fixed

    def bodies(self, beads: int) -> int:
        return beads // self.count if self.counts is None else len(self.counts)

    def owner(self, bead: Any) -> Any:
        """The body of the beads with these numbers. Obstacles share the number that follows the last."""
        if self.counts is None:
            return bead // self.count
        owners = np.append(np.nonzero(self.present)[0], self.fixed * [len(self.counts)]).astype(np.int32)
        return jax.numpy.asarray(owners)[bead] if isinstance(bead, jax.Array) else owners[bead]

    def places(self, n: int) -> Int[np.ndarray, "n count"]:
        """Each body's beads. Its last one fills the places that are left."""
        sizes = np.broadcast_to(self.sizes, n)[:, None]
        return (np.cumsum(sizes)[:, None] - sizes + np.minimum(np.arange(self.count), sizes - 1)).astype(np.int32)

    def repeated(self, values: Any, axis: int = 0) -> Any:
        """Each body's value for each of its beads."""
        if self.counts is None:
            return values if self.count == 1 else values.repeat(self.count, axis=axis)
        return self._with_obstacles(namespace(values).take(values, np.nonzero(self.present)[0], axis=axis), axis)

    def summed(self, values: Float[Any, "k bead *column"]) -> Float[Any, "k n *column"]:
        """The transpose of `repeated`. Bodies of one size go together, so a long one costs the others nothing."""
        if self.counts is None:
            return _over_beads(self.by_body(values, 1))
        alike = [np.flatnonzero(self.sizes == size) for size in np.unique(self.sizes)]
        places = self.places(len(self.counts))
        sums = [_over_beads(values[:, places[rows, : self.counts[rows[0]]]]) for rows in alike]
        return namespace(values).concatenate(sums, axis=1)[:, np.argsort(np.concatenate(alike))]

    def is_fixed(self, beads: int) -> Bool[np.ndarray, " bead"]:
        return np.arange(beads) >= beads - self.fixed

    def _with_obstacles(self, values: Any, axis: int) -> Any:
        widths = [(0, self.fixed * (each == axis)) for each in range(values.ndim)]
        return namespace(values).pad(values, widths) if self.fixed else values

    def by_body(self, values: Any, axis: int = 0) -> Any:
        """The values taken from an axis of beads to the two axes (n, count), with zeros in the places that are left."""
        if self.counts is None:
            return values.reshape(*values.shape[:axis], -1, self.count, *values.shape[axis + 1 :])
        present = self.present.reshape(*self.present.shape, *(values.ndim - axis - 1) * [1])
        return namespace(values).take(values, self.places(len(self.counts)), axis=axis) * present

    def by_bead(self, values: Any, axis: int = 0) -> Any:
        """The way back from `by_body`."""
        flat = values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :])
        if self.counts is None:
            return flat
        return self._with_obstacles(namespace(flat).take(flat, np.flatnonzero(self.present), axis=axis), axis)

    @cached_property
    def tracer_count(self) -> int:
        return (self.counts or ()).count(0)

    def solid(self, tree: Any) -> Any:
        """Of arrays with a first axis of bodies, the rows of those that have beads. What all share stays."""
        if not self.tracer_count:
            return tree
        kept = np.flatnonzero(self.sizes)
        return jax.tree.map(lambda part: part[kept] if np.shape(part)[:1] == self.sizes.shape else part, tree)

    def tracers(self, tree: Any) -> Any:
        """The other rows, which may be none."""
        kept = np.flatnonzero(self.sizes == 0) if self.tracer_count else np.s_[:0]
        return jax.tree.map(lambda part: part[kept], tree)

    def joined(self, solid: Any, tracers: Any = 0) -> Any:
        """The way back from `solid` and `tracers`."""
        if not self.tracer_count:
            return solid
        xp = namespace(solid)
        order = np.argsort(self.sizes == 0, kind="stable")
        rest = xp.zeros((len(order) - len(solid), *solid.shape[1:]), solid.dtype) + tracers
        return xp.concatenate([solid, rest])[np.argsort(order)]


def _over_beads(values: Float[Array, "k n count *column"]) -> Float[Array, "k n *column"]:
    """XLA's reduction over a short axis is many times slower than a sum that is written out."""
    if values.shape[2] > _FEW_BEADS:
        return values.sum(axis=2)
    return sum((values[:, :, bead] for bead in range(1, values.shape[2])), values[:, :, 0])
