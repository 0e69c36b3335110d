"""Colours, labels and the small pieces that figures share. No global Matplotlib setting is changed."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsd.files import atomic

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PULLER = "#56B4E9"
PUSHER = "#E69F00"
NEUTRAL = "#66C5AB"
PASSIVE = "#BBBBBB"
GUIDE = "#555555"
PANEL = (4.8, 3.7)  # inches
TIME = "time units"
SPEED = "radii / time"


def axes(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    return ax


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = PANEL) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so it needs no display and is freed like any object."""
    figure = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def band(ax: Axes, result: xr.Dataset, name: str, label: str | None = None, **style: Any) -> None:
    """A variable against its one coordinate, in the next colour, with a band of one standard error."""
    x = result[result[name].dims[0]].values
    y = result[name].values
    used = sum(line.get_gid() == "data" for line in ax.lines)
    (line,) = ax.plot(x, y, label=label, **{"color": COLOURS[used % len(COLOURS)], "gid": "data", **style})
    if f"{name}_error" in result:
        error = np.asarray(result[f"{name}_error"])
        ax.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def as_text(words: object) -> str:
    """A dollar sign would start mathematics, and a label that begins with an underscore would be hidden."""
    return str(words).replace("$", r"\$").replace("_", "\u200b_", str(words).startswith("_"))


def log_scale(ax: Axes, values: Any) -> None:
    """Make the scale logarithmic along y, if there is anything to show on it."""
    if (np.asarray(values) > 0).any():
        ax.set_yscale("log")


def save_figure(figure: Figure, path: Path, dpi: int = 130, title: str | None = None) -> None:
    with atomic(path) as draft:
        figure.savefig(draft, dpi=dpi, metadata={"Title": title} if title else None)
