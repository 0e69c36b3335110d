"""One configuration's equations, from products alone. With the beads' motion v = K (u′, −e∞) + (0, M_ES^self s_p),

    M_ff g + d = v,    Kᵀ (g + R_near v + h_near) = (F_ext, s_p + s_i).

The unknowns are the moments that keep each body rigid, and the lubrication forces φ = −R_near v of each close pair. In
these the system is positive definite. Each pair's unknowns are scaled by its own exact solution, so the iterations do
not depend on the gaps. Contact joins the lubrication as one more spring in each pair.

By a wall, a `MeanFlow` is taken out of M_ff. g drives it without each pair's net lubrication force, and no
pair's common motion drags against it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsd.hydro.beads import Moments
from jaxsd.hydro.far.product import Product
from jaxsd.hydro.solve.base import FarMoments, OnPairs, Response, Rigid, Strain
from jaxsd.hydro.solve.iterative.channels import Lubrication
from jaxsd.hydro.solve.iterative.krylov import solve
from jaxsd.hydro.solve.iterative.lanczos import inverse_root_times
from jaxsd.hydro.solve.iterative.network import Network
from jaxsd.hydro.solve.iterative.rigidity import Rigidity
from jaxsd.hydro.solve.iterative.small import root, softening, times

_ROOT_2 = math.sqrt(2)
_FINER = 0.1  # of the tolerance, for Brownian loads: the drift is a difference of two solves


class Solution(NamedTuple):
    """u′ and g. They hold exactly for these contact forces, which differ from the wanted ones by the residual.

    `drift` is the mean flow at the beads, and `driving` the moments that drive it.
    """

    velocity: Rigid
    moments: Moments
    contact: OnPairs
    ran_out: Any
    drift: Moments | None = None
    driving: Moments | None = None


class Problem(NamedTuple):
    """`imposed` is v at u′ = 0, `swimming` what the virtual force adds to u′, and `stresslet` each body's s_p."""

    far: Product
    near: Lubrication
    network: Network
    tolerance: float
    imposed: Moments
    swimming: Rigid | float = 0.0
    stresslet: Strain | float = 0.0
    slip_flow: Moments | None = None
    slip_loads: Moments | None = None
    pair_loads: Moments | float = 0.0  # each pair's net force in `slip_loads`
    mean_flow: Product | None = None

    def around(self, known: Solution | None) -> Response:
        """The response that is exact at `known`, and follows the network from there. Without one it is a guess."""

        def disturbance(external: Rigid, contact: OnPairs | None) -> Rigid:
            base = known or self._guess(external)
            return base.velocity + self.network.velocity((0 if contact is None else contact) - base.contact)

        def solve(external: Rigid, contact: OnPairs | None) -> tuple[Rigid, Strain]:
            velocity = disturbance(external, contact)
            return self.swimming + velocity, self._induced(known or self._guess(external), velocity)

        def settle(external: Rigid, contact: OnPairs, springs: OnPairs | None) -> Response:
            if springs is None:
                return self.around(self.solved(external, contact, 0 * contact))
            parting = self.network.parting(self._motion(disturbance(external, contact)) - self.imposed)
            return self.around(self.solved(external, contact + springs * parting, springs))

        def far_moments(external: Rigid, contact: OnPairs | None) -> FarMoments:
            assert known is not None
            return FarMoments(known.moments, known.driving)

        ran_out = known is not None and known.ran_out
        return Response(solve, self.network.yielding, far_moments, self._passive, self._random_load, settle, ran_out)

    def _motion(self, velocity: Rigid) -> Moments:
        return self.imposed.at[: len(velocity)].add(self.near.beads.spread(velocity))

    def _induced(self, found: Solution, velocity: Rigid) -> Strain:
        whole = found.moments + self.near.product(self._motion(velocity), found.drift)
        whole += 0 if self.slip_loads is None else self.slip_loads
        return self.near.beads.collect(whole)[len(velocity) :] - self.stresslet

    def _apart(self, external: Rigid) -> Moments:
        """The moments of beads that do not feel each other."""
        rigidity = Rigidity(self.near.beads)
        wanted = self.imposed - (0 if self.slip_flow is None else self.slip_flow)
        return rigidity.shared(external) + rigidity.moments(rigidity.misfit(wanted))

    def _guess(self, external: Rigid) -> Solution:
        beads = self.near.beads
        velocity = beads.drained(external) + (0 if self.slip_flow is None else Rigidity(beads).fitted(self.slip_flow))
        return Solution(velocity, self._apart(external), self.near.squeezing(self._motion(velocity)), False)

    def _passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        still = Problem(
            self.far, self.near, self.network, _FINER * self.tolerance, 0 * self.imposed, mean_flow=self.mean_flow
        )
        found = still.solved(load, *2 * [0 * self.near.pairs.distance])
        velocity = found.velocity - self.network.velocity(found.contact)
        return velocity, still._induced(found, velocity)

    def _random_load(self, key: PRNGKeyArray) -> Rigid:
        """The far field's share and each pair's are independent, and their covariances add up to R_FU."""
        beads, shape, (far_key, near_key) = self.near.beads, self.imposed.shape, jax.random.split(key)
        scale = beads.lone(self.imposed.dtype) ** -0.5
        # The far field's longest waves set its condition number.
        steps = math.ceil(-math.log10(self.tolerance) * (2.5 + 0.6 * shape[1] ** 0.25))
        far = inverse_root_times(
            lambda x: (scale * self.far(scale * x.reshape(shape))).ravel(),
            jax.random.normal(far_key, (math.prod(shape),), self.imposed.dtype),
            steps,
        )
        return beads.collect((scale * far.reshape(shape) + self.near.random_loads(near_key))[: beads.modes.rigid])

    def solved(self, external: Rigid, push: OnPairs, springs: OnPairs) -> Solution:
        """With the contact forces `push` − `springs` × the rate of parting."""
        near, rigidity, rigid, k = self.near, Rigidity(self.near.beads), len(external), len(self.near.mobility)
        resistance = near.resistance[:k, :k].at[0, 0, 0, 0].add(2 * springs)
        share = softening(resistance, near.mobility)
        scale = root(times(share[:, :, None], resistance))
        share, scale, mobility, induced = map(near.by_part, (share, scale, near.mobility, near.induced))

        strain, carried = self.imposed.at[:rigid].set(0), self.imposed.at[rigid:].set(0)
        load = -times(near.by_part(near.resistance[:k, k:]), near.read(strain)[k:])
        if near.beads.count > 1 or near.beads.held:  # the springs do not resist what the flow does to a rod's beads
            push += springs * self.network.parting(carried)
        alone = times(share, load.at[0, 0, 0].add(_ROOT_2 * push))

        def moments(forces: Array, own: Moments) -> Moments:
            return own + near.spread(jnp.concatenate([forces, times(induced, forces)]))

        def misfit(forces: Array, motion: Moments, drift: Moments | None, departure: Array) -> Array:
            read = near.read(motion)
            read = read if drift is None else read.at[:k].add(-near.common(near.read(drift)[:k]))
            unexplained = read[:k] + times(induced.swapaxes(0, 1), read[k:]) - times(mobility, forces)
            return jnp.concatenate([times(scale.swapaxes(0, 1), unexplained).ravel(), departure.ravel()])

        def driving(whole: Moments, forces: Array) -> Moments:
            return whole - near.spread(jnp.concatenate([near.common(forces), 0 * forces[: k // 2]]))

        def field(whole: Moments, forces: Array, more: Moments | float = 0.0) -> tuple[Moments, Moments | None]:
            """The far field's motion of the beads, and the mean flow's part in it."""
            if self.mean_flow is None:
                return self.far(whole), None
            drift = self.mean_flow(driving(whole, forces) + more)
            return self.far(whole) - self.mean_flow(whole) + drift, drift

        def unpack(unknowns: Array) -> tuple[Array, Array]:
            # A solve's own vectors are proper already, but a gradient's are not, and it needs a symmetric product.
            forces = times(scale, near.proper(unknowns[: alone.size].reshape(alone.shape)))
            return forces, unknowns[alone.size :].reshape(-1, strain.shape[1])

        def product(unknowns: Array) -> Array:
            forces, own = unpack(unknowns)
            motion, drift = field(moments(forces, rigidity.moments(own)), forces)
            departure = rigidity.misfit(motion) + rigidity.idle(own)
            return misfit(forces, motion, drift, departure) + unknowns.at[alone.size :].set(0)

        slipping = 0 if self.slip_flow is None else self.slip_flow
        first = moments(alone, self._apart(external))
        first = first if self.slip_loads is None else first.at[:rigid].add(-self.slip_loads[:rigid])
        motion, drift = field(first, alone, self.pair_loads)
        motion += slipping - strain
        unmet = misfit(alone, motion, drift, rigidity.misfit(motion - carried))
        unknowns, ran_out = solve(product, -unmet, self.tolerance)
        forces, own = unpack(unknowns)
        whole = moments(forces, first + rigidity.moments(own))
        motion, drift = field(whole, alone + forces, self.pair_loads)
        velocity = rigidity.fitted(motion + slipping - carried)
        contact = (alone + forces)[0, 0, 0] / _ROOT_2 + near.squeezing(self._motion(velocity))
        mean_moments = None if self.mean_flow is None else driving(whole, alone + forces) + self.pair_loads
        return Solution(velocity, whole, contact, ran_out, drift, mean_moments)
