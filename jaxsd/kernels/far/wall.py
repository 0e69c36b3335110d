"""The far field by walls, from the coupling of two spheres; and that of one wall, alone or with a box."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far import blake, sheet
from jaxsd.kernels.far.field import Blocks, FarField
from jaxsd.kernels.far.mean_flow import MeanFlow
from jaxsd.kernels.far.reflection import SphereByWall
from jaxsd.kernels.pairs import WalledPairs
from jaxsd.model.space.base import Space
from jaxsd.numerics.products import namespace
from jaxsd.numerics.tracing import replaced

Coupling = Float[Array, "11 11 pair"]


class Walled(FarField):
    """`aspect` is the box's Ly/Lx, or None without one."""

    aspect: float | None = eqx.field(static=True)

    @abstractmethod
    def coupling(
        self, space: Space, separation: Float[Array, "3 pair"], receiver: SphereByWall, source: SphereByWall
    ) -> Coupling:
        """At no separation, what the walls and a sphere's own images add to its block."""

    def among(self, space: Space, pairs: WalledPairs, receiver: SphereByWall, source: SphereByWall) -> Coupling:
        """The same for all pairs of spheres and then for each sphere with itself, from their `SphereByWall`s."""
        first, second = (end.of(beads) for end, beads in zip((receiver, source), with_own(pairs), strict=True))
        return self.coupling(space, jnp.pad(pairs.spheres.separation, ((0, 0), (0, pairs.n))), first, second)

    @property
    def summed(self) -> bool:
        return self.aspect is not None

    def without_box(self) -> Self:
        return replaced(self, aspect=None)

    def mean_flow(self, space: Space, beads: RigidBeads, pairs: WalledPairs) -> MeanFlow | None:
        return None if self.aspect is None else MeanFlow.of(space, beads, pairs.level(space))

    def blocks(self, space: Space, beads: RigidBeads, pairs: WalledPairs, products: Products) -> Blocks:
        modes = beads.modes
        n = pairs.n
        end = _end(beads, pairs.level(space))
        coupling = self.among(space, pairs, end, end)
        upper = coupling[modes.entries]
        lower = coupling[modes.entries[::-1]]
        own = alone = upper[:, -n:]
        if self.aspect is not None:
            alone = self.without_box().coupling(space, jnp.zeros((3, n), own.dtype), end, end)[modes.entries]
        return Blocks(upper[:, :-n], modes.parity[:, None].astype(own.dtype) * lower[:, :-n], own, own - alone)

    def potential_flow(
        self, space: Space, beads: RigidBeads, pairs: WalledPairs, products: Products, sources: Moments
    ) -> Moments:
        end = _end(beads, pairs.level(space))
        first, second = with_own(pairs)
        n = pairs.n
        at_first = jnp.sum(self.among(space, pairs, end, SphereByWall(end.height, None)) * sources[:, second], axis=1)
        at_second = jnp.sum(
            self.among(space, pairs, SphereByWall(end.height, None), end) * sources[:, None, first], axis=0
        )
        return pairs.spheres.gather(at_first[:, :-n], at_second[:, :-n]) + at_first[:, -n:]

    def flow_at(
        self,
        space: Space,
        beads: RigidBeads,
        height: Array,
        offset: Float[Array, "3 n"],
        moments: Moments,
        sources: Any,
    ) -> Float[Array, "3"]:
        point = SphereByWall(height[None], 0.0)
        end = _end(beads, height - offset[2])
        flow = self.coupling(space, offset, point, end)[:3] * moments
        flow += (
            0 if sources is None else self.coupling(space, offset, point, SphereByWall(end.height, None))[:3] * sources
        )
        return flow.sum(axis=(1, 2))

    def gradients(self, space: Space, separation: Array, *heights: Array) -> list[sheet.Gradients]:
        """Towards a source, and towards images that lie so far below the receiver."""
        xp = namespace(separation)
        images = [xp.stack([*separation[:2], each + 0 * separation[2]]) for each in heights]
        every = xp.concatenate([separation, *images], axis=1)
        of_sheet = sheet.alone(every) if self.aspect is None else sheet.on_lattice(self.aspect, space.box, every)
        return xp.split(of_sheet, 1 + len(heights), axis=1)


class Blake(Walled):
    def coupling(
        self, space: Space, separation: Float[Array, "3 pair"], receiver: SphereByWall, source: SphereByWall
    ) -> Coupling:
        direct, mirrored = self.gradients(space, separation, receiver.height + source.height)
        return blake.coupling(direct, mirrored, receiver, source)


def with_own(pairs: WalledPairs) -> tuple[np.ndarray, ...]:
    """The ends of all pairs of spheres, and then of each sphere with itself."""
    return tuple(np.append(end, np.arange(pairs.n, dtype=end.dtype)) for end in pairs.spheres.ends)


def _end(beads: RigidBeads, height: Float[Array, " n"]) -> SphereByWall:
    return SphereByWall(height, 1.0 if beads.radius is None else beads.radius)
