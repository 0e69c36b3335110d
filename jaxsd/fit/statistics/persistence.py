"""Whether tracks show swimming at all. A swimmer goes on as it went, and a bead does not.

Noise and blur tie together only moves that share a point. A tracker that lags or smooths ties a few more, so a course
must either outlast that, or carry the cell further than Brownian motion could.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsd.tracks.tracks import Tracks

_SIGNIFICANT = 3.3  # standard errors
_FEWEST_WINDOWS = 30
_BEYOND_A_TRACKER = ((10, 20), (4, 10), (2, 5), (1, 3), (1, 1))  # frames in a move, and between two
_STOKES_EINSTEIN = 0.245  # D a, in µm³/s, in water at 25 °C
_MOST_BROWNIAN = 3.0  # times that
_SHORTEST_RUN = 0.2  # radii


class Persistence(NamedTuple):
    """How alike two moves of a track are. Lengths are in radii.

    Attributes:
        shows: Whether moves and headings both persist. Moves alone might do so by a few errors of tracking.
        product, error: The mean product of the two moves, and its standard error.
        square: The mean square of a move.
        seconds: The duration of a move.
    """

    shows: bool
    product: float
    error: float
    square: float
    seconds: float

    @property
    def speed_limit(self) -> float:
        return math.sqrt(max(self.product, 0) + 2 * self.error) / self.seconds


def speed_limit(tracks: Tracks, radius: float) -> float | None:
    """The greatest speed, in radii per second, that tracks could hide. None if they show swimming, or are too short."""
    near = [each for lag in (1, 4, 10) if (each := _persistence(tracks, radius, lag, 1))]
    if not near:
        return None
    if not any(each.shows for each in near):
        return near[0].speed_limit

    longest = near[-1]
    diffusivity = longest.square * radius**2 / (2 * tracks.position.shape[1] * longest.seconds)
    runs_far = max(each.product for each in near) > _SHORTEST_RUN**2
    if runs_far and diffusivity > _MOST_BROWNIAN * _STOKES_EINSTEIN / radius:
        return None
    fewest = max(len(tracks.steps) // 4, _FEWEST_WINDOWS)
    far = next(filter(None, (_persistence(tracks, radius, *frames, fewest) for frames in _BEYOND_A_TRACKER)), None)
    return None if far is None or far.shows else far.speed_limit


def _persistence(
    tracks: Tracks, radius: float, lag: int, gap: int, fewest: int = _FEWEST_WINDOWS
) -> Persistence | None:
    """That of moves of `lag` frames, with `gap` frames between them. The mean move is a current's, and is taken off."""
    chains = tracks.chains(2 * lag + gap)
    if len(chains) < fewest:
        return None
    track = np.unique(tracks.track, return_inverse=True)[1]
    points = tracks.position[chains[:, [0, lag, lag + gap, 2 * lag + gap]]] / radius
    moves = np.array([points[:, 1] - points[:, 0], points[:, 3] - points[:, 2]])
    if track.max() >= 5:
        moves -= moves.mean(axis=(0, 1))
    lengths = np.linalg.norm(moves, axis=2, keepdims=True)
    products = np.vecdot(*moves)
    cosines = np.vecdot(*(moves / (lengths + 1e-30)))
    stretch = track[chains[:, 0]] * (tracks.frame.max() + 1) + tracks.frame[chains[:, 0]] // (10 * lag)
    error = _error_of_mean(products, stretch)
    shows = products.mean() > _SIGNIFICANT * error and cosines.mean() > _SIGNIFICANT * _error_of_mean(cosines, stretch)
    return Persistence(shows, products.mean(), error, np.mean(lengths**2), lag * tracks.frame_interval)


def _error_of_mean(values: Float[np.ndarray, " window"], cluster: Int[np.ndarray, " window"]) -> float:
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], values - values.mean())
    return float(np.linalg.norm(sums) / len(values))
