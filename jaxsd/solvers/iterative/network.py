"""A cheap stand-in for the fluid: beads with their lone mobility, with a dashpot along each close pair.

Each dashpot gives its pair, when alone, the exact resistance to squeezing. The stand-in only says how the motion
departs from one that is known, as contact forces change.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.pairs import Pairs
from jaxsd.numerics.krylov import solve
from jaxsd.numerics.vectors import safe_sqrt
from jaxsd.solvers.base import OnPairs, Rigid
from jaxsd.solvers.iterative.channels import Lubrication
from jaxsd.solvers.operator import ContactCompliance


class Network(NamedTuple):
    """Beads and dashpots. `loose` is how fast a unit force parts each pair, without the dashpots."""

    pairs: Pairs
    beads: RigidBeads
    loose: OnPairs | float
    dashpot: OnPairs
    tolerance: float

    @classmethod
    def of(cls, near: Lubrication, tolerance: float) -> "Network":
        pairs = near.pairs
        beads = near.beads
        squeezing = (near.resistance[0, 0, 0, 0] + 1 / near.mobility[0, 0, 0, 0]) / 2
        dashpot = ~beads.joined(pairs) * jnp.maximum(squeezing - 1 / replace(beads, arm=None).compliance(pairs), 0)
        dashpot = dashpot * pairs.of_spheres if beads.held else dashpot
        return cls(pairs, beads, beads.compliance(pairs), dashpot, tolerance)

    def parting(self, motion: Float[Array, "k bead"]) -> OnPairs:
        return self.pairs.parting(motion[: self.beads.modes.dimensions])

    def _pushed(self, force: OnPairs) -> Rigid:
        on_beads = self.pairs.total(force * self.pairs.direction[: self.beads.modes.dimensions])
        return self.beads.free_draining_velocity(self.beads.from_forces(on_beads))

    def _parted(self, force: OnPairs) -> OnPairs:
        """How fast each pair is parted by the other pairs' forces."""
        return self.parting(self.beads.K(self._pushed(force))) - self.loose * force

    def velocity(self, force: OnPairs) -> Rigid:
        """The bodies' velocity under forces along the pairs."""
        return self._pushed(self._net(force, self.dashpot))

    def _net(self, force: OnPairs, resistance: OnPairs) -> OnPairs:
        """What the dashpots leave of the forces. The unknowns are scaled so that a lone pair has the identity."""
        share = 1 / (1 + self.loose * resistance)
        scale = safe_sqrt(jnp.where(resistance > 1e-14, resistance * share, 0))
        unmet = -scale * self._parted(share * force)
        change, _ = solve(lambda y: y + scale * self._parted(scale * y), unmet, self.tolerance)
        return share * force + scale * change

    def compliance(self, dt: Float[Array, ""]) -> ContactCompliance:
        def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
            resistance = self.dashpot + dt * stiffness
            net = self._net(force, resistance)
            # Each pair is solved once more on its own, since a stiff spring would magnify the iteration's residual.
            return dt * (self._parted(net) + self.loose * force) / (1 + self.loose * resistance)

        return ContactCompliance(self.loose * dt / (1 + self.loose * self.dashpot), opening)
