"""Products at full precision, and inverses of symmetric positive definite matrices.

At the sizes met here a matrix product runs several times faster than a triangular solve. So the inverse of the
Cholesky factor is built by halves, from products, and LAPACK or cuSOLVER sees only the small diagonal blocks.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SMALLEST_SPLIT = 48
_SMALLEST_SKIP = 160  # below this, leaving out a quarter of a product saves less than the copies cost
_LARGEST_COPY = 80  # past this, copying a transpose costs more than the faster product saves


def namespace(*arrays: Any) -> Any:
    """NumPy if all are NumPy's, else JAX. Tables are then made in float64, by the code that a step uses."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def einsum(subscripts: str, *operands: Any) -> Any:
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    # A GPU would otherwise round float32 factors to TF32's ten bits.
    return jnp.einsum(subscripts, *operands, precision="highest")


def matmul(left: Any, right: Any) -> Any:
    return left @ right if namespace(left, right) is np else jnp.matmul(left, right, precision="highest")


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    """Over a short first axis, term by term: XLA's reduction is many times slower there. A plain 0 is left out."""
    terms = [a * b for a, b in zip(left, right, strict=True) if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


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


def _cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    # The transpose is free: it presents the symmetric matrix in LAPACK's column order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def inverse_root(matrix: Float[Array, "m m"], levels: int = 2) -> Float[Array, "m m"]:
    """The upper triangular W with W Wᵀ = matrix⁻¹."""
    size = len(matrix)
    if levels == 0 or size < _SMALLEST_SPLIT:
        identity = jnp.eye(size, dtype=matrix.dtype)
        return _transposed(jax.lax.linalg.triangular_solve(_cholesky(matrix), identity, lower=True, left_side=False))
    first, corner, second = inverse_root_blocks(matrix, size // 2, levels - 1)
    return jnp.block([[first, corner], [jnp.zeros_like(corner.T), second]])


def inverse_root_blocks(matrix: Float[Array, "m m"], split: int, levels: int = 1) -> tuple[Array, Array, Array]:
    """The blocks W₁₁, W₁₂ and W₂₂ of `inverse_root`. W₁₁ is the inverse root of the leading block on its own."""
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
    """By Schur complements: under half the work of going through `inverse_root`, but for mild conditioning only."""
    return _inverse_by_halves(matrix, levels=2)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)


def solve(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """matrix⁻¹ vector. Derivatives reuse the factor instead of differentiating it."""
    lower = _cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix), vector, lambda _, b: jax.scipy.linalg.cho_solve((lower, True), b), symmetric=True
    )


def solve_by_root(
    matrix: Float[Array, "m m"], root: Float[Array, "m m"], vector: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The same, given the matrix's `inverse_root`."""
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix), vector, lambda _, b: matmul(root, matmul(b, root)), symmetric=True
    )
