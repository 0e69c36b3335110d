"""The first half of a step: every body moves as the last solve found, and then turns at random."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.integrate.blocking import free_turn
from jaxsd.integrate.cursor import Coordinates, Cursor, KahanSum, NextStep
from jaxsd.integrate.frames import state_of
from jaxsd.integrate.turning import rotational_noise
from jaxsd.model.memory import next_memory, portable
from jaxsd.model.pose import Pose
from jaxsd.numerics.products import matmul
from jaxsd.solvers.system import System


def move(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    """The cursor at the end of its step, which has not yet been solved for. A run's first step has no length."""
    ahead = cursor.next_step
    has_begun = cursor.clock.steps >= 0
    duration = cursor.clock.ahead(dt)
    coordinates = _advected(system, cursor.coordinates, ahead, ahead.step_fraction * duration)
    coordinates = _with_noise(system, cursor, coordinates, has_begun * duration, cursor.clock.later().time(dt))
    memory = jax.tree.map(partial(jnp.where, has_begun), _next_memory(system, cursor, dt), cursor.memory)
    previous_velocity = jnp.where(has_begun, ahead.interaction_velocity, ahead.previous_velocity)
    return cursor._replace(
        coordinates=coordinates,
        memory=memory,
        clock=cursor.clock.later(),
        next_step=ahead._replace(previous_velocity=previous_velocity),
    )


def _advected(system: System, coordinates: Coordinates, ahead: NextStep, dt: Float[Array, ""]) -> Coordinates:
    wrapped, cells, _, strain, displacement, _ = coordinates
    gradient = system.model.flow_gradient
    if displacement is not None:
        flow_velocity = ahead.outputs.get("flow_velocity", 0)
        if gradient is not None:
            flow_velocity += matmul(system.space.in_flow(wrapped.total, cells), gradient.T)
        displacement = displacement.plus(dt * (ahead.velocity - flow_velocity))
    if strain is not None and gradient is not None:
        strain = strain.plus(dt * system.space.tilting(gradient))
    wrapped = wrapped.plus(dt * (ahead.velocity + ahead.outputs.get("flow_change", 0)))

    space, inside, cells = system.space.tilted(strain and strain.total).wrap(wrapped.total, cells)
    if strain is not None:
        strain = KahanSum(space.strain, strain.residue)  # type: ignore[arg-type]
    orientation, normal, _ = coordinates.pose().after(dt * ahead.angular_velocity)
    return Coordinates(KahanSum(inside, wrapped.residue), cells, orientation, strain, displacement, normal)


def _with_noise(
    system: System, cursor: Cursor, coordinates: Coordinates, dt: Float[Array, ""], end: Float[Array, ""]
) -> Coordinates:
    """The coordinates after the tumbles and the rotational diffusion of the step that starts at the cursor."""
    model = system.model
    tumble_rate = cursor.next_step.outputs.get("tumble_rate", model.swimmer.tumble_rate)
    diffusion = cursor.next_step.outputs.get("rotational_diffusion", model.swimmer.rotational_diffusion)
    if cursor.noise.key is None or (tumble_rate is None and diffusion is None):
        return coordinates
    return turned_at_random(system, coordinates, cursor.noise.of_step(cursor.clock), dt, tumble_rate, diffusion, end)


def turned_at_random(
    system: System,
    coordinates: Coordinates,
    key: PRNGKeyArray,
    dt: Float[Array, ""],
    tumble_rate: Float[Array, "*#n"] | None,
    diffusion: Float[Array, "*#n"] | None,
    time: Any = 0.0,
) -> Coordinates:
    """The coordinates after tumbles and rotational diffusion, in which no body passes through another."""
    shape = system.model.shape
    grouping = system.grouping
    dimensions = system.modes.dimensions
    before = grouping.solid(coordinates.pose(time))
    after = Pose(rotational_noise(key, before.orientation, dt, dimensions, tumble_rate, diffusion))
    if (shape.count > 1 or shape.rolls) and system.solver.keeps_apart:
        space = system.space.tilted(coordinates.tilt)
        position = grouping.solid(space.in_flow(coordinates.wrapped.total, coordinates.cells))
        tumbles = tumble_rate is not None
        after = free_turn(space, shape, position, before, after.orientation, dimensions, tumbles)
    orientation = grouping.joined(after.orientation, grouping.tracers(coordinates.orientation))
    return coordinates._replace(orientation=orientation, normal=after.normal)


def _next_memory(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Any:
    """The behaviour's memory at the end of the step that starts at the cursor."""
    if system.model.behaviour is None:
        return cursor.memory
    key = jax.random.key(0) if cursor.noise.key is None else cursor.noise.of_step(cursor.clock)
    state = state_of(system, cursor, dt)
    return portable(next_memory(system.model, state, cursor.clock.ahead(dt), jax.random.split(key, 4)[3]))
