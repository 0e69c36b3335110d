"""The paper's equations in resistance form. With R = M⁻¹ and e = M_ES^self s_p − e∞,

    u − u∞ = M_UF^self F_p + u′,    u′ = R_FU⁻¹ (F_ext − R_FE e),    s_p + s_i = R_SU u′ + R_SE e.

One inverse Cholesky factor of R gives both R_FU⁻¹ and the diagonal blocks of M, so M is never formed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.linalg import einsum, inverse, inverse_root, inverse_root_blocks, matmul, solve_by_root
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import Drive
from jaxsd.hydro.solve.dense import Dense, Factored, Matrices


class _Mobilities(NamedTuple):
    root: Float[Array, "rigid*n rigid*n"]  # of R_FU⁻¹. It only serves a solve, and so has no derivative
    translation: Float[Array, "axis*n axis*n"]  # the block of R_FU⁻¹ for forces and velocities
    own_uf: Float[Array, "n rigid rigid"]
    own_es: Float[Array, "n strain strain"]


class Fast(Dense):
    def factor(self, modes: Modes, matrices: Matrices, drive: Drive) -> Factored:
        rigid, n = drive.force.shape
        split = rigid * n
        resistance = inverse(matrices.far_mobility) + matrices.near_resistance
        root, translation, own_uf, own_es = _mobilities(resistance, modes)

        swimming = jnp.sum((own_uf - matrices.excluded[:rigid, :rigid]) * drive.force.T[:, None], axis=-1).T
        own_strain = jnp.sum((own_es - matrices.excluded[rigid:, rigid:]) * drive.stresslet.T[:, None], axis=-1).T
        from_strain = matmul(resistance[:, split:], (own_strain - drive.strain_rate).ravel())

        def solve(external: Float[Array, "rigid n"]) -> tuple[Array, Array]:
            disturbance = solve_by_root(resistance[:split, :split], root, external.ravel() - from_strain[:split])
            stresslet = matmul(resistance[split:, :split], disturbance) + from_strain[split:]
            return swimming + disturbance.reshape(-1, n), stresslet.reshape(-1, n) - drive.stresslet

        moving = len(translation)
        turning = matmul(resistance[:moving, moving:split], inverse_root(resistance[moving:split, moving:split]))
        return Factored(translation, resistance[:moving, :moving] - matmul(turning, turning.T), solve)


def _own_blocks(left: Float[Array, "mode*n k"], right: Float[Array, "mode*n k"], n: int) -> Float[Array, "n mode mode"]:
    """Each sphere's diagonal block of left rightᵀ."""
    return einsum("ank,bnk->nab", left.reshape(-1, n, left.shape[1]), right.reshape(-1, n, left.shape[1]))


def _from_root(first: Array, corner: Array, second: Array, modes: Modes) -> _Mobilities:
    n = len(first) // modes.rigid
    moving = first[: modes.dimensions * n]
    own_uf = _own_blocks(first, first, n) + _own_blocks(corner, corner, n)
    return _Mobilities(first, matmul(moving, moving.T), own_uf, _own_blocks(second, second, n))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _mobilities(resistance: Float[Array, "m m"], modes: Modes) -> _Mobilities:
    return _from_root(*inverse_root_blocks(resistance, len(resistance) // modes.count * modes.rigid), modes)


@_mobilities.defjvp
def _mobilities_jvp(modes: Modes, primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Mobilities, _Mobilities]:
    """dM = −M dR M takes a few products, where differentiating the factorisation takes dozens."""
    n = len(primals[0]) // modes.count
    split, change = modes.rigid * n, tangents[0]
    first, corner, second = inverse_root_blocks(primals[0], split)
    rigid, coupling = matmul(first, first.T), matmul(corner, second.T)
    moving = rigid[: modes.dimensions * n]
    upper = jnp.concatenate([rigid + matmul(corner, corner.T), coupling], axis=1)
    lower = jnp.concatenate([coupling.T, matmul(second, second.T)], axis=1)
    return _from_root(first, corner, second, modes), _Mobilities(
        jnp.zeros_like(first),
        -matmul(matmul(moving, change[:split, :split]), moving.T),
        -_own_blocks(matmul(upper, change), upper, n),
        -_own_blocks(matmul(lower, change), lower, n),
    )
