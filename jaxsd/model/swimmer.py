"""The self-propelled sphere of Mehandia and Nott, with optional weight and noise."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxsd.model.values import real_array


class Swimmer(eqx.Module):
    """A sphere that is driven by a stresslet S₀(pp − I/3), and that swims at λ|S₀| when alone.

    Each argument is a scalar or has one value for each particle. The last four are stored as None when they are
    a plain 0, and then cost nothing.

    Args:
        lam: λ, the virtual propulsion force over |S₀|.
        s0: S₀, with Batchelor's sign: positive pulls, negative pushes, and 0 is a passive sphere.
        weight: The buoyant weight, along `Model.gravity`.
        bottom_heaviness: G, in the righting torque G p × (−g).
        tumble_rate: α, the rate of jumps to a uniformly random direction.
        rotational_diffusion: Dᵣ, the diffusivity of the orientation.
    """

    lam: Float[Array, "*#n"]
    s0: Float[Array, "*#n"]
    weight: Float[Array, "*#n"] | None
    bottom_heaviness: Float[Array, "*#n"] | None
    tumble_rate: Float[Array, "*#n"] | None
    rotational_diffusion: Float[Array, "*#n"] | None

    def __init__(
        self,
        lam: ArrayLike = 1.0,
        s0: ArrayLike = 1.0,
        *,
        weight: ArrayLike | None = None,
        bottom_heaviness: ArrayLike | None = None,
        tumble_rate: ArrayLike | None = None,
        rotational_diffusion: ArrayLike | None = None,
    ):
        self.lam = real_array("lam", lam, minimum=0)
        self.s0 = real_array("s0", s0)
        self.weight = _optional("weight", weight)
        self.bottom_heaviness = _optional("bottom_heaviness", bottom_heaviness)
        self.tumble_rate = _optional("tumble_rate", tumble_rate, minimum=0)
        self.rotational_diffusion = _optional("rotational_diffusion", rotational_diffusion, minimum=0)

    @property
    def noisy(self) -> bool:
        """Whether a run needs a random key."""
        return self.tumble_rate is not None or self.rotational_diffusion is not None

    def parameters(self) -> dict[str, Array]:
        """The parameters that are switched on, by name."""
        named = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in named.items() if value is not None}


def _optional(name: str, value: ArrayLike | None, minimum: float | None = None) -> Array | None:
    if value is None or (isinstance(value, int | float) and value == 0):
        return None
    return real_array(name, value, minimum=minimum)
