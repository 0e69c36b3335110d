"""The flow that a pressure gradient drives between two walls."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import real_array
from jaxsd.model.domain import Domain
from jaxsd.numerics.tracing import replaced


class Poiseuille(eqx.Module):
    """The imposed flow uₓ = 4 U z (H − z)/H², as a model's `flow`. The model gives it the height H of its chamber.

    Args:
        speed: U, at mid-height.
    """

    speed: Float[Array, ""]
    ceiling: Any

    def __init__(self, speed: ArrayLike = 1.0):
        self.speed = real_array("Poiseuille's speed", speed)
        self.ceiling = None
        if self.speed.shape:
            raise InputError(f"Poiseuille's speed must be one number, not of shape {self.speed.shape}.")

    def __call__(self, point: Float[Array, "3"], time: Float[Array, ""]) -> Float[Array, "3"]:
        if self.ceiling is None:
            raise InputError("This Poiseuille flow has no chamber yet. Give it to a Model, and call that one's flow.")
        share = point[2] / self.ceiling
        return jnp.array([4 * self.speed * share * (1 - share), 0, 0])

    def within(self, domain: Domain) -> "Poiseuille":
        if domain.ceiling is None:
            raise InputError("A Poiseuille flow needs two walls. Give the domain a ceiling.")
        return replaced(self, ceiling=real_array("ceiling", domain.ceiling))
