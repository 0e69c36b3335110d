"""A cheap stand-in for the fluid: spheres of unit mobility, with a dashpot along each close pair.

Each dashpot gives its pair, when alone, the exact resistance to squeezing. The stand-in only says how the motion
departs from one that is known, as contact forces change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.pair_list import PairList
from jaxsd.hydro.solve.base import OnPairs, Yielding
from jaxsd.hydro.solve.iterative.channels import Lubrication
from jaxsd.hydro.solve.iterative.krylov import solve
from jaxsd.model.values import safe_sqrt


class Network(NamedTuple):
    pairs: PairList
    dimensions: int
    dashpot: OnPairs
    tolerance: float

    @classmethod
    def of(cls, near: Lubrication, tolerance: float) -> "Network":
        squeezing = near.resistance[0, 0, 0, 0] + 1 / near.mobility[0, 0, 0, 0]
        dashpot = near.pairs.links.filled * jnp.maximum(squeezing - 1, 0) / 2
        return cls(near.pairs, near.modes.dimensions, dashpot, tolerance)

    def parting(self, velocity: Float[Array, "axis n"]) -> OnPairs:
        return jnp.sum(self.pairs.direction[: self.dimensions] * self.pairs.difference(velocity), axis=0)

    def _pushed(self, force: OnPairs) -> Float[Array, "axis n"]:
        return self.pairs.total(force * self.pairs.direction[: self.dimensions])

    def velocity(self, force: OnPairs) -> Float[Array, "axis n"]:
        """Under forces along the pairs."""
        return self._pushed(self._net(force, self.dashpot))

    def _net(self, force: OnPairs, resistance: OnPairs) -> OnPairs:
        """What the dashpots leave of the forces. The unknowns are scaled so that a lone pair has the identity."""
        share = 1 / (1 + 2 * resistance)
        scale = safe_sqrt(jnp.where(resistance > 1e-14, resistance * share, 0))

        def from_others(net: OnPairs) -> OnPairs:
            return scale * (self.parting(self._pushed(net)) - 2 * net)

        change, _ = solve(lambda y: y + from_others(scale * y), -from_others(share * force), self.tolerance)
        return share * force + scale * change

    def yielding(self, dt: Float[Array, ""]) -> Yielding:
        def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
            resistance = self.dashpot + dt * stiffness
            net = self._net(force, resistance)
            # Each pair is solved once more on its own, since a stiff spring would magnify the iteration's residual.
            return dt * (self.parting(self._pushed(net)) + 2 * (force - net)) / (1 + 2 * resistance)

        return Yielding(2 * dt / (1 + 2 * self.dashpot), opening)
