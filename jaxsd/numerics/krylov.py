"""Conjugate gradients. Derivatives go through the solution, and not through the iterations.

A step has seven such loops. JAX's own would compile each product twice, and Lineax's has many more small kernels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " unknown"]
MOST_ITERATIONS = 3000


class _Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    square: Float[Array, ""]  # of the residual
    steps: Int[Array, ""]


def solve(product: Callable[[Vector], Vector], vector: Vector, tolerance: float) -> tuple[Vector, Bool[Array, ""]]:
    """Solve with a positive definite `product`. The solution is NaN where the flag says that the iterations ran out."""
    precision = jnp.finfo(vector.dtype)
    share = max(tolerance, 4 * float(precision.eps))

    def iterate(product: Callable[[Vector], Vector], vector: Vector) -> Vector:
        def improved(now: _Iterate) -> _Iterate:
            pushed = product(now.direction)
            length = now.square / _dot(now.direction, pushed)
            residual = now.residual - length * pushed
            square = _dot(residual, residual)
            direction = residual + square / now.square * now.direction
            return _Iterate(now.solution + length * now.direction, residual, direction, square, now.steps + 1)

        # Far below 1, squares leave the range of float32.
        square = _dot(vector, vector)
        enough = jnp.maximum(share**2 * square, 1e3 * precision.tiny)
        first = _Iterate(jnp.zeros_like(vector), vector, vector, square, jnp.int32(0))
        last = jax.lax.while_loop(lambda now: (now.square > enough) & (now.steps < MOST_ITERATIONS), improved, first)
        return jnp.where(last.square / enough <= 1, last.solution, jnp.nan)

    # `jacfwd` would give each direction its own copy of a flag that came out as `has_aux`, and then refuse the result.
    solution = jax.lax.custom_linear_solve(product, vector, iterate, symmetric=True)
    return solution, jnp.isnan(solution[0]) & jnp.isfinite(_dot(vector, vector))


def _dot(left: Vector, right: Vector) -> Float[Array, ""]:
    return jnp.vdot(left, right, precision="highest")
