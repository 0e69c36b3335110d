"""One data set, checked and measured: what was in view, how its cells move, and how they respond to each other."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, QhullError

from jaxsd.errors import InputError
from jaxsd.fit.camera import Acquisition
from jaxsd.fit.geometry import DENSEST, Geometry
from jaxsd.fit.pair_table import pair_table
from jaxsd.fit.statistics.course import TrackStatistics, course_of_speeds, course_of_tracks
from jaxsd.fit.statistics.lags import frames_in_lag, in_lags
from jaxsd.fit.statistics.persistence import speed_limit
from jaxsd.fit.statistics.response import NO_RESPONSE, Encounters, NeighbourResponse, stride_of
from jaxsd.tracks.tracks import Tracks, Velocities

Data = Tracks | Velocities
DILUTE = 0.01  # below this fraction, neighbours change no distribution visibly
_THINNEST_VIEW = 2.0
_FEWEST_STEPS = 100
_LONGEST_STEP = 20.0
_INSIDE = 1.0  # radii between two centres, which no cells of one layer reach


class View(NamedTuple):
    """Lengths are in radii.

    Attributes:
        fraction: The concentration, as given or as the tracks show it.
        sides: Of the field of view, along each axis that is seen.
        depth: Of the layer that is in focus, where three dimensions are seen from above.
        cells: The mean number in a frame.
        tracks: Each track's frames, from its first.
        movie_frames: The length of a typical movie.
        disperses: Whether the cells spread from a box in which every movie starts, as unwrapped tracks do.
    """

    fraction: float
    sides: Float[np.ndarray, " axis"]
    depth: float | None
    cells: float
    tracks: list[Int[np.ndarray, " frame"]]
    movie_frames: int
    disperses: bool = False

    @property
    def has_edges(self) -> bool:
        """Whether tracks end before their movie does."""
        return bool(np.mean([track[-1] + 1 for track in self.tracks]) < 0.95 * self.movie_frames)


@dataclass(frozen=True, eq=False)
class DataSet:
    """Speeds without tracks have no response, and are shown in small movies.

    Attributes:
        stride: The lags between the points of a window of the response.
        shows_neighbours: It does not if tracks were unwrapped, or if a few cells among many were labelled.
        overlapping: The share of the cells that lie well inside another.
        speed_limit: In radii per second, if no course persists, so that nothing shows the cells to swim.
        lag: The frames in one interval of the `course`.
        never_met: Whether the tracks only seem to share a view, as those do that were filmed one at a time.
        current: A first guess at it, in radii per second.
    """

    data: Data
    course: TrackStatistics
    view: View
    response: NeighbourResponse = NO_RESPONSE
    stride: int = 1
    shows_neighbours: bool = False
    overlapping: float = 0.0
    speed_limit: float | None = None
    lag: int = 1
    never_met: bool = False
    current: tuple[float, float] = (0.0, 0.0)

    @property
    def lens(self) -> Acquisition:
        # Where no track ends, no cell leaves the focus, however thin a layer their number suggests.
        projects = self.view.depth is not None and self.shows_neighbours and self.view.has_edges
        return Acquisition(self.course.interval, self.course.grid, self.view.depth if projects else np.inf)


def dimensions_of(data: Data) -> int:
    if not isinstance(data, Data):
        raise InputError(f"The data must come from read_tracks, but is a {type(data).__name__}.")
    return data.position.shape[1] if isinstance(data, Tracks) else data.dimensions


def measured(data: Data, radius: float, fraction: float | None, geometry: Geometry) -> DataSet:
    summary = data.summary()
    if not summary["mean_speed"]:
        raise InputError("Nothing moves in this data, so there is nothing to fit.")
    if summary["steps"] is not None and summary["steps"] < _FEWEST_STEPS:
        raise InputError(f"The data has {summary['steps']} measurements of speed, and a fit needs {_FEWEST_STEPS}.")
    lag = frames_in_lag(data) if isinstance(data, Tracks) else 1
    course = (
        course_of_tracks(in_lags(data, lag), radius) if isinstance(data, Tracks) else course_of_speeds(data, radius)
    )
    if not 1e-3 < course.step / lag < _LONGEST_STEP:
        raise InputError(
            f"Cells move {course.step / lag:.3g} radii between frames, and a fit needs 0.001 to {_LONGEST_STEP:g}. "
            "Check --radius, --pixel-size and --frame-interval."
        )
    if isinstance(data, Velocities):
        assert fraction is not None
        sides = np.full(max(data.dimensions, 2), 100.0)
        depth = None if geometry.planar or course.axes == 3 else 10.0
        return DataSet(data, course, View(fraction, sides, depth, 20, [np.arange(30)], 30))

    view = _view_of(data, radius, fraction, geometry)
    stride = max(round(stride_of(data, radius) / lag), 1)
    reach = geometry.reach(min(view.fraction, DENSEST[geometry.planar]))
    encounters = Encounters.of(data, radius, stride * lag, reach)
    response = encounters.response(geometry, pair_table(geometry), reach) if encounters.neighbours() else NO_RESPONSE
    limit = speed_limit(data, radius)
    current = tuple(_current(data, len(view.tracks)) / radius)
    if view.depth is None and _never_met(data, view, encounters, response):
        view = view._replace(fraction=min(view.fraction, DENSEST[geometry.planar]))
        return DataSet(data, course, view, stride=stride, speed_limit=limit, lag=lag, never_met=True, current=current)
    if view.fraction > DENSEST[geometry.planar]:
        raise InputError(f"The cells would fill {view.fraction:.0%} of the view. Check --radius and --pixel-size.")
    if view.depth is None:
        # A field of view loses some pairs at its edges.
        expected = np.prod(np.maximum(1 - 0.42 * reach / view.sides, 0)) * view.fraction / geometry.measure
        expected *= np.pi * reach**geometry.dimensions * (1 if geometry.planar else 4 / 3)
        shows = not view.disperses and encounters.neighbours() > 0.72 * min(expected, 20)
    else:
        shows = view.depth > _THINNEST_VIEW
    shows |= view.fraction < 2 * DILUTE
    return DataSet(data, course, view, response, stride, shows, encounters.neighbours(1.5), limit, lag, current=current)


def _current(tracks: Tracks, count: int) -> Float[np.ndarray, "2"]:
    """The median velocity, or 0 where so few tracks might head one way by chance."""
    velocity = tracks.velocity[:, :2]
    median = np.median(velocity, axis=0)
    return median * (np.linalg.norm(median) > 2.5 * np.median(np.linalg.norm(velocity, axis=1)) / np.sqrt(count))


def _never_met(tracks: Tracks, view: View, encounters: Encounters, response: NeighbourResponse) -> bool:
    """Cells of one movie keep out of each other, and as some leave the view others enter it."""
    if abs(response.slope) > 1.6 * response.margin():
        return False
    first_frames = np.full(tracks.track.max() + 1, tracks.frame.max())
    np.minimum.at(first_frames, tracks.track, tracks.frame)
    start_together = np.mean(first_frames[np.unique(tracks.track)] == tracks.frame.min()) > 0.95
    lengths = [track[-1] + 1 for track in view.tracks]
    if start_together and len(lengths) > 1 and np.mean(lengths) < 0.9 * max(lengths):
        return True
    by_chance = encounters.neighbours(4 * _INSIDE) / 4 ** tracks.position.shape[1]
    return encounters.neighbours(_INSIDE) > 0.4 * by_chance


def _view_of(tracks: Tracks, radius: float, fraction: float | None, geometry: Geometry) -> View:
    position = tracks.position / radius
    moments = np.unique(tracks.frame)
    spots = np.unique(np.c_[tracks.track, tracks.frame], axis=0)
    frames = [
        track - track[0] for track in np.split(spots[:, 1], np.flatnonzero(np.diff(spots[:, 0])) + 1) if len(track) > 1
    ]
    starts = moments[~np.isin(moments, tracks.frame[tracks.links[:, 1]])]
    sides = np.maximum(np.ptp(position, axis=0), 2)
    cells = len(position) / len(moments)
    view = View(0.0, sides, None, cells, frames, math.ceil(len(moments) / len(starts)))

    # The cells at the rim mark a field of any shape. A lone cell is alone, however little it roams.
    at_first = position[np.isin(tracks.frame, starts)]
    field = _extent(position)
    first_field = _extent(at_first)
    disperses = not view.has_edges and cells >= 5 and len(at_first) >= 200 and first_field < 0.6 * field
    density = cells / first_field if disperses else (cells - 1) / field
    view = view._replace(fraction=density * geometry.measure if fraction is None else fraction, disperses=disperses)
    if position.shape[1] == geometry.dimensions:
        return view
    return view._replace(
        depth=_THINNEST_VIEW if disperses else max(density * geometry.measure / view.fraction, _THINNEST_VIEW)
    )


def _extent(points: Float[np.ndarray, "point axis"]) -> float:
    try:
        return float(ConvexHull(points).volume)
    except QhullError:
        return np.inf
