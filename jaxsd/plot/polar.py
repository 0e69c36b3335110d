"""Maps of a swimmer's surroundings."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Circle

from jaxsd.inputs.arguments import checked
from jaxsd.plot.curves import QUANTITIES
from jaxsd.plot.style import axes


@checked
def polar_map(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    quantity: Literal["g", "alignment"] = "g",
    stretch: float | None = None,
    reach: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """Draw a map from `angular_correlation`, with sphere 1 swimming to the right. Empty bins are left white.

    Args:
        stretch: The magnification of distances past contact. As in the paper, 10 for g and 1 for the alignment.
        reach: The largest r to show.
        limits: The ends of the colour scale.
    """
    ax = axes(ax, (4.8, 4.0))
    stretch = stretch or (10 if quantity == "g" else 1)
    shown = result.isel(r=result["r_high"].values <= max(reach or 2 + 3 / stretch, result["r_high"].values[0]) + 1e-9)
    edges = np.r_[shown["r_low"].values, shown["r_high"].values[-1]]
    radius = 2 + stretch * (edges - 2)
    values = shown[quantity].values
    # Each sector is cut finer, so that its edge is an arc, and is mirrored to the lower half.
    values = np.repeat(np.concatenate([values[:, ::-1], values], axis=1), 8, axis=1)
    angle = np.linspace(-np.pi, np.pi, values.shape[1] + 1)
    if quantity == "g":
        norm: Normalize = LogNorm(*(limits or (0.5, np.nanmax(values, initial=2))))
    else:
        norm = Normalize(*(limits or (-1, 1)))
    colours = colormaps["viridis" if quantity == "g" else "RdBu_r"]
    mesh = ax.pcolormesh(
        np.outer(radius, np.cos(angle)), np.outer(radius, np.sin(angle)), values, norm=norm, cmap=colours
    )
    ax.figure.colorbar(mesh, ax=ax, label=QUANTITIES[quantity], shrink=0.85)
    ax.add_patch(Circle((0, 0), 1, facecolor="0.9", edgecolor="black"))
    ax.add_patch(Circle((0, 0), 2, fill=False, linestyle="--", linewidth=0.8))
    ax.annotate("", (0.85, 0), (-0.7, 0), arrowprops={"arrowstyle": "-|>", "color": "black"})

    marks = np.linspace(2, edges[-1], 3)
    places = 2 + stretch * (marks - 2)
    names = [f"{mark:.3g}" for mark in marks]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(np.r_[-places[::-1], places], [*names[::-1], *names], fontsize="small")
    stretched = f", gaps stretched × {stretch:g}" if stretch != 1 else ""
    ax.set(aspect="equal", xlabel=f"r behind and ahead (radii{stretched})", ylabel="r abreast (radii)")
    return ax
