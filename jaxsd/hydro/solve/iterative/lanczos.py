"""M^(−1/2) times a vector, from products alone, by Lanczos's method (Chow and Saad 2014)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.linalg import matmul
from jaxsd.model.values import safe_sqrt

Vector = Float[Array, " m"]
# T^(−1/2) = (2/π) ∫ t (T + t²)⁻¹ d ln t. Unlike eigenvectors, that has a derivative where eigenvalues meet.
_SPACING = 0.6
_NODES = np.exp(_SPACING * np.arange(-30, 31))


def inverse_root_times(product: Callable[[Vector], Vector], vector: Vector, steps: int) -> Vector:
    """For a positive definite `product`, whose eigenvalues lie within a few decades of 1."""
    size, dtype = jnp.linalg.norm(vector), vector.dtype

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
    matrix = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
    nodes, identity = _NODES.astype(dtype), np.eye(steps, dtype=dtype)
    first = np.broadcast_to(identity[:, :1], (len(nodes), steps, 1))
    columns = jnp.linalg.solve(matrix + nodes[:, None, None] ** 2 * identity, first)[..., 0]
    return 2 * _SPACING / np.pi * size * matmul(matmul(nodes, columns), basis)
