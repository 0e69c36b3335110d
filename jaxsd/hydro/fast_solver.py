"""The paper's equations in resistance form. With R = M⁻¹ and e = M_ES^self s_p − e∞,

    u − u∞ = M_UF^self F_p + u′,    u′ = R_FU⁻¹ (F_ext − R_FE e),    s_p + s_i = R_SU u′ + R_SE e.

One inverse Cholesky factor of R gives both R_FU⁻¹ and the diagonal blocks of M, so M is never formed.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.drive import Drive, Response
from jaxsd.hydro.linalg import einsum, inverse, inverse_root_blocks, matmul
from jaxsd.hydro.matrices import Matrices

# R_FU⁻¹, then each sphere's own blocks of M_UF and of M_ES.
Mobilities = tuple[Float[Array, "rigid*n rigid*n"], Float[Array, "n rigid rigid"], Float[Array, "n strain strain"]]


def respond(matrices: Matrices, drive: Drive) -> Response:
    rigid, n = drive.force.shape
    split = rigid * n
    resistance = inverse(matrices.far_mobility) + matrices.near_resistance
    mobility, own_uf, own_es = _mobilities(resistance, rigid, n)

    swimming = jnp.sum((own_uf - matrices.excluded[:rigid, :rigid]) * drive.force.T[:, None], axis=-1).T
    own_strain = jnp.sum((own_es - matrices.excluded[rigid:, rigid:]) * drive.stresslet.T[:, None], axis=-1).T
    from_strain = matmul(resistance[:, split:], (own_strain - drive.strain_rate).ravel())

    def solve(external: Float[Array, "rigid n"]) -> tuple[Array, Array]:
        disturbance = matmul(mobility, external.ravel() - from_strain[:split])
        stresslet = matmul(resistance[split:, :split], disturbance) + from_strain[split:]
        return swimming + disturbance.reshape(-1, n), stresslet.reshape(-1, n) - drive.stresslet

    return Response(mobility, solve)


def _own_blocks(left: Float[Array, "mode*n k"], right: Float[Array, "mode*n k"], n: int) -> Float[Array, "n mode mode"]:
    """Each sphere's diagonal block of left rightᵀ."""
    return einsum("ank,bnk->nab", left.reshape(-1, n, left.shape[1]), right.reshape(-1, n, left.shape[1]))


def _from_root(first: Array, corner: Array, second: Array, n: int) -> Mobilities:
    own_uf = _own_blocks(first, first, n) + _own_blocks(corner, corner, n)
    return matmul(first, first.T), own_uf, _own_blocks(second, second, n)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _mobilities(resistance: Float[Array, "m m"], rigid: int, n: int) -> Mobilities:
    return _from_root(*inverse_root_blocks(resistance, rigid * n), n)


@_mobilities.defjvp
def _mobilities_jvp(rigid: int, n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Mobilities, Mobilities]:
    """dM = −M dR M takes a few products, where differentiating the factorisation takes dozens."""
    split, change = rigid * n, tangents[0]
    first, corner, second = inverse_root_blocks(primals[0], split)
    result = _from_root(first, corner, second, n)
    coupling = matmul(corner, second.T)
    upper = jnp.concatenate([result[0] + matmul(corner, corner.T), coupling], axis=1)
    lower = jnp.concatenate([coupling.T, matmul(second, second.T)], axis=1)
    return result, (
        -matmul(matmul(result[0], change[:split, :split]), result[0]),
        -_own_blocks(matmul(upper, change), upper, n),
        -_own_blocks(matmul(lower, change), lower, n),
    )
