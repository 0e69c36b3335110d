"""The spheres themselves, their paths and the flow around them. Three dimensions are seen along z."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.patches import Rectangle

from jaxsd.analysis.dataset import RunLike, domain_of
from jaxsd.analysis.samples import one_member
from jaxsd.errors import InputError
from jaxsd.hydro.fluid import fluid_velocity
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.plot.style import COLOURS, GUIDE, PASSIVE, PULLER, PUSHER, SPEED, axes

Extent = tuple[float, float, float, float]
_SHADES = LinearSegmentedColormap.from_list("speed", ["white", "0.5"])
_SQUARE = (4.6, 4.4)
_MOST_IN_DEPTH, _SLAB = 500, 8.0  # more spheres would hide each other, so a slab of them is drawn
_WIDEST_DETAIL = 80.0  # radii across a picture; past it outlines thin, and then arrows go


class Scene(NamedTuple):
    domain: Domain
    position: Float[np.ndarray, "n 3"]
    orientation: Float[np.ndarray, "n 3"]
    s0: Float[np.ndarray, " n"]
    strain: Float[np.ndarray, ""] | None

    @classmethod
    def of(cls, frame: xr.Dataset) -> "Scene":
        s0 = frame["particle_s0"].values if "particle_s0" in frame else np.ones(frame.sizes["particle"])
        strain = np.nan_to_num(frame["strain"].values) if "strain" in frame else None
        return cls(domain_of(frame), frame["position"].values, frame["orientation"].values, s0, strain)


def extent_of(domain: Domain, position: Float[np.ndarray, "... 3"]) -> Extent:
    """The cell with a margin of its images, or everything in open space."""
    if domain.box is None:
        low, high = position.reshape(-1, 3)[:, :2].min(axis=0), position.reshape(-1, 3)[:, :2].max(axis=0)
        margin = 4 + np.maximum(0.6 * (high - low).max() - (high - low), 0) / 2
    else:
        low, high = np.zeros(2), np.array(domain.box[:2])
        margin = 0.12 * high
    return low[0] - margin[0], high[0] + margin[0], low[1] - margin[1], high[1] + margin[1]


def draw_scene(ax: Axes, scene: Scene, extent: Extent, images: bool = True) -> None:
    copies = scene.domain.space(scene.strain).images(np.asarray(scene.position, dtype=float), scene.domain.middle)
    position, count = copies[: None if images else 1].reshape(-1, 3), len(scene.position)
    spheres, own = np.arange(len(position)) % max(count, 1), np.arange(len(position)) < count
    if scene.domain.box is not None:
        ax.add_patch(Rectangle((0, 0), *scene.domain.box[:2], fill=False, edgecolor=GUIDE, linewidth=0.8))
    seen = ((position[:, :2] > np.array(extent[::2]) - 1) & (position[:, :2] < np.array(extent[1::2]) + 1)).all(axis=1)
    if count > _MOST_IN_DEPTH and not scene.domain.planar:
        middle = np.median(position[:count, 2])
        seen &= np.abs(position[:, 2] - middle) < _SLAB / 2
        ax.set_title(f"{_SLAB:g} radii of depth", fontsize="small", loc="right")
    size = min(1, _WIDEST_DETAIL / (extent[1] - extent[0]))
    order = np.flatnonzero(seen)[np.argsort(position[seen, 2], kind="stable")]
    position, spheres, opacity = position[order], spheres[order], np.where(own[order], 1, 0.3)

    s0, p = scene.s0[spheres], scene.orientation[spheres]
    faces = to_rgba_array([PULLER if value > 0 else PUSHER if value < 0 else PASSIVE for value in s0], opacity)
    lines = to_rgba_array(["black"] * len(s0), opacity)
    discs = EllipseCollection(2, 2, 0, units="xy", offsets=position[:, :2], offset_transform=ax.transData, zorder=3)
    discs.set(facecolor=faces, edgecolor=lines, linewidth=0.6 * size**2)
    ax.add_collection(discs)
    if (swims := s0 != 0).any() and (size > 0.5 or count <= _MOST_IN_DEPTH):
        arrows: dict[str, Any] = {
            "pivot": "middle",
            "angles": "xy",
            "units": "xy",
            "scale_units": "xy",
            "scale": 1 / 1.6,
            "width": 0.17,
        }
        ax.quiver(*position[swims, :2].T, *p[swims, :2].T, color=lines[swims], zorder=4, **arrows)
    ax.set(xlim=extent[:2], ylim=extent[2:], aspect="equal", xlabel="x (radii)", ylabel="y (radii)")


def snapshot(run: RunLike, ax: Axes | None = None, *, frame: int = -1, member: int = 0, images: bool = True) -> Axes:
    """One frame, with periodic images pale. Pullers are blue, pushers orange and passive spheres grey."""
    data = one_member(run, member)
    if not -data.sizes["time"] <= frame < data.sizes["time"]:
        raise InputError(f"frame must lie between 0 and {data.sizes['time'] - 1}, not {frame}.")
    ax, scene = axes(ax, _SQUARE), Scene.of(data.isel(time=frame))
    draw_scene(ax, scene, extent_of(scene.domain, scene.position), images)
    ax.set_title(f"t = {data['time'].values[frame]:g}", fontsize="medium")
    return ax


def trajectories(
    run: RunLike, ax: Axes | None = None, *, particles: Sequence[int] = (0, 1, 2), member: int = 0
) -> Axes:
    """Paths that are not wrapped into the box. A dot marks each start."""
    ax, data = axes(ax, _SQUARE), one_member(run, member)
    chosen = [particle for particle in np.ravel(particles) if particle < data.sizes["particle"]]
    for index, particle in enumerate(chosen):
        x, y, _ = data["position"].isel(particle=particle).values.T
        ax.plot(x, y, color=COLOURS[index % len(COLOURS)], linewidth=0.9, marker="o", markevery=[0])
    ax.set(xlabel="x (radii)", ylabel="y (radii)")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def streamlines(
    model: Model,
    state: State,
    ax: Axes | None = None,
    *,
    extent: Extent | None = None,
    z: float = 0.0,
    resolution: int = 60,
    disturbance: bool = False,
) -> Axes:
    """The fluid's flow in a plane of constant `z`, coloured by its speed.

    Args:
        extent: (left, right, bottom, top). By default the cell, or the spheres with a margin.
        disturbance: Leave out the imposed flow.
    """
    position, box = np.asarray(state.position), model.domain.box
    extent = extent or (extent_of(model.domain, position) if box is None else (0, box[0], 0, box[1]))
    x, y = (np.linspace(low, high, resolution) for low, high in (extent[:2], extent[2:]))
    points = np.stack(np.broadcast_arrays(x, y[:, None], z), axis=-1)
    velocity = np.asarray(fluid_velocity(model, state, points), dtype=float)
    if disturbance and model.flow is not None:
        velocity = velocity - points @ np.asarray(model.flow).T
    speed, ax = np.linalg.norm(velocity, axis=-1), axes(ax, (5.4, 4.4))
    mesh = ax.pcolormesh(x, y, speed, cmap=_SHADES, shading="gouraud", vmin=0, vmax=np.quantile(speed, 0.98) or 1)
    ax.figure.colorbar(mesh, ax=ax, label=f"fluid speed ({SPEED})", shrink=0.85)
    ax.streamplot(x, y, velocity[..., 0], velocity[..., 1], color=COLOURS[0], linewidth=0.6, density=1.5, arrowsize=0.7)

    height = model.domain.space().nearest(position - [0, 0, z])[:, 2]
    cut = np.abs(height) < 1
    s0, p = np.broadcast_to(model.swimmer.s0, cut.shape), np.asarray(state.orientation)
    space = model.domain.space(None if state.strain is None else np.asarray(state.strain))
    strain = space.wrap(position, np.zeros(position.shape, int))[0].strain
    draw_scene(
        ax, Scene(model.domain, position[cut], (p / np.linalg.norm(p, axis=1)[:, None])[cut], s0[cut], strain), extent
    )
    return ax
