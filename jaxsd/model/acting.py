"""Calling a model's loads and its behaviour, and checking what they return."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.model.behaviour import Action
from jaxsd.model.checks import in_plane
from jaxsd.model.loads import is_steady
from jaxsd.model.model import Model
from jaxsd.model.rules import Rule, at_least
from jaxsd.model.state import State
from jaxsd.model.static import name_of, thawed
from jaxsd.model.status import Status
from jaxsd.model.values import replaced, unit

RATES = ("tumble_rate", "rotational_diffusion")
_OUT_OF_PLANE = {"force": [2], "torque": [0, 1], "turning": [0, 1], "sliding": [2]}


class _StateInDomain(State):
    planar: bool = eqx.field(static=True)


class Contribution(NamedTuple):
    """One field of an `Action`. `source` opens a message about it, and `blame` is the run's status if it is bad."""

    field: str
    value: Array
    source: str
    blame: Status | None

    @property
    def minimum(self) -> float:
        return 0.0 if self.field in RATES else -np.inf


def contributions(model: Model, state: State, sensed: State | None = None) -> list[Contribution]:
    """Those of every load and of the behaviour, each with one value for each body.

    `sensed` is the state that the behaviour sees, if that is another.
    """
    found: list[tuple[Action, str, Status | None]] = []
    for load in thawed(model.all_loads()):
        pair, source = load(state), "" if is_steady(load) else f"In what the load {name_of(load)} returned, "
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"A load must return a pair (force, torque), and {name_of(load)} did not. Either may be None."
            )
        found.append((Action(force=pair[0], torque=pair[1]), source, Status.LOAD if source else None))
    if (behaviour := thawed(model.behaviour)) is not None:
        if not isinstance(action := behaviour.act(_in_domain(model, sensed or state)), Action):
            raise InputError(f"{name_of(behaviour)}.act must return a jaxsd.Action, not {type(action).__name__}.")
        found.append((action, f"In the Action of the behaviour {name_of(behaviour)}, ", Status.BEHAVIOUR))
    return [
        Contribution(field, _for_each_body(source, field, value, state), source, blame)
        for action, source, blame in found
        for field, value in action._asdict().items()
        if value is not None
    ]


def _for_each_body(source: str, field: str, value: Any, state: State) -> Array:
    value, each = jnp.asarray(value, state.position.dtype), (3,) * (field in _OUT_OF_PLANE)
    if value.shape not in (each, (1, *each), (state.n, *each)):
        raise InputError(f"{source}{field} must have shape {(state.n, *each)} or {each}, not {value.shape}.")
    return jnp.broadcast_to(value, (state.n, *each))


def total_action(parts: list[Contribution], state: State) -> Action:
    """Its force and torque are never None."""
    totals = dict.fromkeys(("force", "torque"), jnp.zeros_like(state.position))
    for field, value, *_ in parts:
        totals[field] = totals[field] + value if field in totals else value
    return Action(**totals)


def faults_in(parts: list[Contribution]) -> Iterator[tuple[Array, Status]]:
    for part in parts:
        if part.blame is not None:
            yield ~jnp.all(jnp.isfinite(part.value) & (part.value >= part.minimum)), part.blame


def at_start(model: Model, state: State) -> list[Contribution]:
    """They stay known inside a caller's `jit` if they can."""
    if not model.all_loads() and model.behaviour is None:
        return []
    with jax.ensure_compile_time_eval():
        return contributions(model, replaced(state, orientation=unit(state.orientation)))


def action_rules(parts: list[Contribution], planar: bool) -> Iterator[Rule]:
    for part in parts:
        yield at_least(part.source + part.field, part.value, part.minimum)
    for field, axes in _OUT_OF_PLANE.items() if planar else ():
        if own := [part for part in parts if part.field == field]:
            with jax.ensure_compile_time_eval():
                holds, complaint = in_plane(field, sum((part.value for part in own[1:]), own[0].value), axes)
            source = own[0].source if len(own) == 1 else ""
            yield Rule(holds, lambda s=source, say=complaint: s + say().replace("The", "the", bool(s)))  # type: ignore[misc]


def _in_domain(model: Model, state: State) -> State:
    seen = object.__new__(_StateInDomain)
    vars(seen).update(vars(state), planar=model.domain.planar)
    return seen


def first_memory(model: Model, state: State, key: PRNGKeyArray) -> Any:
    """The state's own memory, or else the one that the behaviour starts with."""
    memory, source = state.memory, "A state's memory"
    with jax.ensure_compile_time_eval():
        if memory is None and (behaviour := thawed(model.behaviour)) is not None:
            seen = _in_domain(model, replaced(state, orientation=unit(state.orientation)))
            memory, source = behaviour.start(seen, key), f"What {name_of(behaviour)}.start returns"
        if wrong := [leaf for leaf in jax.tree.leaves(memory) if not eqx.is_array_like(leaf)]:
            raise InputError(f"{source} must be a pytree of arrays and numbers, but holds {wrong[0]!r}.")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, _dtype_of(leaf)), memory)


def _dtype_of(leaf: Any) -> Any:
    """One that is not weak, in the run's precision."""
    dtype = jnp.asarray(leaf).dtype
    return jnp.result_type(float) if jnp.issubdtype(dtype, jnp.floating) else dtype


def next_memory(model: Model, state: State, dt: Array, key: PRNGKeyArray) -> Any:
    behaviour = thawed(model.behaviour)
    assert behaviour is not None
    memory, source = behaviour.advance(_in_domain(model, state), dt, key), f"{name_of(behaviour)}.advance"
    old, new = (jax.tree.map(np.shape, each) for each in (state.memory, memory))
    if jax.tree.flatten(old) != jax.tree.flatten(new):
        raise InputError(f"{source} must return a memory with the shapes that it was given, {old}, not {new}.")

    def kept(old: Array, new: Any) -> Array:
        new = jnp.asarray(new)
        if jnp.issubdtype(new.dtype, jnp.inexact) and not jnp.can_cast(new.dtype, old.dtype, "same_kind"):
            raise InputError(f"{source} turns a memory of {old.dtype} into {new.dtype}. Start it as that type, as 0.0.")
        return new if new.dtype == old.dtype else new.astype(old.dtype)

    return jax.tree.map(kept, state.memory, memory)


def has_nan(memory: Any) -> Any:
    """An infinite memory may well be meant, as the time since a tumble that never was."""
    found = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(memory) if eqx.is_inexact_array(leaf)]
    return jnp.stack(found).any() if found else False


def uses_key(function: Callable[[PRNGKeyArray], Any]) -> bool:
    """Whether a function does anything with its key."""
    jaxpr = jax.make_jaxpr(function)(jax.random.key(0)).jaxpr
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return any(variable is jaxpr.invars[0] for variable in used)


def draws_noise(model: Model, state: State) -> bool:
    """Whether the model's behaviour advances its memory at random."""
    return uses_key(lambda key: next_memory(model, state, jnp.ones((), state.position.dtype), key))
