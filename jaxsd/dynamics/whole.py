"""A run as a pure function: its checked start, its steps, and its result."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsd.dynamics.cursor import Cursor, Frame, first_cursor
from jaxsd.dynamics.loops import advance_bounded, advance_fixed
from jaxsd.dynamics.run import Run, bodies_of
from jaxsd.dynamics.schedule import Schedule, first_push, pace_of, plan_schedule, push_of, steps_in
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.hydro.arrays import namespace
from jaxsd.hydro.lone import lone_speed
from jaxsd.hydro.stress import Stress, check_has_volume
from jaxsd.hydro.system import System, prepare
from jaxsd.model.checks import check_rods_cannot_cross
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.rules import seen
from jaxsd.model.state import Memory, State
from jaxsd.model.values import as_key, known, real_array, replaced


class Start(NamedTuple):
    """A run's inputs in the form that the loops take. `push` is what the step was chosen for."""

    system: System
    schedule: Schedule
    cursor: Cursor
    state: State
    push: Any


def begin(
    model: Model,
    state: State,
    duration: float,
    sample_every: float | None = None,
    dt: float | None = None,
    key: PRNGKeyArray | int | None = None,
    force: ArrayLike | None = None,
    torque: ArrayLike | None = None,
    stress: bool = False,
) -> Start:
    rules: Any = ()
    if isinstance(model, Model) and isinstance(state, State):
        still = real_array("strain", np.zeros(state.time.shape))
        space = model.domain.space(still if state.strain is None and model.flow is not None else state.strain)
        state, rules = (
            replaced(state, strain=space.strain),
            () if model.flow is None else space.flow_rules(seen(model.flow)),
        )
    system, state = prepare(model, state, force, torque, rules)
    check_rods_cannot_cross(model, state.n)
    if model.shape.count > 1:
        system = replaced(system, rod_speed=lone_speed(system.model, state.n))
    if stress:
        check_has_volume(system)
    swimmer, loads = system.model.swimmer, system.model.loads
    if key is None and swimmer.may_use("tumble_rate", "rotational_diffusion"):
        raise InputError("Tumbling and rotational diffusion are random. Pass key=jax.random.key(seed).")
    if key is None and model.thermal_energy is not None and ((heat := known(model.thermal_energy)) is None or heat):
        raise InputError("Brownian motion (thermal_energy) is random. Pass key=jax.random.key(seed).")
    if (key := None if key is None else as_key(key)) is not None and key.shape:
        raise InputError(f"One run takes one key, not {key.size}. For one for each member, use simulate_ensemble.")

    push = first_push(system.model, loads, state)
    pace = pace_of(system.model, loads, push, model.domain.fraction(state.n, model.shape))
    schedule = plan_schedule(pace, duration, sample_every, dt)
    if model.noisy and sample_every is None and dt is None:
        _warn_of_another_step(state, schedule, steps_in(1.0, pace, None))
    cursor = first_cursor(system, state, schedule.dt, key if model.noisy else None, stress)
    return Start(system, schedule, cursor, state, push)


def _warn_of_another_step(state: State, schedule: Schedule, usual: Any) -> None:
    """Noise belongs to steps, so a duration that is no whole number of the usual ones leaves a longer run's path."""
    memory, steps, time = known(state.memory), known(usual), known(state.time)
    if memory is None or steps is None or time is None or not (last := Memory(*memory).dt):
        return
    if not np.isclose(time * steps, np.round(time * steps), rtol=1e-6) or abs(schedule.dt * steps - 1) > 1e-6:
        warnings.warn(
            f"This run goes on in steps of {schedule.dt:.4g} after steps of {last:.4g}, where one longer run may take "
            f"steps of {1 / steps:.4g}. Its noise is as good, but differs. For equal runs, give them one sample_every.",
            JaxsdWarning,
            stacklevel=4,
        )


def integrate(start: Start) -> tuple[Cursor, Frame]:
    """A whole run, in a form that every JAX transformation can pass through."""
    system, schedule, cursor = start[:3]
    advance = advance_fixed if isinstance(schedule.steps, int) else advance_bounded
    return advance(system, cursor, jnp.asarray(schedule.dt, cursor.wrapped.dtype), schedule.steps, schedule.intervals)


