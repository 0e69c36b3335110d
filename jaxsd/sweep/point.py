"""From settings to a model, a schedule and each member's start."""

import importlib
import sys
from contextlib import AbstractContextManager
from functools import cached_property

import jax
import numpy as np

from jaxsd.driver import resources
from jaxsd.dynamics.run import begin
from jaxsd.dynamics.schedule import Schedule, plan_schedule
from jaxsd.dynamics.step import Cursor
from jaxsd.errors import InputError
from jaxsd.hydro.system import System, check_loads, loads_of
from jaxsd.model.checks import check_box
from jaxsd.model.domain import Domain, middle_of
from jaxsd.model.loads import HarmonicTrap, Load
from jaxsd.model.model import Model
from jaxsd.model.placement import random_state
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.state import State
from jaxsd.model.swimmer import Swimmer
from jaxsd.sweep.settings import Settings


class Point:
    """One set of settings, checked. Making it compiles nothing."""

    def __init__(self, settings: Settings):
        self.settings = settings
        self.domain = _domain(settings)
        self.itemsize = np.dtype(settings.precision).itemsize
        self.size = resources.matrix_size(settings.n, self.domain.planar)
        self.solver_bytes = resources.solver_bytes(self.size, self.itemsize, bool(settings.shear_rate))
        check_box(self.domain, settings.n, settings.near_field)
        resources.check_memory(self.solver_bytes)
        with self.precision():
            self.model = _model(settings, self.domain)
            # The step must not depend on a member's start, so it is planned with every sphere at the box's corner.
            probe = State(np.tile([0.0, 0, 0], (settings.n, 1)), np.tile([1.0, 0, 0], (settings.n, 1)))
            loads = loads_of(self.model)
            if settings.load is not None:
                probe = random_state(jax.random.key(0), self.domain, settings.n)
                check_loads(loads, probe, self.domain)
            self.schedule: Schedule = plan_schedule(
                self.model, loads, probe, settings.duration, settings.sample_every, settings.dt
            )

    def precision(self) -> AbstractContextManager:
        return jax.enable_x64(self.settings.precision == "float64")

    @cached_property
    def steps(self) -> int:
        """Of all members."""
        return self.settings.ensemble * (self.schedule.intervals * int(self.schedule.steps) + 1)

    @property
    def step_seconds(self) -> float:
        return resources.step_seconds(self.size, bool(self.settings.shear_rate))

    @property
    def disk_bytes(self) -> int:
        frames = self.settings.ensemble * (self.schedule.intervals + 1)
        return 30_000 + frames * resources.frame_bytes(self.settings.n, self.itemsize)

    def start(self, member: int) -> tuple[System, Cursor]:
        """A member's seed follows from the settings, with their seed, and from its index alone."""
        entropy = np.random.SeedSequence(int.from_bytes(self.settings.digest()), spawn_key=(member,))
        placing, noise = (
            jax.random.wrap_key_data(jax.device_put(words)) for words in entropy.generate_state(4).reshape(2, 2)
        )
        with self.precision():
            state = random_state(placing, self.domain, self.settings.n)
            stress = self.settings.stress or bool(self.settings.shear_rate)
            system, _, cursor = begin(self.model, state, noise, None, None, stress)
        return system, cursor


def _domain(settings: Settings) -> Domain:
    if settings.volume_fraction is not None:
        return Domain.bulk(settings.n, settings.volume_fraction)
    assert settings.area_fraction is not None
    return Domain.monolayer(settings.n, settings.area_fraction, settings.depth)


def _model(settings: Settings, domain: Domain) -> Model:
    swims = np.arange(settings.n) < settings.n - settings.passive

    def of_swimmers(value: float) -> float | np.ndarray:
        return value * swims if settings.passive and value else value

    swimmer = Swimmer(
        settings.lam,
        of_swimmers(settings.s0),
        weight=settings.weight,
        bottom_heaviness=of_swimmers(settings.bottom_heaviness),
        tumble_rate=of_swimmers(settings.tumble_rate),
        rotational_diffusion=of_swimmers(settings.rotational_diffusion),
    )
    loads: list[Load] = [] if settings.load is None else [_import_load(settings.load)]
    if settings.trap_stiffness:
        loads.append(HarmonicTrap(settings.trap_stiffness, middle_of(domain)))
    reach = settings.repulsion_range
    return Model(
        domain,
        swimmer,
        near_field=settings.near_field,
        own_images=settings.own_images,
        repulsion=Repulsion(settings.repulsion_strength, 1 / reach) if reach else None,
        flow=[[0, settings.shear_rate, 0], [0, 0, 0], [0, 0, 0]] if settings.shear_rate else None,
        gravity=settings.gravity,
        loads=loads,
        solver=settings.solver,
    )


def _import_load(address: str) -> Load:
    module, _, name = address.partition(":")
    if "" not in sys.path:
        sys.path.append("")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"load = {address!r} cannot be imported: {error}. Give it as MODULE:NAME.") from None
