"""The far field of a layer that is held at one height, from tables that the walls' own field fills.

What two spheres feel without a box is a spline in ln ρ, turned to their direction. A box's images add a Chebyshev
series in x and y, as in a free monolayer. For other sizes and for squirmers there are four such tables: of unit spheres
and of the Laplacian, at each end.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.field import Blocks, FarField
from jaxsd.kernels.far.harmonics import ORDER, harmonics
from jaxsd.kernels.far.image_table import ImageTable, fitted_images
from jaxsd.kernels.far.mean_flow import MeanFlow
from jaxsd.kernels.far.reflection import SphereByWall
from jaxsd.kernels.far.wall import Walled
from jaxsd.kernels.modes import FAXEN, Modes
from jaxsd.kernels.pairs import AllPairs, take
from jaxsd.model.space.base import Space
from jaxsd.numerics.products import einsum, namespace
from jaxsd.numerics.spline import interpolate, through
from jaxsd.numerics.tracing import is_traced, replaced

_STEP = 0.02
_LOG_DISTANCES = _STEP * np.arange(-275, 800)

Tables = Float[Array, "#2 #2 entry pair"]


class Layer(FarField):
    """`modes` are those that the layer stirs: all 11, unless it is its own mirror image in z."""

    walls: Walled
    modes: Modes = eqx.field(static=True)
    radial: Float[Array, "node #2 #2 value"]
    own: Float[Array, "#2 #2 entry"]
    images: ImageTable | None

    @classmethod
    def of(cls, walls: Walled, space: Space, modes: Modes, with_laplacian: bool = False) -> "Layer":
        xp: Any = jnp if is_traced(space) else np
        height = xp.reshape(space.height, 1)
        radii = (1.0, None)[: 1 + with_laplacian]

        def blocks(field: Walled, along: Float[np.ndarray, "2 pair"]) -> Float[Array, "#2 #2 mode mode pair"]:
            separation = xp.asarray(np.pad(along, ((0, 1), (0, 0))))
            blocks_by_pair = [
                [field.coupling(space, separation, SphereByWall(height, a), SphereByWall(height, b)) for b in radii]
                for a in radii
            ]
            return xp.stack([xp.stack(row) for row in blocks_by_pair])[:, :, *np.ix_(modes.kept, modes.kept)]

        def of_images(along: Float[np.ndarray, "2 pair"]) -> Tables:
            return (blocks(walls, along) - blocks(walls.without_box(), along))[:, :, *modes.entries]

        distance = np.r_[0, np.exp(np.pad(_LOG_DISTANCES, 2, "reflect", reflect_type="odd"))]
        alone = blocks(walls.without_box(), np.stack([distance, 0 * distance]))
        values = harmonics(modes).taken(xp.moveaxis(alone[..., 1:], (2, 3), (0, 1))).real
        images = None if walls.aspect is None else fitted_images(modes, space.box[:2], of_images)
        return cls(walls, modes, through(values.transpose(3, 1, 2, 0)), alone[:, :, *modes.entries, 0], images)

    def coupled_modes(self, modes: Modes) -> Modes:
        return self.modes

    def without_box(self) -> Self:
        return replaced(self, walls=self.walls.without_box(), images=None)

    def mean_flow(self, space: Space, beads: RigidBeads, pairs: Any) -> MeanFlow | None:
        return None if self.images is None else MeanFlow.of(space, beads, space.height[None], pairs.n)

    def blocks(self, space: Space, beads: RigidBeads, pairs: AllPairs, products: Products) -> Blocks:
        tables = self._between(space, pairs)
        row, column = self.modes.entries
        extra = self._extra(beads)

        def sized(tables: Tables, receivers: Any, sources: Any) -> Float[Array, "entry pair"]:
            if extra is None:
                return tables[0, 0]
            here = take(extra[row], receivers)
            there = take(extra[column], sources)
            return tables[0, 0] + here * tables[1, 0] + there * (tables[0, 1] + here * tables[1, 1])

        first, second = pairs.ends
        every = np.arange(pairs.n)
        between = sized(tables, *pairs.ends)
        signs = (self._half_turn() * self.modes.parity)[:, None].astype(between.dtype)
        back = None if extra is None and self.modes.planar else signs * sized(tables, second, first)
        images = 0 * self.own if self.images is None else self.images.own
        return Blocks(between, back, *(sized(own[..., None], every, every) for own in (self.own + images, images)))

    def potential_flow(
        self, space: Space, beads: RigidBeads, pairs: AllPairs, products: Products, sources: Moments
    ) -> Moments:
        tables = self._whole(self._between(space, pairs))
        first, second = pairs.ends
        extra = self._extra(beads)
        own = self._whole((self.own + (0 if self.images is None else self.images.own))[..., None])

        def read(receiver: int) -> Moments:
            at_first = jnp.sum(tables[receiver, 1] * sources[:, second], axis=1)
            at_second = jnp.sum(tables[1, receiver] * sources[:, None, first], axis=0)
            return pairs.gather(at_first, at_second) + jnp.sum(own[receiver, 1] * sources, axis=1)

        return read(0) if extra is None else read(0) + extra * read(1)

    def flow_at(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        return self.walls.flow_at(space, beads, height, offset, moments, sources)

    def flow_among(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        tables = self._whole(self._between(space, AllPairs.of(0, offset, 0.0)))[:, :, :2]
        extra = self._extra(beads)
        with_laplacian = (0 * moments if extra is None else extra * moments) + (0 if sources is None else sources)
        return jnp.pad(
            einsum("tibn,tbn->i", tables[0] - FAXEN[0] * tables[1], jnp.stack([moments, with_laplacian])), (0, 1)
        )

    def _between(self, space: Space, pairs: AllPairs) -> Tables:
        place = jnp.clip(jnp.log(pairs.distance), float(_LOG_DISTANCES[0]), float(_LOG_DISTANCES[-1]))
        values = interpolate(self.radial.reshape(len(self.radial), -1), (_LOG_DISTANCES, place))
        values = values.reshape(*self.radial.shape[1:], len(place))
        tables = harmonics(self.modes).turned(values, pairs.direction[0], pairs.direction[1], self.modes.entries)
        if self.images is None:
            return tables
        return tables + self.images.between(self.modes, 2 * pairs.separation[:2] / space.box[:2, None])

    def _half_turn(self) -> np.ndarray:
        """The sign that each entry takes as its pair turns end for end."""
        return (-1) ** (sum(ORDER[self.modes.kept][index] for index in self.modes.entries) % 2)

    def _whole(self, tables: Tables) -> Float[Array, "2 2 mode mode pair"]:
        index = self.modes.entry_index
        above = np.triu(np.ones(2 * [self.modes.count], bool))[..., None]
        below = self._half_turn()[:, None].astype(tables.dtype) * tables.swapaxes(0, 1)
        return namespace(tables).where(above, tables[:, :, index], below[:, :, index])

    def _extra(self, beads: RigidBeads) -> Moments | None:
        return None if beads.radius is None else beads.extra_faxen()
