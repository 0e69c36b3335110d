"""The door of a run: its inputs are checked here, once, and become a first cursor."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.dynamics.cursor import Clock, Cursor, Division, NextStep, Noise, Place, Sum, Tally, portable, with_keys
from jaxsd.dynamics.frames import record_fingerprint
from jaxsd.dynamics.schedule import Schedule, first_push, pace_of, plan_schedule, steps_in
from jaxsd.dynamics.stability import may_be_stiff
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.hydro.instant import placed
from jaxsd.hydro.stress import check_has_volume
from jaxsd.hydro.system import System, prepare
from jaxsd.model.acting import RATES, contributions, draws_noise
from jaxsd.model.checks import check_rods_cannot_cross, check_shapes
from jaxsd.model.compiling import quick_jit
from jaxsd.model.model import Model
from jaxsd.model.rules import Rule, seen
from jaxsd.model.state import Bookmark, State
from jaxsd.model.static import frozen, name_of
from jaxsd.model.status import Status
from jaxsd.model.values import as_key, flag, key_of, known, positive_number, real_array, replaced, unit, words_of

_PASS_KEY = "Pass key=jax.random.key(seed)."


class Start(NamedTuple):
    """A run's inputs in the form that the loops take. `push` is what the step was chosen for."""

    system: System
    schedule: Schedule
    cursor: Cursor
    model: Model
    state: State
    push: Any


def admit(model: Model, state: State, key: Any, duration: float) -> tuple[System, State, PRNGKeyArray | None]:
    """Check a run's model, start and key. The state comes back with its first memory, in `portable` form."""
    check_shapes(model, state)
    if (key := None if key is None else as_key(key)) is not None:
        if key.shape:
            raise InputError(f"One run takes one key, not {key.size}. For one for each member, use simulate_ensemble.")
        key = key_of(words_of(key))
    tilts = state.strain is None and model.flow_gradient is not None
    space = model.domain.space(real_array("strain", 0.0) if tilts else state.strain)
    state, rules = replaced(state, strain=space.strain), followed(model, tilts=True)
    system, state = prepare(model, state, key, rules, duration)
    check_rods_cannot_cross(model, state.n)
    check_behaviour(system.model, state, has_key=key is not None)
    if key is None and model.swimmer.may_use(*RATES):
        raise InputError(f"Tumbling and rotational diffusion are random. {_PASS_KEY}")
    if key is None and model.thermal_energy is not None and ((heat := known(model.thermal_energy)) is None or heat):
        raise InputError(f"Brownian motion (thermal_energy) is random. {_PASS_KEY}")
    return system.for_running(), replaced(state, memory=portable(state.memory)), key


def followed(model: Model, tilts: bool) -> Iterable[Rule]:
    """That the space can follow the model's linear flow."""
    gradient = model.flow_gradient
    return () if gradient is None else model.domain.space(0.0 if tilts else None).flow_rules(seen(gradient))


def check_behaviour(model: Model, state: State, has_key: bool) -> None:
    """That its memory keeps its form, and that it has a key if it needs one."""
    if model.behaviour is None:
        return
    draws = draws_noise(model, state)
    if not has_key and (draws or _chosen_rates(model, state)):
        reason = "draws random numbers" if draws else "sets a rate of tumbling or of rotational diffusion"
        raise InputError(f"The behaviour {name_of(model.behaviour)} {reason}. {_PASS_KEY}")


def _chosen_rates(model: Model, state: State) -> set[str]:
    if model.behaviour is None:
        return set()
    return set(jax.eval_shape(lambda: {part.field: part.value for part in contributions(model, state)})) & set(RATES)


def begin(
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
    system, state, key = admit(model, state, key, positive_number("duration", duration))
    if flag("stress", stress):
        check_has_volume(model.domain)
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
    if dt is None and cursor.tally.stiffness is not None:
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
    (space, wrapped, cells), model = placed(system, state), system.model
    bookmark = Bookmark(*jax.lax.stop_gradient(state.bookmark))
    # A state that a run left knows how much noise was drawn. For any other, the clock stands in.
    drawn = bookmark.many_ticks.astype("u4") * 2**16 + bookmark.few_ticks.astype("u4")
    tick = jnp.where(bookmark.dt > 0, drawn, jnp.round(state.time / dt).astype("i4").astype("u4"))
    rates, n = _chosen_rates(model, replaced(state, memory=with_keys(state.memory))), state.n

    def zeros(*shape: int, wanted: Any = True) -> Any:
        return jnp.zeros(shape, wrapped.dtype) if wanted else None

    strain = None if space.strain is None else Sum.of(space.strain)
    place = Place(
        Sum.of(wrapped), cells, unit(state.orientation), strain, None if model.flow is None else Sum.of(zeros(n, 3))
    )
    ahead = NextStep(
        velocity=zeros(n, 3),
        angular_velocity=zeros(n, 3),
        share=zeros(),
        trend=state.trend,
        next_trend=state.trend,
        room=None if system.solver.room is None else zeros() + system.solver.room,
        stress=zeros(3, 3, 3, wanted=stress),
        stresslet=zeros(n, 3, 3, wanted=stresslet),
        flow_velocity=zeros(n, 3, wanted=model.flow_field is not None),
        flow_change=zeros(n, 3, wanted=model.flow_gradient is not None),
        **{name: zeros(n - system.grouping.tracer_count, wanted=name in rates) for name in RATES},
    )
    tally = Tally(jnp.int32(0), jnp.int32(0), zeros(wanted=may_be_stiff(model)))
    noise = Noise(None if key is None else jax.random.key_data(key), tick)
    return Cursor(place, state.memory, Clock(state.time, jnp.int32(-1)), ahead, tally, jnp.int32(Status.OK), noise)


def _warn_of_another_step(state: State, schedule: Schedule, usual: Any) -> None:
    """Noise belongs to steps, so a duration that is no whole number of the usual ones leaves a longer run's path."""
    bookmark, steps, time = known(state.bookmark), known(usual), known(state.time)
    if bookmark is None or steps is None or time is None or not (last := Bookmark(*bookmark).dt):
        return
    if not np.isclose(time * steps, np.round(time * steps), rtol=1e-6) or abs(schedule.dt * steps - 1) > 1e-6:
        warnings.warn(
            f"This run goes on in steps of {schedule.dt:.4g} after steps of {last:.4g}, where one longer run may take "
            f"steps of {1 / steps:.4g}. Its noise is as good, but differs. For equal runs, give them one sample_every.",
            JaxsdWarning,
            stacklevel=5,
        )
