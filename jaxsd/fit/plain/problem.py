"""What a fit is asked, and the parameters that it moves."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.fit.boxes import LAM_RANGE
from jaxsd.fit.plain.observation import Observation
from jaxsd.fit.plain.suspension import Cells, Suspensions

WIDEST_SPREAD = 1.0


def log_spread(variation: float) -> float:
    """The standard deviation of ln |S₀| for a log-normal law with this coefficient of variation."""
    return math.sqrt(math.log1p(variation**2))


def variation(log_spread: float) -> float:
    return math.sqrt(math.expm1(log_spread**2))


class Guess(NamedTuple):
    """ln of the swimming speed in radii per second, ln λ, the spread of ln |S₀|, and each data set's noise in radii."""

    log_speed: Any
    log_lam: Any
    spread: Any
    noise: Float[np.ndarray, " experiment"]

    @property
    def cells(self) -> Cells:
        return Cells(math.exp(self.log_lam), float(self.spread))


class Experiment(NamedTuple):
    observation: Observation
    suspensions: Suspensions

    def lag(self, log_speed: float) -> float:
        """The observation's lag, in the simulation's time."""
        return math.exp(log_speed) * self.observation.interval


class PlainFit(NamedTuple):
    """`log_drive` is ln(speed/λ) where S₀ is given. A spread or a noise that is given has equal limits."""

    experiments: list[Experiment]
    log_drive: float | None
    spread_limits: tuple[float, float]
    noise_limits: Float[np.ndarray, "2 experiment"]
    seed: int

    def allowed(self, guess: Guess) -> Guess:
        """The nearest guess within the limits."""
        log_lam = guess.log_lam if self.log_drive is None else guess.log_speed - self.log_drive
        return Guess(
            float(guess.log_speed),
            float(np.clip(log_lam, *np.log(LAM_RANGE))),
            float(np.clip(guess.spread, *self.spread_limits)),
            np.clip(guess.noise, *self.noise_limits),
        )
