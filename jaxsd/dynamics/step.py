"""One time step: move at the velocity in hand, then solve for the next. One solve a step."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.blocking import free_turn
from jaxsd.dynamics.contact import contact_forces, safe_share
from jaxsd.dynamics.cursor import Cursor, NextStep, Place, Tally, portable
from jaxsd.dynamics.frames import state_of
from jaxsd.dynamics.heat import with_heat
from jaxsd.dynamics.midway import midway, trend_of
from jaxsd.dynamics.stability import stiffness
from jaxsd.dynamics.turning import jostle, rotate
from jaxsd.hydro.configuration import Configuration, configure
from jaxsd.hydro.instant import Instant, observe
from jaxsd.hydro.stress import stress_of
from jaxsd.hydro.system import System
from jaxsd.model.acting import RATES, has_nan, next_memory
from jaxsd.model.arrays import matmul
from jaxsd.model.state import State
from jaxsd.model.status import STABLE, Status, first_of


def advance(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    """The first step of a run has no length, and only solves."""
    before, ahead, begun = state_of(system, cursor, dt), cursor.next_step, cursor.clock.steps >= 0
    place, memory = _jostled(system, cursor, _moved(system, cursor.place, ahead, dt), begun * dt), cursor.memory
    if system.model.behaviour is not None:
        key = jax.random.key(0) if cursor.noise.key is None else cursor.noise.of_step(cursor.clock.steps)
        later = portable(next_memory(system.model, before, dt, jax.random.split(key, 4)[3]))
        memory = jax.tree.map(partial(jnp.where, begun), later, memory)
    if ahead.trend is not None:
        ahead = ahead._replace(trend=jnp.where(begun, ahead.next_trend, ahead.trend))  # type: ignore[arg-type]
    clock = cursor.clock._replace(steps=cursor.clock.steps + 1)
    return _solved(system, cursor._replace(place=place, memory=memory, clock=clock, next_step=ahead), before, dt)


def _moved(system: System, place: Place, ahead: NextStep, dt: Float[Array, ""]) -> Place:
    taken, gradient, (wrapped, cells, orientation, strain, displacement) = (
        ahead.share * dt,
        system.model.flow_gradient,
        place,
    )
    if displacement is not None:
        carried = 0 if ahead.flow_velocity is None else ahead.flow_velocity
        carried += 0 if gradient is None else matmul(system.space.in_flow(wrapped.total, cells), gradient.T)
        displacement = displacement.plus(taken * (ahead.velocity - carried))
    if strain is not None and gradient is not None:
        strain = strain.plus(taken * system.space.tilting(gradient))
    wrapped = wrapped.plus(taken * ahead.velocity)
    space, inside, cells = system.space.tilted(strain and strain.total).wrap(wrapped.total, cells)
    strain = strain and strain._replace(total=space.strain)
    orientation = rotate(orientation, taken * ahead.angular_velocity)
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
    after = jostle(cursor.noise.of_step(cursor.clock.steps), before, dt, dimensions, *rates)
    if model.shape.count > 1 and system.solver.keeps_apart:
        space = system.space.tilted(place.tilt)
        position = grouping.solid(space.in_flow(place.wrapped.total, place.cells))
        after = free_turn(space, model.shape, position, before, after, dimensions, tumbles=rates[0] is not None)
    if grouping.tracer_count:
        after = grouping.joined(after, grouping.tracers(place.orientation))
    return place._replace(orientation=after)


def _solved(system: System, cursor: Cursor, before: State, dt: Float[Array, ""]) -> Cursor:
    place, last, grouping = cursor.place, cursor.next_step, system.grouping
    space = system.space.tilted(place.tilt)
    instant = observe(system, space, state_of(system, cursor, dt), place.wrapped.total, place.cells)
    configuration, contact = contact_forces(_configured(instant, cursor, dt), dt)
    relative = configuration.relative_motion(contact)
    motion = configuration.in_laboratory(relative, contact, space.in_flow(place.wrapped.total, place.cells), dt)
    share = jnp.ones_like(dt) if system.model.repulsion is None else safe_share(configuration, relative, dt)

    status = configuration.status(motion.velocity)
    if system.model.behaviour is not None:
        status = jnp.where(has_nan(cursor.memory), jnp.int32(Status.BEHAVIOUR), status)
    sound, stiffest = status == Status.OK, cursor.tally.stiffness
    if stiffest is not None:
        stiffest = jnp.fmax(stiffest, stiffness(configuration, before, dt))
        status = jnp.maximum(status, first_of([(stiffest > STABLE, Status.UNSTABLE)]))

    stress = None if last.stress is None else stress_of(configuration, contact, relative.stresslet)
    trend = (
        None if last.trend is None else jnp.stack([grouping.joined(part) for part in trend_of(configuration, relative)])
    )
    ahead = last._replace(
        # Every body's velocity then shows a failure, so one of them tells whether a frame stands.
        velocity=jnp.where(sound, motion.velocity, jnp.nan),
        angular_velocity=motion.angular_velocity,
        share=share,
        next_trend=trend,
        stress=None if stress is None else jnp.stack([stress.active, stress.induced, stress.contact]),
        stresslet=None if last.stresslet is None else motion.stresslet,
        flow_velocity=instant.flow_velocity(),
        tumble_rate=instant.action.tumble_rate,
        rotational_diffusion=instant.action.rotational_diffusion,
    )
    tally = Tally(cursor.tally.shortened_steps + (share < 1), cursor.tally.finite_steps + sound, stiffest)
    status = jnp.where(cursor.status > Status.UNSTABLE, cursor.status, status)
    return cursor._replace(next_step=ahead, tally=tally, status=status)


def _configured(instant: Instant, cursor: Cursor, dt: Float[Array, ""]) -> Configuration:
    system, last = instant.system, cursor.next_step
    if system.model.thermal_energy is not None and cursor.noise.key is not None:
        return with_heat(configure(instant), jax.random.split(cursor.noise.of_step(cursor.clock.steps), 3)[2], dt)
    # After a step that was cut short, the full lubrication of the narrowed gap is what gets the run going again.
    foreseen = jnp.where((last.share < 1) & (cursor.clock.steps > 0), 0, dt)
    trend = None if last.trend is None else [system.grouping.solid(part) for part in last.trend]
    return configure(instant, *midway(instant, trend, foreseen))
