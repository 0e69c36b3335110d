"""From settings to a model, a schedule and each member's start."""

import importlib
import sys
import warnings
from contextlib import AbstractContextManager
from functools import cached_property

import jax
import numpy as np

from jaxsd.driver import resources
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.schedule import USUAL, Stride, pace_of, plan_schedule, push_of
from jaxsd.dynamics.whole import begin
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.hydro.system import System, load_rules
from jaxsd.job.bodies import domain_of, shape_of, swimmer_of
from jaxsd.job.start import StartFile, read_start
from jaxsd.model.checks import check_rods_cannot_cross, side_rules
from jaxsd.model.domain import Domain
from jaxsd.model.loads import HarmonicTrap, Load
from jaxsd.model.model import Model
from jaxsd.model.placement import random_state
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.rules import enforce
from jaxsd.model.settings import Settings
from jaxsd.model.shape import Shape
from jaxsd.model.state import State

_LEAST_BYTES = 2000  # for each sphere, with any solver


class Job:
    """One set of settings, checked. Making it compiles nothing. A run that goes on gives the step that it has."""

    def __init__(self, settings: Settings, dt: float | None = None, stride: Stride = USUAL):
        self.settings = settings
        self.itemsize = np.dtype(settings.precision).itemsize
        resources.check_memory(_LEAST_BYTES * settings.n * settings.beads)
        # The settings say what has no effect, in their own words.
        with self.precision(), warnings.catch_warnings(action="ignore", category=JaxsdWarning):
            shape = shape_of(settings)
            self.domain = domain_of(settings, shape)
            enforce(side_rules(self.domain, shape, settings.n, settings.near_field))
            self.model = _model(settings, self.domain, shape)
            check_rods_cannot_cross(self.model, settings.n)
            self.step_seconds, numbers = resources.step_work(self.model, settings.n)
            self.solver_bytes = self.itemsize * numbers
            resources.check_memory(self.solver_bytes)
            # The step must not depend on a member's start, so it is planned with every sphere at the box's corner.
            probe = State(np.tile([0.0, 0, 0], (settings.n, 1)), np.tile([1.0, 0, 0], (settings.n, 1)))
            loads = self.model.all_loads()
            if settings.load is not None or (settings.trap_stiffness and settings.open_space):
                probe = random_state(jax.random.key(0), self.domain, settings.n, shape=shape)
                enforce(load_rules(loads, probe, self.domain))
            push = push_of(self.model, loads, probe, stride)
            pace = pace_of(self.model, loads, push, self.domain.fraction(settings.n, shape), stride)
            self.schedule = plan_schedule(pace, settings.duration, settings.sample_every, dt or settings.dt)

    @cached_property
    def start_file(self) -> StartFile:
        assert self.settings.start is not None
        return read_start(self.settings.start, self.settings.start_digest)

    def check_start(self) -> None:
        if self.settings.start is not None:
            self.start_file.check(self.settings.start, self.domain, self.settings.n, self.model.shape)

    def doubts(self) -> list[str]:
        settings = self.settings
        if settings.start and settings.ensemble > len(self.start_file.position) and not self.model.noisy:
            return [f"The start has {len(self.start_file.position)} members, and without noise the rest repeat them."]
        return []

    def precision(self) -> AbstractContextManager:
        return jax.enable_x64(self.settings.precision == "float64")

    @cached_property
    def steps(self) -> int:
        """Of all members."""
        return self.settings.ensemble * (self.schedule.intervals * int(self.schedule.steps) + 1)

    @property
    def disk_bytes(self) -> int:
        frames = self.settings.ensemble * (self.schedule.intervals + 1)
        share = 4 / 3 if self.settings.shear_rate else 1  # for the displacements
        return 30_000 + int(share * frames * resources.frame_bytes(self.settings.n, self.itemsize))

    def start(self, member: int) -> tuple[System, Cursor]:
        """A member's seed follows from the settings, with their seed, and from its index alone."""
        entropy = np.random.SeedSequence(int.from_bytes(self.settings.digest()), spawn_key=(member,))
        placing, noise = (
            jax.random.wrap_key_data(jax.device_put(words)) for words in entropy.generate_state(4).reshape(2, 2)
        )
        with self.precision():
            if self.settings.start is None:
                state = random_state(placing, self.domain, self.settings.n, shape=self.model.shape)
            else:
                position, orientation, strain = (part[member % len(part)] for part in self.start_file[:3])
                state = State(position, orientation, strain=strain or None)
            stress = self.settings.stress or bool(self.settings.shear_rate and self.domain.has_volume)
            start = begin(self.model, state, 1.0, 1.0, 1.0, noise, stress=stress)
        return start.system, start.cursor


def _model(settings: Settings, domain: Domain, shape: Shape) -> Model:
    loads: list[Load] = [] if settings.load is None else [_import_load(settings.load)]
    if settings.trap_stiffness:
        loads.append(HarmonicTrap(settings.trap_stiffness, domain.middle))
    reach = settings.repulsion_range
    return Model(
        domain,
        swimmer_of(settings, shape),
        shape=shape,
        thermal_energy=settings.thermal_energy,
        near_field=settings.near_field,
        own_images=settings.own_images,
        repulsion=Repulsion(settings.repulsion_strength, 1 / reach) if reach else None,
        flow=settings.shear_rate * np.outer([1, 0, 0], np.eye(3)[2 if domain.wall else 1])
        if settings.shear_rate
        else None,
        gravity=settings.gravity,
        loads=loads,
        solver=settings.solver,
        tolerance=settings.tolerance,
    )


def _import_load(address: str) -> Load:
    module, _, name = address.partition(":")
    if "" not in sys.path:
        sys.path.append("")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"load = {address!r} cannot be imported: {error}. Give it as MODULE:NAME.") from None
