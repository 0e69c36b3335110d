"""One configuration's equations, from products alone. With the beads' motion v = K (u′, −e∞) + (0, M_ES^self s_p),

    M_ff g + d = v,    Kᵀ (g + R_near v + h_near) = (F_ext, s_p + s_i).

The unknowns are the moments that keep each body rigid, and the lubrication forces φ = −R_near v of each close pair. In
these the system is positive definite. Each pair's unknowns are scaled by its own exact solution, so the iterations do
not depend on the gaps. Contact joins the lubrication as one more spring in each pair.

By a wall, a `MeanFlow` is taken out of M_ff. g drives it without each pair's net lubrication force, and no
pair's common motion drags against it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.beads import Moments
from jaxsd.kernels.far.product import Product
from jaxsd.numerics.krylov import solve
from jaxsd.numerics.lanczos import inverse_root_times
from jaxsd.numerics.small import root, softening, times
from jaxsd.solvers.base import FarMoments, OnPairs, Rigid, Strain
from jaxsd.solvers.iterative.channels import Lubrication
from jaxsd.solvers.iterative.network import Network
from jaxsd.solvers.iterative.rigidity import Rigidity
from jaxsd.solvers.operator import ContactCompliance, Operator

_ROOT_2 = math.sqrt(2)
_FINER = 0.1  # of the tolerance, for Brownian loads: the drift is a difference of two solves


class Root(NamedTuple):
    """u′ and g. They hold exactly for these contact forces, which differ from the wanted ones by the residual.

    `drift` is the mean flow at the beads, and `driving` the moments that drive it.
    """

    velocity: Rigid
    moments: Moments
    contact: OnPairs
    ran_out: Any
    drift: Moments | None = None
    driving: Moments | None = None


class Equations(NamedTuple):
    """The products, and the right-hand sides, of the equations above.

    Attributes:
        imposed: v at u′ = 0.
        swimming: What the virtual force adds to u′.
        stresslet: Each body's s_p.
        slip_flow, slip_loads: d and h_near, which squirmers have.
        pair_loads: Each pair's net force in `slip_loads`.
    """

    far: Product
    near: Lubrication
    network: Network
    tolerance: float
    imposed: Moments
    swimming: Rigid | float = 0.0
    stresslet: Strain | float = 0.0
    slip_flow: Moments | None = None
    slip_loads: Moments | None = None
    pair_loads: Moments | float = 0.0
    mean_flow: Product | None = None
    slip_power: Float[Array, ""] | float = 0.0

    def bead_motion(self, velocity: Rigid) -> Moments:
        return self.imposed.at[: len(velocity)].add(self.near.beads.K(velocity))

    def induced(self, exact: Root, velocity: Rigid) -> Strain:
        whole = exact.moments + self.near.product(self.bead_motion(velocity), exact.drift)
        whole += 0 if self.slip_loads is None else self.slip_loads
        return self.near.beads.K_transpose(whole)[len(velocity) :] - self.stresslet

    def power(self, exact: Root, velocity: Rigid) -> Float[Array, ""]:
        motion = self.bead_motion(velocity)
        near = self.near.product(motion, exact.drift) + (0 if self.slip_loads is None else 2 * self.slip_loads)
        far = motion - (0 if self.slip_flow is None else self.slip_flow)
        return jnp.sum(far * exact.moments + motion * near) + self.slip_power

    def _apart(self, external_load: Rigid) -> Moments:
        """The moments of beads that do not feel each other."""
        rigidity = Rigidity(self.near.beads)
        wanted = self.imposed - (0 if self.slip_flow is None else self.slip_flow)
        return rigidity.shared(external_load) + rigidity.moments(rigidity.misfit(wanted))

    def guess(self, external_load: Rigid) -> Root:
        beads = self.near.beads
        velocity = beads.free_draining_velocity(external_load) + (
            0 if self.slip_flow is None else Rigidity(beads).fitted(self.slip_flow)
        )
        return Root(velocity, self._apart(external_load), self.near.squeezing(self.bead_motion(velocity)), False)

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        still = Equations(
            self.far, self.near, self.network, _FINER * self.tolerance, 0 * self.imposed, mean_flow=self.mean_flow
        )
        exact = still.solved(load, *2 * [0 * self.near.pairs.distance])
        velocity = exact.velocity - self.network.velocity(exact.contact)
        return velocity, still.induced(exact, velocity)

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        """The far field's share and each pair's are independent, and their covariances add up to R_FU."""
        beads = self.near.beads
        shape = self.imposed.shape
        far_key, near_key = jax.random.split(key)
        scale = beads.lone(self.imposed.dtype) ** -0.5
        # The far field's longest waves set its condition number.
        steps = math.ceil(-math.log10(self.tolerance) * (2.5 + 0.6 * shape[1] ** 0.25))
        far = inverse_root_times(
            lambda x: (scale * self.far(scale * x.reshape(shape))).ravel(),
            jax.random.normal(far_key, (math.prod(shape),), self.imposed.dtype),
            steps,
        )
        return beads.K_transpose((scale * far.reshape(shape) + self.near.random_loads(near_key))[: beads.modes.rigid])

    def solved(self, external_load: Rigid, push: OnPairs, springs: OnPairs) -> Root:
        """The root for the contact forces `push` − `springs` × the rate of parting."""
        near = self.near
        rigidity = Rigidity(self.near.beads)
        rigid = len(external_load)
        k = len(self.near.mobility)
        resistance = near.resistance[:k, :k].at[0, 0, 0, 0].add(2 * springs)
        share = softening(resistance, near.mobility)
        scale = root(times(share[:, :, None], resistance))
        share, scale, mobility, induced = map(near.by_part, (share, scale, near.mobility, near.induced))

        strain = self.imposed.at[:rigid].set(0)
        carried = self.imposed.at[rigid:].set(0)
        load = -times(near.by_part(near.resistance[:k, k:]), near.read(strain)[k:])
        if not near.beads.is_plain or near.beads.held:  # the springs do not resist what a flow or a gait does to beads
            push += springs * self.network.parting(carried)
        alone = times(share, load.at[0, 0, 0].add(_ROOT_2 * push))

        def moments(forces: Array, of_beads: Moments) -> Moments:
            return of_beads + near.spread(jnp.concatenate([forces, times(induced, forces)]))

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
            forces, of_beads = unpack(unknowns)
            motion, drift = field(moments(forces, rigidity.moments(of_beads)), forces)
            departure = rigidity.misfit(motion) + rigidity.idle(of_beads)
            return misfit(forces, motion, drift, departure) + unknowns.at[alone.size :].set(0)

        slipping = 0 if self.slip_flow is None else self.slip_flow
        first = moments(alone, self._apart(external_load))
        first = first if self.slip_loads is None else first.at[:rigid].add(-self.slip_loads[:rigid])
        motion, drift = field(first, alone, self.pair_loads)
        motion += slipping - strain
        unmet = misfit(alone, motion, drift, rigidity.misfit(motion - carried))
        unknowns, ran_out = solve(product, -unmet, self.tolerance)
        forces, of_beads = unpack(unknowns)
        whole = moments(forces, first + rigidity.moments(of_beads))
        motion, drift = field(whole, alone + forces, self.pair_loads)
        velocity = rigidity.fitted(motion + slipping - carried)
        contact = (alone + forces)[0, 0, 0] / _ROOT_2 + near.squeezing(self.bead_motion(velocity))
        mean_moments = None if self.mean_flow is None else driving(whole, alone + forces) + self.pair_loads
        return Root(velocity, whole, contact, ran_out, drift, mean_moments)


@dataclass(frozen=True)
class NetworkOperator(Operator):
    """The matrix-free operator.

    It is as exact as its `root` at the root's contact forces, and follows the network from there.
    """

    equations: Equations
    load: Rigid
    root: Root
    is_exact = False

    def _velocity(self, contact: OnPairs | None) -> Rigid:
        change = -self.root.contact if contact is None else contact - self.root.contact
        return self.root.velocity + self.equations.network.velocity(change)

    def motion(self, contact: OnPairs | None) -> tuple[Rigid, Strain]:
        velocity = self._velocity(contact)
        return self.equations.swimming + velocity, self.equations.induced(self.root, velocity)

    def power(self, contact: OnPairs) -> Float[Array, ""]:
        return self.equations.power(self.root, self._velocity(contact))

    def refined(self, contact: OnPairs, springs: OnPairs | None = None) -> Operator:
        equations = self.equations
        if springs is None:
            return replace(self, root=equations.solved(self.load, contact, 0 * contact))
        parting = equations.network.parting(equations.bead_motion(self._velocity(contact)) - equations.imposed)
        return replace(self, root=equations.solved(self.load, contact + springs * parting, springs))

    def far_moments(self, contact: OnPairs) -> FarMoments:
        return FarMoments(self.root.moments, self.root.driving)

    def compliance(self, dt: Float[Array, ""]) -> ContactCompliance:
        return self.equations.network.compliance(dt)

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        return self.equations.passive(load)

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        return self.equations.random_load(key)

    @property
    def unsolved(self) -> Any:
        return self.root.ran_out
