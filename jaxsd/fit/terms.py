"""The `CellParameters` and each `Camera` as one vector, with their limits, and the terms that they form."""

import math
from collections.abc import Callable, Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxsd.fit.camera import Camera
from jaxsd.fit.life import SPEED_KNOTS, CellParameters
from jaxsd.fit.request import Request
from jaxsd.tracks.tracks import Tracks

_WIDE = 0.3  # scales, to each side of a secant
# A term is switched off by giving these parameters their defaults. Those that follow the first then have no effect.
TERMS = {
    "uneven speeds": ("speed_rises",),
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
    "jiggle": ("jiggle", "jiggle_spread"),
    "unequal jiggle": ("jiggle_spread",),
    "blur": ("exposure",),
    "uneven noise": ("noise_spread",),
    "lingering": ("lingering",),
    "drift": ("drift_x", "drift_y"),
    "lag": ("lag",),
}
# Neighbours can pass for these. So in a crowd they are off at first, and must earn their place.
REFINEMENTS = (
    *("uneven speeds", "still", "skewed flutter", "unequal turning", "partial tumbles", "pause"),
    *("jiggle", "unequal jiggle", "blur", "uneven noise", "lingering", "drift"),
)
# The features change with the squares of these, and so have no slope at 0, where a search would be stuck.
_AMPLITUDES = (
    *("speed_spread", "flutter", "turning", "turning_spread", "spin_spread", "wobble", "wobble_spread", "rate_spread"),
    *("jiggle", "jiggle_spread", "noise", "noise_spread"),
)


class Cells(Enum):
    """Which parameters a fit moves. Plain cells have a speed and no behaviour, and passive ones do not swim."""

    LIVELY = frozenset(CellParameters._fields + Camera._fields)
    PLAIN = frozenset({"log_speed", "speed_spread", "noise"})
    PASSIVE = frozenset({"jiggle", "jiggle_spread", *Camera._fields}) - {"lingering"}


class Range(NamedTuple):
    """A parameter's start and its bounds. `scale` is a change that shows."""

    start: float
    low: float
    high: float
    scale: float


