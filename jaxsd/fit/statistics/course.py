"""The statistics of a cell's behaviour: the distributions of its steps and turns, and how turns follow each other.

A window is a few points of one track. Each probe gives a window one value, and its features are means over windows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxsd.fit.camera import STAY_SCORES, by_stay, grid_of
from jaxsd.numerics.products import namespace
from jaxsd.tracks.tracks import Tracks, Velocities

SPAN = 20  # frames in the longest window
_QUANTILES = np.r_[0.005, 0.025, np.linspace(0.06, 0.94, 15), 0.975, 0.995]
_WINDOWS_IN_PATH = 5
_NEARLY_STRAIGHT = 5  # frames
_MAIN = 1.0  # the weight of the distributions by which a fit is judged
_FEWEST_WINDOWS = 30
_FEWEST_CLUSTERS = 20
_FOUND_AGAIN = 3.0  # steps, in space and time
ASSUMED_COUNT = 500


class Statistic(NamedTuple):
    """One histogram or mean of the tracks.

    `frames` are those of a window's points, and `weight` is that of each feature in the fit.
    """

    quantity: str
    frames: tuple[int, ...]
    weight: float

    @property
    def is_distribution(self) -> bool:
        return self.quantity in ("step", "turn", "change")


PROBES = (
    Statistic("pace", (0, 1), 3.0),
    *(Statistic("step", (0, lag), weight) for lag, weight in ((1, _MAIN), (2, 0.4), (5, _MAIN), (20, _MAIN))),
    *(Statistic("turn", (0, lag, 2 * lag), weight) for lag, weight in ((1, _MAIN), (2, 0.4), (5, _MAIN), (10, 0.3))),
    *(Statistic("change", (0, lag, 2 * lag), 0.3) for lag in (1, 3, 10)),
    *(Statistic("slow turn", (0, lag, 2 * lag), 0.5) for lag in (1, 5)),
    *(Statistic("swing", (0, 1, 2, later, later + 1, later + 2), 0.5) for later in range(1, 7)),
    Statistic("swing", (0, 5, 10, 10, 15, 20), 0.5),
    Statistic("left", (0, 5, 10), 0.5),
    *(Statistic(f"heading {axis}", (0, 5), 0.7) for axis in "xy"),
    *(Statistic(f"haste {axis}", (0, 1), 0.7) for axis in "xy"),
)


class Scales(NamedTuple):
    """Where the data lies: each distribution's bins, the typical size of each value, and how tracks last.

    `exits` is the chance that a cell leaves the view, for each radius that it moves along an axis.
    """

    low: Float[np.ndarray, "probe bin"]
    high: Float[np.ndarray, "probe bin"]
    typical: Float[np.ndarray, " probe"]
    windows: Float[np.ndarray, "probe score"]
    exits: Float[np.ndarray, " #axis"]


@dataclass(frozen=True)
class TrackStatistics:
    """One data set's features, of which speeds have the first two probes alone.

    `errors` has what each cluster of windows adds to the error of `mean`.
    """

    interval: float
    grid: float
    axes: int
    steps: int
    scales: Scales
    mean: Float[np.ndarray, " feature"]
    weight: Float[np.ndarray, " feature"]
    errors: Float[np.ndarray, "cluster feature"]
    clusters: int

    @property
    def step(self) -> float:
        """The mean one, in radii."""
        return float(self.scales.typical[0])

    @property
    def main(self) -> Bool[np.ndarray, " feature"]:
        """The cumulative distributions of steps and turns by which a fit is judged."""
        return self.weight == _MAIN

    @property
    def of_laboratory(self) -> Bool[np.ndarray, " feature"]:
        """Those that depend on how the camera is turned."""
        return self._by_feature(lambda index, probe: probe.quantity.startswith(("heading", "haste")))

    @property
    def of_heading(self) -> Bool[np.ndarray, " feature"]:
        return self._by_feature(lambda index, probe: probe.quantity.startswith("heading"))

    @property
    def steadiness(self) -> Float[np.ndarray, " feature"]:
        """A weight for each feature, of at most 1.

        The narrower a bin, as those of small turns are, the noisier the derivative of its share.
        """
        low, high = self.scales[:2]
        widths = np.sqrt(np.minimum((high - low) / high.mean(axis=1, keepdims=True), 1))
        return self._by_feature(lambda index, probe: widths[index] if probe.quantity in ("turn", "change") else 1.0)

    def _by_feature(self, of_probe: Callable[[int, Statistic], Any]) -> np.ndarray:
        probes = enumerate(PROBES[: len(self.scales.typical)])
        bins = len(_QUANTILES) - 1
        return np.concatenate(
            [np.resize(of_probe(at, each), bins if each.is_distribution else 1) for at, each in probes]
        )


def measure(quantity: str, points: list[Any], step: Any) -> tuple[Any, Any]:
    """Each window's value, and whether it has one: a step of no length has no direction."""
    xp = namespace(*points)
    moves = [later - earlier for earlier, later in zip(points, points[1:], strict=False)]
    squares = [xp.sum(move**2, axis=-1) for move in moves]
    lengths = [xp.sqrt(square + (1e-5 * step) ** 2) for square in squares]
    if quantity in ("step", "pace"):
        return lengths[0], squares[0] >= 0
    headings = [move / length[..., None] for move, length in zip(moves, lengths, strict=True)]
    if quantity.startswith(("heading", "haste")):
        # Cells that align all head one way. Only a current also makes them faster that way.
        gain = lengths[0] / step - 1 if quantity.startswith("haste") else 1
        return gain * headings[0][..., "xy".index(quantity[-1])], squares[0] >= 0
    moved = xp.minimum(squares[0], squares[1]) > (1e-5 * step) ** 2
    if quantity == "change":
        return xp.abs(lengths[1] - lengths[0]) / (lengths[1] + lengths[0]), moved
    if quantity == "swing":
        return xp.sum(_cross(*headings[:2]) * _cross(*headings[3:]), axis=-1), moved
    if quantity == "left":
        return _cross(*headings)[..., -1], moved
    chord = xp.sqrt(xp.sum((headings[1] - headings[0]) ** 2, axis=-1) + 1e-10)
    return (chord if quantity == "turn" else chord * step / (step + lengths[0] + lengths[1])), moved


