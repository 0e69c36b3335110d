"""The self-propelled sphere of Mehandia and Nott."""

from typing import TYPE_CHECKING

from jaxtyping import Array, ArrayLike, Float

from jaxsd.model.swimming import Propulsion, Swimming, parameter


class Swimmer(Swimming):
    """A sphere that is driven by a stresslet S₀(pp − I/3), and that swims at λ|S₀| when alone.

    Each argument is a scalar or has one value for each particle.

    Args:
        lam: λ, the virtual propulsion force over |S₀|.
        s0: S₀, with Batchelor's sign: positive pulls, negative pushes, and 0 is a passive sphere.
        weight: The buoyant weight, along `Model.gravity`.
        bottom_heaviness: G, in the righting torque G p × (−g).
        tumble_rate: α, the rate of jumps to a uniformly random direction.
        rotational_diffusion: Dᵣ, the diffusivity of the orientation.
    """

    lam: Float[Array, "*#n"] = parameter("lam", 1.0)
    s0: Float[Array, "*#n"] = parameter("s0", 1.0)

    if TYPE_CHECKING:

        def __init__(self, lam: ArrayLike = 1.0, s0: ArrayLike = 1.0, **extras: ArrayLike | None): ...

    def propulsion(self, orientation: Float[Array, "n 3"]) -> Propulsion:
        return Propulsion.along(orientation, self.speed, self.s0)
