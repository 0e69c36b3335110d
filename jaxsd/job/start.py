"""A starting configuration from a file: a run's last frame, a GSD file's, or a table."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.model.checks import bead_centres, in_wall, overlaps
from jaxsd.model.domain import Domain
from jaxsd.model.settings import OPTIONS, SPACES
from jaxsd.model.shape import Shape

_COLUMNS = ("x", "y", "z", "px", "py", "pz")
_GSD, _HDF5 = bytes.fromhex("df65df65df65df65"), b"\x89HDF"


class StartFile(NamedTuple):
    """`domain` is None where the file does not say. `rows` are the lines of a table.

    `bodies` has the beads of each and their radii, where the file says.
    """

    position: Float[np.ndarray, "member n 3"]
    orientation: Float[np.ndarray, "member n 3"]
    strain: Float[np.ndarray, " member"]
    domain: Domain | None = None
    rows: np.ndarray | None = None
    bodies: tuple[int, np.ndarray] | None = None

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"position": self.position, "orientation": self.orientation, "strain": self.strain}

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join((part.astype("<f8") + 0).tobytes() for part in self[:3])).hexdigest()[:16]

    def name(self, *spheres: int) -> str:
        numbers = [str(sphere if self.rows is None else self.rows[sphere]) for sphere in spheres]
        return ("sphere" if self.rows is None else "row") + "s" * (len(numbers) > 1) + " " + " and ".join(numbers)

    def check(self, path: str, domain: Domain, n: int, shape: Shape) -> None:
        shape = jax.device_get(shape)
        count = self.position.shape[1]
        if count != n:
            where = "" if self.rows is None else f", in rows {self.rows[0]} to {self.rows[-1]}"
            raise InputError(f"{path} has {count} spheres{where}, and n is {n}. Leave n out, or make them agree.")
        radii = np.ones(n) * (1 if shape.size is None else shape.size)
        # A GSD file of equal spheres may have any unit of length.
        beads, sizes = self.bodies or (1, np.ones(1))
        if (beads > 1 or np.ptp(sizes)) and (beads != shape.count or not np.allclose(sizes, radii, rtol=1e-5)):
            raise InputError(
                f"{path} has bodies with beads = {beads} and radii from {sizes.min():.4g} to {sizes.max():.4g}, and "
                "this run has others. Give it the same beads, radius_spread and passive_radius."
            )
        for position, orientation, strain in zip(*self[:3], strict=True):
            faults = {
                "lack a number": ~np.isfinite(np.c_[position, orientation]).all(axis=1),
                "have no direction": ~orientation.any(axis=1),
                "lie or point out of the monolayer's plane; for three dimensions give volume_fraction, box or "
                "open_space": domain.planar & (np.abs(np.c_[position[:, 2], orientation[:, 2]]) > 1e-9).any(axis=1),
            }
            for fault, found in faults.items():
                if found.any():
                    raise InputError(f"In {path}, {found.sum()} spheres, such as {self.name(found.argmax())}, {fault}.")
            centres = bead_centres(shape, position, orientation)
            if domain.wall and len(sunk := in_wall(shape, centres) // shape.count):
                raise InputError(f"In {path}, {self.name(sunk[0])} is inside the wall, which lies at z = 0. Raise it.")
            first, second, distance = overlaps(domain.space(strain if strain else None), shape, centres)
            if pairs := list(zip(first // shape.count, second // shape.count, distance, strict=True)):
                named = "; ".join(f"{self.name(*ends)} are {apart:.4g} apart" for *ends, apart in pairs[:5])
                raise InputError(
                    f"In {path}, {len(pairs)} pairs of spheres overlap: {named}. Centres must be 2 radii apart"
                    + (f", also across the sides of the box {np.round(domain.box, 3).tolist()}." if domain.box else ".")
                )


def with_start(table: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with what its start says of itself: its digest, and unless they are given, its count and its space."""
    if table.get("start") is None or table.get("start_digest"):
        return dict(table)
    start = read_start(OPTIONS["start"].checked(table["start"]))
    known: dict[str, Any] = {"n": start.position.shape[1]}
    if start.domain is not None and not any(table.get(name) for name in (*SPACES, "depth")):
        known |= {"box": start.domain.box} if start.domain.box else {"open_space": True}
        known |= {"planar": start.domain.planar, "wall": start.domain.wall}
    return {**known, **table, "start_digest": start.digest}


