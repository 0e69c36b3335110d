"""The one place where a model and a state are checked, and become a `System`."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, enforce
from jaxsd.inputs.values import real_array
from jaxsd.kernels.far.choice import far_field_of
from jaxsd.kernels.far.field import FarField
from jaxsd.kernels.modes import Modes
from jaxsd.model.checks import check_apart, check_shapes, model_side_rules, reach_rules, state_rules, warn_unless_dilute
from jaxsd.model.domain import Domain
from jaxsd.model.flow import FlowSample, Linear
from jaxsd.model.loads import Constant
from jaxsd.model.memory import first_memory, uses_key
from jaxsd.model.model import Model
from jaxsd.model.pair_force import pair_force_rules
from jaxsd.model.poiseuille import Poiseuille
from jaxsd.model.pose import Pose
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open
from jaxsd.model.state import State
from jaxsd.model.terms import action_rules, acts_on_bodies, at_start
from jaxsd.model.users_code import identified
from jaxsd.numerics.static import name_of
from jaxsd.numerics.tracing import in_precision, is_traced, replaced
from jaxsd.solvers.base import Solver
from jaxsd.solvers.lone import with_lone_bodies
from jaxsd.solvers.sizing import solver_for, solver_rules
from jaxsd.solvers.system import System

_UNBOUNDED = {planar: Domain(None, planar) for planar in (False, True)}


def system_of(model: Model, n: int, tilts: bool, solver: Solver, valid: Bool[Array, ""] | None = None) -> System:
    """The model in the form that compiled code takes. This checks nothing."""
    domain = model.domain
    needs_laplacian = model.swimmer.slips or model.shape.radius is not None or model.obstacles is not None
    # Shear across a layer is the only flow of ours that is not its own mirror image. A user's may be anything.
    mirrored = domain.is_mirrored and (not domain.wall or model.flow is None or isinstance(model.flow, Poiseuille))
    surroundings = _surroundings.__wrapped__ if is_traced(domain) else _surroundings
    space, far = surroundings(domain, tilts, mirrored, needs_laplacian, solver.keeps_apart, jnp.result_type(float))

    bare = replaced(
        model.solid(),
        shape=model.beads(n),
        obstacles=None,
        bonds=None,
        loads=model.all_loads(),
        domain=_UNBOUNDED[domain.planar],
        gravity=None,
        solver=None,
        species=None,
    )
    if domain.height is not None and model.flow_gradient is not None:
        bare = replaced(bare, flow=Linear(model.flow_gradient))
    return System(in_precision(bare), space, far, solver, model.shape.grouping, valid)


def with_constant_loads(model: Model, force: ArrayLike | None, torque: ArrayLike | None) -> Model:
    if not isinstance(model, Model) or (force is None and torque is None):
        return model
    given = (None if each is None else real_array(name, each) for name, each in (("force", force), ("torque", torque)))
    return replaced(model, loads=(*model.loads, Constant(*given)))


def validate(
    model: Model,
    state: State,
    key: PRNGKeyArray | None = None,
    rules: Iterable[Rule] = (),
    duration: float = 0.0,
    find_overlaps: bool = True,
) -> tuple[System, State]:
    """Check the inputs of a public function, bring them into the precision that JAX is in, and start the memory."""
    check_shapes(model, state)
    fits_in_box = enforce(model_side_rules(model, state.n))
    if find_overlaps:
        check_apart(model, state)
    state = in_precision(_with_normal(model, state))
    if model.behaviour is not None or state.memory is not None:
        state = replaced(state, memory=started_memory(model, state, key))
    model = identified(model, state)
    solver = solver_for(model, state)

    rules = [*rules, *state_rules(model.domain, state), *users_rules(model, state, duration)]
    rules += solver_rules(model, solver)
    if fits_in_box is not None:
        rules.append(Rule(fits_in_box, str))
    if is_traced(model):
        rules += model.rules()
    valid = enforce(rules)
    warn_unless_dilute(model, state.n)

    system = system_of(model, state.n, state.strain is not None, solver, valid)
    return system if solver.keeps_apart else with_lone_bodies(system), state


def _with_normal(model: Model, state: State) -> State:
    """The state with a normal if, and only if, its bodies roll."""
    if model.shape.rolls == (state.normal is not None):
        return state
    if not model.shape.rolls:
        return replaced(state, normal=None)
    orientation = state.orientation if is_traced(state.orientation) else np.asarray(state.orientation)
    return replaced(state, normal=real_array("normal", Pose(orientation).orthonormal(True).normal))


def users_rules(model: Model, state: State, duration: float) -> Iterable[Rule]:
    """What the loads, the behaviour, the pair force and the flow must meet."""
    if acts_on_bodies(model):
        yield from action_rules(at_start(in_precision(model), state), model.domain.planar)
    if model.pair_force is not None:
        yield from pair_force_rules(in_precision(model.pair_force))
        yield from reach_rules(model, state.n)
    if (flow := model.flow_field) is not None:
        yield from FlowSample.of(in_precision(flow), model.domain, state, duration).rules(name_of(flow), model.domain)


def started_memory(model: Model, state: State, key: PRNGKeyArray | None) -> Any:
    model = in_precision(model)
    if key is None and uses_key(lambda key: first_memory(model, state, key)):
        raise InputError(
            f"{name_of(model.behaviour)}.start draws random numbers. Pass key=jax.random.key(seed) to simulate or "
            "init, or use a state that they gave."
        )
    with jax.ensure_compile_time_eval():
        # No step's noise has this number.
        return first_memory(
            model, state, jax.random.fold_in(jax.random.key(0) if key is None else key, np.uint32(2**32 - 2))
        )


@lru_cache(maxsize=64)
def _surroundings(
    domain: Domain, tilts: bool, mirrored: bool, needs_laplacian: bool, tabled: bool, dtype: np.dtype
) -> tuple[Space, FarField]:
    space = domain.space(np.zeros(()) if tilts else None)
    with nullcontext() if is_traced(domain) else jax.ensure_compile_time_eval():
        parts = (space, far_field_of(space if tabled else Open(), Modes(mirrored), needs_laplacian))
        return jax.tree.map(lambda leaf: jax.device_put(leaf.astype(dtype)), parts)
