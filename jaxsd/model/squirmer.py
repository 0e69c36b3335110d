"""Lighthill and Blake's sphere, which swims by a slip of its surface."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.model.swimming import Propulsion, Swimming, parameter


class Squirmer(Swimming):
    """A sphere whose surface slips at u_θ = B₁ sin θ + B₂ sin θ cos θ, with θ from p.

    Alone it swims at 2B₁/3, and has the stresslet S₀ = 2a²B₂/3. Weight and noise are as for `Swimmer`.

    Args:
        b1: B₁, a scalar or one value for each particle.
        b2: B₂. Positive pulls, negative pushes, and β = B₂/B₁.
    """

    b1: Float[Array, "*#n"] = parameter("b1", 1.5)
    b2: Float[Array, "*#n"] = parameter("b2", 0.0)
    slips: ClassVar[bool] = True

    if TYPE_CHECKING:

        def __init__(self, b1: ArrayLike = 1.5, b2: ArrayLike = 0.0, **extras: ArrayLike | None): ...

    @property
    def speed(self) -> Float[Array, "*#n"]:
        return 2 / 3 * self.b1

    @property  # type: ignore[misc]
    def s0(self) -> Float[Array, "*#n"]:  # type: ignore[override]
        """The stresslet at unit radius."""
        return 2 / 3 * self.b2

    @property  # type: ignore[misc]
    def lam(self) -> Float[Array, "*#n"]:  # type: ignore[override]
        """The λ of the paper's swimmer with this speed and stresslet: infinite without B₂, but 0 without B₁."""
        return jnp.where(self.b2 == 0, jnp.where(self.b1 == 0, 0, jnp.inf), self.b1 / (abs(self.b2) + (self.b2 == 0)))

    def propulsion(self, orientation: Float[Array, "n 3"]) -> Propulsion:
        dyad = orientation[:, :, None] * orientation[:, None, :]
        return Propulsion(self.speed[..., None] * orientation, self.s0[..., None, None] * dyad)