def _cross(first: Any, second: Any) -> Any:
    if first.shape[-1] == 3:
        return namespace(first).cross(first, second)
    return first[..., :1] * second[..., 1:] - first[..., 1:] * second[..., :1]


def _shares(index: int, value: Any, scales: Scales) -> Any:
    """A distribution's features are its cumulative share, averaged over each bin."""
    if not PROBES[index].is_distribution:
        return value[..., None] / scales.typical[index]
    return share_below(value, scales.low[index], scales.high[index])


def share_below(value: Any, low: Any, high: Any) -> Any:
    """How much of each bin lies above each value."""
    return namespace(value, low).clip((high - value[..., None]) / (high - low), 0, 1)


def _set_bins(scales: Scales, index: int, edges: Float[np.ndarray, " edge"], narrowest: float) -> None:
    """A bin narrower than the rounding would hold single values, whose share has no derivative."""
    margin = np.maximum(narrowest - np.diff(edges), 0) / 2
    scales.low[index] = edges[:-1] - margin
    scales.high[index] = edges[1:] + margin


def _unset_scales(step: float, windows: Float[np.ndarray, "probe score"], exits: Float[np.ndarray, " #axis"]) -> Scales:
    shape = (len(windows), len(_QUANTILES) - 1)
    return Scales(np.zeros(shape), np.ones(shape), np.r_[step, np.ones(len(windows) - 1)], windows, exits)


