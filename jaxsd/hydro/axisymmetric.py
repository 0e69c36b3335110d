"""Blocks that couple the modes of two spheres, from eleven scalar functions of their distance.

A pair is symmetric about its line of centres n, so each mode splits into azimuthal orders that do not mix:

    order   force F     torque T    stresslet S
    0 (X)   F·n         T·n         √(3/2) n·S·n
    1 (Y)   F − nn·F    T × n       √2 (S·n − nn·S·n)
    2 (Z)                           what is left

A block is the sum, over orders, of a scalar times the product of two such projections. The scalars carry Jeffrey
and Onishi's letters, but not their normalisation. The direction n points from the source to the receiver.
"""

from functools import cache

import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.linalg import einsum, matmul, namespace
from jaxsd.hydro.modes import FORCE, STRESSLET, TORQUE, TRACELESS_BASIS, Modes

# name: (azimuthal order, receiving kind, source kind)
SCALARS = {
    "XA": (0, FORCE, FORCE),
    "YA": (1, FORCE, FORCE),
    "YB": (1, TORQUE, FORCE),
    "XC": (0, TORQUE, TORQUE),
    "YC": (1, TORQUE, TORQUE),
    "XG": (0, STRESSLET, FORCE),
    "YG": (1, STRESSLET, FORCE),
    "YH": (1, STRESSLET, TORQUE),
    "XM": (0, STRESSLET, STRESSLET),
    "YM": (1, STRESSLET, STRESSLET),
    "ZM": (2, STRESSLET, STRESSLET),
}
LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


def order_products(modes: Modes, direction: Float[Array, "3 pair"]) -> Float[Array, "3 mode mode pair"]:
    """For each azimuthal order, the product of the projections of every two modes."""
    n, dtype = direction[: modes.dimensions], direction.dtype
    constant, linear, along_scale = (part.astype(dtype) for part in _mode_vectors(modes))
    vector = constant[..., None] + einsum("aij,jp->aip", linear, n)
    axial = sum(vector[:, i] * n[i] for i in range(modes.dimensions))
    across = vector - axial[:, None] * n
    along = along_scale[:, :1] * axial + matmul(along_scale[:, 1:], n)

    order0 = along[:, None] * along
    order1 = sum(across[:, None, i] * across[:, i] for i in range(modes.dimensions))
    order2 = np.eye(modes.count, dtype=dtype)[..., None] - order0 - order1
    return namespace(n).stack([order0, order1, order2])


def blocks(
    modes: Modes, products: Float[Array, "3 mode mode pair"], scalars: Float[Array, "11 pair"], own: bool = False
) -> Float[Array, "mode mode pair"]:
    """The coupling of a sphere to its partner or, with `own`, to itself in the partner's presence."""
    weights = einsum("oabs,sp->oabp", _selection(modes, own).astype(scalars.dtype), scalars)
    return sum(weights[order] * products[order] for order in range(3))


@cache
def _mode_vectors(modes: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F, T × n and √2 S·n as `constant + linear·n`, and the weights that give order 0 from them."""
    constant = np.concatenate([np.eye(3), np.zeros((8, 3))])
    linear = np.concatenate([np.zeros((3, 3, 3)), LEVI_CIVITA.swapaxes(1, 2), np.sqrt(2) * TRACELESS_BASIS])
    along = np.zeros((11, 4))
    along[:3, 0], along[3:6, 1:], along[6:, 0] = 1, np.eye(3), np.sqrt(3) / 2
    d, kept = modes.dimensions, modes.kept
    return constant[kept, :d], linear[kept, :d, :d], along[kept, : d + 1]


@cache
def _selection(modes: Modes, own: bool) -> Float[np.ndarray, "3 mode mode 11"]:
    """Which scalar, with which sign, multiplies each product."""
    by_kind = np.zeros((3, 3, 3, len(SCALARS)))
    for index, (order, receiver, source) in enumerate(SCALARS.values()):
        # Between two spheres, reciprocity also turns n round, which flips the couplings that are odd in it.
        odd = (receiver == FORCE) != (source == FORCE)
        by_kind[order, source, receiver, index] = -1 if odd and not own else 1
        by_kind[order, receiver, source, index] = 1
    return by_kind[:, modes.kind][:, :, modes.kind]
