"""Runs for other programs: GSD and extended XYZ for viewers, with lengths in radii, and CSV as a tracker writes it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jaxsd.analysis.dataset import KINDS, RunLike, domain_of, kinds_of, positions_of, species_of
from jaxsd.analysis.samples import one_member
from jaxsd.analysis.shapes import Spheres, obstacles_of, pose_of, shape_of
from jaxsd.errors import InputError
from jaxsd.files import PathLike, atomic, check_output
from jaxsd.inputs.arguments import checked
from jaxsd.inputs.values import whole_number
from jaxsd.io.spreadsheet import write_csv
from jaxsd.model.pose import Pose
from jaxsd.model.units import Units
from jaxsd.tracks.filming import film

_FRAMES_AT_ONCE = 256


class _Snapshot(NamedTuple):
    """One frame of the beads. `cell` has the box's three edges as rows, or is None in open space.

    `bodies` has each body's position, orientation and normal, where they roll.
    """

    time: float
    cell: Float[np.ndarray, "3 3"] | None
    position: Float[np.ndarray, "n 3"]
    pose: Pose
    velocity: Float[np.ndarray, "n 3"]
    bodies: Float[np.ndarray, "body 9"] | None


@checked
def export(
    run: RunLike,
    path: PathLike,
    *,
    member: int = 0,
    every: int = 1,
    overwrite: bool = False,
    units: Units | None = None,
) -> None:
    """Write every `every`-th frame of one member, as .gsd, as .xyz or .extxyz, or as tracks in .csv.

    GSD has wrapped positions with image counts, and quaternions that turn the z axis onto each swimming direction.
    XYZ has unwrapped positions, and the direction itself in the column `direction`. A body is written as its beads,
    each with the body's direction and velocity; `body` is the number of its first bead, and `molecule` its own. In GSD
    the x axis is turned onto its normal. Obstacles come last.
    CSV has what `Run.to_tracks` gives: in µm and seconds with `units`, and else in radii and time units.
    """
    path = Path(path)
    writers = {".gsd": _write_gsd, ".xyz": _write_xyz, ".extxyz": _write_xyz}
    if (ending := path.suffix.lower()) not in (*writers, ".csv"):
        raise InputError(f"{path} must end in {', '.join(writers)} or .csv.")
    if units is not None and ending != ".csv":
        raise InputError("GSD and XYZ are written in radii. Only tracks, in a .csv file, take units.")
    check_output(path, overwrite)
    data = one_member(run, member).isel(time=slice(None, None, whole_number("every", every)))
    if ending == ".csv":
        write_csv(_tracks(data, units), path)
        return
    with atomic(path) as draft:
        writers[ending](data, Spheres.of(shape_of(data), data.sizes["particle"], obstacles_of(data)), draft)


def _tracks(data: xr.Dataset, units: Units | None) -> pd.DataFrame:
    position = positions_of(data)[None]
    tables = []
    first = 0
    interval = float(np.ptp(data["time"].values)) / max(data.sizes["time"] - 1, 1)
    strain = data["strain"].values[None] if "strain" in data else None
    for name in species_of(data) or [""]:
        of_species = position[:, :, data["species"].values == name] if name else position
        table = film(of_species, interval, domain_of(data), units or Units(1, 1), strain=strain).to_dataframe()
        tables.append(table.assign(track=table["track"] + first, **{"species": name} if name else {}))
        first = tables[-1]["track"].max() + 1
    table = pd.concat(tables)
    return (
        table
        if units
        else table.rename(columns=lambda title: title.replace("(um)", "(radii)").replace("(s)", "(time units)"))
    )


def _snapshots(data: xr.Dataset, spheres: Spheres) -> Iterator[_Snapshot]:
    domain = domain_of(data)
    for start in range(0, data.sizes["time"], _FRAMES_AT_ONCE):
        part = data.isel(time=slice(start, start + _FRAMES_AT_ONCE))
        strains = part["strain"].values if "strain" in part else np.zeros(part.sizes["time"])
        positions = positions_of(part)
        poses = pose_of(part)
        velocities = part["velocity"].values.astype(float)
        part = part.load() if spheres.shape.rolls else part
        for index, (time, strain) in enumerate(zip(part["time"].values, strains, strict=True)):
            pose = Pose(*(None if axis is None else axis[index] for axis in poses[:2]))
            now = spheres._replace(shape=shape_of(part.isel(time=index))) if "bead_position" in part else spheres
            normal = None if pose.normal is None else spheres.each(pose.normal, [1, 0, 0])
            yield _Snapshot(
                float(time),
                domain.space(np.asarray(strain, float)).edges,
                now.centres(positions[index], pose),
                Pose(spheres.each(pose.orientation, [0, 0, 1]), normal),
                spheres.each(velocities[index], 0),
                None if normal is None else np.c_[positions[index], pose.orientation, pose.normal],
            )


def _write_gsd(data: xr.Dataset, spheres: Spheres, path: Path) -> None:
    import gsd.hoomd

    domain = domain_of(data)
    shape = spheres.shape
    names = species_of(data)
    # GSD always has a box, so open space gets one that nothing leaves.
    furthest = 0 if domain.has_volume else max(float(abs(data["position"]).max()), abs(spheres.posts).max(initial=0))
    wide = 2 * (furthest + 2 * max(np.max(shape.half_length), spheres.radius.max())) * np.eye(3)
    types = list(KINDS[: max(kinds_of(data).max() + 1, 3)])
    kind = spheres.each(kinds_of(data), 0) * spheres.active
    if set(names) - {"swimmers", "passive"}:
        types = names
        kind = spheres.each(np.array([names.index(name) for name in data["species"].values]), 0)
    kind = np.where(spheres.is_obstacle, len(types), kind)
    types += ["obstacle"] * bool(len(spheres.posts))
    beads = np.bincount(spheres.body[~spheres.is_obstacle])
    with gsd.hoomd.open(path, "w") as file:
        for index, frame in enumerate(_snapshots(data, spheres)):
            cell = wide if frame.cell is None else np.r_[frame.cell[:2], wide[2:]] if domain.walls else frame.cell
            image = np.floor(frame.position @ np.linalg.inv(cell) + 0.5)
            saved = gsd.hoomd.Frame()
            saved.configuration.step = index
            saved.configuration.box = [*np.diag(cell), cell[1, 0] / cell[1, 1], 0, 0]
            saved.log["time"] = np.array([frame.time])
            if frame.cell is None:
                saved.log["open_space"] = np.array([1])
            saved.particles.N = len(kind)
            saved.particles.types = types
            saved.particles.typeid = kind
            saved.particles.diameter = 2 * spheres.radius
            if domain.walls:
                levels = {"wall": 1, "ceiling": domain.ceiling, "height": domain.height}
                saved.log.update({name: np.array([level]) for name, level in levels.items() if level is not None})
            if shape.count > 1:
                saved.log["beads"] = beads if np.ptp(beads) else beads[:1]
                saved.particles.body = np.where(spheres.each(beads, 1) > 1, np.arange(len(kind)) - spheres.place, -1)
            if frame.bodies is not None:
                saved.log["bodies"] = frame.bodies
            if len(spheres.posts):
                saved.log["obstacles"] = np.array([len(spheres.posts)])
            saved.particles.position = frame.position - image @ cell
            saved.particles.image = image
            saved.particles.orientation = _quaternions(frame.pose)
            saved.particles.velocity = frame.velocity
            file.append(saved)


def _quaternions(pose: Pose) -> Float[np.ndarray, "n 4"]:
    if pose.normal is not None:
        # A run that failed has no rotation, and SciPy would refuse it.
        axes = np.where(np.isfinite(pose.axes), pose.axes, np.eye(3))[:, [1, 2, 0]]
        return Rotation.from_matrix(axes.swapaxes(1, 2)).as_quat()[:, [3, 0, 1, 2]]
    x, y, z = pose.orientation.T
    half_tilt = np.arctan2(np.hypot(x, y), z) / 2
    azimuth = np.arctan2(y, x)
    sine = np.sin(half_tilt)
    return np.stack([np.cos(half_tilt), -sine * np.sin(azimuth), sine * np.cos(azimuth), 0 * z], axis=1)


def _write_xyz(data: xr.Dataset, spheres: Spheres, path: Path) -> None:
    # Readers want an element as the species, so it is the dummy X and the kind has a column of its own.
    extras = {
        "radius:R:1": spheres.radius.astype(float),
        "kind:S:1": np.take(
            (*KINDS, "obstacle"), spheres.each(kinds_of(data), 0) * spheres.active - spheres.is_obstacle
        ),
    }
    if spheres.shape.count > 1:
        extras["molecule:I:1"] = spheres.body
    if "species" in data:
        names = [re.sub(r"\W", "_", name, flags=re.ASCII) for name in data["species"].values]
        extras["name:S:1"] = spheres.each(np.array(names), "obstacle")
    columns = ":".join(["Properties=species:S:1:pos:R:3:direction:R:3:velo:R:3", *extras])
    wall = domain_of(data).wall
    with path.open("w", encoding="ascii") as file:
        for frame in _snapshots(data, spheres):
            lattice = (
                "" if frame.cell is None else 'Lattice="{}" '.format(" ".join(f"{x:.12g}" for x in frame.cell.flat))
            )
            periodic = ("T T F" if wall else "T T T") if lattice else "F F F"
            file.write(f'{len(frame.position)}\n{lattice}{columns} Time={frame.time:.12g} pbc="{periodic}"\n')
            for bead, row in enumerate(np.hstack([frame.position, frame.pose.orientation, frame.velocity])):
                words = [*(f"{x:.12g}" for x in row), *(str(column[bead]) for column in extras.values())]
                file.write(f"X {' '.join(words)}\n")
