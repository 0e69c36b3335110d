"""Small matrices, with one for each pair on the axes that follow. They are worked out entry by entry."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.numerics.vectors import safe_sqrt

Square = Float[Array, "k k ..."]
_TINY = 1e-14


def times(matrix: Float[Array, "row column ..."], vector: Float[Array, "column ..."]) -> Float[Array, "row ..."]:
    return sum((matrix[:, column] * vector[column] for column in range(1, len(vector))), matrix[:, 0] * vector[0])


def inverse(matrix: Square) -> Square:
    """The inverses of positive definite matrices, by Schur complements."""
    if len(matrix) == 1:
        return 1 / matrix
    half = len(matrix) // 2
    first = inverse(matrix[:half, :half])
    reduced = times(first[:, :, None], matrix[:half, half:])
    second = inverse(matrix[half:, half:] - times(matrix[half:, :half, None], reduced))
    corner = -times(reduced[:, :, None], second)
    top = jnp.concatenate([first - times(corner[:, :, None], reduced.swapaxes(0, 1)), corner], axis=1)
    return jnp.concatenate([top, jnp.concatenate([corner.swapaxes(0, 1), second], axis=1)])


def softening(resistance: Square, mobility: Square) -> Square:
    """(I + κ M)⁻¹: the share of a load on a lone pair that the far field bears."""
    if len(resistance) > 2:
        far = inverse(mobility)
        return times(far[:, :, None], inverse(far + resistance))
    (a, b), (c, d) = times(resistance[:, :, None], mobility)
    return jnp.stack([1 + d, -b, -c, 1 + a]).reshape(resistance.shape) / ((1 + a) * (1 + d) - b * c)


def root(matrix: Square) -> Square:
    """The lower Cholesky factor of matrices that may be zero."""
    columns = []
    size = len(matrix)
    # A pivot that rounding alone keeps from zero would blow its column up.
    floor = _TINY + (size > 2) * 1e-6 * sum(matrix[index, index] for index in range(size))
    for index in range(size):
        pivot = safe_sqrt(jnp.where(matrix[index, index] > floor, matrix[index, index], 0))
        below = (np.arange(size) >= index).reshape(-1, *(matrix.ndim - 2) * [1])
        columns.append(jnp.where(below & (pivot > 0), matrix[:, index] / jnp.where(pivot > 0, pivot, 1), 0))
        matrix = matrix - columns[-1][:, None] * columns[-1]
    return jnp.stack(columns, axis=1)
