"""κ and its error, from steady states on both sides of it. Between them the response is a straight line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxsd.fit.boxes import MEMBERS
from jaxsd.fit.cell.camera import Camera
from jaxsd.fit.cell.life import Life
from jaxsd.fit.crowd.response import TYPICAL_FACTOR, respond
from jaxsd.fit.crowd.scene import DataSet

_CHANCE_OF_FALSE_SIGN = 2e-4
_TIMES_THE_DATA = 7  # pairs that are simulated, at a length of 1
_UNSEEN = 1.25  # the cell's life is uncertain too; in simulated movies κ scatters by this much more than its slope
_SECONDS = (5.0, 60.0)  # of one core, at least and at most


class Strength(NamedTuple):
    """κ, its standard error, and that error's degrees of freedom."""

    value: float
    error: float
    freedom: float

    @property
    def margin(self) -> float:
        """Half of the 95% interval."""
        return float(stats.t.ppf(0.975, max(self.freedom, 1)) * self.error)

    @property
    def sign(self) -> int:
        """0 unless it is beyond doubt."""
        sure = abs(self.value) > stats.t.ppf(1 - _CHANCE_OF_FALSE_SIGN, max(self.freedom, 1)) * self.error
        return int(np.sign(self.value)) * bool(sure)

    @property
    def plain_sign(self) -> int:
        """Of a rough strength. Collisions alone give a slope like that of weak pullers, so only a strong one counts."""
        return self.sign * (abs(self.value) > 0.4)


def combined(parts: Sequence[Strength]) -> Strength:
    parts = [part for part in parts if np.isfinite(part.error)]
    if not parts:
        return Strength(0.0, np.inf, 0.0)
    value, error, freedom = np.transpose(parts)
    share = error**-2 / np.sum(error**-2)
    return Strength(float(share @ value), float(np.sum(error**-2) ** -0.5), float(1 / np.sum(share**2 / freedom)))


def rough_strength(scenes: Sequence[DataSet]) -> Strength:
    """Without any simulation. Its sign is that of the bare slope, which is 0 where neighbours mean nothing."""
    responses = [scene.response for scene in scenes]
    return combined([Strength(r.slope / TYPICAL_FACTOR, r.error / TYPICAL_FACTOR, r.freedom) for r in responses])


def measure_strength(
    scenes: Sequence[DataSet],
    life: Life,
    cameras: Sequence[Camera],
    ends: tuple[float, float],
    effort: float,
    random: np.random.Generator,
) -> Strength:
    """Half of the members run at each of `ends`."""
    parts, strength = [], np.repeat(ends, MEMBERS // 2)
    length = effort * np.clip(2 * effort, 1, 2)  # a full effort makes the simulation's error small beside the data's
    for scene, camera in zip(scenes, cameras, strict=True):
        data, crowd, interval = scene.response, scene.crowd, scene.view.interval
        if not data.freedom:
            continue
        least, most = (crowd.frames_within(each / len(scenes), life, strength, interval) for each in _SECONDS)
        pairs_in_frame = crowd.cells * scene.fraction * scene.reach**crowd.dimensions * min(scene.layers, 1) ** 2
        frames = int(length * np.clip(_TIMES_THE_DATA * scene.pairs / pairs_in_frame, least, most))
        crowd.settle(life, strength, 8, random)
        recording = crowd.record(life, strength, interval, frames + 8 * scene.stride, random)
        halves = np.split(recording.filmed(life, camera, interval, 0, 2 * scene.stride, random), 2, axis=1)
        (low, low_error), (high, high_error) = (_slope(scene, half, random) for half in halves)
        if not high - low > 2 * np.hypot(low_error, high_error):
            continue  # this movie would show nothing, whatever κ is
        share, factor = (data.slope - low) / (high - low), (high - low) / (ends[1] - ends[0])
        error = _UNSEEN * np.linalg.norm([data.error, (1 - share) * low_error, share * high_error]) / factor
        parts.append(Strength(ends[0] + share * (ends[1] - ends[0]), float(error), data.freedom))
    return combined(parts)


def _slope(scene: DataSet, seen: np.ndarray, random: np.random.Generator) -> tuple[float, float]:
    encounters, _, thinning = scene.encounters(seen, random)
    response = respond(encounters, scene.response.scales)
    return thinning * response.slope, thinning * response.error
