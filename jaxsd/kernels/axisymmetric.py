"""Blocks that couple the modes of two spheres, from eleven scalar functions of their distance.

A pair is symmetric about its line of centres n, so each mode splits into azimuthal orders that do not mix:

    order   force F     torque T    stresslet S
    0 (X)   F·n         T·n         √(3/2) n·S·n
    1 (Y)   F − nn·F    T × n       √2 (S·n − nn·S·n)
    2 (Z)                           what is left

A block is the sum, over orders, of a scalar times the product of two such projections. The scalars carry Jeffrey
and Onishi's letters, but not their normalisation. The direction n points from the source to the receiver.

Those products are polynomials in n, and so one matrix product of constants with monomials. The far and the near field
share them, and each only weighs them by its scalars.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from operator import mul

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.kernels.modes import FORCE, STRESSLET, TORQUE, TRACELESS_BASIS, Modes
from jaxsd.numerics.products import LEVI_CIVITA, dot, matmul, namespace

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

Products = Float[Array, "2 entry pair"]  # of the projections of order 0, and of order 1


def order_products(modes: Modes, direction: Float[Array | np.ndarray, "axis pair"]) -> Products:
    """The products of the modes' projections on unit vectors. Leave out z where it is zero."""
    terms = _monomials(direction)
    coefficients = _coefficients(modes, len(direction)).astype(terms.dtype)
    if namespace(terms) is not np:  # XLA would split a constant's product into small ones
        terms, coefficients = jax.lax.optimization_barrier((terms, coefficients))
    return matmul(coefficients, terms).reshape(2, len(modes.parity), -1)


def blocks(
    modes: Modes, products: Products, scalars: Sequence[Float[Array, " pair"]], own: bool = False
) -> Float[Array, "entry pair"]:
    """The coupling of a sphere to its partner or, with `own`, to itself in the partner's presence."""
    xp = namespace(products)
    rows, columns = modes.entries
    dtype = products.dtype
    # The order 2 is the whole stresslet less its other orders.
    *first, along, across, rest = scalars
    stacked = xp.stack([*first, along - rest, across - rest, rest])
    if xp is not np:  # XLA would work each scalar out again for every entry
        stacked = jax.lax.optimization_barrier(stacked)
    whole = ((rows == columns) & (modes.kind[rows] == STRESSLET))[:, None].astype(dtype)
    total = dot([*(stacked[index] for index in _scalar_index(modes)), stacked[-1]], [*products, whole])
    # Entries lie above the diagonal, where receiver and source are exchanged. Between two spheres that also turns n
    # round, which flips the couplings that are odd in it.
    return total if own else modes.parity[:, None].astype(dtype) * total


@cache
def _scalar_index(modes: Modes) -> Int[np.ndarray, "2 entry"]:
    """The scalar that couples two kinds of mode, for the orders 0 and 1.

    It is −1 where kinds do not couple in that order.
    """
    numbers = {each: number for number, each in enumerate(SCALARS.values())}
    kinds = list(zip(*(modes.kind[index] for index in modes.entries), strict=True))
    return np.array([[numbers.get((order, column, row), -1) for row, column in kinds] for order in (0, 1)], np.int32)


def _monomials(direction: Float[Array | np.ndarray, "axis pair"]) -> Float[Array, "monomial pair"]:
    """The monomials of degree 3 and 4. For a unit vector the lower ones are sums of these."""
    factors = (each for degree in (3, 4) for each in combinations_with_replacement(list(direction), degree))
    return namespace(direction).stack([reduce(mul, each) for each in factors])


@cache
def _coefficients(modes: Modes, axes: int) -> Float[np.ndarray, "2*entry monomial"]:
    """Each polynomial is found, exactly, from its values in more directions than it has terms."""
    samples = np.random.default_rng(0).normal(size=(axes, 64))
    samples /= np.linalg.norm(samples, axis=0)
    rows, columns = (modes.kept[index] for index in modes.entries)
    values = _all_products(np.pad(samples, ((0, 3 - axes), (0, 0))))[:, rows, columns]
    values *= _scalar_index(modes)[..., None] >= 0
    coefficients = np.linalg.lstsq(_monomials(samples).T, values.reshape(-1, samples.shape[1]).T)[0].T
    return np.where(np.abs(coefficients) < 1e-12, 0, coefficients)


def _all_products(n: Float[np.ndarray, "3 sample"]) -> Float[np.ndarray, "2 11 11 sample"]:
    """For the orders 0 and 1, the product of the projections of every two modes."""
    force = np.eye(3)[..., None] * np.ones_like(n)
    vector = np.concatenate([force, LEVI_CIVITA.swapaxes(1, 2) @ n, np.sqrt(2) * TRACELESS_BASIS @ n])
    axial = np.einsum("aip,ip->ap", vector, n)
    across = vector - axial[:, None] * n
    along = np.concatenate([n, n, np.sqrt(3) / 2 * axial[6:]])
    return np.stack([along[:, None] * along, np.einsum("aip,bip->abp", across, across)])
