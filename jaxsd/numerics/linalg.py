"""Inverses of symmetric positive definite matrices.

At the sizes met here a matrix product runs several times faster than a triangular solve. So the inverse of the
Cholesky factor is built by halves, from products, and LAPACK sees only the small diagonal blocks. A GPU would
launch dozens of kernels for that, so it gets whole matrices.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.numerics.lapack import inverse_cholesky
from jaxsd.numerics.products import matmul

_SMALLEST_SPLIT = 48
_SMALLEST_SKIP = 160  # below this, leaving out a quarter of a product saves less than the copies cost
_LARGEST_COPY = 80  # past this, copying a transpose costs more than the faster product saves


def _transposed(matrix: Float[Array, "m k"]) -> Float[Array, "k m"]:
    """XLA would fold a plain transpose into the next product, whose kernel is slower if the matrix is small."""
    return jax.lax.optimization_barrier(matrix.T) if len(matrix) <= _LARGEST_COPY else matrix.T


def _symmetric_product(left: Float[Array, "m k"], right: Float[Array, "k m"]) -> Float[Array, "m m"]:
    """Where the product is known to be symmetric."""
    if len(left) < _SMALLEST_SKIP:
        return matmul(left, right)
    half = len(left) // 2
    top = matmul(left[:half], right)
    return jnp.block([[top], [top[:, half:].T, matmul(left[half:], right[:, half:])]])


def gram(matrix: Float[Array, "m k"]) -> Float[Array, "m m"]:
    """matrix matrixᵀ."""
    return _symmetric_product(matrix, _transposed(matrix))


def _times_upper(left: Float[Array, "k m"], upper: Float[Array, "m m"]) -> Float[Array, "k m"]:
    if len(upper) < _SMALLEST_SKIP:
        return matmul(left, upper)
    half = len(upper) // 2
    return jnp.block([matmul(left[:, :half], upper[:half, :half]), matmul(left, upper[:, half:])])


def _upper_times(upper: Float[Array, "m m"], right: Float[Array, "m k"]) -> Float[Array, "m k"]:
    if len(upper) < _SMALLEST_SKIP:
        return matmul(upper, right)
    half = len(upper) // 2
    return jnp.block([[matmul(upper[:half], right)], [matmul(upper[half:, half:], right[half:])]])


def inverse_root(matrix: Float[Array, "m m"], levels: int = 2) -> Float[Array, "m m"]:
    """The upper triangular W with W Wᵀ = matrix⁻¹."""
    size = len(matrix)
    if levels == 0 or size < _SMALLEST_SPLIT:
        return _transposed(inverse_cholesky(matrix))
    first, corner, second = _blocks_by_halves(matrix, size // 2, levels - 1)
    return jnp.block([[first, corner], [jnp.zeros_like(corner.T), second]])


def inverse_root_blocks(matrix: Float[Array, "m m"], split: int) -> tuple[Array, Array, Array]:
    """The blocks W₁₁, W₁₂ and W₂₂ of `inverse_root`. W₁₁ is the inverse root of the leading block on its own."""

    def at_once(matrix: Float[Array, "m m"]) -> tuple[Array, Array, Array]:
        root = inverse_cholesky(matrix).T
        return root[:split, :split], root[:split, split:], root[split:, split:]

    return jax.lax.platform_dependent(matrix, cpu=partial(_blocks_by_halves, split=split, levels=1), default=at_once)


def _blocks_by_halves(matrix: Float[Array, "m m"], split: int, levels: int) -> tuple[Array, Array, Array]:
    first = inverse_root(matrix[:split, :split], levels)
    below = _times_upper(matrix[split:, :split], first)
    second = inverse_root(matrix[split:, split:] - gram(below), levels)
    return first, -_times_upper(_upper_times(first, _transposed(below)), second), second


def _inverse_by_halves(matrix: Float[Array, "m m"], levels: int) -> Float[Array, "m m"]:
    if levels == 0 or len(matrix) < _SMALLEST_SPLIT:
        return gram(inverse_root(matrix, 0))
    split = len(matrix) // 2
    first = _inverse_by_halves(matrix[:split, :split], levels - 1)
    below = matrix[split:, :split]
    reduced = matmul(first, _transposed(below))
    second = _inverse_by_halves(matrix[split:, split:] - _symmetric_product(below, reduced), levels - 1)
    corner = -matmul(reduced, second)
    return jnp.block([[first - _symmetric_product(corner, _transposed(reduced)), corner], [corner.T, second]])


@jax.custom_jvp
def inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse by Schur complements: under half the work of going through `inverse_root`, but for mild conditioning
    only.
    """
    cpu, other = (partial(_inverse_by_halves, levels=levels) for levels in (2, 0))
    return jax.lax.platform_dependent(matrix, cpu=cpu, default=other)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)


def solve_by_root(
    matrix: Float[Array, "m m"], root: Float[Array, "m m"], vector: Float[Array, " m"]
) -> Float[Array, " m"]:
    """matrix⁻¹ vector, given the matrix's `inverse_root`. Derivatives reuse that."""
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix), vector, lambda _, b: matmul(root, matmul(b, root)), symmetric=True
    )


def solve_by_inverse(
    matrix: Float[Array, "m m"], inverse: Float[Array, "m m"], vectors: Float[Array, "m *column"]
) -> Float[Array, "m *column"]:
    """The same, given the inverse."""
    known = jax.lax.stop_gradient(inverse)
    return jax.lax.custom_linear_solve(partial(matmul, matrix), vectors, lambda _, b: matmul(known, b), symmetric=True)
