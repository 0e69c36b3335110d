"""The start of a run: its inputs are checked here, once, and become a first cursor."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.rules import Rule
from jaxsd.inputs.values import as_key, flag, positive_number, real_array
from jaxsd.integrate.configuration import placed
from jaxsd.integrate.cursor import Clock, Coordinates, Cursor, Diagnostics, Division, KahanSum, NextStep, Noise
from jaxsd.integrate.frames import record_fingerprint
from jaxsd.integrate.outputs import first_outputs
from jaxsd.integrate.schedule import Schedule, first_push, pace_of, plan_schedule, steps_in
from jaxsd.integrate.stability import may_be_stiff
from jaxsd.integrate.stress import check_has_stress
from jaxsd.integrate.validation import validate
from jaxsd.model.checks import check_rods_cannot_cross, check_shapes
from jaxsd.model.memory import draws_noise, portable, with_keys
from jaxsd.model.model import Model
from jaxsd.model.state import Counters, State
from jaxsd.model.status import Status
from jaxsd.model.terms import RATES, chosen_rates
from jaxsd.numerics.compiling import quick_jit
from jaxsd.numerics.keys import key_of, words_of
from jaxsd.numerics.static import frozen, name_of
from jaxsd.numerics.tracing import concrete_or_none, replaced, to_numpy_if_concrete
from jaxsd.solvers.lone import with_lone_bodies
from jaxsd.solvers.system import System

_PASS_KEY = "Pass key=jax.random.key(seed)."


class Start(NamedTuple):
    """A run's inputs in the form that the loops take. `push` is what the step was chosen for."""

    system: System
    schedule: Schedule
    cursor: Cursor
    model: Model
    state: State
    push: Any


def validate_run(model: Model, state: State, key: Any, duration: float) -> tuple[System, State, PRNGKeyArray | None]:
    """Check a run's model, start and key. The state comes back with its first memory, in `portable` form."""
    check_shapes(model, state)
    if (key := None if key is None else as_key(key)) is not None:
        if key.shape:
            raise InputError(f"One run takes one key, not {key.size}. For one for each member, use simulate_ensemble.")
        key = key_of(words_of(key))
    tilts = state.strain is None and model.flow_gradient is not None
    space = model.domain.space(real_array("strain", 0.0) if tilts else state.strain)
    state = replaced(state, strain=space.strain)
    rules = followed(model, tilts=True)
    system, state = validate(model, state, key, rules, duration)
    check_rods_cannot_cross(model, state.n)
    check_behaviour(system.model, state, has_key=key is not None)
    if key is None and model.swimmer.may_use(*RATES):
        raise InputError(f"Tumbling and rotational diffusion are random. {_PASS_KEY}")
    if (
        key is None
        and model.thermal_energy is not None
        and ((heat := concrete_or_none(model.thermal_energy)) is None or heat)
    ):
        raise InputError(f"Brownian motion (thermal_energy) is random. {_PASS_KEY}")
    return with_lone_bodies(system), replaced(state, memory=portable(state.memory)), key


def followed(model: Model, tilts: bool) -> Iterable[Rule]:
    """The rules by which the space can follow the model's linear flow."""
    gradient = model.flow_gradient
    return (
        ()
        if gradient is None
        else model.domain.space(0.0 if tilts else None).flow_rules(to_numpy_if_concrete(gradient))
    )


def check_behaviour(model: Model, state: State, has_key: bool) -> None:
    """Check that a behaviour's memory keeps its form, and that it has a key if it needs one."""
    if model.behaviour is None:
        return
    draws = draws_noise(model, state)
    if not has_key and (draws or chosen_rates(model, state)):
        reason = "draws random numbers" if draws else "sets a rate of tumbling or of rotational diffusion"
        raise InputError(f"The behaviour {name_of(model.behaviour)} {reason}. {_PASS_KEY}")


