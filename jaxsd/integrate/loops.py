"""Many steps, keeping only the frames.

A scan of fixed length is differentiable in every way. A number of steps that is traced needs a loop that finds its own
end. A loop over one chunk of a run compiles once for every λ, S₀ and duration.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.derivatives import forwards_if_few
from jaxsd.integrate.frames import Frame, frame, recorded
from jaxsd.integrate.start import Start
from jaxsd.integrate.step import advance
from jaxsd.model.status import SETTLED, STABLE, Status
from jaxsd.solvers.system import System

MOST_TRACED_STEPS = 16**3  # between two frames, in a loop that can be differentiated backwards
_MOST_PARTS = 1024  # of a default step


class Chunk(NamedTuple):
    """A run on its way to the step number `end`. It saves a frame at each multiple of `every` steps."""

    system: System
    cursor: Cursor
    dt: Float[Array | np.ndarray, ""]
    every: Int[Array | np.ndarray, ""]
    end: Int[Array | np.ndarray, ""]


def integrate(start: Start) -> tuple[Cursor, Frame]:
    """A whole run, in a form that every JAX transformation can pass through."""
    system, schedule, cursor = start[:3]
    arguments: tuple = system, cursor, jnp.asarray(schedule.dt, start.state.position.dtype)
    backwards: Any
    if isinstance(schedule.steps, int):
        forwards = backwards = _fixed_loop
        arguments += (schedule.steps, schedule.intervals)
    else:
        forwards = _open_loop
        backwards = _bounded_loop
        arguments += (schedule.saved_steps(),)
    # A user's code may close over what is differentiated, or have a reverse derivative alone.
    if system.model.code is None and system.record is None:
        return forwards_if_few(arguments, forwards=forwards, backwards=backwards)
    return backwards(*arguments)


@partial(jax.jit, static_argnames=("steps", "frames"))
def _fixed_loop(system: System, cursor: Cursor, dt: Float[Array, ""], steps: int, frames: int) -> tuple[Cursor, Frame]:
    """The start and then `frames` frames that lie `steps` steps apart."""
    # Reverse mode then stores a cursor for each step, and no matrix.
    lean_step = jax.checkpoint(advance, prevent_cse=False)

    def one(carry: tuple[Cursor, Frame, Array], _: None) -> tuple[tuple[Cursor, Frame, Array], None]:
        cursor, saved, index = carry
        cursor = lean_step(system, cursor, dt)
        return (cursor, _save(saved, system, cursor, dt, index, steps), index + 1), None

    start = (cursor, _blank(system, cursor, dt, frames + 1), jnp.int32(0))
    return jax.lax.scan(one, start, length=steps * frames + 1)[0][:2]


@partial(jax.jit, static_argnames="kind")
def _open_loop(
    system: System, cursor: Cursor, dt: Float[Array, ""], saved_steps: Int[Array, " frame"], kind: Any = "lax"
) -> tuple[Cursor, Frame]:
    """A frame at each of the `saved_steps`. A run with too many steps between two of them fails."""
    fits = jnp.diff(saved_steps).max() <= MOST_TRACED_STEPS
    failing = cursor.next_step._replace(velocity=jnp.full_like(cursor.next_step.velocity, jnp.nan))
    cursor = _either(fits, cursor, cursor._replace(next_step=failing, status=jnp.int32(Status.TOO_MANY_STEPS)))

    def to_frame(cursor: Cursor, end: Array) -> tuple[Cursor, Frame]:
        cursor = eqxi.while_loop(
            lambda cursor: cursor.clock.steps < fits * end,
            lambda cursor: advance(system, cursor, dt),
            cursor,
            max_steps=MOST_TRACED_STEPS,
            kind=kind,
        )
        return cursor, frame(system, cursor, dt)._replace(recorded=recorded(system, cursor, dt))

    return jax.lax.scan(to_frame, cursor, saved_steps)


def _bounded_loop(*arguments: Any) -> tuple[Cursor, Frame]:
    """The same in a form that has a reverse derivative, at some cost in speed."""
    return _open_loop(*arguments, kind="bounded")


def is_running(steps: Any, status: Any, end: Any) -> Any:
    return (steps < end) & (status <= Status.UNSTABLE)


def advance_chunk(chunk: Chunk, steps: ArrayLike, capacity: int, lockstep: bool = False) -> tuple[Cursor, Frame]:
    """Take at most so many `steps`, which reach at most `capacity` frames. Those come first, and the rest is padding.

    In `lockstep` a member that has ended idles, so that a whole batch shares one loop. A chunk stays before a step
    whose lists overflow, so that it can go on with longer ones. It takes a default step that is too long in parts.
    """
    skipped = (chunk.cursor.clock.steps // chunk.every + 1) * chunk.every
    dt = jnp.asarray(chunk.dt)

    def goes_on(cursor: Cursor) -> Array:
        return is_running(cursor.clock.steps, cursor.status, chunk.end)

    def one(carry: tuple[Array, Cursor, Frame]) -> tuple[Array, Cursor, Frame]:
        taken, before, saved = carry
        cursor = advance(chunk.system, before, dt)
        if chunk.system.solver.room is not None:
            cursor = _either(cursor.status == Status.CROWDED, before._replace(status=cursor.status), cursor)
        cursor = _shortened_if_stiff(before, cursor)
        if lockstep:
            cursor = _either(goes_on(before), cursor, before)
        begun = cursor.clock.steps + cursor.clock.is_within_step - skipped
        return taken + 1, cursor, _save(saved, chunk.system, cursor, dt, begun, chunk.every)

    start = jnp.int32(0), chunk.cursor, _blank(chunk.system, chunk.cursor, dt, capacity)
    return jax.lax.while_loop(lambda carry: (carry[0] < steps) & (lockstep or goes_on(carry[1])), one, start)[1:]


def _shortened_if_stiff(before: Cursor, after: Cursor) -> Cursor:
    """The cursor `before` with shorter steps, if the one `after` has found its next step too long."""
    if before.clock.division is None or after.diagnostics.stiffness is None:
        return after
    factor = jnp.minimum(jnp.ceil(after.diagnostics.stiffness / SETTLED), _MOST_PARTS // before.clock.division.parts)
    shorter = before._replace(clock=before.clock.divided(factor.astype(jnp.int32)))
    return _either((after.diagnostics.stiffness > STABLE) & (factor > 1), shorter, after)


def _either(condition: Array, first: Cursor, second: Cursor) -> Cursor:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _blank(system: System, cursor: Cursor, dt: Float[Array, ""], frames: int) -> Frame:
    one = frame(system, cursor, dt)._replace(recorded=jax.tree.map(jnp.zeros_like, recorded(system, cursor, dt)))
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (frames, *part.shape)), one)


def _save(saved: Frame, system: System, cursor: Cursor, dt: Array, steps: Int[Array, ""], every: ArrayLike) -> Frame:
    """Steps between two frames write to the later one's place, and the last of them stands."""
    new = frame(system, cursor, dt)
    if system.record is not None:  # it may be costly, and so is left out unless some member is at a frame
        nothing = jax.tree.map(lambda part: jnp.zeros_like(part[0]), saved.recorded)
        is_wanted = eqxi.unvmap_any(steps % every == 0)
        new = new._replace(recorded=jax.lax.cond(is_wanted, lambda: recorded(system, cursor, dt), lambda: nothing))
    return jax.tree.map(partial(jax.lax.dynamic_update_index_in_dim, index=-(-steps // every), axis=0), saved, new)
