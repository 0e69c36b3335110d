"""What one job has on disk, and how it grows.

A job's truth is its NetCDF file, if there is one, plus the checkpoints beside it. Each checkpoint holds the frames
made since the one before, and the cursors that follow them. At the end all are joined into a new file, which
replaces the old in one step; only then do the checkpoints go.
"""

import dataclasses
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsd import migrate
from jaxsd.errors import InputError
from jaxsd.files import beside, check_disk
from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.frames import Frame
from jaxsd.integrate.run import describe_failure, describe_instability, describe_shortening
from jaxsd.io.checkpoint import Arrays, Checkpoints
from jaxsd.io.stored_cursor import arrays_of, restored
from jaxsd.runner.code import is_same_code
from jaxsd.runner.job import Job
from jaxsd.runner.member import Member
from jaxsd.runner.table import recorded
from jaxsd.settings.run import Settings
from jaxsd.solvers.lone import bodies_of

# jaxsd.io.run_file is imported where it is used: xarray would delay a new run's first step by a second.

_FRAMES = "frame_"  # begins the names of a checkpoint's frames


class RunStore:
    """Reads what is there, and refuses what belongs to another run. Nothing is written until frames arrive."""

    def __init__(self, job: Job, path: Path, replace: bool = False):
        self.job = job
        self.path = path
        self.checkpoints = _checkpoints_of(path)
        self.members: list[Member] = []
        self.failures: list[str] = []
        self.warnings: list[str] = []
        self.backends: set[str] = set()
        self.finished = False
        self.unsaved_bytes = 0
        self._unsaved: dict[int, list[tuple[int, Frame]]] = {}
        self._cursors: dict[int, Arrays] = {}
        self._versions: dict[int, int] = {}  # the format of each member's cursor
        self._stored_frames = 0
        self._stored_settings: Settings | None = None
        self._spent = False
        if self.checkpoints.is_foreign() and not replace:
            raise InputError(f"{self.checkpoints.folder} is in the way. Move it, or choose another --out.")
        if path.exists() and not replace:
            self._read_file()
        try:
            self._read_checkpoints()
        except InputError:
            if not replace:
                raise
            self.job = job
            self._cursors.clear()
            self.checkpoints.remove()

    @property
    def steps_done(self) -> int:
        if self.finished:
            return self.job.steps
        return sum(int(cursor["steps"]) + 1 for cursor in self._cursors.values())

    def open(self) -> list[Member]:
        """The members, each where it stopped."""
        for index in range(self.job.settings.ensemble):
            system, cursor = self.job.start(index)
            if index in self._cursors:
                cursor = restored(cursor, self._cursors[index], self._versions[index])
            self.members.append(Member(system, self.job.schedule, cursor, index=index))
        return self.members

    def receive(self, member: Member, frames: Frame) -> None:
        self._unsaved.setdefault(member.index, []).append((member.frames - len(frames.position), frames))
        self.unsaved_bytes += sum(part.nbytes for part in jax.tree.leaves(frames))

    def checkpoint(self) -> None:
        if self._unsaved:
            record = {"settings": self.job.settings.as_table(), "dt": self.job.schedule.dt, "code": self.job.code}
            self.checkpoints.append(record, self._piece())
            self._unsaved = {}
            self.unsaved_bytes = 0

    def finish(self) -> None:
        cursors = [member.cursor for member in self.members]
        self._write(self.job.schedule.intervals + 1, _stacked(cursors))
        self.checkpoints.remove()
        self.finished = True
        self.members = []
        self._unsaved = {}
        self._cursors = {}
        self.unsaved_bytes = 0

    def discard_spent_checkpoints(self) -> None:
        """A process may have died between writing the file and removing them. Those of a longer run stay."""
        if self._spent:
            self.checkpoints.remove()

    def write_so_far(self) -> None:
        """Write, after an interruption: the frames that every member has reached, unless the file holds more."""
        frames = min((member.frames for member in self.members if not member.failed), default=0)
        if frames > self._stored_frames:
            self._write(frames, None)

    def _read_file(self) -> None:
        from jaxsd.io.run_file import open_run, read_group

        def taken(by: str) -> InputError:
            return InputError(
                f"{self.path} already exists, and holds {by}. Choose another --out, or replace it with --force."
            )

        try:
            with open_run(self.path) as dataset:
                attributes = dataset.attrs
                self._stored_frames = dataset.sizes["time"]
        except InputError as error:
            raise InputError(f"{error} It was left alone: choose another --out, or replace it with --force.") from None
        if "settings" not in attributes or "saved_from_python" in attributes:
            raise taken("a run that was saved from Python")
        stored = Settings.from_table(json.loads(attributes["settings"]))
        wanted = self.job.settings
        if differences := wanted.differences(stored):
            raise taken(f"another run ({differences})")
        self._check_code(json.loads(attributes.get("code", "{}")), self.path)
        self._stored_settings = stored
        restart = read_group(self.path, "restart")
        if restart and "steps" not in restart:
            raise taken("a run whose restart group lacks steps")
        self._cursors = dict(enumerate(_unstacked(restart)))
        self._versions = dict.fromkeys(self._cursors, int(attributes["format_version"]))
        self.finished = bool(restart) and stored.duration >= wanted.duration and stored.ensemble >= wanted.ensemble
        if self.finished:
            self.failures = attributes["failures"].splitlines()
        else:
            self._go_on_as(stored, float(attributes["dt"]))
            self._grow_to(stored.ensemble, (self._stored_frames - 1) * attributes["sample_every"])

    def _read_checkpoints(self) -> None:
        record = self.checkpoints.record()
        if record is None:
            return
        stored = Settings.from_table(record["settings"])
        if self.finished:
            self._spent = stored == self._stored_settings
            return
        if differences := self.job.settings.differences(stored):
            raise InputError(
                f"{self.checkpoints.folder} holds another, unfinished run ({differences}). "
                "Finish that one, choose another --out, or discard it with --force."
            )
        self._check_code(record.get("code"), self.checkpoints.folder)
        self._go_on_as(stored, record.get("dt") or Job(stored, stride=migrate.STRIDE_OF_FORMAT_1).schedule.dt)
        every = int(self.job.schedule.steps)
        for piece in self.checkpoints.pieces():
            arrays = self.checkpoints.read(piece)
            if missing := {"member", "first", "count", "steps"} - arrays.keys():
                raise self.checkpoints.damaged(piece, f"it lacks {', '.join(sorted(missing))}")
            cursors = _unstacked({name: values for name, values in arrays.items() if not name.startswith(_FRAMES)})
            for member, first, cursor in zip(arrays["member"].tolist(), arrays["first"], cursors, strict=True):
                steps = int(self._cursors[member]["steps"]) if member in self._cursors else -1
                if first > max(steps // every + 1, self._stored_frames):
                    raise self.checkpoints.damaged(piece, "the frames that come before it are missing")
                if cursor["steps"] > steps:
                    self._cursors[member] = cursor
                    self._versions[member] = record["format_version"]
        intervals = -(-max(int(cursor["steps"]) for cursor in self._cursors.values()) // every)
        self._grow_to(max(self._cursors) + 1, intervals * self.job.schedule.sample_every)

    def _check_code(self, stored: dict[str, str] | None, path: Path) -> None:
        """Formats before 4 do not say what their code was."""
        if stored and not is_same_code(stored, self.job.code):
            raise InputError(
                f"{path} was simulated with other code: {', '.join(self.job.settings.code.values())}, or what it "
                "reads, has changed since. Restore that, or choose another --out."
            )

    def _go_on_as(self, stored: Settings, dt: float) -> None:
        """The default step and solver differ between releases, and a run keeps those that it began with."""
        settings = self.job.settings.continuing(stored)
        if (settings, dt) != (self.job.settings, self.job.schedule.dt):
            self.job = Job(settings, dt)

    def _grow_to(self, ensemble: int, duration: float) -> None:
        """What is stored already stays, even if less is now asked for."""
        wanted = self.job.settings
        if ensemble > wanted.ensemble or duration > wanted.duration * (1 + 1e-9):
            grown = {"ensemble": max(ensemble, wanted.ensemble), "duration": max(duration, wanted.duration)}
            self.job = Job(dataclasses.replace(wanted, **grown), self.job.schedule.dt)  # type: ignore[arg-type]

    def _piece(self) -> Arrays:
        members = sorted(self._unsaved)
        chunks = [frames for member in members for _, frames in self._unsaved[member]]
        piece = _stacked([self.members[member].cursor for member in members])
        piece["member"] = np.array(members, np.int32)
        piece["first"] = np.array([self._unsaved[member][0][0] for member in members], np.int32)
        counts = [sum(len(frames.position) for _, frames in self._unsaved[member]) for member in members]
        piece["count"] = np.array(counts, np.int32)
        if sum(counts):  # Orbax refuses empty arrays
            joined = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks).by_name()
            piece |= {_FRAMES + name: values for name, values in joined.items() if values.size}
        return piece

    def _slabs(self) -> Iterator[Any]:
        from jaxsd.io.run_file import Slab, read_slabs

        def of(piece: Arrays) -> Iterator[Slab]:
            frames = {name.removeprefix(_FRAMES): values for name, values in piece.items() if name.startswith(_FRAMES)}
            ends = np.cumsum(piece["count"])
            for member, first, start, end in zip(
                piece["member"], piece["first"], ends - piece["count"], ends, strict=True
            ):
                yield Slab(int(member), int(first), {name: values[start:end] for name, values in frames.items()})

        if self._stored_frames:
            yield from read_slabs(self.path)
        for path in self.checkpoints.pieces():
            yield from of(self.checkpoints.read(path))
        if self._unsaved:
            yield from of(self._piece())

    def _write(self, frames: int, restart: Arrays | None) -> None:
        from jaxsd.analysis.dataset import skeleton
        from jaxsd.io.run_file import write_run

        job = self.job
        settings = self.job.settings
        dt = job.schedule.dt
        shortened = sum(int(member.cursor.diagnostics.shortened_steps) for member in self.members)
        self.warnings = describe_shortening(shortened, job.steps)
        if (stiffest := max(self.members, key=lambda member: member.stiffness)).stiffness:
            self.warnings.append(describe_instability(stiffest.dt, stiffest.stiffness, stiffest.index))
        self.failures = [
            describe_failure(
                int(member.cursor.diagnostics.finite_steps) * dt, member.index, member.cursor.status, settings.code
            )
            for member in self.members
            if member.failed
        ]
        attributes = {name: _attribute(value) for name, value in settings.as_table().items()}
        attributes |= {"warnings": "\n".join(self.warnings)}
        attributes |= {"dt": dt, "shortened_steps": shortened, "failures": "\n".join(self.failures)}
        attributes |= {"complete": int(restart is not None), "settings": json.dumps(settings.as_table())}
        attributes |= {"shortest_dt": min(member.dt for member in self.members)}
        attributes |= {"code": json.dumps(job.code)} if job.code else {}
        attributes |= {"backend": ", ".join(sorted(self.backends))} if self.backends else {}
        with job.precision():
            bodies = jax.tree.map(lambda part: np.stack(settings.ensemble * [part]), bodies_of(job.model, settings.n))
        lam = bodies.pop("lam")
        s0 = bodies.pop("s0")
        flow = jax.tree.map(lambda gradient: np.stack(settings.ensemble * [gradient]), job.model.flow_gradient)
        time = job.schedule.sample_every * np.arange(frames)
        check_disk(self.path.parent, job.disk_bytes * frames / (job.schedule.intervals + 1))
        groups = ({"restart": restart} if restart else {}) | (
            {"start": job.start_file.arrays} if settings.start else {}
        )
        dataset = skeleton(job.domain, time, lam, s0, flow, attributes, species=job.model.species, **bodies)
        write_run(self.path, dataset, self._slabs(), groups)


def stored_settings(path: Path) -> Settings | None:
    """The settings of the run that `path` or its checkpoints hold."""
    if record := _checkpoints_of(path).record():
        return Settings.from_table(record.get("settings", {}))
    return Settings.from_table(recorded(path)) if os.path.exists(path) else None


def _checkpoints_of(path: Path) -> Checkpoints:
    return Checkpoints(beside(path, "", ".checkpoint"))


def _attribute(value: object) -> object:
    """NetCDF has neither booleans nor a null, nor integers past 64 bits."""
    if isinstance(value, int):
        return int(value) if value < 2**63 else str(value)
    return "none" if value is None else json.dumps(value) if isinstance(value, list) else value


def _stacked(cursors: list[Cursor]) -> Arrays:
    each = [arrays_of(cursor) for cursor in cursors]
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]}


def _unstacked(fields: Arrays) -> list[Arrays]:
    return [{name: values[row] for name, values in fields.items()} for row in range(len(fields.get("steps", ())))]
