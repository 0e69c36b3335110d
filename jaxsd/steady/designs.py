"""Where to put the members around the parameters, and how their averages give slopes.

The first members stay at the centre. They alone give the mean, which so has no bias from the others' offsets.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxsd.analysis.samples import mean_and_error, student_factor

Blocks = Float[np.ndarray, "member block output"]
Offsets = Float[np.ndarray, "member parameter"]

MOST_ON_AXES = 12  # parameters
_FEWEST_CENTRES = 8
_LEVELS = np.array([-1, -0.5, 0.5, 1])


class Estimate(NamedTuple):
    value: Float[np.ndarray, "..."]
    error: Float[np.ndarray, "..."]


class Design(ABC):
    """The members' `offsets` from the parameters, in units of each parameter's spread."""

    def __init__(self, moved: Offsets, centres: int):
        self.centres = max(centres, len(moved) // 4)
        self.offsets = np.concatenate([np.zeros((self.centres, moved.shape[1])), moved])

    def mean(self, blocks: Blocks) -> Estimate:
        samples = blocks[: self.centres].reshape(-1, blocks.shape[-1])
        mean, error = mean_and_error(list(samples))
        return Estimate(mean, student_factor(len(samples) - 1) * error)

    @abstractmethod
    def slope(self, blocks: Blocks) -> Estimate:
        """The change of each output over one spread of each parameter, with the shape (parameter, output)."""


class OnAxes(Design):
    """Each member moves one parameter, by a half or a whole of its spread. The two lengths show what bends the line."""

    def __init__(self, parameters: int, replicas: int, centres: int):
        super().__init__(np.kron(np.eye(parameters), _LEVELS.repeat(replicas)[:, None]), centres)

    @classmethod
    def of(cls, parameters: int, members: int) -> "OnAxes":
        """The design for about so many members, or as many more as it needs."""
        replicas = -(-max(members - _FEWEST_CENTRES, 16) // (len(_LEVELS) * parameters))
        return cls(parameters, max(replicas, 2), _FEWEST_CENTRES)

    def slope(self, blocks: Blocks) -> Estimate:
        samples = blocks[self.centres :].reshape(self.offsets.shape[1], len(_LEVELS), -1, blocks.shape[-1])
        count = samples.shape[2]
        freedom = len(_LEVELS) * (count - 1)
        variance = samples.var(axis=2, ddof=1).mean(axis=1) / count  # of one level's mean
        lowest, low, high, highest = samples.mean(axis=2).swapaxes(0, 1)
        near = (high - low) / 2
        far = (highest - lowest) / 2

        line = (near / 2 + far) / 1.25
        line_variance = variance / 2.5
        # Richardson's extrapolation has no third-order bias, and three times the noise.
        extrapolated = (8 * near - far) / 3
        extrapolated_variance = variance * 65 / 18
        bias = line - extrapolated
        is_bent = abs(bias) > stdtrit(freedom, 0.999) * np.sqrt(extrapolated_variance - line_variance)

        # A bias can hide in that noise. The second order is measured far better, and says how large it would be if
        # the orders fell geometrically. The line would then have 0.85 of the third.
        centre = self.mean(blocks)
        second_squared = np.maximum(
            ((lowest + highest) / 2 - centre.value) ** 2 - 2 * variance - 4 * centre.error**2, 0
        )
        hidden_bias = 0.85 * second_squared / np.maximum(np.maximum(abs(far), np.sqrt(second_squared)), 1e-300)

        noise = student_factor(freedom) * np.sqrt(np.where(is_bent, extrapolated_variance, line_variance))
        return Estimate(
            np.where(is_bent, extrapolated, line), np.hypot(noise, np.where(is_bent, bias / 3, hidden_bias))
        )


class InRandomDirections(Design):
    """Pairs of members move all parameters at once, in opposite directions. Their number does not grow with those."""

    def __init__(self, parameters: int, members: int, random: np.random.Generator):
        self.directions = random.choice([-1.0, 1.0], (max(16, members * 2 // 5), parameters))
        super().__init__(np.concatenate([self.directions, -self.directions]), _FEWEST_CENTRES)

    def slope(self, blocks: Blocks) -> Estimate:
        forwards, backwards = np.split(blocks[self.centres :].mean(axis=1), 2)
        change = (forwards - backwards) / 2
        pairs = len(change)
        slope = self.directions.T @ change / pairs
        variance = np.maximum(np.mean(change**2, axis=0) - slope**2, 0) / (pairs - 1)
        return Estimate(slope, student_factor(pairs - 1) * np.sqrt(variance))
