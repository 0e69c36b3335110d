"""The paper's equations from products alone. With e = M_ES^self s_p − e∞ and v = (u′, e), as in `fast`,

    M_ff g = v,    (g + R_near v)_F = F_ext,    s_p + s_i = (g + R_near v)_S.

The unknowns are the far-field stresslets, and the lubrication forces φ = −R_near v of each close pair. In these the
system is positive definite. Each pair's unknowns are scaled by its own exact solution, so the iterations do not
depend on the gaps. Contact joins the lubrication as one more spring in each pair.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxsd.hydro.far.product import FarProduct, Moments, Product
from jaxsd.hydro.linalg import matmul
from jaxsd.hydro.modes import LONE_MOBILITY, STRESSLET, Modes
from jaxsd.hydro.pair_list import PairList, Search, list_pairs
from jaxsd.hydro.solve.base import Drive, OnPairs, Response, Rigid, Solver, Strain, Work
from jaxsd.hydro.solve.iterative.channels import Lubrication, root, softening, times
from jaxsd.hydro.solve.iterative.krylov import solve
from jaxsd.hydro.solve.iterative.network import Network
from jaxsd.hydro.solve.iterative.own import own_product
from jaxsd.model.space.base import Cells, Space, Vectors

if TYPE_CHECKING:
    from jaxsd.hydro.system import System

_ROOT_2 = math.sqrt(2)
_NETWORK_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Iterative(Solver):
    """`search` has the lists' lengths for a `room` of 1, and `neighbours` the size of `own`'s clusters."""

    tolerance: float
    far: FarProduct
    search: Search
    neighbours: int
    room: float = 1.0

    def pairs(self, system: "System", space: Space, wrapped: Vectors, cells: Cells) -> PairList:
        return list_pairs(self.lists(len(wrapped)), space, system.model.shape, wrapped, cells)

    def lists(self, n: int) -> Search:
        def length(usual: int) -> int:
            return max(1, min(math.ceil(self.room * usual), n * (n - 1) // 2))

        return self.search._replace(length=length(self.search.length), wider_length=length(self.search.wider_length))

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        lists, (product, grid) = self.lists(n), self.far.work(n)
        product += 1.2e-8 * modes.count * (lists.wider_length + 2 * lists.length)
        clusters = 3e-8 * n * (modes.count * (self.neighbours + 1)) ** 2
        seconds = 2e-3 + clusters - 2 * math.log(self.tolerance) * product
        return Work(seconds, 1e6 + grid + 8 * modes.count * (lists.wider_length + 6 * lists.length))

    def with_room(self, room: float) -> Self:
        return replace(self, room=room)

    def respond(self, system: "System", space: Space, pairs: Any, drive: Drive) -> Response:
        modes, model = system.modes, system.model
        own = jnp.concatenate([drive.force, drive.stresslet])
        if model.near_field:
            alone = own_product(modes, pairs, own, self.neighbours)
        else:
            alone = LONE_MOBILITY[modes.kind, None].astype(own.dtype) * own
        if model.own_images:
            is_strain = modes.kind == STRESSLET
            alone += matmul((is_strain[:, None] == is_strain) * self.far.own_images(space, modes), own)
        near = Lubrication.of(modes, pairs, model.near_field)
        network = Network.of(near, min(self.tolerance, _NETWORK_TOLERANCE))
        swimming, strain = alone[: modes.rigid], alone[modes.rigid :] - drive.strain_rate
        problem = _Problem(
            modes, self.far.at(space, modes, pairs), near, network, swimming, strain, drive.stresslet, self.tolerance
        )
        return problem.guess()


class _Solution(NamedTuple):
    """u′ and g. They hold exactly for these contact forces, which differ from the wanted ones by the residual."""

    velocity: Rigid
    moments: Moments
    contact: OnPairs
    ran_out: Any


class _Problem(NamedTuple):
    modes: Modes
    far: Product
    near: Lubrication
    network: Network
    swimming: Rigid
    strain: Strain
    stresslet: Strain
    tolerance: float

    def guess(self) -> Response:
        """Before any solve: spheres that feel each other only through the network."""
        return self.around(None)

    def around(self, known: _Solution | None) -> Response:
        """The response that is exact at `known`, and follows the network from there."""
        axes, rigid = self.modes.dimensions, self.modes.rigid

        def start(external: Rigid) -> _Solution:
            if known is not None:
                return known
            lone = LONE_MOBILITY[self.modes.kind, None].astype(external.dtype)
            velocity, moments = lone[:rigid] * external, jnp.concatenate([external, self.strain / lone[rigid:]])
            return _Solution(velocity, moments, self._squeezing(velocity), False)

        def disturbance(external: Rigid, contact: OnPairs | None) -> Rigid:
            base = start(external)
            change = (0 if contact is None else contact) - base.contact
            return base.velocity.at[:axes].add(self.network.velocity(change))

        def solve(external: Rigid, contact: OnPairs | None) -> tuple[Rigid, Strain]:
            velocity = disturbance(external, contact)
            whole = start(external).moments + self.near.product(jnp.concatenate([velocity, self.strain]))
            return self.swimming + velocity, whole[rigid:] - self.stresslet

        def settle(external: Rigid, contact: OnPairs, springs: OnPairs | None) -> Response:
            if springs is None:
                return self.around(self.solved(external, contact, 0 * contact))
            parting = self.network.parting(disturbance(external, contact)[:axes])
            return self.around(self.solved(external, contact + springs * parting, springs))

        def far_share(whole: Moments) -> Moments:
            assert known is not None
            return known.moments

        return Response(solve, self.network.yielding, far_share, settle, known is not None and known.ran_out)

    def _squeezing(self, velocity: Rigid) -> OnPairs:
        return self.near.squeezing(jnp.concatenate([velocity, self.strain]))

    def solved(self, external: Rigid, push: OnPairs, springs: OnPairs) -> _Solution:
        """With the contact forces `push` − `springs` × the rate of parting."""
        near, rigid = self.near, self.modes.rigid
        resistance = near.resistance[:2, :2].at[0, 0, 0, 0].add(2 * springs)
        share = softening(resistance, near.mobility)
        scale = root(times(share[:, :, None], resistance))
        share, scale, mobility, induced = map(near.by_part, (share, scale, near.mobility, near.induced))
        strain_scale = float(LONE_MOBILITY[STRESSLET]) ** -0.5

        imposed = jnp.concatenate([jnp.zeros_like(external), self.strain])
        load = -near.by_part(near.resistance[:2, 2]) * near.read(imposed)[2]
        alone = times(share, load.at[0, 0, 0].add(_ROOT_2 * push))

        def moments(forces: Array, own: Moments) -> Moments:
            return own + near.spread(jnp.concatenate([forces, times(induced[None], forces)]))

        def misfit(forces: Array, motion: Moments) -> Array:
            read = near.read(motion)
            of_pairs = times(scale.swapaxes(0, 1), read[:2] + induced * read[2] - times(mobility, forces))
            return jnp.concatenate([of_pairs.ravel(), strain_scale * motion[rigid:].ravel()])

        def unpack(unknowns: Array) -> tuple[Array, Moments]:
            stresslets = strain_scale * unknowns[alone.size :].reshape(self.strain.shape)
            return times(scale, unknowns[: alone.size].reshape(alone.shape)), jnp.pad(stresslets, ((rigid, 0), (0, 0)))

        def product(unknowns: Array) -> Array:
            forces, own = unpack(unknowns)
            return misfit(forces, self.far(moments(forces, own))) + unknowns.at[alone.size :].set(0)

        first = moments(alone, jnp.concatenate([external, strain_scale**2 * self.strain]))
        unknowns, ran_out = solve(product, -misfit(alone, self.far(first) - imposed), self.tolerance)
        forces, own = unpack(unknowns)
        whole = moments(forces, first + own)
        velocity = self.far(whole)[:rigid]
        return _Solution(velocity, whole, (alone + forces)[0, 0, 0] / _ROOT_2 + self._squeezing(velocity), ran_out)
