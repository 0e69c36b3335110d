"""Lengths and rotations whose derivatives stay finite at zero."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.numerics.products import cross

Vectors = Float[Array, "n 3"]


def safe_sqrt(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivative at zero is zero, not NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def length(vector: Float[Array, "... 3"]) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum(vector**2, axis=-1))


def unit(vector: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)


def normal_to(direction: Float[Any, "... 3"], vector: Float[Any, "... 3"]) -> Float[Any, "... 3"]:
    """The unit vector across a unit `direction` that is nearest to `vector`, in NumPy or in JAX."""
    across = vector - direction * (direction * vector).sum(axis=-1, keepdims=True)
    return across / (across**2).sum(axis=-1, keepdims=True) ** 0.5


def rotate(orientation: Float[Array, "n 3"], angle: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """Rodrigues' rotation about the vector `angle`."""
    # The small offset keeps the derivative finite at no rotation, and lies below rounding.
    half = jnp.sqrt(jnp.sum(angle**2, axis=-1, keepdims=True) + 1e-20) / 2
    axis = angle * jnp.sin(half) / (2 * half)
    swing = 2 * cross(axis, orientation)
    return unit(orientation + jnp.cos(half) * swing + cross(axis, swing))
