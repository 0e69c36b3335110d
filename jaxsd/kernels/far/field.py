"""What the far field of a space gives. `choice` says which field each space has."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products, order_products
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.mean_flow import MeanFlow
from jaxsd.kernels.far.scalars import FaxenOrder
from jaxsd.kernels.modes import ALL_MODES, FAXEN, FORCE, Modes
from jaxsd.kernels.pairs import AllPairs, Pairs, take
from jaxsd.model.space.base import Space
from jaxsd.numerics.products import einsum, matmul


class Blocks(NamedTuple):
    """A mobility's blocks, as `AllPairs.matrix` takes them.

    `own` is beyond a lone sphere's block, and `images` is its periodic part.
    """

    between: Float[Array, "entry pair"]
    back: Float[Array, "entry pair"] | None
    own: Float[Array, "entry #n"]
    images: Float[Array, "entry #n"]


class FarField(eqx.Module):
    """The far field of one geometry.

    Its arrays are leaves, so that boxes which differ only in size share one compilation.
    """

    @property
    def summed(self) -> bool:
        """Whether it sums over images at every step, which is slow."""
        return False

    def coupled_modes(self, modes: Modes) -> Modes:
        """The modes that bodies which move in `modes` couple to. Its methods take beads that have these."""
        return modes

    def without_box(self) -> "FarField":
        """The field of the same walls in open space."""
        raise NotImplementedError

    def mean_flow(self, space: Space, beads: RigidBeads, pairs: Any) -> MeanFlow | None:
        """The part that lubrication must not drag against, if there is one."""
        return None

    @abstractmethod
    def blocks(self, space: Space, beads: RigidBeads, pairs: Any, products: Products) -> Blocks:
        """The blocks of the mobility."""

    @abstractmethod
    def potential_flow(
        self, space: Space, beads: RigidBeads, pairs: Any, products: Products, sources: Moments
    ) -> Moments:
        """The Laplacian's product L q."""

    @abstractmethod
    def flow_at(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        """The velocity at a point of this `height`, `offset` from each bead.

        All 11 modes are given, and `sources` may be None.
        """

    def flow_among(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        """`flow_at` for a point where a body could be, from the modes that the beads have."""
        return self.flow_at(space, beads, height, offset, moments, sources)


class Uniform(FarField):
    """The field of a space that is the same everywhere. Other sizes follow from unit spheres and the Laplacian."""

    faxen_order: FaxenOrder = eqx.field(static=True, default="sphere", kw_only=True)
    laplacian: "Uniform | None" = eqx.field(default=None, kw_only=True)

    @abstractmethod
    def between(
        self, space: Space, modes: Modes, pairs: Pairs, products: Products
    ) -> tuple[Float[Array, "entry pair"], Float[Array, " entry"]]:
        """The blocks between unit spheres, and what a sphere's own images add to its diagonal block."""

    @abstractmethod
    def at_points(
        self, space: Space, separation: Float[Array, "3 pair"], faxen_order: FaxenOrder
    ) -> Float[Array, "entry pair"]:
        """The blocks, with all 11 modes, whose force rows give the fluid's velocity at `separation` from a sphere."""

    def blocks(self, space: Space, beads: RigidBeads, pairs: Any, products: Products) -> Blocks:
        between, own = self.between(space, beads.modes, pairs, products)
        if beads.radius is None:
            return Blocks(between, None, own[:, None], own[:, None])
        assert self.laplacian is not None
        curved, own_curved = self.laplacian.between(space, beads.modes, pairs, products)
        row, column = (beads.extra_faxen()[index] for index in beads.modes.entries)
        first, second = pairs.ends
        sized = (between + (take(row, i) + take(column, j)) * curved for i, j in ((first, second), (second, first)))
        own = own[:, None] + (row + column) * own_curved[:, None]
        return Blocks(next(sized), next(sized), own, own)

    def potential_flow(
        self, space: Space, beads: RigidBeads, pairs: Any, products: Products, sources: Moments
    ) -> Moments:
        assert self.laplacian is not None
        modes = beads.modes
        between, own = self.laplacian.between(space, modes, pairs, products)
        matrix = pairs.matrix(between, own[:, None], modes.entry_index, modes.parity)
        return matmul(matrix, sources.ravel()).reshape(sources.shape)

    def flow_at(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        def of(faxen_order: FaxenOrder, strengths: Moments) -> Float[Array, "3"]:
            return einsum("ibn,bn->i", self.at_points(space, offset, faxen_order)[ALL_MODES.entry_index[:3]], strengths)

        if beads.radius is not None:
            sources = beads.extra_faxen() * moments + (0 if sources is None else sources)
        return of("point", moments) + (jnp.zeros_like(offset[:, 0]) if sources is None else of("laplacian", sources))

    def flow_among(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        """There the bodies' own tables serve, since a point is a sphere of no radius."""
        assert self.laplacian is not None
        modes = beads.modes
        pairs = AllPairs.of(0, offset, 0.0)
        products = order_products(modes, pairs.direction[: modes.dimensions])
        rows = modes.entry_index[: modes.dimensions]
        sources = (0 if sources is None else sources) - FAXEN[FORCE] * moments
        sources += 0 if beads.radius is None else beads.extra_faxen() * moments
        flow = sum(
            einsum("ibn,bn->i", field.between(space, modes, pairs, products)[0][rows], strengths)
            for field, strengths in ((self, moments), (self.laplacian, sources))
        )
        return jnp.pad(flow, (0, 3 - modes.dimensions))
