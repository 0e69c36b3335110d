"""The short-ranged force that keeps swimmers apart."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.model.rules import Rule, enforce, seen
from jaxsd.model.values import real_array


class Repulsion(eqx.Module):
    """F(ε) = F₀ τ e^(−τε) / (1 − e^(−τε)) across a surface gap ε.

    Args:
        strength: F₀. By default it follows the strongest drive: (1 + λ)|S₀|/2 for identical, free swimmers.
        decay: τ, the inverse of the range, in inverse radii.
    """

    strength: Float[Array, ""] | None
    decay: Float[Array, ""]

    def __init__(self, strength: ArrayLike | None = None, decay: ArrayLike = 1000.0):
        self.strength = None if strength is None else real_array("The repulsion's strength", strength)
        self.decay = real_array("The repulsion's decay", decay)
        enforce(self.rules())

    def force(self, gap: Float[Array, " pair"], strength: Float[Array, ""]) -> Float[Array, " pair"]:
        return strength * self.decay * jnp.exp(-self.decay * gap) / -jnp.expm1(-self.decay * gap)

    def rules(self) -> Iterator[Rule]:
        named = {"strength": self.strength, "decay": self.decay}
        return (_positive_scalar(name, seen(value)) for name, value in named.items() if value is not None)


def _positive_scalar(name: str, value: Any) -> Rule:
    return Rule(
        value.shape == () and (value > 0) & (value < np.inf),
        lambda: f"The repulsion's {name} must be one number above 0, not {value}. For none: repulsion=None.",
    )
