"""The spheres themselves, their paths and the flow around them. The view is along z, or along y by a wall."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from jaxsd.analysis.dataset import KINDS, RunLike, domain_of, kinds_of, positions_of, skeleton
from jaxsd.analysis.samples import one_member
from jaxsd.analysis.shapes import Spheres, obstacles_of, pose_of, shape_of
from jaxsd.errors import InputError
from jaxsd.inputs.arguments import checked
from jaxsd.integrate.motion import fluid_velocity
from jaxsd.model.beads import Beads
from jaxsd.model.domain import Domain
from jaxsd.model.flow import velocity_at
from jaxsd.model.model import Model
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.model.state import State
from jaxsd.plot.style import COLOURS, GUIDE, NEUTRAL, PASSIVE, PULLER, PUSHER, SPEED, as_text, axes
from jaxsd.solvers.lone import bodies_of

Extent = tuple[float, float, float, float]
_SHADES = LinearSegmentedColormap.from_list("speed", ["white", "0.5"])
_SPARE_COLOURS = ("#CC79A7", "#F0E442", "#0072B2", "#D55E00", "#009E73", "#8C6D31")
_OBSTACLE = "#555555"
_DARKEST = 0.45  # the brightness of the furthest body
_SQUARE = (4.6, 4.4)
_MOST_IN_DEPTH = 500  # more spheres would hide each other, so a slab of them is drawn
_SLAB = 8.0
_MOST_DRAWN = 10_000  # bodies
_WIDEST_DETAIL = 80.0  # radii across a picture; past it outlines thin, and then arrows go


class Scene(NamedTuple):
    """The bodies of one picture. `kind` is each body's place in `KINDS`, and `species` its name in a mixture."""

    domain: Domain
    position: Float[np.ndarray, "n 3"]
    pose: Pose
    kind: Int[np.ndarray, " n"]
    strain: Float[np.ndarray, ""] | None
    shape: Shape
    species: Sequence[str] | np.ndarray | None = None
    obstacles: Beads | None = None

    @classmethod
    def of(cls, frame: xr.Dataset) -> "Scene":
        kind = kinds_of(frame) if "particle_s0" in frame else np.ones(frame.sizes["particle"], int)
        strain, species = (frame[name].values if name in frame else None for name in ("strain", "species"))
        bodies = positions_of(frame), pose_of(frame), kind
        return cls(domain_of(frame), *bodies, strain, shape_of(frame), species, obstacles_of(frame))

    def thinned(self, level: float | None = None) -> tuple["Scene", str]:
        """Of very many bodies in a box, those in a slab around the `level` along z, and a remark that says so."""
        if len(self.position) <= _MOST_DRAWN or not self.domain.has_volume or self.domain.planar:
            return self, ""
        side = self.domain.box[2]  # type: ignore[index]
        level = side / 2 if level is None else level
        thickness = min(_SLAB, side * _MOST_DRAWN / len(self.position))
        kept = np.flatnonzero((self.position[:, 2] - level + thickness / 2) % side < thickness)
        species = None if self.species is None else np.asarray(self.species)[kept]
        pose = Pose(*jax.tree.map(lambda part: part[kept], self.pose[:2]))
        shape = self.shape.of_bodies(kept, len(self.position))
        slab = self._replace(
            position=self.position[kept], pose=pose, kind=self.kind[kept], shape=shape, species=species
        )
        return slab, f"{thickness:.2g} radii of depth"

    def legend(self) -> tuple[list[str], list[str], Int[np.ndarray, " n"]]:
        """The labels, their colours, and each body's place among them. A species has its kind's colour if it can."""
        groups = np.take(KINDS, self.kind) if self.species is None else np.asarray(self.species, str)
        labels = list(dict.fromkeys(groups.tolist()))
        place = np.array([labels.index(group) for group in groups])
        colours = []
        spare = itertools.cycle(_SPARE_COLOURS)
        for index in range(len(labels)):
            usual = (PASSIVE, PULLER, PUSHER, NEUTRAL)[self.kind[place == index][0]]
            colours.append(next(spare) if usual in colours else usual)
        return labels, colours, place


