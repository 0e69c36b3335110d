"""What one data set's camera had in view, and for how long."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, QhullError

from jaxsd.model.shape import sphere_measure
from jaxsd.model.tracks import Tracks

THINNEST_VIEW = 2.0


class View(NamedTuple):
    """Lengths are in radii.

    Attributes:
        fraction: The concentration, as given or as the tracks show it.
        given: Whether the user gave it.
        sides: Of the field of view, along each axis that is seen.
        depth: Of the layer that is in focus, where three dimensions are seen from above.
        cells: The mean number in a frame.
        tracks: Each track's frames, from its first.
        movie_frames: The length of a typical movie.
    """

    interval: float
    fraction: float
    planar: bool
    sides: Float[np.ndarray, " axis"]
    depth: float | None
    cells: float
    tracks: list[Int[np.ndarray, " frame"]]
    movie_frames: int
    given: bool = True

    @property
    def dimensions(self) -> int:
        return 2 if self.planar else 3

    @property
    def has_edges(self) -> bool:
        """Whether tracks end before their movie does."""
        return bool(np.mean([own[-1] + 1 for own in self.tracks]) < 0.95 * self.movie_frames)


def view_of(tracks: Tracks, radius: float, fraction: float | None, planar: bool) -> View:
    position, axes = tracks.position / radius, tracks.position.shape[1]
    moments = np.unique(tracks.frame)
    cells = len(position) / len(moments)
    try:
        # The cells at the rim mark a field of any shape. A lone cell is alone, however little it roams.
        density = (cells - 1) / ConvexHull(position).volume
    except QhullError:
        density = 0.0
    depth, given = None, fraction is not None
    if fraction is None:
        fraction = density * sphere_measure(axes)
    elif axes == 2 and not planar:
        depth = max(density * sphere_measure(3) / fraction, THINNEST_VIEW)

    spots = np.unique(np.c_[tracks.track, tracks.frame], axis=0)
    frames = [own - own[0] for own in np.split(spots[:, 1], np.flatnonzero(np.diff(spots[:, 0])) + 1) if len(own) > 1]
    movies = np.sum(~np.isin(moments, tracks.frame[tracks.links[:, 1]]))
    sides = np.maximum(np.ptp(position, axis=0), 2)
    length = math.ceil(len(moments) / movies)
    return View(tracks.frame_interval, fraction, planar, sides, depth, cells, frames, length, given)
