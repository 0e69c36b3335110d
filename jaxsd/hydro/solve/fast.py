"""The paper's equations in resistance form, for any bodies. With R = Kᵀ M⁻¹ K and the loads h of bodies held still,

    u − u∞ = M_UF^self F_p + u′,    u′ = R_FU⁻¹ (F_ext − h_F),    s_p + s_i = R_SU u′ + h_S.

The paper's swimmer has h = Kᵀ M⁻¹ (0, M_ES^self s_p), and a squirmer Kᵀ (h_near − M_ff⁻¹ d). A flow adds −R (0, e∞).
One inverse Cholesky factor of R gives both R_FU⁻¹ and the diagonal blocks of M, so M is never formed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.lapack import cholesky
from jaxsd.hydro.linalg import gram, inverse, inverse_root_blocks, solve_by_root
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import FarMoments, Rigid, Strain
from jaxsd.hydro.solve.dense import Dense, Factored
from jaxsd.hydro.solve.matrices import Matrices
from jaxsd.model.arrays import einsum, matmul


class _Mobilities(NamedTuple):
    root: Float[Array, "rigid*n rigid*n"]  # of R_FU⁻¹. It only serves a solve, and so has no derivative
    leading: Float[Array, "k*n k*n"]  # the block of R_FU⁻¹ for the first k modes
    own_uf: Float[Array, "n rigid rigid"]
    own_es: Float[Array, "n strain strain"]


class Fast(Dense):
    def factor(self, beads: Beads, matrices: Matrices, drive: Drive) -> Factored:
        modes, n, rods = beads.modes, drive.strain_rate.shape[1], beads.count > 1
        rigid, split = modes.rigid, modes.rigid * n
        far_resistance = inverse(matrices.far_mobility)
        mean_flow, local = matrices.mean_flow, far_resistance + matrices.near_resistance
        of_fluid = local if mean_flow is None else _symmetric(mean_flow.relieved(local, local))
        of_beads = of_fluid if matrices.wall_resistance is None else of_fluid + matrices.wall_resistance
        resistance = beads.reduced(of_beads)
        root, leading, own_uf, own_es = _mobilities(resistance, modes, rigid if rods else modes.dimensions)

        slipping: Array | float = 0.0
        swimming, own_strain, strain, held = 0.0, 0 * drive.stresslet, -drive.strain_rate, None
        if matrices.slip_flow is not None:
            held = matrices.slip_loads - _times(far_resistance, matrices.slip_flow).reshape(modes.count, -1)  # type: ignore[operator]
            slipping = held = held if mean_flow is None else mean_flow.relieved(local, held.ravel()).reshape(held.shape)
            held = held if matrices.wall_loads is None else held + matrices.wall_loads
        if drive.force is not None:
            images = matrices.excluded
            own_es = _mobilities(of_beads, modes, 0).own_es if rods else own_es
            own_strain = _blocks_times(own_es - images[:, rigid:, rigid:], drive.stresslet)
            if len(images) > n:
                images = beads.mean(images.reshape(len(images), -1).T).T.reshape(n, *images.shape[1:])
            swimming = _blocks_times(own_uf - images[:, :rigid, :rigid], drive.force)  # type: ignore[assignment]
            if rods:
                straining = _times(of_beads[:, rigid * own_strain.shape[1] :], own_strain).reshape(modes.count, -1)
                held = straining if held is None else held + straining
            else:
                strain += own_strain
        if drive.uneven_flow is not None:
            held -= _times(of_beads, drive.uneven_flow).reshape(modes.count, -1)  # type: ignore[operator]
        held = _times(resistance[:, split:], strain) + (0 if held is None else beads.collect(held).ravel())

        def passive(load: Rigid) -> tuple[Rigid, Strain]:
            disturbance = solve_by_root(resistance[:split, :split], root, load.ravel())
            return disturbance.reshape(-1, n), matmul(resistance[split:, :split], disturbance).reshape(-1, n)

        def solve(external: Rigid) -> tuple[Rigid, Strain]:
            disturbance, stresslet = passive(external - held[:split].reshape(-1, n))
            return swimming + disturbance, stresslet + held[split:].reshape(-1, n) - beads.summed(drive.stresslet)

        def far_moments(external: Rigid) -> FarMoments:
            motion = drive.imposed(beads).at[:rigid].add(beads.spread(solve(external)[0] - swimming))
            motion, whole = motion.at[rigid:].add(own_strain), None
            if mean_flow is not None:
                whole = _times(of_fluid, motion).reshape(motion.shape) + slipping
                motion -= _times(mean_flow.mobility(), whole).reshape(motion.shape)
            motion -= 0 if matrices.slip_flow is None else matrices.slip_flow
            return FarMoments(_times(far_resistance, motion).reshape(motion.shape), whole)

        def random_load(key: PRNGKeyArray) -> Rigid:
            normal = jax.random.normal(key, (split,), resistance.dtype)
            return matmul(cholesky(resistance[:split, :split]), normal).reshape(-1, n)

        return Factored(leading, resistance[:split, :split], solve, far_moments, passive, random_load)


def _symmetric(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return (matrix + matrix.T) / 2


def _times(matrix: Float[Array, "m k*n"], values: Float[Array, "k n"]) -> Float[Array, " m"]:
    return matmul(matrix, values.ravel())


def _blocks_times(blocks: Float[Array, "n k k"], values: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return jnp.sum(blocks * values.T[:, None], axis=-1).T


def _own_blocks(left: Float[Array, "mode*n k"], right: Float[Array, "mode*n k"], n: int) -> Float[Array, "n mode mode"]:
    """Each sphere's diagonal block of left rightᵀ."""
    return jax.lax.platform_dependent(
        *(each.reshape(-1, n, left.shape[1]) for each in (left, right)),
        cpu=partial(einsum, "ank,bnk->nab"),
        default=lambda left, right: jnp.sum(left[:, None] * right, axis=-1).transpose(2, 0, 1),  # one kernel, not three
    )


def _from_root(first: Array, corner: Array, second: Array, modes: Modes, leading: int) -> _Mobilities:
    n = len(first) // modes.rigid
    moving = first[: leading * n]
    own_uf = _own_blocks(first, first, n) + _own_blocks(corner, corner, n)
    return _Mobilities(first, gram(moving), own_uf, _own_blocks(second, second, n))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _mobilities(resistance: Float[Array, "m m"], modes: Modes, leading: int) -> _Mobilities:
    return _from_root(*inverse_root_blocks(resistance, len(resistance) // modes.count * modes.rigid), modes, leading)


@_mobilities.defjvp
def _mobilities_jvp(
    modes: Modes, leading: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[_Mobilities, _Mobilities]:
    """dM = −M dR M takes a few products, where differentiating the factorisation takes dozens."""
    n = len(primals[0]) // modes.count
    split, change = modes.rigid * n, tangents[0]
    first, corner, second = inverse_root_blocks(primals[0], split)
    rigid, coupling = gram(first), matmul(corner, second.T)
    moving = rigid[: leading * n]
    upper = jnp.concatenate([rigid + gram(corner), coupling], axis=1)
    lower = jnp.concatenate([coupling.T, gram(second)], axis=1)
    return _from_root(first, corner, second, modes, leading), _Mobilities(
        jnp.zeros_like(first),
        -matmul(matmul(moving, change[:split, :split]), moving.T),
        -_own_blocks(matmul(upper, change), upper, n),
        -_own_blocks(matmul(lower, change), lower, n),
    )
