"""What was read from a tracker's file."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsd.plot.style import COLOURS, as_text, axes, finish, panels
from jaxsd.tracks.tracks import Tracks, Velocities

_MOST_LINKS = 200_000


def tracks(data: Tracks, ax: Axes | None = None) -> Axes:
    """Measured tracks from above, each in a colour. Wrong links show as long, straight lines."""
    ax = axes(ax, (4.8, 4.4))
    links = data.links[:_MOST_LINKS]
    colours = np.take(COLOURS, data.track[links[:, 0]] % len(COLOURS)).tolist()
    ax.add_collection(LineCollection(list(data.position[links, :2]), colors=colours, linewidths=0.7, rasterized=True))
    ax.autoscale()
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, "x (µm)", "y (µm)")


def reading(data: Tracks | Velocities, title: str) -> Figure:
    """The tracks, if there are any, beside the distribution of their speeds."""
    figure, (*left, right) = panels(1, 1 + isinstance(data, Tracks), (5.0, 4.4))
    if isinstance(data, Tracks):
        tracks(data, left[0])
        right.hist(np.linalg.norm(data.velocity, axis=1), 50, color=COLOURS[0])
    else:
        right.hist(data.speed, 50, weights=data.weight, color=COLOURS[0])
    right.set_xlim(left=0)
    finish(right, "speed (µm/s)", "steps" if left else "share")
    figure.suptitle(as_text(title), fontsize="medium", wrap=True)
    return figure
