"""Blocks that couple the modes of two spheres, from eleven scalar functions of their distance.

A pair is symmetric about its line of centres n, so each mode splits into azimuthal orders that do not mix:

    order   force F     torque T    stresslet S
    0 (X)   F·n         T·n         √(3/2) n·S·n
    1 (Y)   F − nn·F    T × n       √2 (S·n − nn·S·n)
    2 (Z)                           what is left

A block is the sum, over orders, of a scalar times the product of two such projections. The scalars carry Jeffrey
and Onishi's letters, but not their normalisation. The direction n points from the source to the receiver.

Those products are polynomials in n. So all blocks are one matrix product: constant coefficients times features,
where a feature is a scalar function times a monomial.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from operator import mul

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.linalg import matmul, namespace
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
_DEGREE = (2, 2, 1, 2, 2, 3, 3, 2, 4, 4, 4)  # in n, of each scalar's product
_BY_DEGREE = np.argsort(_DEGREE, kind="stable")

Monomials = dict[int, Float[Array, "monomial pair"]]  # by degree


def monomials(direction: Float[Array | np.ndarray, "axis pair"]) -> Monomials:
    """Of the direction's components. Leave out z where it is zero."""
    return {
        degree: namespace(direction).stack(
            [reduce(mul, factors) for factors in combinations_with_replacement(list(direction), degree)]
        )
        for degree in set(_DEGREE)
    }


def blocks(
    modes: Modes, powers: Monomials, scalars: Sequence[Float[Array, " pair"]], own: bool = False
) -> Float[Array, "entry pair"]:
    """The coupling of a sphere to its partner or, with `own`, to itself in the partner's presence."""
    xp = namespace(powers[1])
    stacked = xp.stack([scalars[index] for index in _BY_DEGREE])
    coefficients = _coefficients(modes, len(powers[1]), own).astype(powers[1].dtype)
    if xp is not np:
        # XLA would work each factor out again for every use, and split a constant's product into small ones.
        stacked, powers, coefficients = jax.lax.optimization_barrier((stacked, powers, coefficients))
    groups = zip(xp.split(stacked, np.cumsum(np.bincount(_DEGREE))[1:-1]), sorted(powers), strict=True)
    features = [group[:, None] * powers[degree] for group, degree in groups]
    return matmul(
        coefficients, xp.concatenate([part.reshape(len(part) * part.shape[1], part.shape[2]) for part in features])
    )


@cache
def _coefficients(modes: Modes, axes: int, own: bool) -> Float[np.ndarray, "entry feature"]:
    """Each polynomial is found, exactly, from its values in more directions than it has terms."""
    samples = np.random.default_rng(0).normal(size=(axes, 64))
    samples /= np.linalg.norm(samples, axis=0)
    powers, products = monomials(samples), _order_products(np.pad(samples, ((0, 3 - axes), (0, 0))))
    rows, columns = modes.entries
    row_kind, column_kind = modes.kind[rows], modes.kind[columns]
    parts = []
    for (order, receiver, source), degree in zip(SCALARS.values(), _DEGREE, strict=True):
        # Entries lie above the diagonal, where receiver and source are exchanged. Between two spheres that also
        # turns n round, which flips the couplings that are odd in it.
        sign = -1 if degree % 2 and not own else 1
        weight = sign * ((row_kind == source) & (column_kind == receiver))
        values = weight[:, None] * products[order, modes.kept[rows], modes.kept[columns]]
        parts.append(np.linalg.lstsq(powers[degree].T, values.T)[0].T)
    coefficients = np.concatenate([parts[index] for index in _BY_DEGREE], axis=1)
    return np.where(np.abs(coefficients) < 1e-12, 0, coefficients)


def _order_products(n: Float[np.ndarray, "3 sample"]) -> Float[np.ndarray, "3 11 11 sample"]:
    """For each azimuthal order, the product of the projections of every two modes."""
    force = np.eye(3)[..., None] * np.ones_like(n)
    vector = np.concatenate([force, LEVI_CIVITA.swapaxes(1, 2) @ n, np.sqrt(2) * TRACELESS_BASIS @ n])
    axial = np.einsum("aip,ip->ap", vector, n)
    across = vector - axial[:, None] * n
    along = np.concatenate([n, n, np.sqrt(3) / 2 * axial[6:]])
    order0, order1 = along[:, None] * along, np.einsum("aip,bip->abp", across, across)
    return np.stack([order0, order1, np.eye(11)[..., None] - order0 - order1])
