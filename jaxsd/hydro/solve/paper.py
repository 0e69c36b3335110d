"""Mehandia and Nott's two equations, as written:

u − u∞ = M_UF^self F_p + M_UF F_ext + M_US (s_p + s_i)
   −e∞ = M_EF F_ext + M_ES s_i + (M_ES − M_ES^self) s_p
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.linalg import matmul
from jaxsd.hydro.solve.dense import Dense, Factored, Matrices


def full_mobility(matrices: Matrices) -> Float[Array, "m m"]:
    """M = (M_ff⁻¹ + R_near)⁻¹."""
    far = matrices.far_mobility
    return jnp.linalg.solve(jnp.eye(len(far), dtype=far.dtype) + matmul(far, matrices.near_resistance), far)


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
            s_i = jnp.linalg.solve(M[e, e], -e_inf - matmul(M[e, u], F_ext) - matmul(M[e, e] - M_self[e, e], s_p))
            velocity = matmul(M_self[u, u], F_p) + matmul(M[u, u], F_ext) + matmul(M[u, e], s_p + s_i)
            return velocity.reshape(-1, n), s_i.reshape(-1, n)

        def far_moments(external: Float[Array, "rigid n"]) -> Float[Array, "mode n"]:
            whole = jnp.concatenate([external, drive.stresslet + solve(external)[1]]).ravel()
            return jnp.linalg.solve(matrices.far_mobility, matmul(M, whole)).reshape(-1, n)

        v = slice(modes.dimensions * n)
        mobility = M[v, v] - matmul(M[v, e], jnp.linalg.solve(M[e, e], M[e, v]))
        return Factored(mobility, jnp.linalg.inv(mobility), solve, far_moments)
