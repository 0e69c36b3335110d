"""Mehandia and Nott's two equations, as written:

u − u∞ = M_UF^self F_p + M_UF F_ext + M_US (s_p + s_i)
   −e∞ = M_EF F_ext + M_ES s_i + (M_ES − M_ES^self) s_p

`lapack.solve` is `jnp.linalg.solve`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.numerics import lapack
from jaxsd.numerics.products import matmul
from jaxsd.solvers.base import FarMoments, Problem, Rigid, Strain
from jaxsd.solvers.dense import Dense, DenseOperator
from jaxsd.solvers.matrices import Matrices
from jaxsd.solvers.operator import Operator
from jaxsd.solvers.system import System


def full_mobility(matrices: Matrices) -> Float[Array, "m m"]:
    """M = (M_ff⁻¹ + R_near)⁻¹."""
    mobility = _resisted(matrices.far_mobility, matrices.near_resistance)
    mobility = mobility if matrices.mean_flow is None else mobility + matrices.mean_flow.mobility()
    return mobility if matrices.wall_resistance is None else _resisted(mobility, matrices.wall_resistance)


def _resisted(mobility: Float[Array, "m m"], resistance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return lapack.solve(jnp.eye(len(mobility), dtype=mobility.dtype) + matmul(mobility, resistance), mobility)


class Paper(Dense):
    def operator(self, system: System, problem: Problem) -> Operator:
        return GrandMobility(system, problem)


class GrandMobility(DenseOperator):
    """M and its diagonal blocks. The rows `u` are those of velocities, and the rows `e` those of strain rates."""

    def __init__(self, system: System, problem: Problem):
        super().__init__(system, problem)
        modes = problem.beads.modes
        n = len(problem.orientation)
        self.u = slice(None, problem.load.size)
        self.e = e = slice(problem.load.size, None)
        self.M = M = full_mobility(self.matrices)
        without_images = M.reshape(2 * (modes.count, n)) - self.matrices.excluded.swapaxes(0, 1)[..., None]
        self.M_self = (without_images * jnp.eye(n, dtype=M.dtype)[:, None]).reshape(M.shape)

        v = slice(modes.dimensions * n)
        self.contact_mobility = M[v, v] - matmul(M[v, e], lapack.solve(M[e, e], M[e, v]))
        self.contact_resistance = lapack.invert(self.contact_mobility)

    def motion_under(self, load: Rigid) -> tuple[Rigid, Strain]:
        M = self.M
        M_self = self.M_self
        u = self.u
        e = self.e
        drive = self.problem.drive
        assert drive.force is not None
        F_ext = load.ravel()
        F_p = drive.force.ravel()
        s_p = drive.stresslet.ravel()
        e_inf = drive.strain_rate.ravel()
        s_i = lapack.solve(M[e, e], -e_inf - matmul(M[e, u], F_ext) - matmul(M[e, e] - M_self[e, e], s_p))
        velocity = matmul(M_self[u, u], F_p) + matmul(M[u, u], F_ext) + matmul(M[u, e], s_p + s_i)
        return velocity.reshape(load.shape), s_i.reshape(drive.stresslet.shape)

    def _moments(self, load: Rigid) -> Float[Array, "mode n"]:
        return jnp.concatenate([load, self.problem.drive.stresslet + self.motion_under(load)[1]])

    def power_under(self, load: Rigid) -> Float[Array, ""]:
        whole = self._moments(load).ravel()
        return matmul(whole, matmul(self.M, whole))

    def far_moments_under(self, load: Rigid) -> FarMoments:
        matrices = self.matrices
        whole = self._moments(load)
        motion = matmul(self.M, whole.ravel())
        if matrices.mean_flow is None or matrices.wall_resistance is None:
            return FarMoments(lapack.solve(matrices.far_mobility, motion).reshape(whole.shape))
        whole -= matmul(matrices.wall_resistance, motion).reshape(whole.shape)
        motion -= matmul(matrices.mean_flow.mobility(), whole.ravel())
        return FarMoments(lapack.solve(matrices.far_mobility, motion).reshape(whole.shape), whole)
