"""M^(−1/2) times a vector, from products alone, by Lanczos's method (Chow and Saad 2014)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.numerics.products import matmul
from jaxsd.numerics.vectors import safe_sqrt

Vector = Float[Array, " m"]
# T^(−1/2) = (2/π) ∫ t (T + t²)⁻¹ d ln t. Unlike eigenvectors, that has a derivative where eigenvalues meet.
_SPACING = 0.6
_NODES = np.exp(_SPACING * np.arange(-30, 31))


def inverse_root_times(product: Callable[[Vector], Vector], vector: Vector, steps: int) -> Vector:
    """M^(−1/2) times the vector, for a positive definite `product`, whose eigenvalues lie within a few decades of 1."""
    size = jnp.linalg.norm(vector)
    dtype = vector.dtype

    def one(carry: tuple[Vector, Vector, Array], _: None) -> tuple[tuple[Vector, Vector, Array], tuple[Array, ...]]:
        last, now, coupling = carry
        new = product(now) - coupling * last
        diagonal = jnp.sum(new * now)
        new -= diagonal * now
        coupling = safe_sqrt(jnp.sum(new**2))
        # A small system is exhausted early. What follows is then cut off from it.
        alive = coupling > 100 * jnp.finfo(dtype).eps
        new = jnp.where(alive, new / jnp.where(alive, coupling, 1), 0)
        return (now, new, alive * coupling), (now, jnp.where(diagonal > 0, diagonal, 1), alive * coupling)

    _, (basis, diagonal, coupling) = jax.lax.scan(one, (0 * vector, vector / size, 0 * size), length=steps)
    nodes = _NODES.astype(dtype)
    return 2 * _SPACING / np.pi * size * matmul(matmul(_first_columns(diagonal, coupling, nodes**2), nodes), basis)


def _first_columns(
    diagonal: Float[Array, " step"], coupling: Float[Array, " step"], shifts: Float[np.ndarray, " node"]
) -> Float[Array, "step node"]:
    """The first columns of (T + shift)⁻¹, for the tridiagonal T, by elimination from its last row."""

    def eliminate(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] + shifts - row[1] ** 2 / below
        return pivot, pivot

    pivots = jax.lax.scan(eliminate, jnp.ones_like(shifts), (diagonal, coupling.at[-1].set(0)), reverse=True)[1]
    return jnp.cumprod(jnp.append(jnp.ones(1, coupling.dtype), -coupling[:-1])[:, None] / pivots, axis=0)
