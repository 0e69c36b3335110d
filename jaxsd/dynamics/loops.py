"""Many steps, keeping only the frames.

Three loops serve three needs. A scan of fixed length is differentiable and never makes a GPU wait for the host. A
loop whose length is an array compiles once for every λ, S₀ and duration. A bounded loop is both, and is the slowest.
"""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsd.dynamics.step import Cursor, Frame, frame, step
from jaxsd.hydro.system import System

MOST_TRACED_STEPS = 16**3  # between two frames


def _frames(
    system: System, cursor: Cursor, frames: int, stretch: Callable[[Cursor, Array], Cursor]
) -> tuple[Cursor, Frame]:
    def to_next_frame(cursor: Cursor, index: Array) -> tuple[Cursor, Frame]:
        cursor = stretch(cursor, index)
        return cursor, frame(system, cursor)

    return jax.lax.scan(to_next_frame, cursor, jnp.arange(frames, dtype=jnp.int32))


@eqx.filter_jit
def advance_fixed(
    system: System, cursor: Cursor, dt: Float[Array, ""], steps: int, frames: int, wanted: Int[Array, ""] | None = None
) -> tuple[Cursor, Frame]:
    """`steps` steps to each frame. Members of a batch that need fewer give that number as `wanted`."""

    # Reverse mode then stores a cursor for each step, and no matrix.
    @jax.checkpoint(prevent_cse=False)
    def one(cursor: Cursor, index: Array) -> tuple[Cursor, None]:
        moved = step(system, cursor, dt)
        if wanted is not None:
            moved = jax.tree.map(lambda new, old: jnp.where(index < wanted, new, old), moved, cursor)
        return moved, None

    return _frames(system, cursor, frames, lambda c, _: jax.lax.scan(one, c, jnp.arange(steps, dtype=jnp.int32))[0])


@jax.jit(static_argnames="capacity")
def advance_open(
    system: System, cursor: Cursor, dt: Float[Array, ""], steps: Int[Array, ""], frames: Int[Array, ""], capacity: int
) -> tuple[Cursor, Frame]:
    """`capacity` frames, of which those past `frames` repeat the last. No reverse mode."""

    def stretch(cursor: Cursor, index: Array) -> Cursor:
        return jax.lax.fori_loop(0, jnp.where(index < frames, steps, 0), lambda _, c: step(system, c, dt), cursor)

    return _frames(system, cursor, capacity, stretch)


@eqx.filter_jit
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
