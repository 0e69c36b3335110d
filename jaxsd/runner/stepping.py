"""`init` and `step`, for a loop of the user's own. They wrap the two functions that `simulate` calls."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.rules import enforce
from jaxsd.inputs.values import positive_number, real_array
from jaxsd.integrate.cursor import Cursor, CursorView
from jaxsd.integrate.frames import motion_of, state_of, with_carry
from jaxsd.integrate.start import check_behaviour, first_cursor, followed, validate_run
from jaxsd.integrate.step import advance
from jaxsd.integrate.validation import started_memory, system_of
from jaxsd.model.checks import check_shapes, reach_rules
from jaxsd.model.memory import portable
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.model.users_code import identified
from jaxsd.numerics.compiling import keep_lapack_to_one_thread
from jaxsd.numerics.static import name_of
from jaxsd.numerics.tracing import concrete_or_none, is_traced, replaced
from jaxsd.runner.resources import check_step_fits
from jaxsd.solvers.base import GROWTH
from jaxsd.solvers.lone import with_lone_bodies
from jaxsd.solvers.sizing import solver_rules
from jaxsd.solvers.system import System

_STEPS_CHECKED = 20  # over which a flow is sampled, since nothing says how long the loop will be


def init(model: Model, state: State, dt: ArrayLike = 0.05, key: PRNGKeyArray | int | None = None) -> Cursor:
    """A cursor at `state`, for steps of length `dt`. Its `state` and `motion` say where bodies are and how they move.

    Args:
        key: The source of all randomness, as for `simulate`.
    """
    check_shapes(model, state)
    check_step_fits(model, state.n)
    dt = real_array("dt", dt if is_traced(dt) else positive_number("dt", dt))
    system, state, key = validate_run(
        model, state, key, 1.0 if (length := concrete_or_none(dt)) is None else _STEPS_CHECKED * float(length)
    )
    cursor = first_cursor(system, state, dt, key, stress=False, stresslet=True)
    names = tuple(model.users_parts().items())
    view = CursorView(state, None, dt, system.solver, _fixed(model), names, type(model.behaviour))  # type: ignore[arg-type]
    cursor = cursor._replace(view=view, diagnostics=cursor.diagnostics._replace(stiffness=jnp.zeros_like(dt)))
    return _checked_step(replaced(model, code=system.model.code), cursor, system.valid)


def step(model: Model, cursor: Cursor) -> Cursor:
    """The cursor one step later. It is pure, so `jit`, `scan`, `vmap` and `grad` pass through.

    The bodies move as `cursor.motion` says, and `model` then gives their next motion. It may differ from step to step
    in anything but its domain, its solver and its number of beads. A step that fails warns; under a transformation,
    look at `Cursor.ok`.
    """
    if not isinstance(cursor, Cursor) or cursor.view is None:
        raise InputError(f"step takes a model and the cursor that init or step gave, not {type(cursor).__name__}.")
    check_shapes(model, cursor.state)
    for (name, now), (_, then) in zip(_fixed(model), cursor.view.fixed, strict=True):
        if now != then:
            raise InputError(f"A model cannot change its {name} between steps. Call init with cursor.state.")
    cursor = _with_memory_for(model, cursor)
    return _checked_step(identified(model, cursor.state), cursor)


def _with_memory_for(model: Model, cursor: Cursor) -> Cursor:
    """A behaviour that joins a loop starts its memory."""
    assert cursor.view is not None
    if model.behaviour is None or type(model.behaviour) is cursor.view.behaviour:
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
    view = replaced(cursor.view, state=replaced(cursor.state, memory=memory), behaviour=type(model.behaviour))
    return cursor._replace(memory=portable(memory), view=view)


def _layout(memory: Any) -> Any:
    return jax.tree.flatten(jax.tree.map(jnp.shape, memory))


def _fixed(model: Model) -> tuple:
    solver = model.solver, model.tolerance, model.room
    beads = model.shape.grouping, model.shape.rolls
    obstacles = model.obstacles and len(model.obstacles.radius)
    domain = jax.tree.structure(model.domain)
    return ("domain", domain), ("solver", solver), ("beads or tracers", beads), ("number of obstacles", obstacles)


def _checked_step(model: Model, cursor: Cursor, valid: jax.Array | None = None) -> Cursor:
    assert cursor.view is not None
    keep_lapack_to_one_thread()
    later = _step(model, cursor, valid)
    if (status := concrete_or_none(later.status)) is None or status == concrete_or_none(cursor.status):
        return later
    if status == Status.CROWDED:
        solver = cursor.view.solver.with_room(GROWTH * cursor.view.solver.room)
        return _checked_step(model, cursor._replace(view=replaced(cursor.view, solver=solver)), valid)
    cause = Status(int(status)).cause(model.users_parts())
    warnings.warn(
        f"The step to t = {concrete_or_none(later.state.time):g} failed: {cause}.", JaxsdWarning, stacklevel=3
    )
    return later


@jax.jit
def _step(model: Model, cursor: Cursor, valid: jax.Array | None) -> Cursor:
    view = cursor.view
    assert view is not None
    system = _system(model, cursor, valid)
    cursor = advance(system, cursor._replace(view=None), view.dt)
    state = with_carry(system, cursor, state_of(system, cursor, view.dt), 0, view.dt)
    return cursor._replace(view=replaced(view, state=state, motion=motion_of(system, cursor)))


def _system(model: Model, cursor: Cursor, valid: jax.Array | None) -> System:
    """The model's system, with the checks that a change of the model can upset and that cost nothing beside a step."""
    assert cursor.view is not None
    state = cursor.state
    solver = cursor.view.solver
    tilts = cursor.coordinates.strain is not None
    if model.flow_gradient is not None and model.domain.has_volume and not tilts:
        raise InputError("A box can follow a shear only if the model that init got had one. Give that one a rate of 0.")
    if cursor.noise.key is None and (model.swimmer.noisy or model.thermal_energy is not None):
        raise InputError("This model has noise or heat, and the cursor no key. Pass key=jax.random.key(seed) to init.")
    rules = [*model.rules(), *followed(model, tilts), *solver_rules(model, solver), *reach_rules(model, state.n)]
    holds = jnp.all(jnp.array([each for each in (valid, enforce(rules), True) if each is not None]))
    system = with_lone_bodies(system_of(model, state.n, tilts, solver, holds))
    check_behaviour(system.model, state_of(system, cursor, cursor.view.dt), cursor.noise.key is not None)
    return system
