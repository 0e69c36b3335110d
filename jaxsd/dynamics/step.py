"""One time step: move at the velocity in hand, then solve for the next. One solve a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsd.dynamics.contact import contact_forces, safe_share
from jaxsd.dynamics.midway import midway
from jaxsd.dynamics.turning import jostle, rotate
from jaxsd.hydro.linalg import matmul
from jaxsd.hydro.motion import are_apart, configure, in_laboratory
from jaxsd.hydro.pairs import all_pairs
from jaxsd.hydro.stress import Stress, stress_of
from jaxsd.hydro.system import System
from jaxsd.model.domain import lattice_vector, nearest_cell
from jaxsd.model.state import State
from jaxsd.model.values import unit


class Cursor(NamedTuple):
    """All that a run needs to go on. Checkpoints store these fields by name.

    Positions are held inside the box, beside whole numbers of cells, so that gaps keep their digits however far the
    spheres swim.
    """

    wrapped: Float[Array, "n 3"]
    cells: Int[Array, "n 3"]
    orientation: Float[Array, "n 3"]
    strain: Float[Array, ""] | None
    start_time: Float[Array, ""]
    steps: Int[Array, ""]  # −1 until the first solve
    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    share: Float[Array, ""]  # of the next step that is safe to take
    shortened_steps: Int[Array, ""]
    finite_steps: Int[Array, ""]  # the step at which it failed, if it has
    overlapped: Bool[Array, ""]
    key: UInt32[Array, " word"] | None
    stress: Float[Array, "3 3 3"] | None  # active, induced, contact


class Frame(NamedTuple):
    """What is saved. The velocity is that of the step which starts here."""

    position: Float[Array, "*frame n 3"]
    orientation: Float[Array, "*frame n 3"]
    velocity: Float[Array, "*frame n 3"]
    strain: Float[Array, "*frame"] | None
    stress: Float[Array, "*frame 3 3 3"] | None


@jax.jit(static_argnames="stress")
def first_cursor(state: State, key: PRNGKeyArray | None, stress: bool) -> Cursor:
    """A cursor from which one step, of no length, solves for the starting velocity."""
    zeros = jnp.zeros_like(state.position)
    return Cursor(
        wrapped=state.position,
        cells=zeros.astype(jnp.int32),
        orientation=unit(state.orientation),
        strain=state.strain,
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
    )


def step(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    return _solve(system, _wrap(system, _move(system, cursor, dt)), dt)


def frame(system: System, cursor: Cursor) -> Frame:
    offset, velocity = _cell_offset(system, cursor), cursor.velocity
    if system.flow is not None:
        velocity += matmul(offset, system.flow.T)
    return Frame(cursor.wrapped + offset, cursor.orientation, cursor.share * velocity, cursor.strain, cursor.stress)


def _cell_offset(system: System, cursor: Cursor) -> Float[Array, "n 3"]:
    cells, box = cursor.cells.astype(cursor.wrapped.dtype), system.geometry.box
    return cells if box is None else lattice_vector(cells, box, cursor.strain)


def _move(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    taken, strain = cursor.share * dt, cursor.strain
    orientation = rotate(cursor.orientation, taken * cursor.angular_velocity)
    if cursor.key is not None:
        # The noise follows the clock, so a run that goes on from its final state draws what a longer one would.
        tick = jnp.round(cursor.start_time / dt).astype(jnp.int32) + cursor.steps
        key = jax.random.fold_in(jax.random.wrap_key_data(cursor.key), tick)
        orientation = jostle(key, system.swimmer, orientation, (cursor.steps >= 0) * dt, system.modes.dimensions)
    if strain is not None and system.flow is not None:
        strain += taken * system.flow[0, 1]
    wrapped = cursor.wrapped + taken * cursor.velocity
    return cursor._replace(wrapped=wrapped, orientation=orientation, strain=strain, steps=cursor.steps + 1)


def _wrap(system: System, cursor: Cursor) -> Cursor:
    box, cells, strain = system.geometry.box, cursor.cells, cursor.strain
    if box is None:
        return cursor
    if strain is not None:
        # A tilt of one whole side gives the same lattice, with its rows renumbered.
        turns = jnp.round(strain * box[1] / box[0])
        strain -= turns * box[0] / box[1]
        cells = cells.at[:, 0].add(turns.astype(jnp.int32) * cells[:, 1])
    crossed = nearest_cell(cursor.wrapped, box, strain)
    wrapped = cursor.wrapped - lattice_vector(crossed, box, strain)
    return cursor._replace(wrapped=wrapped, cells=cells + crossed.astype(jnp.int32), strain=strain)


def _solve(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    position = cursor.wrapped + _cell_offset(system, cursor)
    state = State(position, cursor.orientation, cursor.start_time + cursor.steps * dt, cursor.strain)
    pairs = all_pairs(cursor.wrapped, system.geometry.box, cursor.strain)
    # After a step that was cut short, the full lubrication of the narrowed gap is what gets the run going again.
    foreseen = jnp.where((cursor.share < 1) & (cursor.steps > 0), 0, dt)
    configuration = configure(system, state, midway(pairs, system.swimmer, cursor.orientation, foreseen))
    contact = contact_forces(configuration, pairs, dt)
    relative = configuration.relative_motion(contact)
    now = in_laboratory(relative, system.flow, cursor.wrapped)

    share = jnp.ones_like(cursor.share)
    if system.repulsion is not None:
        share = safe_share(configuration, pairs, relative.velocity, dt)
    stress = cursor.stress
    if stress is not None:
        parts: Stress = stress_of(configuration, contact, relative.stresslet)
        stress = jnp.stack([parts.active, parts.induced, parts.contact])
    apart = are_apart(pairs)
    # Every sphere's velocity then shows a failure, so one of them tells whether a frame stands.
    sound = apart & jnp.isfinite(now.velocity).all()
    return cursor._replace(
        velocity=jnp.where(sound, now.velocity, jnp.nan),
        finite_steps=cursor.finite_steps + sound,
        angular_velocity=now.angular_velocity,
        share=share,
        shortened_steps=cursor.shortened_steps + (share < 1),
        overlapped=cursor.overlapped | (~apart & jnp.isfinite(pairs.gap).all()),
        stress=stress,
    )