def read_start(path: str, digest: str | None = None) -> StartFile:
    """With `digest`, it must be that start. A run that began from it holds a copy."""
    try:
        with open(path, "rb") as file:
            head = file.read(8)
    except OSError as error:
        raise InputError(f"The start {path} cannot be read: {error.strerror}.") from None
    start = (
        _of_run(Path(path), digest) if head.startswith(_HDF5) else _of_gsd(path) if head == _GSD else _of_table(path)
    )
    if digest not in (None, start.digest):
        raise InputError(f"The start {path} has changed since this run began. Restore it, or choose another output.")
    return start


def _of_run(path: Path, digest: str | None) -> StartFile:
    from jaxsd.analysis.dataset import domain_of, shape_of, to_dataset
    from jaxsd.analysis.samples import sound_frames
    from jaxsd.io.run_file import open_run, read_group

    with open_run(path) as run:
        if (stored := read_group(path, "start")) and (own := StartFile(**stored)).digest == digest:  # type: ignore[arg-type]
            return own
        last = sound_frames(to_dataset(run)).isel(time=-1)
        position, orientation = (last[name].values.astype(float) for name in ("position", "orientation"))
        strain = last["strain"].values.astype(float) if "strain" in last else np.zeros(len(position))
        shape = shape_of(last.isel(member=0))
        bodies = shape.count, np.ones(1) if shape.size is None else np.asarray(shape.size)
        return StartFile(position, orientation, strain, domain_of(run), bodies=bodies)


def _of_gsd(path: str) -> StartFile:
    import gsd.hoomd

    try:
        with gsd.hoomd.open(path) as file:
            frame = file[-1]
    except (OSError, RuntimeError, IndexError, ValueError):
        raise InputError(f"The start {path} is a GSD file that is damaged, or has no frame.") from None
    *sides, tilt, xz, yz = frame.configuration.box.astype(float)
    if xz or yz or not frame.particles.N:
        raise InputError(f"The start {path} must have particles, in a box that is tilted only in xy.")
    beads = int(frame.log.get("beads", [1])[0])
    w, x, y, z = frame.particles.orientation[::beads].astype(float).T
    # Each quaternion turns the z axis onto the swimming direction.
    orientation = np.c_[2 * (x * z + w * y), 2 * (y * z - w * x), w * w + z * z - x * x - y * y]
    position = frame.particles.position.astype(float)
    if beads > 1:
        cell = Domain(sides).space(np.array(tilt)).edges
        position = (position + frame.particles.image @ cell).reshape(-1, beads, 3).mean(axis=1)
    if planar := not position[:, 2].any() and np.abs(orientation[:, 2]).max(initial=0) < 1e-6:
        orientation[:, 2] = 0
    domain = Domain(
        None if "open_space" in frame.log else [*sides[:2], sides[2] or sides[0]], planar, "wall" in frame.log
    )
    bodies = beads, frame.particles.diameter[::beads].astype(float) / 2
    return StartFile(position[None], orientation[None], np.array([tilt]), domain, bodies=bodies)


def _of_table(path: str) -> StartFile:
    from jaxsd.tracks.columns import role_of, split_title
    from jaxsd.tracks.read import reading
    from jaxsd.tracks.table import Table

    with reading(path) as reader:
        content = reader.load({}, None)
        if isinstance(content, str):
            raise InputError(f"A start is a run, a GSD file, or a table with the columns {', '.join(_COLUMNS)}.")
        grid = content[0]
        names = [role if (role := role_of(c.title)) in _COLUMNS else split_title(c.title)[0] for c in grid.columns]
        names = list(_COLUMNS) if not grid.titled and len(names) == len(_COLUMNS) else names
        needed = _COLUMNS if {"z", "pz"} & set(names) else ("x", "y", "px", "py")
        if wrong := [name for name in needed if names.count(name) != 1]:
            raise InputError(f"A start needs one column each of {', '.join(needed)}. Check {' and '.join(wrong)}.")
        columns = {name: grid.columns[names.index(name)] for name in needed}
        if units := {column.unit for column in columns.values()} - {None, "radii", "radius", "a", "1", "-"}:
            raise InputError(f"Its lengths are in {units.pop()}, and a start's must be in radii. Divide by the radius.")
        table = Table(grid.cells, columns, [], grid.decimal_commas)
        values = np.transpose(
            [table.numbers(name, quiet=True) if name in needed else 0 * grid.cells.index for name in _COLUMNS]
        )
    return StartFile(values[None, :, :3], values[None, :, 3:], np.zeros(1), None, grid.cells.index.to_numpy())
