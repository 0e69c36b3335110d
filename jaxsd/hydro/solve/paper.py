"""Mehandia and Nott's two equations, as written:

u − u∞ = M_UF^self F_p + M_UF F_ext + M_US (s_p + s_i)
   −e∞ = M_EF F_ext + M_ES s_i + (M_ES − M_ES^self) s_p

`lapack.solve` is `jnp.linalg.solve`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro import lapack
from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.solve.base import FarMoments
from jaxsd.hydro.solve.dense import Dense, Factored, Matrices
from jaxsd.model.arrays import matmul
from jaxsd.model.model import Model


def full_mobility(matrices: Matrices) -> Float[Array, "m m"]:
    """M = (M_ff⁻¹ + R_near)⁻¹."""
    far = matrices.far_mobility
    mobility = lapack.solve(jnp.eye(len(far), dtype=far.dtype) + matmul(far, matrices.near_resistance), far)
    return mobility if matrices.mean_flow is None else mobility + matrices.mean_flow.mobility()


class Paper(Dense):
    @staticmethod
    def covers(model: Model) -> bool:
        """The paper has no equations for squirmers, rods or heat."""
        return not model.swimmer.slips and model.shape.count == 1 and model.thermal_energy is None

    def factor(self, beads: Beads, matrices: Matrices, drive: Drive) -> Factored:
        assert drive.force is not None
        modes, n = beads.modes, drive.force.shape[1]
        u, e = slice(None, drive.force.size), slice(drive.force.size, None)
        F_p, s_p, e_inf = drive.force.ravel(), drive.stresslet.ravel(), drive.strain_rate.ravel()

        M = full_mobility(matrices)
        without_images = M.reshape(2 * (modes.count, n)) - matrices.excluded.swapaxes(0, 1)[..., None]
        M_self = (without_images * jnp.eye(n, dtype=M.dtype)[:, None]).reshape(M.shape)

        def solve(external: Float[Array, "rigid n"]) -> tuple[Array, Array]:
            F_ext = external.ravel()
            s_i = lapack.solve(M[e, e], -e_inf - matmul(M[e, u], F_ext) - matmul(M[e, e] - M_self[e, e], s_p))
            velocity = matmul(M_self[u, u], F_p) + matmul(M[u, u], F_ext) + matmul(M[u, e], s_p + s_i)
            return velocity.reshape(-1, n), s_i.reshape(-1, n)

        def far_moments(external: Float[Array, "rigid n"]) -> FarMoments:
            whole = jnp.concatenate([external, drive.stresslet + solve(external)[1]])
            local = M if matrices.mean_flow is None else M - matrices.mean_flow.mobility()
            far = lapack.solve(matrices.far_mobility, matmul(local, whole.ravel())).reshape(-1, n)
            return FarMoments(far, None if matrices.mean_flow is None else whole)

        v = slice(modes.dimensions * n)
        mobility = M[v, v] - matmul(M[v, e], lapack.solve(M[e, e], M[e, v]))
        return Factored(mobility, lapack.invert(mobility), solve, far_moments)
