"""Many steps, keeping only the frames.

Three loops serve three needs. Nested scans are differentiable. A bounded loop is too, and takes a traced number of
steps at some cost in speed. A flat loop over one leg of a run compiles once for every λ, S₀ and duration.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.dynamics.step import Cursor, Frame, frame, step
from jaxsd.hydro.system import System

MOST_TRACED_STEPS = 16**3  # between two frames


class Leg(NamedTuple):
    """The next `length` steps of a run that saves a frame at each multiple of `every` steps."""

    system: System
    cursor: Cursor
    dt: Float[Array | np.ndarray, ""]
    every: Int[Array | np.ndarray, ""]
    length: Int[Array | np.ndarray, ""]


def _frames(
    system: System, cursor: Cursor, frames: int, stretch: Callable[[Cursor, Array], Cursor]
) -> tuple[Cursor, Frame]:
    def to_next_frame(cursor: Cursor, index: Array) -> tuple[Cursor, Frame]:
        cursor = stretch(cursor, index)
        return cursor, frame(system, cursor)

    return jax.lax.scan(to_next_frame, cursor, jnp.arange(frames, dtype=jnp.int32))


@partial(jax.jit, static_argnames=("steps", "frames"))
def advance_fixed(
    system: System, cursor: Cursor, dt: Float[Array, ""], steps: int, frames: int
) -> tuple[Cursor, Frame]:
    """`frames` frames that lie `steps` steps apart."""

    # Reverse mode then stores a cursor for each step, and no matrix.
    @partial(jax.checkpoint, prevent_cse=False)
    def one(cursor: Cursor, _: None) -> tuple[Cursor, None]:
        return step(system, cursor, dt), None

    return _frames(system, cursor, frames, lambda cursor, _: jax.lax.scan(one, cursor, length=steps)[0])


@partial(jax.jit, static_argnames="frames")
def advance_bounded(
    system: System, cursor: Cursor, dt: Float[Array, ""], steps: Int[Array, ""], frames: int
) -> tuple[Cursor, Frame]:
    """The start and then `frames` frames, for a traced number of steps. Past the bound, the run fails."""
    cursor = cursor._replace(velocity=jnp.where(steps <= MOST_TRACED_STEPS, cursor.velocity, jnp.nan))

    def stretch(cursor: Cursor, index: Array) -> Cursor:
        return eqxi.while_loop(
            lambda c: c.steps < index * jnp.minimum(steps, MOST_TRACED_STEPS),
            lambda c: step(system, c, dt),
            cursor,
            max_steps=MOST_TRACED_STEPS,
            kind="bounded",
        )

    return _frames(system, cursor, frames + 1, stretch)


def advance_leg(leg: Leg, capacity: int, lockstep: bool = False) -> tuple[Cursor, Frame]:
    """At most `capacity` steps. The frames that they reach come first in the result, and the rest is padding.

    In `lockstep` the loop has a fixed length and idles past `length`, so that a GPU never waits for the host.
    """
    first_frame = leg.cursor.steps // leg.every + 1

    def one(index: Array, carry: tuple[Cursor, Frame]) -> tuple[Cursor, Frame]:
        cursor = step(leg.system, carry[0], jnp.asarray(leg.dt))
        if lockstep:
            cursor = jax.tree.map(partial(jnp.where, index < leg.length), cursor, carry[0])
        # Steps between two frames write to the later one's place, and the last of them stands.
        place = -(-cursor.steps // leg.every) - first_frame
        return cursor, jax.tree.map(lambda saved, new: saved.at[place].set(new), carry[1], frame(leg.system, cursor))

    blank = jax.tree.map(lambda part: jnp.broadcast_to(part, (capacity, *part.shape)), frame(leg.system, leg.cursor))
    return jax.lax.fori_loop(0, capacity if lockstep else leg.length, one, (leg.cursor, blank))
