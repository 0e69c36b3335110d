"""One time step: move at the velocity in hand, then solve for the next. One solve a step."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.dynamics.blocking import free_turn
from jaxsd.dynamics.contact import contact_forces, safe_share
from jaxsd.dynamics.cursor import Cursor, position_of
from jaxsd.dynamics.heat import with_heat
from jaxsd.dynamics.midway import midway
from jaxsd.dynamics.turning import jostle, rotate
from jaxsd.hydro.arrays import matmul
from jaxsd.hydro.configuration import Configuration, Motion, are_apart, configure, in_laboratory, is_sound, on_beads
from jaxsd.hydro.lone import lone_speed
from jaxsd.hydro.stress import stress_of
from jaxsd.hydro.system import System
from jaxsd.model.state import State


def step(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    return _solve(system, _move(system, cursor, dt), dt)


def _move(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    model, taken = system.model, cursor.share * dt
    orientation = rotate(cursor.orientation, taken * cursor.angular_velocity)
    if model.flow is not None:
        carried = matmul(system.space.in_flow(cursor.wrapped, cursor.cells), model.flow.T)
        cursor = _add(cursor, "displacement", taken * (cursor.velocity - carried))
        cursor = _add(cursor, "strain", taken * system.space.tilting(model.flow))
    cursor = _add(cursor, "wrapped", taken * cursor.velocity)
    space, wrapped, cells = system.space.tilted(cursor.strain).wrap(cursor.wrapped, cursor.cells)
    if cursor.key is not None and model.swimmer.noisy:
        turned = jostle(_key(cursor), model.swimmer, orientation, (cursor.steps >= 0) * dt, system.modes.dimensions)
        if model.shape.count > 1:
            tumbles = model.swimmer.tumble_rate is not None
            turned = free_turn(
                space, model.shape, space.in_flow(wrapped, cells), orientation, turned, system.modes.dimensions, tumbles
            )
        orientation = turned
    moved: dict[str, Any] = {"wrapped": wrapped, "cells": cells, "strain": space.strain, "orientation": orientation}
    if cursor.trend is not None:
        moved["trend"] = jnp.where(cursor.steps < 0, cursor.trend, cursor.next_trend)  # type: ignore[arg-type]
    return cursor._replace(steps=cursor.steps + 1, **moved)


def _key(cursor: Cursor) -> PRNGKeyArray:
    """Of the step that starts here."""
    assert cursor.key is not None
    return jax.random.fold_in(jax.random.wrap_key_data(cursor.key), cursor.first_tick + cursor.steps.astype("u4"))


def _add(cursor: Cursor, name: str, increment: Array) -> Cursor:
    """To the sum of that name, if the cursor has it. What rounding takes is kept in its residue, if it has one."""
    total, residue = getattr(cursor, name), getattr(cursor, f"{name}_residue")
    if total is None:
        return cursor
    if residue is None:
        return cursor._replace(**{name: total + increment})
    increment += residue
    # The barrier keeps a compiler from finding that, in exact arithmetic, nothing is lost.
    new = jax.lax.optimization_barrier(total + increment)
    return cursor._replace(**{name: new, f"{name}_residue": increment - (new - total)})


def _solve(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    model, space = system.model, system.space.tilted(cursor.strain)
    state = State(position_of(system, cursor), cursor.orientation, cursor.start_time + cursor.steps * dt, cursor.strain)
    pairs = system.solver.pairs(system, space, *on_beads(model.shape, cursor.wrapped, cursor.cells, cursor.orientation))
    # After a step that was cut short, the full lubrication of the narrowed gap is what gets the run going again.
    foreseen = jnp.where((cursor.share < 1) & (cursor.steps > 0), 0, dt)
    speed = lone_speed(model, state.n) if system.rod_speed is None else system.rod_speed
    if model.thermal_energy is None or cursor.key is None:
        middle = midway(pairs, model.shape, speed, cursor.orientation, cursor.trend, foreseen)
        configuration = configure(system, space, state, *middle)
    else:
        configuration = with_heat(configure(system, space, state, pairs), jax.random.split(_key(cursor), 3)[2], dt)
    configuration, contact = contact_forces(configuration, pairs, dt)
    relative = configuration.relative_motion(contact)
    now = in_laboratory(relative, model.flow, space.in_flow(cursor.wrapped, cursor.cells))

    share = jnp.ones_like(cursor.share)
    if model.repulsion is not None:
        share = safe_share(configuration, pairs, relative, dt)
    stress = cursor.stress
    if stress is not None:
        parts = stress_of(configuration, contact, relative.stresslet)
        stress = jnp.stack([parts.active, parts.induced, parts.contact])
    # Every sphere's velocity then shows a failure, so one of them tells whether a frame stands.
    sound = is_sound(system, pairs) & jnp.isfinite(now.velocity).all()
    return cursor._replace(
        velocity=jnp.where(sound, now.velocity, jnp.nan),
        finite_steps=cursor.finite_steps + sound,
        angular_velocity=now.angular_velocity,
        share=share,
        shortened_steps=cursor.shortened_steps + (share < 1),
        overlapped=cursor.overlapped | (~are_apart(pairs) & jnp.isfinite(pairs.gap).all()),
        stress=stress,
        next_trend=None
        if cursor.trend is None
        else _trend(configuration, relative, speed[..., None] * cursor.orientation),
        crowded=None if cursor.crowded is None else cursor.crowded | ~pairs.complete,
        unsolved=None if cursor.unsolved is None else cursor.unsolved | configuration.response.unsolved,
    )


def _trend(configuration: Configuration, relative: Motion, swimming: Float[Array, "n 3"]) -> Float[Array, "2 n 3"]:
    spin, alone = configuration.propulsion.spin, configuration.beads.drained(configuration.external)
    turning = configuration.system.modes.unpack_rigid(alone)[1] + (0 if spin is None else spin)
    return jnp.stack([relative.velocity - swimming, relative.angular_velocity - turning])