def as_seen(data: xr.Dataset, from_above: bool) -> xr.Dataset:
    """A picture is drawn from above unless there are walls to show."""
    if not from_above or not _from_side(domain_of(data)):
        return data
    return data.assign_attrs(wall=0, ceiling="none")


def _from_side(domain: Domain) -> bool:
    return domain.wall and not domain.planar


def _view(domain: Domain) -> list[int]:
    """The axes that run to the right, upwards and towards the eye."""
    return [0, 2, 1] if _from_side(domain) else [0, 1, 2]


def extent_of(domain: Domain, position: Float[Any, "... 3"], shape: Shape, obstacles: Beads | None = None) -> Extent:
    """The cell with a margin of its images, or everything in open space."""
    half = np.max(shape.half_length)
    if obstacles is not None:
        half = max(half, np.max(obstacles.radius))
        position = np.r_[np.reshape(np.asarray(position), (-1, 3)), obstacles.position]
    if domain.box is None or _from_side(domain):
        seen = np.reshape(np.asarray(position), (-1, 3))[:, _view(domain)[:2]]
    if domain.box is None:
        low = seen.min(axis=0)
        high = seen.max(axis=0)
        margin = 3 + half + np.maximum(0.6 * (high - low).max() - (high - low), 0) / 2
    else:
        low = np.zeros(2)
        high = np.array(domain.box[:2])
        margin = 0.12 * high
    left = low[0] - margin[0]
    right = high[0] + margin[0]
    if _from_side(domain) and domain.ceiling is not None:
        return left, right, -0.04 * (right - left), domain.ceiling + 0.04 * (right - left)
    if _from_side(domain):
        return left, right, -0.04 * (right - left), max(seen[:, 1].max() + half + 1, 0.4 * (right - left))
    return left, right, low[1] - margin[1], high[1] + margin[1]


