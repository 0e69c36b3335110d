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
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.runner.columns import read_columns
from jaxsd.settings.run import OPTIONS, SPACES

_COLUMNS = ("x", "y", "z", "px", "py", "pz")
_GSD = bytes.fromhex("df65df65df65df65")
_HDF5 = b"\x89HDF"
_GSD_IGNORED = (
    *(f"particles/{name}" for name in ("velocity", "mass", "charge", "body", "angmom", "moment_inertia")),
    *(f"{name}/N" for name in ("bonds", "angles", "dihedrals", "impropers", "constraints", "pairs")),
)


class StartFile(NamedTuple):
    """What a file does not say is None.

    Attributes:
        shift: What is added to `position`: whole boxes, or the digits that float32 lost. The digest leaves it out.
        radii, beads: Of each body.
        rows: The lines of a table.
        doubts: What the file holds that is not used.
    """

    position: Float[np.ndarray, "member n 3"]
    orientation: Float[np.ndarray, "member n 3"]
    strain: Float[np.ndarray, " member"]
    shift: Float[np.ndarray, "member n 3"] | None = None
    radii: Float[np.ndarray, " n"] | None = None
    beads: np.ndarray | None = None
    domain: Domain | None = None
    rows: np.ndarray | None = None
    doubts: tuple[str, ...] = ()
    normal: Float[np.ndarray, "member n 3"] | None = None

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """What a run's file keeps of it."""
        return {name: part for name in (*self._fields[:5], "normal") if (part := getattr(self, name)) is not None}

    @property
    def digest(self) -> str:
        return _digest(*self[:3], *([] if self.normal is None else [self.normal]))

    def of_member(self, member: int) -> tuple[np.ndarray, Pose, np.ndarray]:
        index = member % len(self.position)
        return (
            self.position[index] + (0 if self.shift is None else self.shift[index]),
            Pose(self.orientation[index], None if self.normal is None else self.normal[index]),
            self.strain[index],
        )

    def name(self, *spheres: int) -> str:
        numbers = [str(sphere if self.rows is None else self.rows[sphere]) for sphere in spheres]
        return (
            ("sphere" if self.rows is None else "row") + ("s" if len(numbers) > 1 else "") + " " + " and ".join(numbers)
        )

    def check(self, path: str, domain: Domain, n: int, shape: Shape, may_overlap: bool) -> None:
        shape = jax.device_get(shape.at(0))
        count = self.position.shape[1]
        if count != n:
            where = "" if self.rows is None else f", in rows {self.rows[0]} to {self.rows[-1]}"
            raise InputError(f"{path} has {count} spheres{where}, and n is {n}. Leave n out, or make them agree.")
        radii = np.ones(n) * shape.bead_radius
        beads = np.maximum(shape.grouping.sizes, 1)
        rods_differ = self.beads is not None and (self.beads > 1).any() and (self.beads != beads).any()
        sizes = radii if self.radii is None else self.radii
        if rods_differ or (np.ptp(sizes) and not np.allclose(sizes, radii, rtol=1e-5)):
            raise InputError(
                f"{path} has bodies with beads = {np.max(1 if self.beads is None else self.beads)} and radii from "
                f"{sizes.min():.4g} to {sizes.max():.4g}, and this run has others. Give it the same beads or species, "
                "and leave out radius_spread and passive_radius."
            )
        for position, pose, strain in map(self.of_member, range(len(self.position))):
            orientation = pose.orientation
            position = lifted(position, domain)
            off_plane = position[:, 2] - (domain.height or 0)
            faults = {
                "lack a number": ~np.isfinite(np.c_[position, orientation]).all(axis=1),
                "have no direction": ~orientation.any(axis=1),
                "lie or point out of the monolayer's plane; for three dimensions give volume_fraction, box or "
                "open_space": domain.planar & (np.abs(np.c_[off_plane, orientation[:, 2]]) > 1e-9).any(axis=1),
            }
            for fault, is_faulty in faults.items():
                if is_faulty.any():
                    raise InputError(
                        f"In {path}, {is_faulty.sum()} spheres, such as {self.name(is_faulty.argmax())}, {fault}."
                    )
            centres = bead_centres(shape, position, pose)
            space = domain.space(strain if strain else None)
            owner = shape.grouping.owner
            if len(sunk := owner(in_wall(space, shape, centres))):
                where = "above z = 0" if domain.ceiling is None else f"between z = 0 and z = {domain.ceiling:g}"
                raise InputError(f"In {path}, {self.name(sunk[0])} is inside the wall. The fluid lies {where}.")
            if may_overlap:
                continue
            first, second, distance = overlaps(space, shape, centres)
            if pairs := list(zip(owner(first), owner(second), distance, strict=True)):
                named = "; ".join(f"{self.name(*ends)} are {apart:.4g} apart" for *ends, apart in pairs[:5])
                raise InputError(
                    f"In {path}, {len(pairs)} pairs of spheres overlap: {named}. Centres must be 2 radii apart"
                    + (f", also across the sides of the box {np.round(domain.box, 3).tolist()}." if domain.box else ".")
                )


