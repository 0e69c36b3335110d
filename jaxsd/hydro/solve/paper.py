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
from jaxsd.hydro.solve.dense import Dense, Factored
from jaxsd.hydro.solve.matrices import Matrices
from jaxsd.model.arrays import matmul


def full_mobility(matrices: Matrices) -> Float[Array, "m m"]:
    """M = (M_ff⁻¹ + R_near)⁻¹."""
    mobility = _resisted(matrices.far_mobility, matrices.near_resistance)
    mobility = mobility if matrices.mean_flow is None else mobility + matrices.mean_flow.mobility()
    return mobility if matrices.wall_resistance is None else _resisted(mobility, matrices.wall_resistance)


def _resisted(mobility: Float[Array, "m m"], resistance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return lapack.solve(jnp.eye(len(mobility), dtype=mobility.dtype) + matmul(mobility, resistance), mobility)


class Paper(Dense):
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
            motion = matmul(M, whole.ravel())
            if matrices.mean_flow is None or matrices.wall_resistance is None:
                return FarMoments(lapack.solve(matrices.far_mobility, motion).reshape(-1, n))
            whole -= matmul(matrices.wall_resistance, motion).reshape(-1, n)
            motion -= matmul(matrices.mean_flow.mobility(), whole.ravel())
            return FarMoments(lapack.solve(matrices.far_mobility, motion).reshape(-1, n), whole)

        v = slice(modes.dimensions * n)
        mobility = M[v, v] - matmul(M[v, e], lapack.solve(M[e, e], M[e, v]))
        return Factored(mobility, lapack.invert(mobility), solve, far_moments)
