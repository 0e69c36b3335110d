"""`init` and `step`, for a loop of the user's own. They wrap the two functions that `simulate` calls."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsd.driver.resources import check_step_fits
from jaxsd.dynamics.cursor import Cursor, Shown, portable
from jaxsd.dynamics.frames import bookmarked, motion_of, state_of
from jaxsd.dynamics.start import admit, check_behaviour, first_cursor, followed
from jaxsd.dynamics.step import advance
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.hydro.solve.base import GROWTH
from jaxsd.hydro.solve.choice import solver_rules
from jaxsd.hydro.system import System, assemble, started_memory
from jaxsd.model.checks import check_shapes, reach_rules
from jaxsd.model.compiling import keep_lapack_to_one_thread
from jaxsd.model.model import Model
from jaxsd.model.rules import enforce
from jaxsd.model.state import State
from jaxsd.model.static import name_of
from jaxsd.model.status import Status
from jaxsd.model.users_code import identified
from jaxsd.model.values import is_traced, known, positive_number, real_array, replaced

_STEPS_CHECKED = 20  # over which a flow is sampled, since nothing says how long the loop will be


def init(model: Model, state: State, dt: ArrayLike = 0.05, key: PRNGKeyArray | int | None = None) -> Cursor:
    """A cursor at `state`, for steps of length `dt`. Its `state` and `motion` say where bodies are and how they move.

    Args:
        key: The source of all randomness, as for `simulate`.
    """
    check_shapes(model, state)
    check_step_fits(model, state.n)
    dt = real_array("dt", dt if is_traced(dt) else positive_number("dt", dt))
    system, state, key = admit(
        model, state, key, 1.0 if (length := known(dt)) is None else _STEPS_CHECKED * float(length)
    )
    cursor = first_cursor(system, state, dt, key, stress=False, stresslet=True)
    names = tuple(model.users_parts().items())
    shown = Shown(state, None, dt, system.solver, _fixed(model), names, type(model.behaviour))  # type: ignore[arg-type]
    cursor = cursor._replace(shown=shown, tally=cursor.tally._replace(stiffness=jnp.zeros_like(dt)))
    return _checked_step(replaced(model, code=system.model.code), cursor, system.valid)


def step(model: Model, cursor: Cursor) -> Cursor:
    """The cursor one step later. It is pure, so `jit`, `scan`, `vmap` and `grad` pass through.

    The bodies move as `cursor.motion` says, and `model` then gives their next motion. It may differ from step to step
    in anything but its domain, its solver and its number of beads. A step that fails warns; under a transformation,
    look at `Cursor.ok`.
    """
    if not isinstance(cursor, Cursor) or cursor.shown is None:
        raise InputError(f"step takes a model and the cursor that init or step gave, not {type(cursor).__name__}.")
    check_shapes(model, cursor.state)
    for (name, now), (_, then) in zip(_fixed(model), cursor.shown.fixed, strict=True):
        if now != then:
            raise InputError(f"A model cannot change its {name} between steps. Call init with cursor.state.")
    cursor = _with_memory_for(model, cursor)
    return _checked_step(identified(model, cursor.state), cursor)


def _with_memory_for(model: Model, cursor: Cursor) -> Cursor:
    """A behaviour that joins a loop starts its memory."""
    assert cursor.shown is not None
    if model.behaviour is None or type(model.behaviour) is cursor.shown.behaviour:
        return cursor
    key = None if cursor.noise.key is None else cursor.noise.of_step(cursor.clock)
    memory = started_memory(model, replaced(cursor.state, memory=None), key)
    if memory is None or _layout(memory) == _layout(cursor.state.memory):
        return cursor
    if cursor.memory is not None:
        raise InputError(
            f"The cursor has the memory of another behaviour than {name_of(model.behaviour)}. Call init with "
            "State(cursor.state.position, cursor.state.orientation, cursor.state.time)."
        )
    shown = replaced(cursor.shown, state=replaced(cursor.state, memory=memory), behaviour=type(model.behaviour))
    return cursor._replace(memory=portable(memory), shown=shown)


def _layout(memory: Any) -> Any:
    return jax.tree.flatten(jax.tree.map(jnp.shape, memory))


def _fixed(model: Model) -> tuple:
    solver = model.solver, model.tolerance, model.room
    return ("domain", jax.tree.structure(model.domain)), ("solver", solver), ("beads or tracers", model.shape.grouping)


def _checked_step(model: Model, cursor: Cursor, valid: jax.Array | None = None) -> Cursor:
    assert cursor.shown is not None
    keep_lapack_to_one_thread()
    later = _step(model, cursor, valid)
    if (status := known(later.status)) is None or status == known(cursor.status):
        return later
    if status == Status.CROWDED:
        solver = cursor.shown.solver.with_room(GROWTH * cursor.shown.solver.room)
        return _checked_step(model, cursor._replace(shown=replaced(cursor.shown, solver=solver)), valid)
    cause = Status(int(status)).cause(model.users_parts())
    warnings.warn(f"The step to t = {known(later.state.time):g} failed: {cause}.", JaxsdWarning, stacklevel=3)
    return later


@jax.jit
def _step(model: Model, cursor: Cursor, valid: jax.Array | None) -> Cursor:
    shown = cursor.shown
    assert shown is not None
    system = _system(model, cursor, valid)
    cursor = advance(system, cursor._replace(shown=None), shown.dt)
    state = bookmarked(system, cursor, state_of(system, cursor, shown.dt), 0, shown.dt)
    return cursor._replace(shown=replaced(shown, state=state, motion=motion_of(system, cursor)))


def _system(model: Model, cursor: Cursor, valid: jax.Array | None) -> System:
    """With those checks that a change of the model can upset and that cost nothing beside a step."""
    assert cursor.shown is not None
    state, solver, tilts = cursor.state, cursor.shown.solver, cursor.place.strain is not None
    if model.flow_gradient is not None and model.domain.has_volume and not tilts:
        raise InputError("A box can follow a shear only if the model that init got had one. Give that one a rate of 0.")
    if cursor.noise.key is None and (model.swimmer.noisy or model.thermal_energy is not None):
        raise InputError("This model has noise or heat, and the cursor no key. Pass key=jax.random.key(seed) to init.")
    rules = [*model.rules(), *followed(model, tilts), *solver_rules(model, solver), *reach_rules(model, state.n)]
    holds = jnp.all(jnp.array([each for each in (valid, enforce(rules), True) if each is not None]))
    system = assemble(model, tilts, solver, holds).for_running()
    check_behaviour(system.model, state_of(system, cursor, cursor.shown.dt), cursor.noise.key is not None)
    return system
