"""Every call to LAPACK or cuSOLVER. On a CPU, none of them is ever batched.

jaxlib shares a batch among XLA's threads while one of those threads waits for it, so as many such calls at once as
there are cores wait for ever. Under `vmap` a CPU therefore takes the matrices in turn, and a GPU takes the batch.
Derivatives are made of products, which keeps that so under every transformation.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxsd.numerics.products import matmul

Square = Float[Array, "m m"]


def _never_batched_on_cpu(function: Callable[..., Array]) -> Callable[..., Array]:
    single = custom_vmap(function)

    @single.def_vmap
    def _(size: int, mapped: list[bool], *arguments: Array) -> tuple[Array, bool]:
        def in_turn(*arguments: Array) -> Array:
            def one(operands: list[Array | None]) -> Array:
                return single(
                    *(shared if part is None else part for part, shared in zip(operands, arguments, strict=True))
                )

            return jax.lax.map(
                one, [part if has_axis else None for part, has_axis in zip(arguments, mapped, strict=True)]
            )

        at_once = jax.vmap(function, [0 if has_axis else None for has_axis in mapped])
        return jax.lax.platform_dependent(*arguments, cpu=in_turn, default=at_once), True

    return single


def _factor(matrix: Square) -> Square:
    # The transpose is free: it presents the symmetric matrix in LAPACK's column order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _inverse_of_factor(matrix: Square) -> Square:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(_factor(matrix), identity, lower=True, left_side=False)


def _eliminated(matrix: Square, columns: Float[Array, "m column"]) -> Float[Array, "m column"]:
    """A solve by elimination.

    With the columns beside the matrix, LAPACK pivots them too. XLA's own loop over the pivots is slow.
    """
    size = len(matrix)
    upper = jax.lax.linalg.lu(jnp.concatenate([matrix, columns], axis=1))[0]
    return jax.lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True, lower=False)


_by_factor = _never_batched_on_cpu(lambda lower, vector: jax.scipy.linalg.cho_solve((lower, True), vector))
_by_elimination = _never_batched_on_cpu(_eliminated)
_by_pivoting = _never_batched_on_cpu(jnp.linalg.solve)


def _primitive(function: Callable[[Square], Square], change: Callable[[Square, Square, Square], Square]) -> Callable:
    """A JAX primitive of one matrix.

    `change` is its derivative, from the matrix's change, the result and the matrix.

    A loop forgets a `custom_jvp` once it has used it, and a `custom_vmap` then has no second derivative.
    """
    primitive = Primitive(function.__name__)
    mapped = jnp.vectorize(_never_batched_on_cpu(function), signature="(m,m)->(m,m)")
    primitive.def_impl(mapped)
    primitive.def_abstract_eval(lambda matrix: matrix)
    mlir.register_lowering(primitive, mlir.lower_fun(mapped, multiple_results=False))
    batching.primitive_batchers[primitive] = lambda given, axes: (primitive.bind(jnp.moveaxis(given[0], axes[0], 0)), 0)
    ad.defjvp2(primitive, change)
    return primitive.bind


def _relative_change(inverse: Square, change: Square) -> Square:
    """L⁻¹ dL, from L⁻¹ and the change of L Lᵀ."""
    ones = jnp.tri(change.shape[-1], dtype=change.dtype)
    return matmul(matmul(inverse, change), inverse.mT) * (ones - ones * ones.T / 2)


inverse_cholesky = _primitive(
    _inverse_of_factor, lambda change, inverse, _: -matmul(_relative_change(inverse, change), inverse)
)
cholesky = _primitive(
    _factor, lambda change, lower, matrix: matmul(lower, _relative_change(inverse_cholesky(matrix), change))
)


def solve_positive(matrix: Square, vector: Float[Array, "m *column"]) -> Float[Array, "m *column"]:
    """matrix⁻¹ vector, for a positive definite matrix. Derivatives reuse the factor."""
    lower = cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix), vector, lambda _, b: _by_factor(lower, b), symmetric=True
    )


def solve(matrix: Square, vector: Float[Array, "m *column"]) -> Float[Array, "m *column"]:
    """`jnp.linalg.solve`."""
    return _solved_by(_by_pivoting, matrix, vector)


def solve_small(matrix: Square, columns: Float[Array, "m column"]) -> Float[Array, "m column"]:
    """The same, for the many small systems of a step."""
    return _solved_by(_by_elimination, matrix, columns)


def _solved_by(method: Callable[[Square, Array], Array], matrix: Square, vector: Array) -> Array:
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        partial(matmul, matrix), vector, lambda _, b: method(fixed, b), lambda _, b: method(fixed.T, b)
    )


def invert(matrix: Square) -> Square:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