def as_run(domain: Domain, start: Start, cursor: Cursor, frames: Frame) -> Run:
    """The result of one member. It is built in NumPy from NumPy's frames, which saves compiling small operations."""
    xp: Any = namespace(frames.position)
    system, state = jax.device_get((start.system, start.state)) if xp is np else (start.system, start.state)
    schedule = start.schedule
    duration, dtype = schedule.intervals * schedule.sample_every, frames.position.dtype
    if schedule.shown is not None:
        frames = _between_steps(frames, schedule.shown)
    every = schedule.sample_every if schedule.shown is None else duration / schedule.shown
    elapsed = every * np.arange(len(frames.position))
    final = _final(system, start._replace(state=state), cursor, jax.tree.map(lambda saved: saved[-1], frames), duration)
    return Run(
        time=state.time + (elapsed.astype(dtype) + Memory(*state.memory).time_residue),
        position=frames.position,
        orientation=frames.orientation,
        velocity=frames.velocity,
        strain=frames.strain,
        stress=None if frames.stress is None else Stress(*(frames.stress[:, part] for part in range(3))),
        final=final,
        dt=xp.asarray(schedule.dt, dtype),
        flow=system.model.flow,
        shortened_steps=cursor.shortened_steps,
        overlapped=cursor.overlapped,
        domain=domain,
        displacement=frames.displacement,
        sample_every=float(f"{every:.14g}"),
        crowded=cursor.crowded,
        unsolved=cursor.unsolved,
        solver=type(start.system.solver).__name__.lower(),
        **bodies_of(system.model, state.n, system.rod_speed),
    )


def _final(system: System, start: Start, cursor: Cursor, last: Frame, duration: float) -> State:
    """A failed run has no finite state to check, so the constructor is passed by."""
    xp, dtype, before = namespace(last.position), last.position.dtype, Memory(*start.state.memory)
    constant = (lambda value: value) if xp is np else jax.lax.stop_gradient
    barrier = (lambda value: value) if xp is np else jax.lax.optimization_barrier
    elapsed = xp.asarray(duration, dtype) + before.time_residue
    time = barrier(start.state.time + elapsed)
    offset = barrier(system.space.tilted(cursor.strain).offset(cursor.cells.astype(dtype)))
    residue = constant(cursor.wrapped - (barrier(last.position) - offset))
    state = replaced(
        start.state,
        position=last.position,
        orientation=last.orientation,
        time=time,
        strain=last.strain,
        trend=cursor.trend,
    )

    ticks = xp.add(cursor.first_tick, cursor.steps.astype("u4"))
    push = push_of(system.model, system.model.loads, state) if system.model.loads and _is_finite(last) else 0
    memory = Memory(
        elapsed - (time - start.state.time), ticks // 2**16, ticks % 2**16, start.schedule.dt, start.push, push
    )
    return replaced(state, residue=residue, memory=constant(xp.stack([xp.asarray(item, dtype) for item in memory])))


def _is_finite(last: Frame) -> bool:
    """As far as is known."""
    return (position := known(last.position)) is None or bool(np.isfinite(position).all())


def _between_steps(saved: Frame, intervals: int) -> Frame:
    """Evenly spaced frames, from one for each step. Within a step, a sphere moves along a straight line."""
    xp, steps = namespace(saved.position), len(saved.position) - 1
    index, remainder = np.divmod(np.arange(intervals + 1) * steps, intervals)
    share = (remainder / intervals).astype(saved.position.dtype)
    before, after = (jax.tree.map(lambda part, at=at: part[at], saved) for at in (index, np.minimum(index + 1, steps)))

    def moved(name: str) -> Any:
        start, end = getattr(before, name), getattr(after, name)
        return (
            None
            if start is None
            else xp.where(share[:, None, None] > 0, start + share[:, None, None] * (end - start), start)
        )

    strain = before.strain
    if strain is not None:
        # The tilt jumps back now and then, so its rate is taken from the step in which it changed least.
        changes = xp.diff(saved.strain)
        strain = strain + share * changes[xp.argmin(xp.abs(changes))]
    return before._replace(position=moved("position"), displacement=moved("displacement"), strain=strain)
