"""The equations of motion in resistance form, for any bodies.

R = M_ff⁻¹ + R_near is the beads' resistance, and K takes a body's motion to that of its beads. Bodies that are held
still have the loads h on their beads, from the imposed flow and from swimming. Set free under F_ext, they move at

    V = (Kᵀ R K)⁻¹ (F_ext − Kᵀ h).

The paper's swimmer has h = R (0, M_ES^self s_p), and adds M_UF^self F_p to V. A squirmer has h = h_near − M_ff⁻¹ d.
A flow adds −R K (0, e∞) to h, and a gait that moves the beads at g adds R g.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.beads import Moments
from jaxsd.numerics.lapack import cholesky
from jaxsd.numerics.linalg import inverse, solve_by_inverse, solve_by_root
from jaxsd.numerics.products import matmul
from jaxsd.solvers.base import FarMoments, Problem, Rigid, Strain
from jaxsd.solvers.dense import Dense, DenseOperator
from jaxsd.solvers.mobilities import mobilities
from jaxsd.solvers.operator import Operator
from jaxsd.solvers.system import System


class Fast(Dense):
    def operator(self, system: System, problem: Problem) -> Operator:
        return Resistance(system, problem)


class Resistance(DenseOperator):
    """Kᵀ R K, factorised, and Kᵀ h."""

    def __init__(self, system: System, problem: Problem):
        super().__init__(system, problem)
        beads = problem.beads
        modes = problem.beads.modes
        walls = self.matrices.wall_resistance
        self.far_resistance = inverse(self.matrices.far_mobility)
        self.fluid_resistance, self.slip_loads = self._without_walls()
        R = self.fluid_resistance if walls is None else self.fluid_resistance + walls

        resisted: Callable[[Array], Array] = partial(matmul, R)
        if beads.are_long and problem.drive.force is None and self.matrices.mean_flow is None:
            # R then acts on a few vectors alone, and a gradient need not go through the whole inverse.
            resisted = self._resisted
            K_T = beads.K_columns(modes.count)
            KT_R_K = matmul(K_T, resisted(K_T.T))
        else:
            KT_R_K = beads.reduced(R)
        rigid = problem.load.size
        self.R_FU = KT_R_K[:rigid, :rigid]
        self.R_SU = KT_R_K[rigid:, :rigid]
        self.mobilities = mobilities(KT_R_K, modes, modes.dimensions if beads.is_plain else modes.rigid)
        self.contact_mobility = self.mobilities.leading
        self.contact_resistance = self.R_FU

        self.swimming, self_strain = self._self_propulsion(R)
        self.held_motion = problem.drive.imposed(beads) + self_strain
        h = resisted(self.held_motion.ravel()).reshape(modes.count, -1) + self.slip_loads + self.matrices.wall_loads
        self.KT_h = beads.K_transpose(h)
        self.held_power = jnp.sum(self.held_motion * (h + self.slip_loads + self.matrices.wall_loads))

    def motion_under(self, load: Rigid) -> tuple[Rigid, Strain]:
        rigid = len(load)
        V, stresslet = self.passive(load - self.KT_h[:rigid])
        active = self.problem.beads.summed(self.problem.drive.stresslet)
        return self.swimming + V, stresslet + self.KT_h[rigid:] - active

    def power_under(self, load: Rigid) -> Float[Array, ""]:
        """vᵀ R v for the beads' motion v, and what a slip adds to that. Two slips have no lubrication here."""
        held = self.KT_h[: len(load)]
        power = jnp.sum(self.passive(load - held)[0] * (load + held)) + self.held_power
        matrices = self.matrices
        if (slip := self.problem.drive.slip) is None or (flow := matrices.slip_flow) is None:
            return power
        loads = _times(self.far_resistance, flow)
        if matrices.mean_flow is not None:
            power -= jnp.sum((matrices.slip_loads - loads) * _times(matrices.mean_flow.mobility(), self.slip_loads))  # type: ignore[arg-type]
        return power + jnp.sum(flow * loads) + self.problem.beads.slip_power(slip)

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        V = solve_by_root(self.R_FU, self.mobilities.root, load.ravel())
        return V.reshape(load.shape), matmul(self.R_SU, V).reshape(-1, load.shape[1])

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        normal = jax.random.normal(key, (len(self.R_FU),), self.R_FU.dtype)
        return matmul(cholesky(self.R_FU), normal).reshape(self.problem.load.shape)

    def far_moments_under(self, load: Rigid) -> FarMoments:
        V, _ = self.passive(load - self.KT_h[: len(load)])
        motion = self.held_motion.at[: len(load)].add(self.problem.beads.K(V))
        whole = None
        if (mean_flow := self.matrices.mean_flow) is not None:
            whole = _times(self.fluid_resistance, motion) + self.slip_loads
            motion -= _times(mean_flow.mobility(), whole)
        if self.matrices.slip_flow is not None:
            motion -= self.matrices.slip_flow
        return FarMoments(_times(self.far_resistance, motion), whole)

    def _resisted(self, motions: Float[Array, "m *column"]) -> Float[Array, "m *column"]:
        """R times these, where there is no mean flow."""
        matrices = self.matrices
        near = matrices.near_resistance + (0 if matrices.wall_resistance is None else matrices.wall_resistance)
        return solve_by_inverse(matrices.far_mobility, self.far_resistance, motions) + matmul(near, motions)

    def _without_walls(self) -> tuple[Float[Array, "m m"], Moments | float]:
        """R and the slip's share of h, both without the walls' lubrication."""
        matrices = self.matrices
        mean_flow = self.matrices.mean_flow
        local = self.far_resistance + matrices.near_resistance
        resistance = local if mean_flow is None else _symmetric(mean_flow.with_mean_flow(local, local))
        if matrices.slip_flow is None:
            return resistance, 0.0
        loads = matrices.slip_loads - _times(self.far_resistance, matrices.slip_flow)
        if mean_flow is not None:
            loads = mean_flow.with_mean_flow(local, loads.ravel()).reshape(loads.shape)
        return resistance, loads

    def _self_propulsion(self, R: Float[Array, "m m"]) -> tuple[Rigid | float, Moments | float]:
        """The paper's swimmer: M_UF^self F_p of each body, and (0, M_ES^self s_p) of each bead."""
        beads = self.problem.beads
        drive = self.problem.drive
        images = self.matrices.excluded
        if drive.force is None:
            return 0.0, 0.0
        rigid, n = drive.force.shape
        of_beads = self.mobilities if beads.is_plain else mobilities(R, beads.modes, 0)
        strain = _blocks_times(of_beads.self_es - images[:, rigid:, rigid:], drive.virtual * drive.stresslet)
        if len(images) > n:
            images = beads.mean(images.reshape(len(images), -1).T).T.reshape(n, *images.shape[1:])
        velocity = _blocks_times(self.mobilities.self_uf - images[:, :rigid, :rigid], drive.force)
        return velocity, jnp.pad(strain, ((rigid, 0), (0, 0)))


def _symmetric(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return (matrix + matrix.T) / 2


def _times(matrix: Float[Array, "m m"], values: Moments) -> Moments:
    return matmul(matrix, values.ravel()).reshape(values.shape)


def _blocks_times(blocks: Float[Array, "n k k"], values: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return jnp.sum(blocks * values.T[:, None], axis=-1).T