def lifted(position: Float[np.ndarray, "n 3"], domain: Domain) -> Float[np.ndarray, "n 3"]:
    """A flat start goes to a held layer's height."""
    is_flat = domain.is_layer and np.ptp(position[:, 2]) == 0
    return np.c_[position[:, :2], np.full(len(position), domain.height)] if is_flat else position


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join((part.astype("<f8") + 0).tobytes() for part in arrays)).hexdigest()[:16]


def with_start(table: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with what its start says of itself: its digest, and unless they are given, its count, space and radii."""
    if table.get("start") is None or table.get("start_digest"):
        return dict(table)
    start = read_start(OPTIONS["start"].checked(table["start"]))
    known: dict[str, Any] = {"n": start.position.shape[1]}
    if start.domain is not None and not any(table.get(name) for name in (*SPACES, "depth")):
        known |= {"box": start.domain.box} if start.domain.box else {"open_space": True}
        known |= {"planar": start.domain.planar, "wall": start.domain.wall}
        known |= {name: level for name in ("ceiling", "height") if (level := getattr(start.domain, name)) is not None}
    sizing = ("radius_spread", "passive_radius", "species", "shape")
    own_sizes = any(table.get(name) not in (None, OPTIONS[name].default) for name in sizing)
    if start.radii is not None and (start.radii != 1).any() and not own_sizes:
        known["sizes_digest"] = _digest(start.radii)
    return {**known, **table, "start_digest": start.digest}


def read_start(path: str, digest: str | None = None) -> StartFile:
    """The start in a file. With `digest`, it must be that start. A run that began from it holds a copy."""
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
    from jaxsd.analysis.dataset import domain_of, positions_of, to_dataset
    from jaxsd.analysis.samples import sound_frames
    from jaxsd.analysis.shapes import pose_of, shape_of
    from jaxsd.io.run_file import open_run, read_group

    with open_run(path) as run:
        if (stored := read_group(path, "start")) and (start := StartFile(**stored)).digest == digest:  # type: ignore[arg-type]
            return start
        last = sound_frames(to_dataset(run)).isel(time=-1)
        position, orientation = (last[name].values.astype(float) for name in ("position", "orientation"))
        strain = last["strain"].values.astype(float) if "strain" in last else np.zeros(len(position))
        shape = shape_of(last.isel(member=0))
        shift = positions_of(last) - position if "wrapped" in last else None
        radii, beads = (
            np.ones(position.shape[1]) * each for each in (shape.bead_radius, np.maximum(shape.grouping.sizes, 1))
        )
        return StartFile(
            position, orientation, strain, shift, radii, beads.astype(int), domain_of(run), normal=pose_of(last).normal
        )


def _of_gsd(path: str) -> StartFile:
    import gsd.hoomd

    try:
        with gsd.hoomd.open(path) as file:
            frame = file[-1]
            frames = {0, len(file) - 1}
            chunks = ("particles/diameter", "particles/orientation", *_GSD_IGNORED)
            stated = {name for name in chunks if any(file.file.chunk_exists(at, name) for at in frames)}
    except (OSError, RuntimeError, IndexError, ValueError):
        raise InputError(f"The start {path} is a GSD file that is damaged, or has no frame.") from None
    *sides, tilt, xz, yz = frame.configuration.box.astype(float)
    particles = frame.particles
    if xz or yz or not particles.N:
        raise InputError(f"The start {path} must have particles, in a box that is tilted only in xy.")
    flat = frame.configuration.dimensions == 2
    ours = "time" in frame.log
    sides[2] = sides[0] if flat or not sides[2] else sides[2]
    beads = frame.log.get("beads", np.array([1])).astype(int)
    free = particles.N - int(frame.log.get("obstacles", [0])[0])
    beads = beads if len(beads) > 1 else np.full(free // beads[0], beads[0])
    first = np.cumsum(beads) - beads
    position = particles.position[:free].astype(float)
    shift = particles.image[:free] @ Domain(sides).space(np.array(tilt)).edges
    if beads.max() > 1:
        position = np.add.reduceat(position + shift, first) / beads[:, None]
        shift = 0 * shift[first]
    orientation = _directions(particles.orientation[first].astype(float), flat)
    normal = None
    if "bodies" in frame.log:
        position, orientation, normal = np.split(frame.log["bodies"].reshape(-1, 9).astype(float), 3, axis=1)
        shift = 0 * position
        flat = not particles.position[:, 2].any()
    is_level = normal is None and np.abs(orientation[:, 2]).max(initial=0) < 1e-6
    if planar := flat or (not position[:, 2].any() and is_level):
        orientation[:, 2] *= np.abs(orientation[:, 2]) > 1e-6
        orientation += 0.0
    ceiling, height = (frame.log[name].item() if name in frame.log else None for name in ("ceiling", "height"))
    if height is not None:
        planar = True
        position[:, 2] = height
        orientation[:, 2] = 0
    domain = Domain(None if "open_space" in frame.log else sides, planar, "wall" in frame.log, ceiling, height)
    radii = (
        np.maximum.reduceat(particles.diameter[:free], first).astype(float) / 2
        if ours or "particles/diameter" in stated
        else None
    )

    # What jaxsd itself wrote follows from a state and its settings.
    unused = [] if ours else [name.removesuffix("/N").rpartition("/")[2] for name in _GSD_IGNORED if name in stated]
    if len(set(particles.typeid)) > 1 and len(set(particles.typeid[first])) > 1:
        unused.append("types")
    doubts = (
        [f"These fields of the start {path} are not used: {', '.join(unused)}. The settings say what its bodies are."]
        if unused
        else []
    )
    if radii is None:
        doubts.append(f"The start {path} states no diameters, so its lengths are taken to be in radii.")
    if not ours and "particles/orientation" not in stated:
        doubts.append(f"The start {path} states no orientations, so all its bodies point along {'x' if flat else 'z'}.")
    start = StartFile(position[None], orientation[None], np.array([tilt]), shift[None], radii, beads, domain)
    return start._replace(doubts=tuple(doubts), normal=None if normal is None else normal[None])


def _directions(quaternions: Float[np.ndarray, "n 4"], flat: bool) -> Float[np.ndarray, "n 3"]:
    """Each quaternion turns the z axis onto the swimming direction; or the x axis, if all turn about z in a plane."""
    w, x, y, z = quaternions.T
    if flat and np.abs([x, y]).max() < 1e-6:
        return np.c_[w * w - z * z, 2 * w * z, 0 * z]
    return np.c_[2 * (x * z + w * y), 2 * (y * z - w * x), w * w + z * z - x * x - y * y]


def _of_table(path: str) -> StartFile:
    columns, rows, unused = read_columns(path, "A start", _COLUMNS, ("x", "y", "px", "py"))
    doubts = (f"These columns of the start {path} are not used: {', '.join(unused)}.",) if unused else ()
    position, orientation = np.split(np.transpose([columns[name] for name in _COLUMNS])[None], 2, axis=-1)
    return StartFile(position, orientation, np.zeros(1), radii=columns.get("radius"), rows=rows, doubts=doubts)
