"""The parts of M = R⁻¹ that the fast solver needs, from one inverse Cholesky factor. M itself is never formed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.modes import Modes
from jaxsd.numerics.linalg import gram, inverse_root_blocks
from jaxsd.numerics.products import einsum, matmul


class Mobilities(NamedTuple):
    root: Float[Array, "rigid*n rigid*n"]  # of R_FU⁻¹. It only serves a solve, and so has no derivative
    leading: Float[Array, "k*n k*n"]  # the block of R_FU⁻¹ for the first k modes
    self_uf: Float[Array, "n rigid rigid"]
    self_es: Float[Array, "n strain strain"]


def _self_blocks(
    left: Float[Array, "mode*n k"], right: Float[Array, "mode*n k"], n: int
) -> Float[Array, "n mode mode"]:
    """Each sphere's diagonal block of left rightᵀ."""
    return jax.lax.platform_dependent(
        *(each.reshape(-1, n, left.shape[1]) for each in (left, right)),
        cpu=partial(einsum, "ank,bnk->nab"),
        default=lambda left, right: jnp.sum(left[:, None] * right, axis=-1).transpose(2, 0, 1),  # one kernel, not three
    )


def _from_root(first: Array, corner: Array, second: Array, modes: Modes, leading: int) -> Mobilities:
    n = len(first) // modes.rigid
    moving = first[: leading * n]
    self_uf = _self_blocks(first, first, n) + _self_blocks(corner, corner, n)
    return Mobilities(first, gram(moving), self_uf, _self_blocks(second, second, n))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def mobilities(resistance: Float[Array, "m m"], modes: Modes, leading: int) -> Mobilities:
    return _from_root(*inverse_root_blocks(resistance, len(resistance) // modes.count * modes.rigid), modes, leading)


@mobilities.defjvp
def _mobilities_jvp(
    modes: Modes, leading: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Mobilities, Mobilities]:
    """dM = −M dR M takes a few products, where differentiating the factorisation takes dozens."""
    n = len(primals[0]) // modes.count
    split = modes.rigid * n
    change = tangents[0]
    first, corner, second = inverse_root_blocks(primals[0], split)
    rigid = gram(first)
    coupling = matmul(corner, second.T)
    moving = rigid[: leading * n]
    upper = jnp.concatenate([rigid + gram(corner), coupling], axis=1)
    lower = jnp.concatenate([coupling.T, gram(second)], axis=1)
    return _from_root(first, corner, second, modes, leading), Mobilities(
        jnp.zeros_like(first),
        -matmul(matmul(moving, change[:split, :split]), moving.T),
        -_self_blocks(matmul(upper, change), upper, n),
        -_self_blocks(matmul(lower, change), lower, n),
    )
