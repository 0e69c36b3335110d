"""Where a run is, between two steps, and what it saves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsd.hydro.arrays import matmul
from jaxsd.hydro.configuration import placed
from jaxsd.hydro.system import System
from jaxsd.model.state import Memory, State
from jaxsd.model.values import unit


class Cursor(NamedTuple):
    """All that a run needs to go on. Checkpoints store these fields by name, and one that is missing starts at zero.

    float32 would lose small increments to a sum, so there each sum has a residue, after Kahan.
    """

    wrapped: Float[Array, "n 3"]
    cells: Int[Array, "n 3"]
    orientation: Float[Array, "n 3"]
    strain: Float[Array, ""] | None
    start_time: Float[Array, ""]
    steps: Int[Array, ""]  # −1 until the first solve
    velocity: Float[Array, "n 3"]  # of the wrapped part
    angular_velocity: Float[Array, "n 3"]
    share: Float[Array, ""]  # of the next step that is safe to take
    shortened_steps: Int[Array, ""]
    finite_steps: Int[Array, ""]  # the step at which it failed, if it has
    overlapped: Bool[Array, ""]
    key: UInt32[Array, " word"] | None
    stress: Float[Array, "3 3 3"] | None  # active, induced, contact
    first_tick: UInt32[Array, ""]  # the number of the first step's noise
    displacement: Float[Array, "n 3"] | None  # relative to an imposed flow
    wrapped_residue: Float[Array, "n 3"] | None
    strain_residue: Float[Array, ""] | None
    displacement_residue: Float[Array, "n 3"] | None
    trend: Float[Array, "2 n 3"] | None  # what the last solve was foretold from
    next_trend: Float[Array, "2 n 3"] | None
    room: Float[Array, ""] | None  # of the solver's lists, if it has any
    crowded: Bool[Array, ""] | None  # whether they overflowed
    unsolved: Bool[Array, ""] | None


class Frame(NamedTuple):
    """What is saved. The velocity is that of the step which starts here."""

    position: Float[Array, "*frame n 3"]
    orientation: Float[Array, "*frame n 3"]
    velocity: Float[Array, "*frame n 3"]
    strain: Float[Array, "*frame"] | None
    stress: Float[Array, "*frame 3 3 3"] | None
    displacement: Float[Array, "*frame n 3"] | None


@jax.jit(static_argnames="stress")
def first_cursor(system: System, state: State, dt: Float[Array, ""], key: PRNGKeyArray | None, stress: bool) -> Cursor:
    """A cursor from which one step, of no length, solves for the starting velocity."""
    (space, wrapped, cells), zeros = placed(system, state), jnp.zeros_like(state.position)
    displacement, room = None if system.model.flow is None else zeros, system.solver.room
    memory = Memory(*jax.lax.stop_gradient(state.memory))
    # A state that a run left knows how much noise was drawn. For any other, the clock stands in.
    drawn = memory.many_ticks.astype("u4") * 2**16 + memory.few_ticks.astype("u4")
    tick = jnp.where(memory.dt > 0, drawn, jnp.round(state.time / dt).astype("i4").astype("u4"))

    def residue(total: Array | None) -> Array | None:
        return jnp.zeros_like(total) if total is not None and total.dtype != jnp.float64 else None

    return Cursor(
        wrapped=wrapped,
        cells=cells,
        orientation=unit(state.orientation),
        strain=space.strain,
        start_time=state.time,
        steps=jnp.int32(-1),
        velocity=zeros,
        angular_velocity=zeros,
        share=jnp.zeros((), zeros.dtype),
        shortened_steps=jnp.int32(0),
        finite_steps=jnp.int32(0),
        overlapped=jnp.bool_(False),
        key=None if key is None else jax.random.key_data(key),
        stress=jnp.zeros((3, 3, 3), zeros.dtype) if stress else None,
        first_tick=tick,
        displacement=displacement,
        wrapped_residue=residue(wrapped),
        strain_residue=residue(space.strain),
        displacement_residue=residue(displacement),
        trend=state.trend,
        next_trend=state.trend,
        room=None if room is None else jnp.asarray(room, zeros.dtype),
        crowded=None if room is None else jnp.bool_(False),
        unsolved=None if room is None else jnp.bool_(False),
    )


def position_of(system: System, cursor: Cursor) -> Float[Array, "n 3"]:
    return cursor.wrapped + system.space.tilted(cursor.strain).offset(cursor.cells.astype(cursor.wrapped.dtype))


def frame(system: System, cursor: Cursor) -> Frame:
    position, velocity = position_of(system, cursor), cursor.velocity
    if (flow := system.model.flow) is not None:
        velocity += matmul(position - system.space.in_flow(cursor.wrapped, cursor.cells), flow.T)
    return Frame(
        position, cursor.orientation, cursor.share * velocity, cursor.strain, cursor.stress, cursor.displacement
    )