def init_run(
    model: Model,
    state: State,
    duration: float,
    sample_every: float | None = None,
    dt: float | None = None,
    key: PRNGKeyArray | int | None = None,
    stress: bool = False,
    record: Callable | None = None,
) -> Start:
    """Check a run's inputs, and choose its solver and its step."""
    system, state, key = validate_run(model, state, key, positive_number("duration", duration))
    if flag("stress", stress):
        check_has_stress(model)
    if record is not None and not callable(record):
        raise InputError(f"record must be a function of the state and the motion, not {record!r}.")
    whole = replaced(state, memory=with_keys(state.memory))
    if record is not None:
        system = replaced(system, record=frozen(record))
        system = replaced(system, record_code=record_fingerprint(system.record, whole))
    push = first_push(model, whole)
    pace = pace_of(model, whole, push, duration)
    schedule = plan_schedule(pace, duration, sample_every, dt)
    if key is not None and model.noisy and sample_every is None and dt is None:
        _warn_of_another_step(state, schedule, steps_in(1.0, pace, None))
    cursor = first_cursor(system, state, schedule.dt, key if model.noisy else None, stress, record is not None)
    if dt is None and cursor.diagnostics.stiffness is not None:
        cursor = with_default_step(cursor)
    return Start(system, schedule, cursor, model, state, push)


def with_default_step(cursor: Cursor) -> Cursor:
    """A first cursor whose steps are watched, and may be divided."""
    division = Division(*(np.array(count, np.int32) for count in (1, 0, 1)))  # type: ignore[arg-type]
    return cursor._replace(clock=cursor.clock._replace(division=division))


@partial(quick_jit, brief=True, static_argnames=("stress", "stresslet"))
def first_cursor(
    system: System, state: State, dt: Float[Array, ""], key: PRNGKeyArray | None, stress: bool, stresslet: bool
) -> Cursor:
    """A cursor from which one step, of no length, solves for the starting velocity."""
    space, wrapped, cells = placed(system, state)
    zero = jnp.zeros((), wrapped.dtype)
    at_rest = jnp.zeros_like(wrapped)
    pose = state.pose.orthonormal(system.model.shape.rolls)
    coordinates = Coordinates(
        KahanSum.of(wrapped),
        jnp.asarray(cells),
        pose.orientation,
        strain=None if space.strain is None else KahanSum.of(space.strain),
        displacement=None if system.model.flow is None else KahanSum.of(at_rest),
        normal=pose.normal,
    )
    next_step = NextStep(
        velocity=at_rest,
        angular_velocity=at_rest,
        step_fraction=zero,
        previous_velocity=state.carry.previous_velocity,
        interaction_velocity=state.carry.previous_velocity,
        room=None if system.solver.room is None else zero + system.solver.room,
        outputs=first_outputs(system, replaced(state, memory=with_keys(state.memory)), stress, stresslet),
    )
    diagnostics = Diagnostics(jnp.int32(0), jnp.int32(0), zero if may_be_stiff(system.model) else None)
    noise = Noise(None if key is None else jax.random.key_data(key), _first_tick(state, dt))
    clock = Clock(state.time, jnp.int32(-1))
    return Cursor(coordinates, state.memory, clock, next_step, diagnostics, jnp.int32(Status.OK), noise)


def _first_tick(state: State, dt: Float[Array, ""]) -> UInt32[Array, ""]:
    """A state that a run left knows how much noise was drawn. For any other, the clock stands in."""
    counters = Counters(*jax.lax.stop_gradient(state.carry.counters))
    drawn = counters.many_ticks.astype("u4") * 2**16 + counters.few_ticks.astype("u4")
    return jnp.where(counters.dt > 0, drawn, jnp.round(state.time / dt).astype("i4").astype("u4"))


def _warn_of_another_step(state: State, schedule: Schedule, usual: Any) -> None:
    """Noise belongs to steps, so a duration that is no whole number of the usual ones leaves a longer run's path."""
    counters = concrete_or_none(state.carry.counters)
    steps = concrete_or_none(usual)
    time = concrete_or_none(state.time)
    if counters is None or steps is None or time is None or not (last := Counters(*counters).dt):
        return
    if not np.isclose(time * steps, np.round(time * steps), rtol=1e-6) or abs(schedule.dt * steps - 1) > 1e-6:
        warnings.warn(
            f"This run goes on in steps of {schedule.dt:.4g} after steps of {last:.4g}, where one longer run may take "
            f"steps of {1 / steps:.4g}. Its noise is as good, but differs. For equal runs, give them one sample_every.",
            JaxsdWarning,
            stacklevel=5,
        )
