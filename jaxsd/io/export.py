"""Runs for OVITO and other viewers: GSD and extended XYZ. Lengths stay in radii."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxsd.analysis.dataset import KINDS, RunLike, domain_of, kinds_of, shape_of
from jaxsd.analysis.samples import one_member
from jaxsd.errors import InputError
from jaxsd.io.files import PathLike, atomic, check_output
from jaxsd.model.values import whole_number

_FRAMES_AT_ONCE = 256


class _Frame(NamedTuple):
    """Of the beads. `cell` has the box's three edges as rows, or is None in open space."""

    time: float
    cell: Float[np.ndarray, "3 3"] | None
    kind: Int[np.ndarray, " n"]
    radius: Float[np.ndarray, " n"]
    position: Float[np.ndarray, "n 3"]
    orientation: Float[np.ndarray, "n 3"]
    velocity: Float[np.ndarray, "n 3"]


def export(run: RunLike, path: PathLike, *, member: int = 0, every: int = 1, overwrite: bool = False) -> None:
    """Write every `every`-th frame of one member, as .gsd, or as .xyz or .extxyz.

    GSD has wrapped positions with image counts, and quaternions that turn the z axis onto each swimming direction.
    XYZ has unwrapped positions, and the direction itself in the column `direction`. A rod is written as its
    beads, each with the rod's direction and velocity, and with the rod's number as `body` or `molecule`.
    """
    path = Path(path)
    writers = {".gsd": _write_gsd, ".xyz": _write_xyz, ".extxyz": _write_xyz}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in {', '.join(writers)}.")
    check_output(path, overwrite)
    data = one_member(run, member).isel(time=slice(None, None, whole_number("every", every)))
    with atomic(path) as draft:
        writers[path.suffix.lower()](data, draft)


def _frames(data: xr.Dataset) -> Iterator[_Frame]:
    domain = domain_of(data)
    shape, n = shape_of(data), data.sizes["particle"]
    kind = (kinds_of(data)[:, None] * (1 if shape.weights is None else shape.weights != 0)).ravel()
    radius = np.ones(len(kind)) if shape.size is None else shape.radii(n)
    for start in range(0, data.sizes["time"], _FRAMES_AT_ONCE):
        part = data.isel(time=slice(start, start + _FRAMES_AT_ONCE))
        strains = part["strain"].values if "strain" in part else np.zeros(part.sizes["time"])
        vectors = (part[name].values.astype(float) for name in ("position", "orientation", "velocity"))
        for time, strain, position, orientation, velocity in zip(part["time"].values, strains, *vectors, strict=True):
            beads = (shape.centres(position, orientation), *np.repeat([orientation, velocity], shape.count, axis=1))
            yield _Frame(float(time), domain.space(np.asarray(strain)).edges, kind, radius, *beads)


def _write_gsd(data: xr.Dataset, path: Path) -> None:
    import gsd.hoomd

    # GSD always has a box, so open space gets one that nothing leaves.
    shape, domain = shape_of(data), domain_of(data)
    reach = (2 + shape.offsets[-1]) * (1 if shape.size is None else shape.size.max())
    wide = np.eye(3) * 2 * (float(abs(data["position"]).max()) + reach) if not domain.has_volume else None
    types = KINDS[: max(kinds_of(data).max() + 1, 3)]
    with gsd.hoomd.open(path, "w") as file:
        for index, frame in enumerate(_frames(data)):
            cell = wide if frame.cell is None else frame.cell
            assert cell is not None
            if domain.wall and wide is not None:
                cell = np.r_[cell[:2], wide[2:]]
            image = np.floor(frame.position @ np.linalg.inv(cell) + 0.5)
            saved = gsd.hoomd.Frame()
            saved.configuration.step = index
            saved.configuration.box = [*np.diag(cell), cell[1, 0] / cell[1, 1], 0, 0]
            saved.log["time"] = np.array([frame.time])
            if frame.cell is None:
                saved.log["open_space"] = np.array([1])
            saved.particles.N, saved.particles.types, saved.particles.typeid = len(frame.kind), list(types), frame.kind
            saved.particles.diameter = 2 * frame.radius
            if domain.wall:
                saved.log["wall"] = np.array([1])
            if shape.count > 1:
                saved.log["beads"] = np.array([shape.count])
                saved.particles.body = np.arange(len(frame.kind)) // shape.count
            saved.particles.position, saved.particles.image = frame.position - image @ cell, image
            saved.particles.orientation = _quaternions(frame.orientation)
            saved.particles.velocity = frame.velocity
            file.append(saved)


def _quaternions(direction: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 4"]:
    x, y, z = direction.T
    half_tilt, azimuth = np.arctan2(np.hypot(x, y), z) / 2, np.arctan2(y, x)
    sine = np.sin(half_tilt)
    return np.stack([np.cos(half_tilt), -sine * np.sin(azimuth), sine * np.cos(azimuth), 0 * z], axis=1)


def _write_xyz(data: xr.Dataset, path: Path) -> None:
    # Readers want an element as the species, so it is the dummy X and the kind has a column of its own.
    columns = "Properties=species:S:1:pos:R:3:direction:R:3:velo:R:3:radius:R:1:kind:S:1"
    count, wall = shape_of(data).count, domain_of(data).wall
    columns += ":molecule:I:1" * (count > 1)
    with path.open("w", encoding="ascii") as file:
        for frame in _frames(data):
            lattice = (
                "" if frame.cell is None else 'Lattice="{}" '.format(" ".join(f"{x:.12g}" for x in frame.cell.flat))
            )
            periodic = ("T T F" if wall else "T T T") if lattice else "F F F"
            file.write(f'{len(frame.kind)}\n{lattice}{columns} Time={frame.time:.12g} pbc="{periodic}"\n')
            for bead, row in enumerate(np.hstack([frame.position, frame.orientation, frame.velocity])):
                words = [*(f"{x:.12g}" for x in row), str(float(frame.radius[bead])), KINDS[frame.kind[bead]]]
                file.write(f"X {' '.join(words + [str(bead // count)] * (count > 1))}\n")
