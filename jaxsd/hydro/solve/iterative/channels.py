"""The near field of listed pairs, in the coordinates that take it apart.

Each sphere's modes are projected on the line that points away from its partner. Sums and differences of the two
spheres' projections (the `parity`) do not mix, and nor do the `part`s: the order 0, then the components of order 1.
What is left is a 3 × 3 block over force, torque and stresslet. Parity 0, part 0 and the force are the radial
channel, where a pair squeezes the fluid and where contact acts. For unequal spheres the parities do mix, and the
block is 6 × 6, with the parity counted into the kind. A wall is a partner that stands still, and has only parity 0.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.hydro.axisymmetric import SCALARS
from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.far.scalars import mobility_scalars, open_space, sized_scalars
from jaxsd.hydro.modes import LONE_MOBILITY, SIZE_POWER, Modes
from jaxsd.hydro.near.resistance import Excess
from jaxsd.hydro.near.walls import at_walls, wall_loads
from jaxsd.hydro.orders import BOTH_WAYS, TURNED, Layout, Projection, both_ways, by_order, project, unproject
from jaxsd.hydro.pairs import Pairs, WalledPairs, take
from jaxsd.hydro.solve.iterative.small import inverse, root, times
from jaxsd.model.arrays import namespace

Blocks = Float[Array, "kind kind parity order pair"]
Channels = Float[Array, "kind parity part pair"]
_HALF = math.sqrt(0.5)


def parity_blocks(first: Sequence[Any], second: Sequence[Any] | None = None) -> Any:
    """`Blocks`, from the scalars at the two ends of each pair, as an `Excess` has them."""
    xp, zeros = namespace(first[11]), 0 * first[11]

    def block(scalars: Sequence[Any], own: bool, layout: Layout | None = None) -> Any:
        values = [zeros + value for matrix in by_order(scalars, own, layout)[:2] for row in matrix for value in row]
        return xp.stack(values).reshape(2, 3, 3, -1).transpose(1, 2, 0, 3)

    near = block(first[:11], True)
    if second is None:
        far = block(first[11:], False)
        return xp.stack([near + far, near - far], axis=2)
    other, far = block(second[:11], True), block(both_ways(first[11:], second[11:]), False, BOTH_WAYS)
    rows = [[near + a * b * other + b * far + a * far.swapaxes(0, 1) for b in (1, -1)] for a in (1, -1)]
    return xp.stack([xp.stack(row, axis=2) for row in rows], axis=1).reshape(6, 6, 1, 2, -1) / 2


def pair_mobility(distance: Any, here: Any = None, there: Any = None) -> list[Any]:
    """The 22 scalars of the far field of two spheres on their own, at the one with the radius `here`."""
    lone = [float(LONE_MOBILITY[kind]) * (1 if here is None else here ** -int(SIZE_POWER[kind])) for kind in range(3)]
    psi = open_space(distance)
    own = [lone[receiver] if receiver == source else 0.0 for _, receiver, source in SCALARS.values()]
    return own + (mobility_scalars(distance, psi) if here is None else sized_scalars(distance, psi, here, there))


def _of_walls(pairs: WalledPairs, beads: Beads, near_field: bool) -> tuple[Blocks, Blocks]:
    """The near field of each sphere and wall, and the diagonal of their far field (Swan and Brady 2007)."""
    radius = 1.0 if beads.radius is None else pairs.at_walls(beads.radius)
    s, zero = radius / pairs.height, 0 * pairs.height
    diagonal = {
        "XA": (1 - 9 / 8 * s + s**3 / 2 - s**5 / 8) / radius,
        "YA": (1 - 9 / 16 * s + s**3 / 8 - s**5 / 16) / radius,
        "XC": (3 / 4 - 3 / 32 * s**3) / radius**3,
        "YC": (3 / 4 - 15 / 64 * s**3) / radius**3,
    }

    def blocks(scalars: list[Any], by_parity: list[float]) -> Blocks:
        own = parity_blocks([*scalars, *11 * [zero]])[:, :, 0]
        if beads.radius is None:
            return jnp.stack([weight * own for weight in by_parity], axis=2)
        weights = np.diag(by_parity).astype(own.dtype)[:, None, :, None, None]
        return (own[:, None, :, None] * weights).reshape(6, 6, 1, 2, -1)

    near = blocks(at_walls(pairs, beads, slip=False), [2.0 * near_field, 0.0])
    return near, blocks([diagonal.get(name, zero) for name in SCALARS], [0.5, 0.5])


class Lubrication(NamedTuple):
    """`resistance` is the near field's. `mobility` is a lone pair's far field, with its `induced` stresslets."""

    beads: Beads
    pairs: Any
    excess: Excess
    resistance: Blocks
    mobility: Float[Array, "rigid rigid parity order pair"]
    induced: Float[Array, "strain rigid parity order pair"]
    near_field: bool

    @classmethod
    def of(cls, beads: Beads, whole: Pairs, near_field: bool) -> "Lubrication":
        pairs = whole.spheres
        excess = Excess.of(pairs, beads)
        excess = excess if near_field else jax.tree.map(jnp.zeros_like, excess)
        if beads.radius is None:
            far = parity_blocks(pair_mobility(pairs.distance))
        else:
            radii = [take(beads.radius, end) for end in pairs.ends]
            far = parity_blocks(pair_mobility(pairs.distance, *radii), pair_mobility(pairs.distance, *radii[::-1]))
        (excess, far), k = jax.lax.optimization_barrier((excess, far)), 2 * len(far) // 3
        induced = -times(inverse(far[k:, k:])[:, :, None], far[k:, :k])
        resistance = parity_blocks(*(list(end) for end in excess if end is not None))
        mobility = far[:k, :k] + times(far[:k, k:, None], induced)
        if isinstance(whole, WalledPairs):
            near, alone = _of_walls(whole, beads, near_field)
            parts = (resistance, near), (mobility, alone[:k, :k]), (induced, 0 * alone[k:, :k])
            resistance, mobility, induced = (jnp.concatenate(both, axis=-1) for both in parts)
        return cls(beads, whole, excess, resistance, mobility, induced, near_field)

    @property
    def modes(self) -> Modes:
        return self.beads.modes

    def read(self, values: Moments) -> Channels:
        """From the spheres' modes to the pairs' channels."""
        pairs, ends = self.pairs, []
        at_ends = jax.lax.optimization_barrier(pairs.at_ends(values))
        for own, turned in zip(at_ends, (np.ones((2, 3)), np.array(TURNED)), strict=True):
            along, across = project(self.modes, pairs.direction, list(own))
            parts = [
                [float(turned[0][kind]) * along[kind], *(float(turned[1][kind]) * part for part in across[kind])]
                for kind in range(3)
            ]
            ends.append(jnp.stack([0 * pairs.distance + part for kind in parts for part in kind]))
        first, second = (end.reshape(3, -1, end.shape[-1]) for end in jax.lax.optimization_barrier(ends))
        channels = _HALF * jnp.stack([first + second, first - second], axis=1)
        return channels.reshape(len(self.resistance), -1, *channels.shape[2:])

    def spread(self, channels: Channels) -> Moments:
        """The transpose of `read`, for channels that are `proper`."""
        channels = channels.reshape(3, 2, *channels.shape[2:])
        turned = self.by_part(np.array(TURNED, channels.dtype).T[..., None])
        ends = (_HALF * (channels[:, 0] + channels[:, 1]), _HALF * turned * (channels[:, 0] - channels[:, 1]))
        first, second = (
            jnp.stack(
                unproject(self.modes, self.pairs.direction, Projection(list(end[:, 0]), [list(k) for k in end[:, 1:]]))
            )
            for end in jax.lax.optimization_barrier(ends)
        )
        return self.pairs.gather(first, second)

    def proper(self, channels: Channels) -> Channels:
        """The order 1 lies across a pair's line. This drops what it has along it."""
        n, across = self.pairs.direction[: self.modes.dimensions], channels[..., 1:, :]
        along = sum(part * across[..., axis, :] for axis, part in enumerate(n))
        return channels - jnp.concatenate([0 * n[:1], n]) * along[..., None, :]  # type: ignore[index]

    def by_part(self, by_order: Any) -> Any:
        """The order 1 is repeated for each of its components."""
        repeats = (self.modes.dimensions - 1) * [by_order[..., 1:, :]]
        return namespace(by_order).concatenate([by_order, *repeats], axis=-2)

    def squeezing(self, motion: Moments) -> Float[Array, " pair"]:
        """The force with which lubrication resists each pair's parting."""
        pairs = self.pairs
        first, second = (
            project(self.modes, sign * pairs.direction, list(own)).along
            for sign, own in zip((1, -1), pairs.at_ends(motion), strict=True)
        )
        signs = (1, -1)[: len(self.resistance) // 3]
        channels = [here + sign * there for here, there in zip(first, second, strict=True) for sign in signs]
        return sum(self.resistance[0, index, 0, 0] * channel for index, channel in enumerate(channels)) / 2  # type: ignore[return-value]

    def common(self, rigid: Channels) -> Channels:
        """Of the force and torque channels, those in which a pair of spheres moves along as one."""
        mask = np.zeros((2, 2, rigid.shape[2], 1), rigid.dtype)
        mask[0, 1, 0] = mask[0, 0, 1:] = 1
        return rigid * mask.reshape(*rigid.shape[:3], 1) * self.pairs.of_spheres

    def product(self, motion: Moments, drift: Moments | None = None) -> Moments:
        """R_near times the spheres' velocities and strain rates. No pair drags against the mean flow's `drift`."""
        loads, k = self.excess.product(self.pairs.spheres, self.beads, motion), len(self.mobility)
        if drift is not None:
            loads -= self.spread(times(self.by_part(self.resistance[:, :k]), self.common(self.read(drift)[:k])))
        at_wall = isinstance(self.pairs, WalledPairs) and self.near_field
        return loads + wall_loads(self.beads, self.pairs, motion) if at_wall else loads

    def random_loads(self, key: PRNGKeyArray) -> Moments:
        """Forces and torques with the covariance of R_near."""
        k = len(self.mobility)
        scale = self.by_part(root(self.resistance[:k, :k]))
        forces = times(scale, self.proper(jax.random.normal(key, scale.shape[1:], scale.dtype)))
        return self.spread(jnp.concatenate([forces, 0 * forces[: k // 2]]))
