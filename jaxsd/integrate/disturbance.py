"""The flow that the bodies make: the field of each bead's force, torque and stresslet.

The virtual propulsion force makes no flow. Each multipole carries its Faxén term, so the field is exact for a lone
passive sphere or squirmer. The whole moments of a lubricated pair are huge, and nearly cancel. Without the higher
multipoles that go with them they would make a flow many times faster than the spheres, so only the far field's count.
"""

from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.field import FarField
from jaxsd.kernels.far.mean_flow import MeanFlow
from jaxsd.kernels.modes import ALL_MODES, PLANAR
from jaxsd.model.space.base import Space
from jaxsd.solvers.base import FarMoments, Problem
from jaxsd.solvers.system import System


class Disturbance(NamedTuple):
    """The beads' multipoles.

    `sources` are those of squirmers. `near` are the near field's moments, which drive only a `mean_flow`.
    """

    far: FarField
    space: Space
    beads: RigidBeads
    moments: Moments
    sources: Moments | None
    mean_flow: MeanFlow | None
    near: Moments | None

    @classmethod
    def of(cls, system: System, problem: Problem, moments: FarMoments) -> "Disturbance":
        space = problem.space
        beads = problem.beads
        slip = problem.drive.slip
        far, whole = moments
        sources = None if slip is None else beads.slip_sources(slip)
        mean_flow = system.far.mean_flow(space, beads, problem.pairs)
        near = None
        if whole is not None:
            near = whole - (far if len(far) == len(whole) else far[beads.modes.kept])
        disturbance = cls(system.far, space, beads, far, sources, mean_flow, near)
        return disturbance if len(far) == beads.modes.count else disturbance._in_all_modes()

    def _in_all_modes(self) -> "Disturbance":
        moments = self.moments if len(self.moments) == ALL_MODES.count else PLANAR.widened(self.moments)
        sources = None if self.sources is None else self.beads.modes.widened(self.sources)
        return self._replace(beads=replace(self.beads, modes=ALL_MODES), moments=moments, sources=sources)

    def anywhere(self, height: Float[Array, ""], offset: Float[Array, "3 bead"]) -> Float[Array, "3"]:
        """The velocity at a point of this `height`, `offset` from each bead."""
        whole = self._in_all_modes()
        velocity = self.far.flow_at(self.space, whole.beads, height, offset, whole.moments, whole.sources)
        return self._with_mean_flow(velocity, height)

    def among_bodies(self, height: Float[Array, ""], offset: Float[Array, "3 bead"]) -> Float[Array, "3"]:
        """The same but faster, for a point that in a monolayer lies on its plane."""
        return self._with_mean_flow(
            self.far.flow_among(self.space, self.beads, height, offset, self.moments, self.sources), height
        )

    def _with_mean_flow(self, velocity: Float[Array, "3"], height: Float[Array, ""]) -> Float[Array, "3"]:
        if self.mean_flow is None or self.near is None:
            return velocity
        return velocity + self.mean_flow.velocity(height, self.near)
