"""How orientations change over a step: with the sphere's rotation, by rotational diffusion and by tumbling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.model.placement import uniform_direction
from jaxsd.numerics.tracing import without_derivative
from jaxsd.numerics.vectors import rotate, safe_sqrt


def rotational_noise(
    key: PRNGKeyArray,
    orientation: Float[Array, "n 3"],
    dt: Float[Array, ""],
    dimensions: int,
    tumble_rate: Float[Array, "*#n"] | None,
    rotational_diffusion: Float[Array, "*#n"] | None,
) -> Float[Array, "n 3"]:
    """Apply the noise of one step."""
    turn_key, tumble_key = jax.random.split(key)
    if rotational_diffusion is not None:
        kick = jax.random.normal(turn_key, orientation.shape, orientation.dtype)
        if dimensions == 2:
            kick = kick.at[:, :2].set(0)
        orientation = rotate(orientation, safe_sqrt(2 * rotational_diffusion * dt)[..., None] * kick)
    if tumble_rate is not None:
        draws = jax.random.uniform(tumble_key, orientation.shape, orientation.dtype)
        tumbles = draws[:, 2] < -jnp.expm1(-tumble_rate * dt)
        orientation = jnp.where(tumbles[:, None], uniform_direction(draws, dimensions), orientation)
        # A tumble is a jump, so a path's own derivative in its rate would be a wrong 0.
        orientation += without_derivative(tumble_rate)[..., None]
    return orientation
