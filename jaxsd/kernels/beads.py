"""The spheres that the fluid sees, and the rigid bodies that they make up.

K takes a body's velocity, rotation and strain rate to those of its beads, and Kᵀ takes the beads' moments to the
body's. Any body so has the same modes as a sphere, for which K is the identity. Beads are numbered body after body.
Obstacles come last, and their rows of K are 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.kernels.modes import FAXEN, LONE_MOBILITY, MIRRORED, SIZE_POWER, SLIP_SOURCE, TORQUE, TRACELESS_BASIS, Modes
from jaxsd.kernels.pairs import Pairs, take
from jaxsd.model.grouping import Grouping
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.numerics.products import LEVI_CIVITA, dot, einsum
from jaxsd.numerics.small import inverse, times

Moments = Float[Array, "mode bead"]
_LONG = 8  # beads in a body
_SPHERES = Grouping(1)
_SLIP_POWER = np.array([2, 0, 2 / 3])  # that a slip costs by itself, over what it would cost to move a bead so
_AT_ARM = np.concatenate([np.zeros((3, 3, 3)), LEVI_CIVITA.swapaxes(1, 2), TRACELESS_BASIS])  # mode, velocity, arm


class FreeDraining(NamedTuple):
    """Each body's mobility if no bead felt another's flow. About its `centre` of drag, a force does not turn it."""

    moving: Float[Array, " n"]
    turning: Float[Array, "3 3 n"]
    centre: Float[Array, "n 3"]


@dataclass(frozen=True)
class RigidBeads:
    """The beads of all bodies at one instant. Spheres are bodies of one bead.

    Attributes:
        radius: None for unit spheres.
        arm: From its body's origin to each bead, and an obstacle's position. None where every bead is a body.
        held: Whether the bodies have all 11 modes, and yet are constrained to their plane.
        in_lines: Whether every body is known to be a straight line of beads.
        gait: The velocity and the spin of each bead within its body, or None for rigid bodies.
    """

    modes: Modes
    radius: Float[Array, " bead"] | None = None
    arm: Float[Array, "bead 3"] | None = None
    grouping: Grouping = _SPHERES
    held: bool = False
    in_lines: bool = True
    gait: tuple[Float[Array, "bead 3"], Float[Array, "bead 3"]] | None = None

    @classmethod
    def of(cls, modes: Modes, shape: Shape, pose: Pose) -> "RigidBeads":
        radius = shape.radii(len(pose.orientation))
        if shape.is_plain:
            return cls(modes, radius)
        return cls(
            modes, radius, shape.bead_arms(pose), shape.grouping, in_lines=not shape.rolls, gait=shape.gait(pose)
        )

    @property
    def is_plain(self) -> bool:
        """Whether K is the identity."""
        return self.arm is None

    def set_free(self) -> "RigidBeads":
        """The same with each obstacle as one more body."""
        grouping = self.grouping
        if self.arm is None or not grouping.fixed:
            return self
        arm = self.arm * ~grouping.is_fixed(len(self.arm))[:, None]
        return replace(self, arm=arm, grouping=Grouping.of(np.append(grouping.sizes, grouping.fixed * [1])))

    def lone(self, dtype: Any) -> Float[Array, "mode #bead"]:
        """The diagonal of each bead's mobility, alone in open space."""
        return self._sized(LONE_MOBILITY, -SIZE_POWER, dtype)

    def slip_sources(self, slip: Moments) -> Moments:
        """The potential multipoles of squirmers, on which the far field's Laplacian acts."""
        return self._sized(SLIP_SOURCE, SIZE_POWER + 2, slip.dtype) * slip

    def slip_power(self, slip: Moments) -> Float[Array, ""]:
        """The squirmers' work on the fluid that no motion of their beads can change."""
        return jnp.sum(_SLIP_POWER[self.modes.kind, None].astype(slip.dtype) * slip**2 / self.lone(slip.dtype))

    def extra_faxen(self) -> Moments:
        """Each mode's Faxén term, beyond a unit sphere's."""
        assert self.radius is not None
        return np.array(FAXEN, self.radius.dtype)[self.modes.kind, None] * (self.radius**2 - 1)

    def _sized(self, by_kind: np.ndarray, powers: np.ndarray, dtype: Any) -> Any:
        unit = by_kind[self.modes.kind, None].astype(dtype)
        return (
            unit if self.radius is None else unit * jnp.stack([self.radius ** int(p) for p in powers[self.modes.kind]])
        )

    def mean_radius(self, pairs: Pairs) -> Float[Array, " pair"] | float:
        return 1.0 if self.radius is None else (take(self.radius, pairs.ends[0]) + take(self.radius, pairs.ends[1])) / 2

    def joined(self, pairs: Pairs) -> Bool[Array, " pair"]:
        return (self.grouping.owner(pairs.ends[0]) == self.grouping.owner(pairs.ends[1])) & pairs.of_spheres

    @cached_property
    def _lever(self) -> Float[Array, "axis mode bead"]:
        assert self.arm is not None
        constant = _AT_ARM[self.modes.kept, : self.modes.dimensions].astype(self.arm.dtype)
        return einsum("aij,bj->iab", constant, self.arm)

    def K(self, motion: Float[Array, "k n"]) -> Float[Array, "k bead"]:
        """The beads' motion, from the first k modes of their bodies' motion."""
        if self.arm is None:
            return motion
        motion = self.grouping.repeated(motion, 1)
        swept = jnp.sum(self._lever[:, : len(motion)] * motion, axis=1)
        return motion + jnp.pad(swept, ((0, len(motion) - len(swept)), (0, 0)))

    def K_transpose(self, moments: Float[Array, "k bead *column"]) -> Float[Array, "k n *column"]:
        """The bodies' moments, from the first k modes of their beads' moments."""
        if self.arm is None:
            return moments
        lever = jnp.expand_dims(self._lever[:, : len(moments)], range(3, moments.ndim + 1))
        return self.grouping.summed(moments + dot(lever, moments[: len(lever)]))

    def summed(self, values: Float[Array, "k bead"]) -> Float[Array, "k n"]:
        return values if self.arm is None else self.grouping.summed(values)

    def mean(self, values: Float[Array, "k bead"]) -> Float[Array, "k n"]:
        return values if self.arm is None else self.summed(values) / np.asarray(self.grouping.sizes, values.dtype)

    @property
    def are_long(self) -> bool:
        """Whether the bodies have so many beads that K is a narrow matrix."""
        return self.arm is not None and len(self.arm) >= _LONG * self.grouping.bodies(len(self.arm))

    def K_columns(self, modes: int) -> Float[Array, "column mode*bead"]:
        """Kᵀ as a matrix, for the first so many modes."""
        assert self.arm is not None
        n = self.grouping.bodies(len(self.arm))
        units = jnp.eye(modes * n, dtype=self.arm.dtype).reshape(-1, modes, n)
        return jax.vmap(self.K)(units).reshape(len(units), -1)

    def reduced(self, matrix: Float[Array, "m m"]) -> Float[Array, "k k"]:
        """Kᵀ matrix K, for a symmetric matrix."""
        if self.arm is None:
            return matrix
        for _ in range(2):
            rows = self.K_transpose(matrix.reshape(self.modes.count, -1, matrix.shape[1]))
            matrix = rows.reshape(-1, matrix.shape[1]).T
        return matrix

    def from_forces(self, force: Float[Array, "axis bead"]) -> Float[Array, "rigid n"]:
        """The bodies' loads."""
        return self.K_transpose(jnp.pad(force, ((0, self.modes.rigid - len(force)), (0, 0))))

    def free_draining_velocity(self, load: Float[Array, "rigid n"]) -> Float[Array, "rigid n"]:
        """How the bodies would move if no bead felt another's flow: (Kᵀ M₀⁻¹ K)⁻¹ `load`."""
        if self.held:
            load = load * (MIRRORED[: len(load), None] > 0)
        if self.arm is None:
            return self.lone(load.dtype)[: self.modes.rigid] * load
        moving, turning, centre = self._free_draining
        force, torque = self.modes.unpack_rigid(load)
        spin = times(turning, (torque - jnp.cross(centre, force)).T).T
        return self.modes.pack_rigid(moving[:, None] * force - jnp.cross(spin, centre), spin)

    def compliance(self, pairs: Pairs) -> Float[Array, " pair"] | float:
        """How fast a unit force parts each pair, by `free_draining_velocity`."""
        if self.arm is None:
            first, second = (1.0 if self.radius is None else 1 / take(self.radius, end) for end in pairs.ends)
            return first + second if pairs.of_spheres is True else first + jnp.where(pairs.of_spheres, second, 0)
        moving, turning, centre = self._free_draining
        moving, turning, centre = map(self.grouping.repeated, (moving, turning.T, centre))
        arm = self.arm - centre

        def at(bead: Array) -> Float[Array, " pair"]:
            lever = jnp.cross(arm[bead], pairs.direction.T).T
            return moving[bead] + dot(lever, times(turning[bead].T, lever))

        return jnp.maximum(at(pairs.ends[0]) + pairs.of_spheres * at(pairs.ends[1]), 1e-12)  # two obstacles have none

    @cached_property
    def _free_draining(self) -> FreeDraining:
        assert self.arm is not None
        radius = jnp.ones(len(self.arm), self.arm.dtype) if self.radius is None else self.radius  # a bead's drag, too
        moving = 1 / self.summed(radius[None])[0]
        centre = moving * self.summed(radius * self.arm.T)
        x = self.arm.T - self.grouping.repeated(centre, 1)
        spinning = radius**3 / float(LONE_MOBILITY[TORQUE])
        resistance = (spinning + radius * dot(x, x)) * np.eye(3, dtype=x.dtype)[..., None] - radius * x[:, None] * x
        return FreeDraining(moving, inverse(self.summed(resistance.reshape(9, -1)).reshape(3, 3, -1)), centre.T)