def draw_scene(ax: Axes, scene: Scene, extent: Extent, images: bool = True, cut: float | None = None) -> None:
    """Draw the bodies or, with a `cut`, the beads' sections in the plane at that depth."""
    scene, slab = scene.thinned(cut)
    domain = scene.domain
    shape = scene.shape
    n = len(scene.position)
    view = _view(scene.domain)
    spheres = Spheres.of(shape, n, scene.obstacles)
    copies = domain.space(scene.strain).images(np.r_[scene.position, spheres.posts].astype(float), domain.middle)
    copies = copies[np.isclose(copies[:, 0, 1], copies[0, 0, 1])] if _from_side(domain) else copies
    centres = (copies[: None if images else 1, spheres.body] + spheres.arms(scene.pose)).reshape(-1, 3)
    bead = np.arange(len(centres)) % len(spheres.body)
    is_original = np.arange(len(centres)) < len(spheres.body)
    radius = np.where(spheres.radius > 0, spheres.radius, (extent[1] - extent[0]) / 250)[bead]
    if cut is not None:
        depth = domain.space().nearest(centres - cut * np.eye(3)[view[2]])[:, view[2]]
        radius = np.sqrt(np.maximum(radius**2 - depth**2, 0))
    position = centres[:, view] * [1, 1, -1 if _from_side(domain) else 1]
    for wall in domain.walls if _from_side(domain) else ():
        thickness = extent[2 + (wall.side < 0)] - wall.level
        style = {"facecolor": "0.8", "edgecolor": GUIDE}
        ax.add_patch(Rectangle((extent[0], wall.level), extent[1] - extent[0], thickness, zorder=3, **style))  # type: ignore[arg-type]
    if domain.is_layer:
        under = "" if domain.ceiling is None else f" of {domain.ceiling:g}"
        ax.set_title(f"z = {domain.height:g}{under}", fontsize="small", loc="right")
    if domain.box is not None:
        height = (domain.ceiling or 2 * extent[3]) if _from_side(domain) else domain.box[1]
        ax.add_patch(Rectangle((0, 0), domain.box[0], height, fill=False, edgecolor=GUIDE, linewidth=0.8))
    middle = np.reshape(extent, (2, 2)).mean(axis=1)
    half = np.ptp(np.reshape(extent, (2, 2)), axis=1) / 2
    seen = (np.abs(position[:, :2] - middle) < half + radius[:, None]).all(axis=1) & (radius > 0)
    many = np.count_nonzero(spheres.radius) > _MOST_IN_DEPTH
    in_depth = not domain.planar and cut is None and np.ptp(position[is_original, 2]) > 0.5
    remark = "darker is further"
    if slab:
        remark = slab
    elif many and in_depth:
        depth = (1 - 2 * _from_side(domain)) * copies[: None if images else 1, spheres.body, view[2]].ravel()
        seen &= np.abs(depth - np.median(depth[is_original])) < _SLAB / 2
        remark = f"{_SLAB:g} radii of depth"
    size = min(1, _WIDEST_DETAIL / (extent[1] - extent[0]))
    order = np.flatnonzero(seen)[np.argsort(position[seen, 2], kind="stable")]
    depth = position[order, 2]
    position = position[order, :2]
    radius = radius[order]
    opacity = np.where(is_original[order], 1, 0.3)

    labels, colours, group = scene.legend()
    shown = bead[order]
    is_swimmer = spheres.each(scene.kind != 0, False)
    colour = np.where(is_swimmer & ~spheres.active, PASSIVE, spheres.each(np.take(colours, group), _OBSTACLE))
    faces = to_rgba_array(colour[shown].tolist(), opacity)
    if in_depth and len(depth):
        faces[:, :3] *= np.interp(depth, (depth.min(), depth.max()), (_DARKEST, 1))[:, None]
        ax.set_title(remark, fontsize="small", loc="right")
    if len(labels) > 1:
        marks = [
            Line2D([], [], marker="o", linestyle="", color=colour, markeredgecolor="black", markeredgewidth=0.5)
            for colour in colours
        ]
        look: dict[str, Any] = {"fontsize": "small", "frameon": False, "handletextpad": 0.1, "columnspacing": 1.0}
        ax.legend(
            marks,
            [*map(as_text, labels)],
            loc="upper center",
            bbox_to_anchor=(0.5, -0.13),
            ncols=min(len(labels), 4),
            **look,
        )
    lines = to_rgba_array(["black"] * len(shown), opacity)
    discs = EllipseCollection(2 * radius, 2 * radius, 0, units="xy", offsets=position, offset_transform=ax.transData)
    discs.set(facecolor=faces, edgecolor=lines, linewidth=0.6 * size**2, zorder=3)
    ax.add_collection(discs)
    # The arrow is on a rod's front bead, and on any other body's largest.
    marked = np.argmax(shape.bead_radii, axis=-1) if shape.rolls else shape.grouping.sizes - 1  # type: ignore[arg-type]
    swims = (is_swimmer & (spheres.place == spheres.each(np.broadcast_to(marked, n), 0)))[shown]
    if swims.any() and (size > 0.5 or not many):
        arrows: dict[str, Any] = {"pivot": "middle", "scale": 1 / 1.6, "width": 0.17 * np.median(radius[swims])}
        arrows |= dict.fromkeys(("angles", "units", "scale_units"), "xy")
        p = spheres.each(scene.pose.orientation, 0)[shown][:, view[:2]] * radius[:, None]
        ax.quiver(*position[swims].T, *p[swims].T, color=lines[swims], zorder=4, **arrows)
    ax.set(xlim=extent[:2], ylim=extent[2:], aspect="equal", xlabel="x (radii)", ylabel=f"{'xyz'[view[1]]} (radii)")


@checked
def snapshot(
    run: RunLike,
    ax: Axes | None = None,
    *,
    frame: int = -1,
    member: int = 0,
    images: bool = True,
    from_above: bool = False,
) -> Axes:
    """One frame, with periodic images pale. Pullers are blue, pushers orange, neutral swimmers green, the rest grey.

    A mixture has a legend, and in three dimensions the bodies darken with their distance from the eye. Bodies by a
    wall are seen from the side, unless `from_above`.
    """
    data = as_seen(one_member(run, member), from_above)
    if not -data.sizes["time"] <= frame < data.sizes["time"]:
        raise InputError(f"frame must lie between 0 and {data.sizes['time'] - 1}, not {frame}.")
    ax = axes(ax, _SQUARE)
    scene = Scene.of(data.isel(time=frame))
    draw_scene(ax, scene, extent_of(scene.domain, scene.position, scene.shape, scene.obstacles), images)
    ax.set_title(f"t = {data['time'].values[frame]:g}", fontsize="medium")
    return ax