def simulated_features(
    seen: Float[Array, "frame cell axis"],
    stay: Float[Array, " cell"],
    height: Float[Array, "frame cell"],
    scales: Scales,
    newest: int | None = None,
) -> Float[Array, " feature"]:
    """The features of paths that each stand for a track whose length has the normal score `stay`.

    `height` is in depths of the layer that is in focus. A window counts by its chance to stay in that layer and in
    the view, which favours slow and winding paths. Windows are those that end in the `newest` frames, or else a few
    from all along the path.
    """
    parts = []
    for index, probe in enumerate(PROBES[: len(scales.typical)]):
        room = len(seen) - 1 - probe.frames[-1]
        stride = 1 if newest else max(room // (_WINDOWS_IN_PATH - 1), min(probe.frames[1], 5))
        first = room + 1 - newest if newest else room % stride
        # A path that winds reaches further than its ends.
        frames = sorted({*probe.frames, *range(0, probe.frames[-1], _NEARLY_STRAIGHT)})
        starts = {frame: np.s_[first + frame : room + frame + 1 : stride] for frame in frames}
        points = [seen[starts[frame]] for frame in probe.frames]
        value, valid = measure(probe.quantity, points, probe.frames[1] * scales.typical[0])
        climb, extent = (_extent([path[at] for at in starts.values()]) for path in (height, seen))
        in_view = jnp.maximum(1 - climb, 0) * jnp.prod(jnp.maximum(1 - scales.exits * extent, 0), axis=-1)
        weight = valid * (jnp.interp(stay, STAY_SCORES.astype(stay.dtype), scales.windows[index]) * in_view + 1e-9)
        parts.append(jnp.sum(weight[..., None] * _shares(index, value, scales), axis=(0, 1)) / (weight.sum() + 1e-30))
    return jnp.concatenate(parts)


def _extent(points: list[Array]) -> Array:
    return reduce(jnp.maximum, points) - reduce(jnp.minimum, points)


def course_of_speeds(data: Velocities, radius: float) -> TrackStatistics:
    """The rows of a list are taken to share a track with their neighbours. A histogram's counts are independent."""
    # An instantaneous speed is one over a tenth of a radius.
    interval = data.frame_interval or 0.1 * radius / float(data.speed @ data.weight)
    step = data.speed * interval / radius
    count = data.count or ASSUMED_COUNT
    rows = len(data.speed)
    scales = _unset_scales(float(step @ data.weight), np.ones((2, len(STAY_SCORES))), np.zeros(1))
    edges = np.quantile(step, _QUANTILES, weights=data.weight, method="inverted_cdf")
    _set_bins(scales, 1, edges, 0.01 * scales.typical[0])
    shares = np.c_[_shares(0, step, scales), _shares(1, step, scales)]
    mean = data.weight @ shares
    if data.kind == "list":
        errors = pd.DataFrame((shares - mean) / rows).groupby(np.arange(rows) * min(50, rows // 5) // rows).sum().values
    else:
        errors = (shares - mean) * np.sqrt(data.weight / count)[:, None]
    weight = np.r_[PROBES[0].weight, np.full(len(mean) - 1, _MAIN)]
    return TrackStatistics(interval, 0.0, data.dimensions, count, scales, mean, weight, errors, min(len(errors), count))


def course_of_tracks(tracks: Tracks, radius: float) -> TrackStatistics:
    position = tracks.position / radius
    track = np.unique(tracks.track, return_inverse=True)[1]
    step = float(np.linalg.norm(tracks.velocity, axis=1).mean()) * tracks.frame_interval / radius
    grid = grid_of(position, step)
    chains = {span: tracks.chains(span) for span in {p.frames[-1] for p in PROBES}}
    counts = np.array([np.bincount(track[chains[p.frames[-1]][:, 0]], minlength=track.max() + 1) for p in PROBES])
    windows = by_stay(counts[0], counts / np.maximum(counts[0], 1))
    scales = _unset_scales(step, windows, _exits(position, chains[1], step))
    groupings = _clusters(tracks, _cells(tracks, track, step * radius))

    means = []
    weights = []
    errors = []
    for index, probe in enumerate(PROBES):
        chain = chains[probe.frames[-1]]
        value, valid = measure(probe.quantity, [position[chain[:, at]] for at in probe.frames], probe.frames[1] * step)
        value = value[valid]
        first = chain[valid, 0]
        enough = len(value) >= _FEWEST_WINDOWS
        if enough and probe.is_distribution:
            rounding = grid / (1 if probe.quantity == "step" else 4 * step * probe.frames[1])
            _set_bins(scales, index, np.quantile(value, _QUANTILES), max(rounding, 0.01 * value.mean(), 1e-9))
        elif enough and index:
            scales.typical[index] = max(2 * np.sqrt(np.mean(value**2)), 0.02)
        shares = _shares(index, value, scales)
        means.append(shares.sum(axis=0) / max(len(shares), 1))
        weights.append(np.full(len(means[-1]), probe.weight * enough))
        deviation = (shares - means[-1]) / max(len(shares), 1)
        sums = [[np.bincount(label[first], part, label.max() + 1) for part in deviation.T] for label in groupings]
        errors.append(np.concatenate(sums, axis=1))
    mean = np.concatenate(means)
    weight = np.concatenate(weights)
    clusters = int(groupings[0].max() + 1)
    steps = len(chains[1])
    axes = position.shape[1]
    return TrackStatistics(
        tracks.frame_interval, grid, axes, steps, scales, mean, weight, np.vstack(errors).T, clusters
    )


def _exits(position: Float[np.ndarray, "point axis"], steps: Int[np.ndarray, "step 2"], step: float) -> np.ndarray:
    """From the tracks that end at the rim. None do in a closed well, or where the stage follows the cell."""
    low = position.min(axis=0)
    high = position.max(axis=0)
    last = position[np.setdiff1d(steps[:, 1], steps[:, 0])]
    at_rim = np.sum(np.minimum(last - low, high - last) < _FOUND_AGAIN * step, axis=0)
    travelled = np.abs(position[steps[:, 1]] - position[steps[:, 0]]).sum(axis=0)
    # A view that a few steps span has no rim to tell from its middle.
    return (high - low > SPAN * step) * np.minimum(at_rim / (travelled + step), 1 / (high - low + step))


def _cells(tracks: Tracks, track: Int[np.ndarray, " point"], step: float) -> Int[np.ndarray, " point"]:
    """Each point's cell. A track that begins where another has just ended may be the same cell, found again.

    In a simulated movie it may also have come in across the opposite edge.
    """
    order = np.lexsort((tracks.frame, track))
    last = np.flatnonzero(np.diff(track[order], append=-1))
    first = np.r_[0, last[:-1] + 1]
    places = np.c_[tracks.position - tracks.position.min(axis=0), step * (tracks.frame - tracks.frame.min())][order]
    periods = np.r_[np.ptp(tracks.position, axis=0) * (1 + 1e-9) + 1e-9, 0]
    expected = places[last] + step * (periods == 0)
    distance, sequel = KDTree(places[first], boxsize=periods).query(expected, distance_upper_bound=_FOUND_AGAIN * step)
    ended = np.flatnonzero(np.isfinite(distance))
    ended = ended[places[first[sequel[ended]], -1] > places[last[ended], -1]]
    links = coo_array((np.ones(len(ended)), (ended, sequel[ended])), 2 * (len(first),))
    return connected_components(links, directed=False)[1][track]


def _clusters(tracks: Tracks, track: np.ndarray) -> list[np.ndarray]:
    """Windows may be correlated along a track, or within a stretch of time. A few long tracks are cut into pieces."""
    moment = np.unique(tracks.frame, return_inverse=True)[1]
    stretches = int(np.clip((moment.max() + 1) // SPAN, 1, 100))
    stretch = moment * stretches // (moment.max() + 1)
    if track.max() + 1 < _FEWEST_CLUSTERS:
        return [pd.factorize(track * stretches + stretch)[0]]
    return [track % 400, stretch]
