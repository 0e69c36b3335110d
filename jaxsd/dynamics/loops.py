"""Many steps, keeping only the frames.

Three loops serve three needs. A scan of fixed length is differentiable. A bounded loop is too, and takes a traced
number of steps at some cost in speed. A loop over one leg of a run compiles once for every λ, S₀ and duration.
"""

from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.derivatives import forwards_if_few
from jaxsd.dynamics.frames import Frame, frame, recorded
from jaxsd.dynamics.start import Start
from jaxsd.dynamics.step import advance
from jaxsd.hydro.system import System
from jaxsd.model.loads import HarmonicTrap
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.status import Status
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.values import replaced

MOST_TRACED_STEPS = 16**3  # between two frames


class Leg(NamedTuple):
    """The next `length` steps of a run that saves a frame at each multiple of `every` steps."""

    system: System
    cursor: Cursor
    dt: Float[Array | np.ndarray, ""]
    every: Int[Array | np.ndarray, ""]
    length: Int[Array | np.ndarray, ""]


def integrate(start: Start) -> tuple[Cursor, Frame]:
    """A whole run, in a form that every JAX transformation can pass through."""
    system, schedule, cursor = start[:3]
    loop = _fixed_loop if isinstance(schedule.steps, int) else _bounded_loop
    arguments = system, cursor, jnp.asarray(schedule.dt, start.state.position.dtype), schedule.steps, schedule.intervals
    return forwards_if_few(arguments, function=loop) if _is_all_ours(start) else loop(*arguments)


def _is_all_ours(start: Start) -> bool:
    """A user's code may close over what is differentiated, or have a reverse derivative alone."""
    model = replaced(start.model, loads=[load for load in start.model.loads if type(load) is not HarmonicTrap])
    return type(model.swimmer) in (Swimmer, Squirmer) and not model.users_parts() and start.system.record is None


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


@partial(jax.jit, static_argnames="frames")
def _bounded_loop(
    system: System, cursor: Cursor, dt: Float[Array, ""], steps: Int[Array, ""], frames: int
) -> tuple[Cursor, Frame]:
    """The same for a traced number of steps. Past the bound, the run fails."""
    velocity = jnp.where(steps <= MOST_TRACED_STEPS, cursor.next_step.velocity, jnp.nan)
    cursor = cursor._replace(next_step=cursor.next_step._replace(velocity=velocity))

    def to_frame(cursor: Cursor, index: Array) -> tuple[Cursor, Frame]:
        cursor = eqxi.while_loop(
            lambda c: c.clock.steps < index * jnp.minimum(steps, MOST_TRACED_STEPS),
            lambda c: advance(system, c, dt),
            cursor,
            max_steps=MOST_TRACED_STEPS,
            kind="bounded",
        )
        return cursor, frame(system, cursor)._replace(recorded=recorded(system, cursor, dt))

    return jax.lax.scan(to_frame, cursor, jnp.arange(frames + 1, dtype=jnp.int32))


def advance_leg(leg: Leg, capacity: int, lockstep: bool = False) -> tuple[Cursor, Frame]:
    """At most `capacity` steps. The frames that they reach come first in the result, and the rest is padding.

    In `lockstep` the loop has a fixed length and idles past `length`, so that a GPU never waits for the host. A leg
    stays before a step whose lists overflow, so that it can go on with longer ones.
    """
    skipped, dt = (leg.cursor.clock.steps // leg.every + 1) * leg.every, jnp.asarray(leg.dt)

    def one(index: Array, carry: tuple[Cursor, Frame]) -> tuple[Cursor, Frame]:
        cursor = advance(leg.system, carry[0], dt)
        if leg.system.solver.room is not None:
            stopped = carry[0]._replace(status=cursor.status)
            cursor = jax.tree.map(partial(jnp.where, cursor.status == Status.CROWDED), stopped, cursor)
        if lockstep:
            cursor = jax.tree.map(partial(jnp.where, index < leg.length), cursor, carry[0])
        return cursor, _save(carry[1], leg.system, cursor, dt, cursor.clock.steps - skipped, leg.every)

    start = (leg.cursor, _blank(leg.system, leg.cursor, dt, capacity))
    return jax.lax.fori_loop(0, capacity if lockstep else leg.length, one, start)


def _blank(system: System, cursor: Cursor, dt: Float[Array, ""], frames: int) -> Frame:
    one = frame(system, cursor)._replace(recorded=jax.tree.map(jnp.zeros_like, recorded(system, cursor, dt)))
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (frames, *part.shape)), one)


def _save(saved: Frame, system: System, cursor: Cursor, dt: Array, steps: Int[Array, ""], every: ArrayLike) -> Frame:
    """Steps between two frames write to the later one's place, and the last of them stands."""
    new = frame(system, cursor)
    if system.record is not None:  # it may be costly, and so is left out between frames
        nothing = jax.tree.map(lambda part: jnp.zeros_like(part[0]), saved.recorded)
        new = new._replace(
            recorded=jax.lax.cond(steps % every == 0, lambda: recorded(system, cursor, dt), lambda: nothing)
        )
    return jax.tree.map(partial(jax.lax.dynamic_update_index_in_dim, index=-(-steps // every), axis=0), saved, new)
