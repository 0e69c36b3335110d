"""The far field above a wall: Blake's solution, alone or summed over a lattice along the wall."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import Products
from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.far import blake, sheet
from jaxsd.hydro.far.field import Blocks, FarField, far_field
from jaxsd.hydro.far.mean_flow import MeanFlow
from jaxsd.hydro.far.scalars import Reading
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import WalledPairs
from jaxsd.model.space.base import Space
from jaxsd.model.space.wall import OpenWall, PeriodicWall

_Both = tuple[sheet.Gradients, sheet.Gradients]  # towards a source, and towards its mirror image
_TURNED = (-1) ** np.r_[sheet.OF_PSI, sheet.OF_PHI].T[..., None]  # each derivative's sign, as an axis is reversed


class Blake(FarField):
    """`aspect` is the lattice's Ly/Lx, or None without one."""

    aspect: float | None = eqx.field(static=True, default=None)

    @property
    def summed(self) -> bool:
        return self.aspect is not None

    def mean_flow(self, space: Space, beads: Beads, pairs: WalledPairs) -> MeanFlow | None:
        if self.aspect is None:
            return None
        return MeanFlow(space.box[0] * space.box[1], pairs.height, 1.0 if beads.radius is None else beads.radius.max())

    def blocks(self, space: Space, beads: Beads, pairs: WalledPairs, products: Products) -> Blocks:
        modes, n, size = beads.modes, pairs.n, _sizes(beads, pairs.n)
        receiver, source = ((pairs.height[end], size[end]) for end in pairs.ends)
        coupling = blake.coupling(*self._of_pairs(space, pairs), receiver, source)
        upper, lower = coupling[modes.entries], coupling[modes.entries[::-1]]
        own = alone = upper[:, -n:]
        if self.aspect is not None:
            end, gradients = (pairs.height, size), sheet.alone(2 * pairs.separation[:, -n:])
            alone = blake.coupling(0 * gradients, gradients, end, end)[modes.entries]
        return Blocks(upper[:, :-n], modes.parity[:, None].astype(own.dtype) * lower[:, :-n], own, own - alone)

    def potential_flow(
        self, space: Space, beads: Beads, pairs: WalledPairs, products: Products, sources: Moments
    ) -> Moments:
        direct, mirrored = self._of_pairs(space, pairs)
        (first, second), size, (x, y, z) = pairs.ends, _sizes(beads, pairs.n), _TURNED.astype(sources.dtype)
        here, there = np.r_[first, second], np.r_[second, first]
        both = (jnp.append(direct, x * y * z * direct, axis=1), jnp.append(mirrored, x * y * mirrored, axis=1))
        curvature = blake.coupling(*both, (pairs.height[here], size[here]), None)
        return pairs.gather(*jnp.split(jnp.sum(curvature * sources[:, there], axis=1), 2, axis=1))

    def flow_at(
        self, space: Space, beads: Beads, height: Array, offset: Float[Array, "3 n"], moments: Moments, sources: Any
    ) -> Float[Array, "3"]:
        heights = height - offset[2]
        gradients, point = self._gradients(space, offset, height + heights), (height, 0.0)
        flow = blake.coupling(*gradients, point, (heights, _sizes(beads, len(heights))))[:3] * moments
        flow += 0 if sources is None else blake.coupling(*gradients, point, None)[:3] * sources
        return flow.sum(axis=(1, 2))

    def _of_pairs(self, space: Space, pairs: WalledPairs) -> _Both:
        """Each sphere's pair with the wall stands for its own block."""
        first, second = pairs.ends
        separation = jnp.pad(pairs.spheres.separation, ((0, 0), (0, pairs.n)))
        return self._gradients(space, separation, pairs.height[first] + pairs.height[second])

    def _gradients(self, space: Space, separation: Array, heights: Array) -> _Both:
        both = jnp.append(separation, separation.at[2].set(heights), axis=1)
        gradients = sheet.alone(both) if self.aspect is None else sheet.on_lattice(self.aspect, space.box, both)
        return gradients[:, : len(heights)], gradients[:, len(heights) :]


def _sizes(beads: Beads, n: int) -> Any:
    return np.ones(n, np.int8) if beads.radius is None else beads.radius


@far_field.register
def _(space: OpenWall, modes: Modes, reading: Reading) -> FarField:
    return Blake()


@far_field.register
def _(space: PeriodicWall, modes: Modes, reading: Reading) -> FarField:
    return Blake(round(float(space.box[1] / space.box[0]), 9))
