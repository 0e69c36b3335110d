"""The short-ranged force that keeps swimmers apart."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.model.values import known, real_array


class Repulsion(eqx.Module):
    """F(ε) = F₀ τ e^(−τε) / (1 − e^(−τε)) across a surface gap ε.

    Args:
        strength: F₀. By default it follows the strongest drive: (1 + λ)|S₀|/2 for identical, free swimmers.
        decay: τ, the inverse of the range, in inverse radii.
    """

    strength: Float[Array, ""] | None
    decay: Float[Array, ""]

    def __init__(self, strength: ArrayLike | None = None, decay: ArrayLike = 1000.0):
        self.strength = None if strength is None else _positive_scalar("strength", strength)
        self.decay = _positive_scalar("decay", decay)

    def force(self, gap: Float[Array, " pair"], strength: Float[Array, ""]) -> Float[Array, " pair"]:
        return strength * self.decay * jnp.exp(-self.decay * gap) / -jnp.expm1(-self.decay * gap)


def _positive_scalar(name: str, value: ArrayLike) -> Float[Array, ""]:
    array = real_array(f"The repulsion's {name}", value)
    number = known(array)
    if array.shape != () or (number is not None and number <= 0):
        raise InputError(f"The repulsion's {name} must be one number above 0, not {value}. For none: repulsion=None.")
    return array
