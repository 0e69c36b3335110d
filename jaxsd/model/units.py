"""Between the laboratory's units and the simulation's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number

# Powers of length, time and force, and the laboratory's unit.
QUANTITIES = {
    "length": (1, 0, 0, "µm"),
    "time": (0, 1, 0, "s"),
    "speed": (1, -1, 0, "µm/s"),
    "rate": (0, -1, 0, "1/s"),
    "diffusivity": (2, -1, 0, "µm²/s"),
    "force": (0, 0, 1, "pN"),
    "torque": (1, 0, 1, "pN·µm"),
    "stresslet": (1, 0, 1, "pN·µm"),
    "energy": (1, 0, 1, "pN·µm"),
    "stress": (-2, 0, 1, "Pa"),
}


@dataclass(frozen=True)
class Units:
    """The scales at which a sphere has radius 1, 6πη = 1, and a swimmer with λ|S₀| = 1 moves at `speed`.

    The quantities are length (µm), time (s), speed (µm/s), rate (1/s), diffusivity (µm²/s), force (pN), stress (Pa),
    and torque, stresslet and energy (pN·µm).

    Args:
        radius: In µm.
        speed: In µm/s.
        viscosity: In mPa·s.
    """

    radius: float
    speed: float
    viscosity: float = 1.0

    def __post_init__(self) -> None:
        for name in ("radius", "speed", "viscosity"):
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))

    def to_physical(self, value: Any, quantity: str) -> Any:
        """`value`, a number or an array in the simulation's units, in the laboratory's."""
        return _numeric(value) * self._scale(quantity)

    def to_simulation(self, value: Any, quantity: str) -> Any:
        """`value`, a number or an array in the laboratory's units, in the simulation's."""
        return _numeric(value) / self._scale(quantity)

    def _scale(self, quantity: str) -> float:
        if quantity not in QUANTITIES:
            raise InputError(f"quantity must be one of {', '.join(QUANTITIES)}, not {quantity!r}.")
        length, time, force, _ = QUANTITIES[quantity]
        drag = 6e-3 * math.pi * self.viscosity * self.radius * self.speed
        return self.radius**length * (self.radius / self.speed) ** time * drag**force


def _numeric(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value
