"""The parameters of `Life` and of each `Camera` as one vector, with their limits, and the terms that they form."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsd.fit.cell.camera import Camera
from jaxsd.fit.cell.course import TrackFeatures
from jaxsd.fit.cell.life import SPEED_KNOTS, Life, log_normal_rises

# A term is switched off by giving these parameters their defaults. Those that follow the first then have no effect.
TERMS = {
    "still": ("still",),
    "flutter": ("flutter", "flutter_time", "flutter_skew"),
    "skewed flutter": ("flutter_skew",),
    "turning": ("turning", "turning_spread", "slow_turning"),
    "unequal turning": ("turning_spread", "slow_turning"),
    "spin": ("spin", "spin_spread"),
    "tumbles": ("tumble_rate", "tumble_size", "pause"),
    "partial tumbles": ("tumble_size",),
    "pause": ("pause",),
    "wobble": ("wobble", "wobble_spread", "wobble_rate", "rate_spread"),
    "jiggle": ("jiggle",),
    "uneven noise": ("noise_spread",),
    "lingering": ("lingering",),
    "drift": ("drift_x", "drift_y"),
}


class Range(NamedTuple):
    """`scale` is a change that shows."""

    start: float
    low: float
    high: float
    scale: float


class Parameters:
    """The vector has `Life`, with its rises spread out, and then each data set's `Camera`."""

    def __init__(self, courses: Sequence[TrackFeatures], spread: float | None, noise: float | None):
        frame, speed = courses[0].interval, courses[0].scales.typical[0] / courses[0].interval
        step, turn = speed * frame, 1 / math.sqrt(frame)
        rises = log_normal_rises(0.3 if spread is None else spread)
        life = {
            "log_speed": Range(math.log(0.9 * speed), math.log(0.02 * speed), math.log(3 * speed), 0.1),
            "still": Range(0.04, 0, 0.95, 0.1) if spread is None else _fixed(0),
            "flutter": Range(0.2, 0, 1.5, 0.15),
            "flutter_time": Range(6 * frame, 0.3 * frame, 200 * frame, 6 * frame),
            "flutter_skew": Range(0, -1, 1.2, 0.6),
            "turning": Range(0.1 * turn, 0, 2 * turn, 0.07 * turn),
            "turning_spread": Range(0.5, 0, 3, 1),
            "slow_turning": Range(0, -2, 3, 1),
            "spin": Range(0, -1.5 / frame, 1.5 / frame, 0.04 / frame),
            "spin_spread": Range(0.02 / frame, 0, 1 / frame, 0.04 / frame),
            "tumble_rate": Range(0.015 / frame, 0, 0.5 / frame, 0.03 / frame),
            "tumble_size": Range(0.8, 0.15, 1, 0.4),
            "pause": Range(0.5 * frame, 0, 8 * frame, 1.5 * frame),
            "wobble": Range(0, 0, 6 * step, 0.15 * step),
            "wobble_spread": Range(0.4, 0, 1.5, 0.7),
            "wobble_rate": Range(1 / frame, 0.15 / frame, math.pi / frame, 0.4 / frame),
            "rate_spread": Range(0.15, 0, 0.8, 0.25),
            "jiggle": Range(0.03 * step * turn, 0, 2 * step * turn, 0.08 * step * turn),
        }
        ranges: list[tuple[str, Range]] = []
        for name in Life._fields:
            if name == "speed_rises":
                ranges += [(name, Range(rise, 0, 4, 0.3) if spread is None else _fixed(rise)) for rise in rises]
            else:
                ranges.append((name, life[name]))
        for course in courses:
            own = course.scales.typical[0]
            ranges.append(("noise", Range(0.1 * own, 0, 2 * own, 0.07 * own) if noise is None else _fixed(noise)))
            ranges.append(("noise_spread", Range(0.15, 0, 1.2, 0.4) if noise is None else _fixed(0)))
            ranges.append(("lingering", Range(0, -0.95, 0.95, 0.5)))
            current = own / course.interval
            ranges += [(name, Range(0, -2 * current, 2 * current, 0.15 * current)) for name in ("drift_x", "drift_y")]
        self.names = np.array([name for name, _ in ranges])
        self.start, self.low, self.high, self.scale = np.transpose([limits for _, limits in ranges])
        defaults = Life._field_defaults | Camera._field_defaults
        self.off = np.clip([defaults.get(name, 0) for name in self.names], self.low, self.high)

    def of_term(self, term: str) -> Bool[np.ndarray, " parameter"]:
        return np.isin(self.names, TERMS[term])

    def unpack(self, vector: Float[np.ndarray, " parameter"]) -> tuple[Life, list[Camera]]:
        rises, end = len(SPEED_KNOTS), len(SPEED_KNOTS) + len(Life._fields) - 2
        cameras = [Camera(*own) for own in vector[end:].reshape(-1, len(Camera._fields))]
        return Life(vector[0], vector[1:rises], *vector[rises:end]), cameras


def _fixed(value: float) -> Range:
    return Range(value, value, value, 1)
