"""How orientations change over a step: with the sphere's rotation, by rotational diffusion and by tumbling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.model.arrays import cross
from jaxsd.model.placement import uniform_direction
from jaxsd.model.values import safe_sqrt, unit


def rotate(orientation: Float[Array, "n 3"], angle: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """Rodrigues' rotation about the vector `angle`."""
    # The small offset keeps the derivative finite at no rotation, and lies below rounding.
    half = jnp.sqrt(jnp.sum(angle**2, axis=-1, keepdims=True) + 1e-20) / 2
    axis = angle * jnp.sin(half) / (2 * half)
    swing = 2 * cross(axis, orientation)
    return unit(orientation + jnp.cos(half) * swing + cross(axis, swing))


def jostle(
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
        orientation += _without_derivative(tumble_rate)[..., None]
    return orientation


@jax.custom_jvp
def _without_derivative(rate: Float[Array, "*#n"]) -> Float[Array, "*#n"]:
    """Zero, with a derivative of NaN. A tumble is a jump, so a path's own derivative in its rate would be a wrong 0."""
    return jnp.zeros_like(rate)


_without_derivative.defjvp(lambda rates, changes: (jnp.zeros_like(rates[0]), jnp.nan * changes[0]))
