"""Conjugate gradients, by Lineax. Derivatives go through the solution, and not through the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " unknown"]
MOST_ITERATIONS = 3000


def solve(product: Callable[[Vector], Vector], vector: Vector, tolerance: float) -> tuple[Vector, Bool[Array, ""]]:
    """For a positive definite `product`. The solution is NaN where the flag says that the iterations ran out."""
    import lineax as lx  # only large systems pay for loading it

    # Lineax takes a curvature under 200 × size × ε for a breakdown, which in float32 is any. A scale prevents that,
    # and leaves the residual as the only test of convergence.
    scale = 1e3 * vector.size
    tolerance = max(tolerance, 4 * float(jnp.finfo(vector.dtype).eps))
    method = lx.CG(0.0, tolerance, norm=jnp.linalg.norm, stabilise_every=None, max_steps=MOST_ITERATIONS)

    def iterate(product: Callable[[Vector], Vector], vector: Vector) -> Vector:
        size, zeros = jnp.linalg.norm(vector), jnp.zeros_like(vector)
        operator = lx.FunctionLinearOperator(
            lambda x: zeros if x is zeros else scale * product(x),  # which saves compiling and running one product
            jax.ShapeDtypeStruct(vector.shape, vector.dtype),
            lx.positive_semidefinite_tag,
            closure_convert=False,
        )
        # `linear_solve` would trace the product several times more, for derivatives that are taken here.
        state = method.init(operator, {})
        solution, _, counts = method.compute(state, vector / jnp.where(size > 0, size, 1), {"y0": zeros})
        return jnp.where(counts["num_steps"] >= MOST_ITERATIONS, jnp.nan, scale * size * solution)

    # `jacfwd` would give each direction its own copy of a flag that came out as `has_aux`, and then refuse the result.
    solution = jax.lax.custom_linear_solve(product, vector, iterate, symmetric=True)
    return solution, jnp.isnan(solution).any() & jnp.isfinite(vector).all()