class Parameters:
    """The vector has `CellParameters`, with its rises spread out, and then each data set's `Camera`.

    It holds an amplitude x as √(x² + scale²) − scale, which grows as x² near 0 and as x further out. It holds
    the logarithm of the flutter's time, whose scale is then a factor of e.
    """

    def __init__(self, request: Request, cells: Cells):
        first = request.data_sets[0].course
        life = _of_life(first.step, first.interval)
        given = dict[str, float]()
        if request.log_normal_width is not None:
            given = {"speed_spread": request.log_normal_width, "speed_rises": 0, "still": 0}
        if cells is Cells.PASSIVE:
            given = {"log_speed": life["log_speed"].start - 12}
            life["jiggle"] = life["jiggle"]._replace(start=0.5 * first.step / math.sqrt(first.interval))
        rises = [
            ("speed_rises", Range(0.3 * rise, 0, 4, 0.3)) for rise in np.diff(ndtri(SPEED_KNOTS.clip(0.006, 0.994)))
        ]
        rows = [(name, term, given.get(name)) for name, term in [("log_speed", life["log_speed"]), *rises]]
        rows += [(name, life[name], given.get(name)) for name in CellParameters._fields[2:]]
        for each in request.data_sets:
            given = {} if isinstance(each.data, Tracks) else {"noise": 0}
            if request.noise is not None:
                given = {"noise": request.noise / request.radius, "noise_spread": 0}
            if request.exposure is not None:
                given["exposure"] = min(request.exposure / each.course.interval, 1)
            camera = _of_camera(each.course.step, each.course.interval, each.lag)
            if cells is Cells.PASSIVE:
                camera["lag"] = Range(0.1, 0, 0.9, 0.1)
            rows += [(name, term, given.get(name)) for name, term in camera.items()]

        self._cameras = len(request.data_sets)
        defaults = CellParameters._field_defaults | Camera._field_defaults | {"lag": 0.0}
        self.names = np.array([name for name, _, _ in rows])
        self.movable = np.array([value is None and name in cells.value for name, _, value in rows])
        *ranges, self.scale = np.transpose([term for _, term, _ in rows])
        self._is_amplitude = np.isin(self.names, _AMPLITUDES)
        self._is_time = self.names == "flutter_time"
        off = np.array([defaults.get(name, 0) if value is None else value for name, _, value in rows], float)
        self.start, self.low, self.high = self.packed(np.where(self.movable, ranges, off))
        self.off = np.clip(self.packed(off), self.low, self.high)

    def packed(self, values: Float[np.ndarray, "... parameter"]) -> Float[np.ndarray, "... parameter"]:
        vector = np.where(self._is_amplitude, np.hypot(values, self.scale) - self.scale, values)
        return np.log(vector, out=vector, where=self._is_time)

    def values(self, vector: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " parameter"]:
        values = np.where(self._is_amplitude, np.sqrt(abs(vector * (vector + 2 * self.scale))), vector)
        return np.exp(values, out=values, where=self._is_time)

    def of_term(self, term: str) -> Bool[np.ndarray, " parameter"]:
        return np.isin(self.names, TERMS[term])

    def of_terms(self, terms: Iterable[str]) -> Bool[np.ndarray, " parameter"]:
        return np.any([self.of_term(term) for term in terms], axis=0) & self.movable

    def without(self, vector: Float[np.ndarray, " parameter"], dropped: np.ndarray) -> Float[np.ndarray, " parameter"]:
        """A term that is off keeps its time scale, in case it is tried again."""
        return np.where(dropped & ~np.isin(self.names, ("flutter_time", "wobble_rate")), self.off, vector)

    def secants(
        self, many: Callable[[np.ndarray], np.ndarray], vector: Float[np.ndarray, " parameter"], free: np.ndarray
    ) -> Float[np.ndarray, "output parameter"]:
        """The slopes of a function of `many` vectors, for a change of one scale. Those that are not free have 0."""
        moves = np.diag(_WIDE * self.scale)[free]
        low, high = (np.clip(vector + side * moves, self.low, self.high) for side in (-1, 1))
        distinct, place = np.unique(np.r_[low, high], axis=0, return_inverse=True)
        below, above = np.split(many(distinct)[place], 2)
        slopes = np.zeros((below.shape[1], len(vector)))
        slopes[:, free] = (above - below).T / ((high - low) / self.scale).sum(axis=1)
        return slopes

    def unpack(self, vector: Float[np.ndarray, " parameter"]) -> tuple[CellParameters, list[Camera]]:
        rises = len(SPEED_KNOTS)
        end = len(SPEED_KNOTS) + len(CellParameters._fields) - 2
        values = self.values(vector)
        cameras = [Camera(*numbers) for numbers in values[end:].reshape(self._cameras, -1)]
        return CellParameters(values[0], values[1:rises], *values[rises:end]), cameras


def _of_life(step: float, frame: float) -> dict[str, Range]:
    speed = step / frame
    turn = 1 / math.sqrt(frame)
    return {
        "log_speed": Range(math.log(0.9 * speed), math.log(0.02 * speed), math.log(4 * speed), 0.1),
        "speed_spread": Range(0.15, 0, 1, 0.15),
        "still": Range(0.04, 0, 0.95, 0.1),
        "flutter": Range(0.2, 0, 1.5, 0.15),
        "flutter_time": Range(6 * frame, 0.3 * frame, 200 * frame, 1),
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
        "jiggle_spread": Range(0.3, 0, 2.5, 0.7),
    }


def _of_camera(step: float, frame: float, lag: int) -> dict[str, Range]:
    """`frame` is the interval of the statistics, which spans `lag` frames of the camera."""
    current = Range(0, -2 * step / frame, 2 * step / frame, 0.15 * step / frame)
    return {
        "noise": Range(0.1 * step, 0, 2 * step, 0.07 * step),
        "noise_spread": Range(0.15, 0, 1.2, 0.4),
        "exposure": Range(0.3 / lag, 0, 1 / lag, 0.6 / lag),
        "lingering": Range(0, -0.95, 0.95, 0.5),
        "drift_x": current,
        "drift_y": current,
    }
