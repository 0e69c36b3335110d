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

from jaxsd.kernels.axisymmetric import SCALARS
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.scalars import mobility_scalars, open_space, sized_scalars
from jaxsd.kernels.modes import LONE_MOBILITY, SIZE_POWER, Modes
from jaxsd.kernels.near.resistance import Excess
from jaxsd.kernels.near.walls import at_walls, wall_loads
from jaxsd.kernels.orders import BOTH_WAYS, TURNED, Layout, Projection, both_ways, by_order, project, unproject
from jaxsd.kernels.pairs import Pairs, WalledPairs, take
from jaxsd.numerics.products import namespace
from jaxsd.numerics.small import inverse, root, times

Blocks = Float[Array, "kind kind parity order pair"]
Channels = Float[Array, "kind parity part pair"]
_HALF = math.sqrt(0.5)


def parity_blocks(first: Float[Any, "22 pair"], second: Float[Any, "22 pair"] | None = None) -> Any:
    """`Blocks`, from the scalars at the two ends of each pair, as an `Excess` has them."""
    scalars = first if second is None else namespace(first).concatenate([first, second])
    here = list(range(1, 23))
    there = list(range(23, 45))

    def block(numbers: Sequence[int], own: bool, layout: Layout | None = None) -> Any:
        # Each entry is a scalar's number from 1, with the sign that it takes.
        entries = np.array(by_order(numbers, own, layout)[:2], np.int32).transpose(1, 2, 0)
        return np.sign(entries)[..., None].astype(scalars.dtype) * scalars[np.maximum(abs(entries) - 1, 0)]

    xp = namespace(scalars)
    near = block(here[:11], True)
    if second is None:
        far = block(here[11:], False)
        return xp.stack([near + far, near - far], axis=2)
    other = block(there[:11], True)
    far = block(both_ways(here[11:], there[11:]), False, BOTH_WAYS)
    rows = [[near + a * b * other + b * far + a * far.swapaxes(0, 1) for b in (1, -1)] for a in (1, -1)]
    return xp.stack([xp.stack(row, axis=2) for row in rows], axis=1).reshape(6, 6, 1, 2, -1) / 2


def pair_mobility(distance: Any, here: Any = None, there: Any = None) -> Float[Any, "22 pair"]:
    """The 22 scalars of the far field of two spheres on their own, at the one with the radius `here`."""
    lone = [float(LONE_MOBILITY[kind]) * (1 if here is None else here ** -int(SIZE_POWER[kind])) for kind in range(3)]
    psi = open_space(distance)
    own = [lone[receiver] if receiver == source else 0.0 for _, receiver, source in SCALARS.values()]
    between = mobility_scalars(distance, psi) if here is None else sized_scalars(distance, psi, here, there)
    xp = namespace(distance)
    return xp.stack(xp.broadcast_arrays(*own, *between))


def _of_walls(pairs: WalledPairs, beads: RigidBeads, near_field: bool) -> tuple[Blocks, Blocks]:
    """The near field of each sphere and wall, and the diagonal of their far field (Swan and Brady 2007)."""
    radius = 1.0 if beads.radius is None else pairs.at_walls(beads.radius)
    s = radius / pairs.height
    zero = 0 * pairs.height
    diagonal = {
        "XA": (1 - 9 / 8 * s + s**3 / 2 - s**5 / 8) / radius,
        "YA": (1 - 9 / 16 * s + s**3 / 8 - s**5 / 16) / radius,
        "XC": (3 / 4 - 3 / 32 * s**3) / radius**3,
        "YC": (3 / 4 - 15 / 64 * s**3) / radius**3,
    }

    def blocks(scalars: list[Any], by_parity: list[float]) -> Blocks:
        own = parity_blocks(jnp.stack([zero + each for each in [*scalars, *11 * [0]]]))[:, :, 0]
        if beads.radius is None:
            return jnp.stack([weight * own for weight in by_parity], axis=2)
        weights = np.diag(by_parity).astype(own.dtype)[:, None, :, None, None]
        return (own[:, None, :, None] * weights).reshape(6, 6, 1, 2, -1)

    near = blocks(at_walls(pairs, beads, slip=False), [2.0 * near_field, 0.0])
    return near, blocks([diagonal.get(name, zero) for name in SCALARS], [0.5, 0.5])


def _by_parity(values: Float[Array, "2 pair"], kind: int, order: int) -> Float[Array, "2 pair"]:
    """The map between projections of two spheres' sum and difference on one line, and the parities, which have a line
    each.
    """
    return values[:: TURNED[order][kind]]


class Lubrication(NamedTuple):
    """The close pairs' blocks.

    `resistance` is the near field's. `mobility` is a lone pair's far field, with its `induced` stresslets.
    """

    beads: RigidBeads
    pairs: Any
    excess: Excess
    resistance: Blocks
    mobility: Float[Array, "rigid rigid parity order pair"]
    induced: Float[Array, "strain rigid parity order pair"]
    near_field: bool

    @classmethod
    def of(cls, beads: RigidBeads, whole: Pairs, near_field: bool) -> "Lubrication":
        pairs = whole.spheres
        excess = Excess.of(pairs, beads)
        excess = excess if near_field else jax.tree.map(jnp.zeros_like, excess)
        if beads.radius is None:
            far = parity_blocks(pair_mobility(pairs.distance))
        else:
            radii = [take(beads.radius, end) for end in pairs.ends]
            far = parity_blocks(pair_mobility(pairs.distance, *radii), pair_mobility(pairs.distance, *radii[::-1]))
        excess, far = jax.lax.optimization_barrier((excess, far))
        k = 2 * len(far) // 3
        induced = -times(inverse(far[k:, k:])[:, :, None], far[k:, :k])
        resistance = parity_blocks(*excess)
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
        """The pairs' channels, from the spheres' modes."""
        first, second = self.pairs.at_ends(values)
        both = jax.lax.optimization_barrier(_HALF * jnp.stack([first + second, first - second], axis=1))
        along, across = project(self.modes, self.pairs.direction, list(both))
        parts = [
            _by_parity(0 * both[0] + part, kind, order=min(index, 1))
            for kind in range(3)
            for index, part in enumerate([along[kind], *across[kind]])
        ]
        channels = jnp.stack(parts).reshape(3, -1, *both.shape[1:]).swapaxes(1, 2)
        return channels.reshape(len(self.resistance), -1, *channels.shape[2:])

    def spread(self, channels: Channels) -> Moments:
        """The transpose of `read`, for channels that are `proper`."""
        by_kind = jax.lax.optimization_barrier(channels.reshape(3, 2, *channels.shape[2:])).swapaxes(1, 2)
        parts = Projection(
            [_by_parity(of_kind[0], kind, 0) for kind, of_kind in enumerate(by_kind)],
            [[_by_parity(part, kind, 1) for part in of_kind[1:]] for kind, of_kind in enumerate(by_kind)],
        )
        both = _HALF * jnp.stack(unproject(self.modes, self.pairs.direction, parts))
        both = jax.lax.optimization_barrier(both)
        return self.pairs.gather(both[:, 0] + both[:, 1], both[:, 0] - both[:, 1])

    def proper(self, channels: Channels) -> Channels:
        """The order 1 lies across a pair's line. This drops what it has along it."""
        n = self.pairs.direction[: self.modes.dimensions]
        across = channels[..., 1:, :]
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
            project(self.modes, sign * pairs.direction, list(at_end)).along
            for sign, at_end in zip((1, -1), pairs.at_ends(motion), strict=True)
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
        loads = self.excess.product(self.pairs.spheres, self.beads, motion)
        k = len(self.mobility)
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
