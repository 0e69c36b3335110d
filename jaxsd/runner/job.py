"""From settings to a model, a schedule and each member's start."""

import warnings
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsd import machine
from jaxsd.errors import JaxsdWarning
from jaxsd.inputs.rules import enforce
from jaxsd.integrate.cursor import Coordinates, Cursor, KahanSum
from jaxsd.integrate.schedule import USUAL, Stride, pace_of, plan_schedule, push_of
from jaxsd.integrate.start import init_run, validate_run, with_default_step
from jaxsd.integrate.stress import check_has_stress
from jaxsd.model.checks import check_rods_cannot_cross, model_side_rules
from jaxsd.model.memory import with_keys
from jaxsd.model.state import State
from jaxsd.numerics.keys import key_of
from jaxsd.numerics.tracing import replaced
from jaxsd.runner import resources
from jaxsd.runner.building import imported, model_of
from jaxsd.runner.code import code_record
from jaxsd.runner.start_file import StartFile, lifted, read_start
from jaxsd.runner.starts import random_state
from jaxsd.settings.run import Settings
from jaxsd.solvers.default import solver_name
from jaxsd.solvers.system import System

_LEAST_BYTES = 150  # for each sphere, with any solver


class Job:
    """One set of settings, checked. Making it compiles nothing. A run that goes on gives the step that it has."""

    def __init__(self, settings: Settings, dt: float | None = None, stride: Stride = USUAL):
        self.settings = settings
        self.itemsize = np.dtype(settings.precision).itemsize
        machine.check_memory("One step", _LEAST_BYTES * settings.bead_count, ["fewer bodies (n)"], on_device=True)
        # `idle` says what has no effect, and a sweep warns only of what has none at any point.
        with self.precision(), warnings.catch_warnings(action="ignore", category=JaxsdWarning):
            model = self.model = model_of(settings, self.start_file.radii if settings.sizes_digest else None)
            self.settings = settings.with_solver(solver_name(model, settings.n))
            self.domain = model.domain
            self.record = imported(settings, "record")
            enforce(model_side_rules(model, settings.n))
            check_rods_cannot_cross(model, settings.n)
            if settings.stress:
                check_has_stress(model)
            resources.check_step_fits(model, settings.n)
            self.step_seconds, numbers = resources.step_work(model, settings.n)
            self.solver_bytes = self.itemsize * numbers
            probe = self._probe()
            pace = pace_of(model, probe, push_of(model, probe, stride), settings.duration, stride)
            self.schedule = plan_schedule(pace, settings.duration, settings.sample_every, dt or settings.dt)

    def _probe(self) -> State:
        """The step must not depend on a member's start. It is planned for a box's corner, or for one random state."""
        settings = self.settings
        if not settings.code.keys() - {"record"} and not (settings.trap_stiffness and settings.open_space):
            return State(np.tile([0.0, 0, 0], (settings.n, 1)), np.tile([1.0, 0, 0], (settings.n, 1)))
        state = validate_run(self.model, self._at_random(0), 0, settings.duration)[1]
        return replaced(state, memory=with_keys(state.memory))

    def _at_random(self, key: Any) -> State:
        model = self.model
        return random_state(key, self.domain, self.settings.n, shape=model.shape, obstacles=model.obstacles)

    @cached_property
    def code(self) -> dict[str, str]:
        """What identifies the user's code, or nothing without any."""
        if not self.settings.code:
            return {}
        system = self.start(0)[0]
        return code_record(self.settings, f"{system.model.code} {system.record_code}")

    @cached_property
    def start_file(self) -> StartFile:
        assert self.settings.start is not None
        return read_start(self.settings.start, self.settings.start_digest)

    def check_start(self) -> None:
        if self.settings.start is not None:
            self.start_file.check(
                self.settings.start, self.domain, self.settings.n, self.model.shape, self.settings.solver == "dilute"
            )

    def idle(self) -> dict[str, str]:
        """Each option that is set and can change nothing, with the reason."""
        return self.settings.idle() | replaced(self.model, solver=self.settings.solver).idle()

    def doubts(self) -> list[str]:
        settings = self.settings
        if not settings.start:
            return []
        members = len(self.start_file.position)
        repeats = "and without noise the rest repeat them"
        doubts = (
            [f"The start has {members} members, {repeats}."]
            if settings.ensemble > members and not self.model.noisy
            else []
        )
        radii = self.start_file.radii
        if radii is not None and (radii != 1).any() and not np.allclose(radii, self.model.shape.bead_radius, rtol=1e-5):
            doubts.append(f"The start's radii of {radii.mean():.4g} are not used, since the settings give others.")
        return [*self.start_file.doubts, *doubts]

    def precision(self) -> AbstractContextManager:
        return jax.enable_x64(self.settings.precision == "float64")

    @cached_property
    def steps(self) -> int:
        """The steps of all members."""
        return self.settings.ensemble * (self.schedule.intervals * int(self.schedule.steps) + 1)

    @property
    def disk_bytes(self) -> int:
        frames = self.settings.ensemble * (self.schedule.intervals + 1)
        share = 4 / 3 if self.settings.shear_rate else 5 / 3 if self.settings.flow else 1  # for what a flow adds
        return 30_000 + int(share * frames * resources.frame_bytes(self.model, self.settings.n, self.itemsize))

    def start(self, member: int) -> tuple[System, Cursor]:
        """A member's seed follows from the settings, with their seed, and from its index alone."""
        entropy = np.random.SeedSequence(int.from_bytes(self.settings.digest()), spawn_key=(member,))
        placing, noise = map(key_of, entropy.generate_state(4).reshape(2, 2))
        with self.precision():
            if self.settings.start is None:
                state = self._at_random(placing)
            else:
                position, pose, strain = self.start_file.of_member(member)
                position = lifted(position, self.domain)
                state = State(position, pose.orientation, strain=strain or None, normal=pose.normal)
            stress = self.settings.stress or bool(self.settings.shear_rate and self.domain.has_volume)
            system, _, cursor = init_run(self.model, state, 1.0, 1.0, 1.0, noise, stress, self.record)[:3]
        if self.settings.dt is None and cursor.diagnostics.stiffness is not None:
            cursor = with_default_step(cursor)
        if self.settings.start is not None and self.itemsize < position.itemsize:
            cursor = cursor._replace(
                coordinates=self._with_all_digits(jax.device_get(cursor.coordinates), position, strain)
            )
        return system, cursor

    def _with_all_digits(self, coordinates: Coordinates, position: np.ndarray, strain: np.ndarray) -> Coordinates:
        """A start may lie too far out for float32, so it is wrapped in float64."""
        space, wrapped, cells = self.domain.space(None if coordinates.strain is None else np.asarray(strain)).wrap(
            position, 0 * coordinates.cells
        )
        tilt = coordinates.strain and KahanSum(space.strain.astype("f4"), coordinates.strain.residue)
        return coordinates._replace(
            wrapped=KahanSum(wrapped.astype("f4"), coordinates.wrapped.residue), cells=cells, strain=tilt
        )  # type: ignore[arg-type]
