"""The beads' moments that keep each body rigid, as unknowns.

They are those that put no net force or torque on a body: a sphere's stresslet, and in a rod also the forces that its
beads pass to each other, and in a layer those that hold it.
Each is scaled by the root of its lone resistance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.solvers.base import Rigid

Unknowns = Float[Array, "unknown bead"]


class Rigidity(NamedTuple):
    beads: RigidBeads

    @property
    def _is_plain(self) -> bool:
        return self.beads.is_plain and not self.beads.held

    def shared(self, load: Rigid) -> Moments:
        """A load on each body, dealt out among its beads."""
        beads = self.beads
        rigid = len(load)
        if not self._is_plain:
            load = beads.K(beads.free_draining_velocity(load)) / beads.lone(load.dtype)[:rigid]
        return jnp.pad(load, ((0, beads.modes.count - rigid), (0, 0)))

    def fitted(self, motion: Moments) -> Rigid:
        """The rigid motion that is nearest to that of the beads."""
        beads = self.beads
        rigid = self.beads.modes.rigid
        if self._is_plain:
            return motion[:rigid]
        return beads.free_draining_velocity(beads.K_transpose((motion / beads.lone(motion.dtype))[:rigid]))

    def moments(self, unknowns: Unknowns) -> Moments:
        beads = self.beads
        rigid = self.beads.modes.rigid
        scale = beads.lone(unknowns.dtype) ** -0.5
        if self._is_plain:
            return jnp.pad(scale[rigid:] * unknowns, ((rigid, 0), (0, 0)))
        return scale * unknowns - self.shared(beads.K_transpose((scale * unknowns)[:rigid]))

    def misfit(self, motion: Moments) -> Unknowns:
        """The transpose of `moments`: how far the beads are from moving rigidly."""
        beads = self.beads
        rigid = self.beads.modes.rigid
        scale = beads.lone(motion.dtype) ** -0.5
        if self._is_plain:
            return scale[rigid:] * motion[rigid:]
        return scale * motion.at[:rigid].add(-beads.K(self.fitted(motion)))

    def idle(self, unknowns: Unknowns) -> Unknowns | float:
        """The part of a rod's unknowns that gives no moment. Holding it to zero keeps the system definite."""
        if self._is_plain:
            return 0.0
        return unknowns - self.beads.lone(unknowns.dtype) ** 0.5 * self.moments(unknowns)
