"""One time step: move at the velocity in hand, then solve for the next. One solve a step."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.blocking import free_turn
from jaxsd.dynamics.contact import contact_forces, safe_share
from jaxsd.dynamics.cursor import Cursor, NextStep, Place, Tally, portable
from jaxsd.dynamics.frames import state_of
from jaxsd.dynamics.heat import with_heat
from jaxsd.dynamics.midway import Midway, midway
from jaxsd.dynamics.stability import stiffness
from jaxsd.dynamics.turning import jostle, rotate
from jaxsd.hydro.configuration import Configuration, configure
from jaxsd.hydro.instant import Instant, observe
from jaxsd.hydro.stress import stress_of
from jaxsd.hydro.system import System
from jaxsd.model.acting import RATES, has_nan, next_memory
from jaxsd.model.arrays import matmul
from jaxsd.model.status import STABLE, Status, first_of


def advance(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    """The cursor one step later. The first step of a run has no length, and only solves."""
    has_begun, length, ahead = cursor.clock.steps >= 0, cursor.clock.ahead(dt), cursor.next_step
    place = _moved(system, cursor.place, ahead, ahead.share * length)
    place = _jostled(system, cursor, place, has_begun * length)
    memory = jax.tree.map(partial(jnp.where, has_begun), _remembered(system, cursor, dt), cursor.memory)
    ahead = ahead._replace(trend=jnp.where(has_begun, ahead.next_trend, ahead.trend))
    return _solved(system, cursor._replace(place=place, memory=memory, clock=cursor.clock.later(), next_step=ahead), dt)


def _moved(system: System, place: Place, ahead: NextStep, dt: Float[Array, ""]) -> Place:
    wrapped, cells, orientation, strain, displacement = place
    velocity, gradient = ahead.velocity, system.model.flow_gradient
    if displacement is not None:
        carried = 0 if ahead.flow_velocity is None else ahead.flow_velocity
        carried += 0 if gradient is None else matmul(system.space.in_flow(wrapped.total, cells), gradient.T)
        displacement = displacement.plus(dt * (velocity - carried))
    if strain is not None and gradient is not None:
        strain = strain.plus(dt * system.space.tilting(gradient))
    wrapped = wrapped.plus(dt * (velocity if ahead.flow_change is None else velocity + ahead.flow_change))
    space, inside, cells = system.space.tilted(strain and strain.total).wrap(wrapped.total, cells)
    strain = strain and strain._replace(total=space.strain)
    orientation = rotate(orientation, dt * ahead.angular_velocity)
    return Place(wrapped._replace(total=inside), cells, orientation, strain, displacement)


def _jostled(system: System, cursor: Cursor, place: Place, dt: Float[Array, ""]) -> Place:
    """With the tumbles and the rotational diffusion of the step that starts at the cursor."""
    model, grouping, dimensions = system.model, system.grouping, system.modes.dimensions
    rates = [
        getattr(model.swimmer if getattr(cursor.next_step, name) is None else cursor.next_step, name) for name in RATES
    ]
    if cursor.noise.key is None or all(rate is None for rate in rates):
        return place
    before = grouping.solid(place.orientation)
    after = jostle(cursor.noise.of_step(cursor.clock), before, dt, dimensions, *rates)
    if model.shape.count > 1 and system.solver.keeps_apart:
        space = system.space.tilted(place.tilt)
        position = grouping.solid(space.in_flow(place.wrapped.total, place.cells))
        after = free_turn(space, model.shape, position, before, after, dimensions, tumbles=rates[0] is not None)
    if grouping.tracer_count:
        after = grouping.joined(after, grouping.tracers(place.orientation))
    return place._replace(orientation=after)


def _remembered(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Any:
    """The behaviour's memory at the end of the step that starts at the cursor."""
    if system.model.behaviour is None:
        return cursor.memory
    key = jax.random.key(0) if cursor.noise.key is None else cursor.noise.of_step(cursor.clock)
    state = state_of(system, cursor, dt)
    return portable(next_memory(system.model, state, cursor.clock.ahead(dt), jax.random.split(key, 4)[3]))


def _solved(system: System, cursor: Cursor, whole_dt: Float[Array, ""]) -> Cursor:
    """With the motion of the step that starts at the cursor."""
    place, last, clock = cursor.place, cursor.next_step, cursor.clock
    space, dt = system.space.tilted(place.tilt), clock.part(whole_dt)
    start = observe(system, space, state_of(system, cursor, whole_dt), place.wrapped.total, place.cells)
    middle = _foreseen(start, cursor, dt)
    configuration, contact = contact_forces(_configured(middle, cursor, dt), dt)
    relative = configuration.relative_motion(contact)
    motion = configuration.in_laboratory(relative, contact, space.in_flow(place.wrapped.total, place.cells), dt)
    share = jnp.ones_like(dt) if system.model.repulsion is None else safe_share(configuration, relative, dt)

    status = configuration.status(motion.velocity)
    if system.model.behaviour is not None:
        status = jnp.where(has_nan(cursor.memory), jnp.int32(Status.BEHAVIOUR), status)
    is_sound, stiffest = status == Status.OK, cursor.tally.stiffness
    if stiffest is not None:
        stiffest = jnp.fmax(stiffest, stiffness(start, middle, dt, is_default_step=clock.division is not None))
        status = jnp.maximum(status, first_of([(stiffest > STABLE, Status.UNSTABLE)]))

    stress = None if last.stress is None else stress_of(configuration, contact, relative.stresslet)
    ahead = last._replace(
        # Every body's velocity then shows a failure, so one of them tells whether a frame stands.
        velocity=jnp.where(is_sound, motion.velocity, jnp.nan),
        angular_velocity=motion.angular_velocity,
        share=share,
        next_trend=middle.trend(configuration, motion),
        stress=None if stress is None else jnp.stack([stress.active, stress.induced, stress.contact]),
        stresslet=None if last.stresslet is None else motion.stresslet,
        flow_velocity=middle.instant.flow_velocity(),
        flow_change=middle.instant.flow_change(),
        tumble_rate=middle.instant.action.tumble_rate,
        rotational_diffusion=middle.instant.action.rotational_diffusion,
    )
    finite_steps = cursor.tally.finite_steps + jnp.where(clock.is_within_step, False, is_sound)
    tally = Tally(cursor.tally.shortened_steps + (share < 1), finite_steps, stiffest)
    status = jnp.where(cursor.status > Status.UNSTABLE, cursor.status, status)
    return cursor._replace(next_step=ahead, tally=tally, status=status)


def _foreseen(start: Instant, cursor: Cursor, dt: Float[Array, ""]) -> Midway:
    last = cursor.next_step
    if _is_heated(start.system, cursor):  # the last step's motion was mostly noise, and foretells nothing
        return midway(start, jnp.zeros_like(last.trend), dt, moves_pairs=False)
    # After a step that was cut short, the full lubrication of the narrowed gap is what gets the run going again.
    return midway(start, last.trend, jnp.where((last.share < 1) & (cursor.clock.steps > 0), 0, dt))


def _configured(middle: Midway, cursor: Cursor, dt: Float[Array, ""]) -> Configuration:
    configuration = configure(middle.instant, middle.pairs, middle.course)
    if not _is_heated(middle.instant.system, cursor):
        return configuration
    return with_heat(configuration, jax.random.split(cursor.noise.of_step(cursor.clock), 3)[2], dt)


def _is_heated(system: System, cursor: Cursor) -> bool:
    return system.model.thermal_energy is not None and cursor.noise.key is not None
