"""The spheres that the fluid sees, and the rigid bodies that they make up.

K takes a body's velocity, rotation and strain rate to those of its beads, and Kᵀ takes the beads' moments to the
body's. Any body so has the same modes as a sphere, for which K is the identity. Beads are numbered body after body.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.kernels.modes import FAXEN, LONE_MOBILITY, MIRRORED, SIZE_POWER, SLIP_SOURCE, TORQUE, TRACELESS_BASIS, Modes
from jaxsd.kernels.pairs import Pairs, take
from jaxsd.model.grouping import Grouping
from jaxsd.model.shape import Shape
from jaxsd.numerics.products import LEVI_CIVITA, dot, einsum
from jaxsd.numerics.small import inverse, times

Moments = Float[Array, "mode bead"]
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
        arm: From each body's centre to its beads, and zero where it has no bead. None for bodies of one bead.
        mixed: The grouping of bodies that differ in their number of beads.
        held: Whether the bodies have all 11 modes, and yet are constrained to their plane.
    """

    modes: Modes
    radius: Float[Array, " bead"] | None = None
    arm: Float[Array, "n count 3"] | None = None
    mixed: Grouping | None = None
    held: bool = False

    @classmethod
    def of(cls, modes: Modes, shape: Shape, orientation: Float[Array, "n 3"]) -> "RigidBeads":
        radius = shape.radii(len(orientation))
        grouping = shape.grouping
        if grouping.counts is None:
            return cls(modes, radius, None if shape.count == 1 else shape.arms(orientation))
        return cls(modes, radius, shape.arms(orientation) * grouping.present[..., None], grouping)

    @property
    def count(self) -> int:
        """The number of beads in the longest body."""
        return 1 if self.arm is None else self.arm.shape[1]

    @property
    def grouping(self) -> Grouping:
        return self.mixed or Grouping(self.count)

    @property
    def bead_arms(self) -> Float[Array, "bead 3"]:
        return self.grouping.by_bead(self.arm)

    def lone(self, dtype: Any) -> Float[Array, "mode #bead"]:
        """The diagonal of each bead's mobility, alone in open space."""
        return self._sized(LONE_MOBILITY, -SIZE_POWER, dtype)

    def slip_sources(self, slip: Moments) -> Moments:
        """The potential multipoles of squirmers, on which the far field's Laplacian acts."""
        return self._sized(SLIP_SOURCE, SIZE_POWER + 2, slip.dtype) * slip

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
    def _lever(self) -> Float[Array, "axis mode n count"]:
        assert self.arm is not None
        constant = _AT_ARM[self.modes.kept, : self.modes.dimensions].astype(self.arm.dtype)
        return einsum("aij,nbj->ianb", constant, self.arm)

    def K(self, motion: Float[Array, "k n"]) -> Float[Array, "k bead"]:
        """The beads' motion, from the first k modes of their bodies' motion."""
        if self.arm is None:
            return motion
        swept = jnp.sum(self._lever[:, : len(motion)] * motion[..., None], axis=1)
        padded = jnp.pad(swept, ((0, len(motion) - len(swept)), (0, 0), (0, 0)))
        return self.grouping.by_bead(motion[..., None] + padded, 1)

    def K_transpose(self, moments: Float[Array, "k bead *column"]) -> Float[Array, "k n *column"]:
        """The bodies' moments, from the first k modes of their beads' moments."""
        if self.arm is None:
            return moments
        by_body = self.grouping.by_body(moments, 1)
        lever = jnp.expand_dims(self._lever[:, : len(moments)], range(4, moments.ndim + 2))
        return _over_beads(by_body + dot(lever, by_body[: len(lever)]))

    def summed(self, values: Float[Array, "k bead"]) -> Float[Array, "k n"]:
        return values if self.arm is None else _over_beads(self.grouping.by_body(values, 1))

    def mean(self, values: Float[Array, "k bead"]) -> Float[Array, "k n"]:
        return values if self.arm is None else self.summed(values) / np.asarray(self.grouping.sizes, values.dtype)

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

        def at(bead: Array) -> Float[Array, " pair"]:
            body = self.grouping.owner(bead)
            lever = jnp.cross(self.bead_arms[bead] - centre[body], pairs.direction.T).T
            return moving[body] + dot(lever, times(turning[..., body], lever))

        return at(pairs.ends[0]) + pairs.of_spheres * at(pairs.ends[1])

    @cached_property
    def _free_draining(self) -> FreeDraining:
        assert self.arm is not None
        radius = jnp.ones(len(self.bead_arms), self.arm.dtype) if self.radius is None else self.radius
        radius = self.grouping.by_body(radius)  # a bead's drag, too
        moving = 1 / radius.sum(axis=1)
        centre = moving[:, None] * jnp.sum(radius[..., None] * self.arm, axis=1)
        x = (self.arm - centre[:, None]).transpose(2, 0, 1)
        spinning = radius**3 / float(LONE_MOBILITY[TORQUE])
        identity = np.eye(3, dtype=x.dtype)[..., None, None]
        resistance = (spinning + radius * dot(x, x)) * identity - radius * x[:, None] * x
        return FreeDraining(moving, inverse(resistance.sum(axis=-1)), centre)


def _over_beads(values: Float[Array, "k n count *column"]) -> Float[Array, "k n *column"]:
    """XLA's reduction over so short an axis is many times slower."""
    return sum((values[:, :, bead] for bead in range(1, values.shape[2])), values[:, :, 0])
