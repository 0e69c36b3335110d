"""From a start, its last cursor and its frames to a `Run`."""

from typing import Any

import jax
import numpy as np

from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.frames import Frame, with_carry
from jaxsd.integrate.provenance import options_of, parameters_of
from jaxsd.integrate.run import Run
from jaxsd.integrate.schedule import Schedule, push_of
from jaxsd.integrate.start import Start
from jaxsd.integrate.stress import Stress
from jaxsd.model.memory import with_keys
from jaxsd.model.state import Counters, State
from jaxsd.model.terms import acts_on_bodies
from jaxsd.numerics.products import namespace
from jaxsd.numerics.tracing import concrete_or_none, replaced
from jaxsd.solvers.lone import bodies_of
from jaxsd.solvers.system import System


def as_run(start: Start, cursor: Cursor, frames: Frame) -> Run:
    """The result of one member. It is built in NumPy from NumPy's frames, which saves compiling small operations."""
    xp: Any = namespace(frames.position)
    if xp is np:
        start = start._replace(**jax.device_get({name: getattr(start, name) for name in ("system", "model", "state")}))
    system, schedule, _, model, state, _ = start
    duration = schedule.intervals * schedule.sample_every
    dtype = frames.position.dtype
    if schedule.shown is not None:
        frames = _between_steps(frames, schedule, system)
    every = schedule.sample_every if schedule.shown is None else duration / schedule.shown
    elapsed = every * np.arange(len(frames.position))
    parameters = parameters_of(model) | ({} if cursor.noise.key is None else {"key": cursor.noise.key})
    saved = frames._asdict()
    saved["stress"] = None if frames.stress is None else Stress(*frames.stress.swapaxes(0, 1))
    return Run(
        time=state.time + (elapsed.astype(dtype) + Counters(*state.carry.counters).time_residue),
        **saved,
        final=_final(start, cursor, frames, duration),
        dt=cursor.clock.part(xp.asarray(schedule.dt, dtype)),
        flow=system.model.flow_gradient,
        shortened_steps=cursor.diagnostics.shortened_steps,
        status=cursor.status,
        stiffness=cursor.diagnostics.stiffness,
        domain=model.domain,
        sample_every=float(f"{every:.14g}"),
        solver=type(system.solver).__name__.lower(),
        species=model.species,
        parameters=parameters,
        options=tuple(options_of(model).items()),
        **bodies_of(model, state.n, system.lone),
    )


def _final(start: Start, cursor: Cursor, frames: Frame, duration: float) -> State:
    """A failed run has no finite state to check, so the constructor is passed by."""
    xp = namespace(frames.position)
    first = start.state
    elapsed = xp.asarray(duration, frames.position.dtype) + Counters(*first.carry.counters).time_residue
    time = first.time + elapsed if xp is np else jax.lax.optimization_barrier(first.time + elapsed)
    last = {
        name: jax.tree.map(lambda saved: saved[-1], getattr(frames, name))
        for name in ("position", "orientation", "normal", "strain")
    }
    state = replaced(first, time=time, memory=cursor.memory, **last)
    push = 0
    if acts_on_bodies(start.model) and (
        (position := concrete_or_none(state.position)) is None or np.isfinite(position).all()
    ):
        push = push_of(start.model, replaced(state, memory=with_keys(state.memory)))
    return with_carry(start.system, cursor, state, elapsed - (time - first.time), start.schedule.dt, (start.push, push))


def _between_steps(saved: Frame, schedule: Schedule, system: System) -> Frame:
    """Evenly spaced frames, from the steps around them. Within a step, a sphere moves along a straight line."""
    xp = namespace(saved.position)
    *around, share = schedule.around_shown()
    share = share.astype(saved.position.dtype)
    places = around if isinstance(schedule.steps, int) else (np.s_[::2], np.s_[1::2])
    before, after = (jax.tree.map(lambda part, at=at: part[at], saved) for at in places)

    def between(start: Any, end: Any) -> Any:
        weight = share.reshape(-1, *(start.ndim - 1) * [1])
        return xp.where(weight > 0, start + weight * (end - start), start) if start.dtype.kind in "fc" else start

    moved = {
        name: jax.tree.map(between, getattr(before, name), getattr(after, name))
        for name in ("position", "displacement", "recorded")
    }
    if before.wrapped is not None:
        moved["wrapped"] = before.wrapped + (moved["position"] - before.position)
    if saved.strain is not None and (gradient := system.model.flow_gradient) is not None:
        # The tilt jumps back now and then, so it follows from its rate.
        moved["strain"] = before.strain + share * schedule.dt * system.space.tilting(gradient)
    return before._replace(**moved)
