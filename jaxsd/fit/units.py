"""Between the laboratory's units and the simulation's."""

import math


def speed_per_stresslet(radius: float, viscosity: float) -> float:
    """The speed in µm/s of a swimmer with λ|S₀| = 1 pN·µm, from its radius in µm and the viscosity in mPa·s."""
    return 1e3 / (6 * math.pi * viscosity * radius**2)


def log_spread(variation: float) -> float:
    """The standard deviation of ln |S₀| for a log-normal law with this coefficient of variation."""
    return math.sqrt(math.log1p(variation**2))


def variation(log_spread: float) -> float:
    return math.sqrt(math.expm1(log_spread**2))
