"""Shapes and obstacles as a dataset keeps them, and as the spheres that a picture or an export shows."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from jaxsd.model.beads import Beads
from jaxsd.model.bodies import Bodies
from jaxsd.model.grouping import Grouping
from jaxsd.model.pose import Pose
from jaxsd.model.rod import Rod
from jaxsd.model.shape import Shape, Sphere, grouping_of
from jaxsd.model.stroke import Outline
from jaxsd.numerics.tracing import replaced

_OF_BEADS = ("member", "particle", "bead", "axis")
# The fields of `Beads`. A body in a gait has `bead_position` in every frame too.
_STORED = {"position": "bead_place", **{name: f"bead_{name}" for name in ("radius", "spin", "activity", "axis")}}


def with_shapes(dataset: xr.Dataset, shape: Shape | None, obstacles: Beads | None) -> xr.Dataset:
    """Their arrays have a member axis."""
    members = dataset.sizes["member"]
    n = dataset.sizes["particle"]
    if obstacles is not None:
        dataset["obstacle_position"] = (("member", "obstacle", "axis"), obstacles.position, {"units": "radii"})
        dataset["obstacle_radius"] = (("member", "obstacle"), obstacles.radius)
        dataset.coords["obstacle"] = np.arange(dataset.sizes["obstacle"])
    if shape is not None and shape.radius is not None:
        dataset["particle_radius"] = (_OF_BEADS[:2], shape.radius.reshape(members, -1) + np.zeros(n))
    counts: Any = None
    if isinstance(shape, Rod):
        dataset["bead_spacing"] = (_OF_BEADS[: shape.spacing.ndim], shape.spacing, {"units": "bead radii"})
        dataset["bead_activity"] = ((*_OF_BEADS[: shape.activity.ndim - 1], "bead"), shape.activity)
        counts = shape.beads if np.ndim(shape.beads) else None
    elif isinstance(shape, Bodies):
        for field, name in _STORED.items():
            if (values := getattr(shape.table, field)) is not None:
                dataset[name] = (_OF_BEADS[: values.ndim], np.broadcast_to(values, (members, n, *values.shape[2:])))
        counts = np.broadcast_to(shape.grouping.sizes, n)
    if "bead" in dataset.dims:
        dataset.coords["bead"] = np.arange(dataset.sizes["bead"])
    if counts is not None:
        dataset["particle_beads"] = (_OF_BEADS[:2], np.tile(counts, (members, 1)))
    return dataset


def has_rolling_bodies(dataset: xr.Dataset) -> bool:
    return "bead_place" in dataset


def shape_of(member: xr.Dataset) -> Shape:
    """The shape of one member, in NumPy's arrays. In a gait its beads have the member's axis of time, if any."""
    radius = member["particle_radius"].values if "particle_radius" in member else None
    if has_rolling_bodies(member):
        fields = {field: member[name].values if name in member else None for field, name in _STORED.items()}
        table = replaced(object.__new__(Beads), **fields)
        if "bead_position" in member:
            table = replaced(table, position=member["bead_position"].values)
        reach = np.nanmax(np.linalg.norm(table.position, axis=-1) + table.radius, axis=-1)
        reach = np.nanmax(reach.reshape(-1, len(table.radius)), axis=0)
        grouping = Grouping(member.sizes["bead"], tuple(member["particle_beads"].values.tolist()))
        return Bodies(table, Outline(2 * reach, reach, None, None, None), radius=radius, grouping=grouping)  # type: ignore[arg-type]
    if "bead_activity" not in member:
        return replaced(Sphere(), radius=radius, grouping=grouping_of(1, radius))
    parts = {"spacing": member["bead_spacing"].values, "activity": member["bead_activity"].values, "radius": radius}
    beads = tuple(member["particle_beads"].values.tolist()) if "particle_beads" in member else member.sizes["bead"]
    return replaced(object.__new__(Rod), beads=beads, grouping=grouping_of(beads, radius), obstacles=None, **parts)


def pose_of(data: xr.Dataset) -> Pose:
    return Pose(data["orientation"].values.astype(float), data["normal"].values if has_rolling_bodies(data) else None)


def obstacles_of(member: xr.Dataset) -> Beads | None:
    if "obstacle_position" not in member:
        return None
    fields = {name: member[f"obstacle_{name}"].values for name in ("position", "radius")}
    return replaced(object.__new__(Beads), **dict.fromkeys(_STORED) | fields)


class Spheres(NamedTuple):
    """What is shown of some bodies: their beads, one point for each tracer, and the obstacles.

    Each obstacle counts as one more `body`, after the others.
    """

    body: Int[np.ndarray, " sphere"]
    place: Int[np.ndarray, " sphere"]  # within its body
    radius: Float[np.ndarray, " sphere"]
    active: Bool[np.ndarray, " sphere"]
    shape: Shape
    posts: Float[np.ndarray, "obstacle 3"]

    @classmethod
    def of(cls, shape: Shape, n: int, obstacles: Beads | None = None) -> "Spheres":
        table = (n, shape.count)
        body, place = np.nonzero(np.broadcast_to(shape.grouping.present | (np.arange(shape.count) == 0), table))
        radius = np.broadcast_to(1.0 if shape.bead_radii is None else shape.bead_radii, table)[body, place]
        active = np.broadcast_to(True if shape.weights is None else shape.weights != 0, table)
        if shape.rolls:  # a body with no active bead is all of one kind
            active = active | ~active.any(axis=1, keepdims=True)
        posts = np.zeros((0, 3)) if obstacles is None else np.asarray(obstacles.position)
        sizes = np.zeros(0) if obstacles is None else np.asarray(obstacles.radius)
        zeros = np.zeros(len(posts), int)
        parts = (body, n + np.arange(len(posts))), (place, zeros), (radius, sizes), (active[body, place], zeros > 0)
        return cls(*map(np.concatenate, parts), shape, posts)  # type: ignore[call-arg, arg-type]

    @property
    def is_obstacle(self) -> Bool[np.ndarray, " sphere"]:
        return np.arange(len(self.body)) >= len(self.body) - len(self.posts)

    def each(self, of_bodies: np.ndarray, of_obstacles: Any) -> np.ndarray:
        """Every sphere's value."""
        rest = np.broadcast_to(of_obstacles, (len(self.posts), *of_bodies.shape[1:]))
        return np.concatenate([of_bodies, rest])[self.body]

    def arms(self, pose: Pose) -> Float[np.ndarray, "sphere 3"]:
        return np.pad(self.shape.arms(pose), ((0, len(self.posts)), (0, 0), (0, 0)))[self.body, self.place]

    def centres(self, position: Float[np.ndarray, "n 3"], pose: Pose) -> Float[np.ndarray, "sphere 3"]:
        return self.each(position, self.posts) + self.arms(pose)