@checked
def trajectories(
    run: RunLike, ax: Axes | None = None, *, particles: Sequence[int] = (0, 1, 2), member: int = 0
) -> Axes:
    """Paths that are not wrapped into the box. A dot marks each start."""
    ax = axes(ax, _SQUARE)
    data = one_member(run, member)
    chosen = [particle for particle in np.ravel(particles) if particle < data.sizes["particle"]]
    for index, particle in enumerate(chosen):
        x, y, _ = data["position"].isel(particle=particle).values.T
        ax.plot(x, y, color=COLOURS[index % len(COLOURS)], linewidth=0.9, marker="o", markevery=[0])
    ax.set(xlabel="x (radii)", ylabel="y (radii)")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


@checked
def streamlines(
    model: Model,
    state: State,
    ax: Axes | None = None,
    *,
    extent: Extent | None = None,
    z: float = 0.0,
    resolution: int = 60,
    disturbance: bool = False,
    y: float | None = None,
) -> Axes:
    """The fluid's flow in a plane of constant `z`, coloured by its speed. By a wall, in one of constant `y`.

    For a held layer the plane is the layer's own, unless `z` is given.

    Args:
        extent: (left, right, bottom, top). By default the cell, or the spheres with a margin.
        disturbance: Leave out the imposed flow.
        y: By default that of the first body.
    """
    domain = model.domain
    view = _view(model.domain)
    position = np.asarray(state.position)
    if z if _from_side(domain) else y is not None:
        raise InputError("The flow is drawn in a plane of constant y above a wall, and else of constant z. Give that.")
    cut = (float(position[0, 1]) if y is None else y) if _from_side(domain) else z or domain.height or 0.0
    shape, obstacles, pose = jax.device_get((model.shape.at(state.time), model.obstacles, state.pose))
    whole = extent_of(domain, position, shape, obstacles)
    if domain.box is not None:
        whole = (0, domain.box[0], *(whole[2:] if _from_side(domain) else (0, domain.box[1])))  # type: ignore[assignment]
    extent = extent or whole
    across, up = (np.linspace(low, high, resolution) for low, high in (extent[:2], extent[2:]))
    points = np.stack(np.broadcast_arrays(across, up[:, None], cut), axis=-1)[..., view]
    velocity = np.asarray(fluid_velocity(model, state, points), dtype=float)
    if disturbance and model.flow is not None:
        in_fluid = np.clip(points, [-np.inf, -np.inf, 0], [np.inf, np.inf, domain.ceiling or np.inf])
        velocity = velocity - _imposed(model, in_fluid if domain.wall else points, state)
    speed = np.linalg.norm(velocity, axis=-1)
    ax = axes(ax, (5.4, 4.4))
    mesh = ax.pcolormesh(across, up, speed, cmap=_SHADES, shading="gouraud", vmin=0, vmax=np.quantile(speed, 0.98) or 1)
    ax.figure.colorbar(mesh, ax=ax, label=f"fluid speed ({SPEED})", shrink=0.85)
    style: dict[str, Any] = {"color": COLOURS[0], "linewidth": 0.6, "density": 1.5, "arrowsize": 0.7}
    ax.streamplot(across, up, velocity[..., 0], velocity[..., view[1]], **style)

    bodies = jax.tree.map(lambda part: np.asarray(part)[None], bodies_of(model, state.n))
    kind = kinds_of(skeleton(domain, np.zeros(1), flow=None, **bodies))[0]
    space = domain.space(None if state.strain is None else np.asarray(state.strain))
    strain = space.wrap(position, np.zeros(position.shape, int))[0].strain
    scene = Scene(domain, position, pose.orthonormal(shape.rolls), kind, strain, shape, model.species, obstacles)
    draw_scene(ax, scene, extent, cut=cut)
    return ax


def _imposed(
    model: Model, points: Float[np.ndarray, "row column 3"], state: State
) -> Float[np.ndarray, "row column 3"]:
    if (flow := model.flow_field) is None:
        return points @ np.asarray(model.flow_gradient).T
    return np.asarray(jax.vmap(jax.vmap(lambda point: velocity_at(flow, point, state.time)))(points))
