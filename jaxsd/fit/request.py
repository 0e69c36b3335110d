"""The options of a fit, checked."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.fit.boxes import LAM_RANGE
from jaxsd.model.units import Units
from jaxsd.model.values import positive_number, whole_number


@dataclass
class Request:
    """See `fit_swimmer`. `sign` is 0 where the user gave none."""

    radius: float
    viscosity: float
    sign: int
    planar: bool
    s0: float | None
    spread: float | None
    noise: float | None
    start: float
    effort: float
    seed: int
    progress: bool
    squirms: bool = False

    def __post_init__(self) -> None:
        self.radius, self.effort = positive_number("radius", self.radius), positive_number("effort", self.effort)
        self.viscosity, self.seed = positive_number("viscosity", self.viscosity), whole_number("seed", self.seed, 0)
        self.s0 = None if self.s0 is None else positive_number("s0, a magnitude,", self.s0)
        if not LAM_RANGE[0] <= positive_number("start", self.start) <= LAM_RANGE[1]:
            raise InputError(f"start must lie between {LAM_RANGE[0]:g} and {LAM_RANGE[1]:g}, not {self.start:g}.")
        if self.s0 is not None and self.start != 1:
            warnings.warn("start has no effect with s0, since the speed then gives λ.", JaxsdWarning, stacklevel=4)
        for name, value, most in (("spread", self.spread, 1.3), ("noise", self.noise, 10 * self.radius)):
            if value is not None and not 0 <= value <= most:
                raise InputError(f"{name} must lie between 0 and {most:g}, not {value:g}.")

    @property
    def speed_per_stresslet(self) -> float:
        """The speed in µm/s of a swimmer with λ|S₀| = 1 pN·µm."""
        return Units(self.radius, 1.0, self.viscosity).to_simulation(1.0, "stresslet")

    @property
    def log_drive(self) -> float | None:
        """ln(speed/λ), in radii per second, where S₀ is given."""
        return None if self.s0 is None else math.log(self.s0 * self.speed_per_stresslet / self.radius)

    @property
    def noise_in_radii(self) -> float | None:
        return None if self.noise is None else self.noise / self.radius

    def seeds(self, data_set: int) -> np.random.SeedSequence:
        return np.random.SeedSequence([self.seed, data_set])
