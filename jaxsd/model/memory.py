"""A behaviour's memory: starting it, advancing it, and checking what the behaviour returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxsd.errors import InputError
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.numerics.static import name_of, thawed
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import unit


class _StateInDomain(State):
    planar: bool = eqx.field(static=True)


def as_sensed(model: Model, state: State) -> State:
    """The state that a behaviour is given, which also says whether it is `planar`."""
    sensed = object.__new__(_StateInDomain)
    vars(sensed).update(vars(state), planar=model.domain.planar)
    return sensed


def first_memory(model: Model, state: State, key: PRNGKeyArray) -> Any:
    """The state's own memory, or else the one that the behaviour starts with."""
    memory = state.memory
    source = "A state's memory"
    with jax.ensure_compile_time_eval():
        if memory is None and (behaviour := thawed(model.behaviour)) is not None:
            sensed = as_sensed(model, replaced(state, orientation=unit(state.orientation)))
            memory = behaviour.start(sensed, key)
            source = f"What {name_of(behaviour)}.start returns"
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
    memory = behaviour.advance(as_sensed(model, state), dt, key)
    source = f"{name_of(behaviour)}.advance"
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
    flags = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(memory) if eqx.is_inexact_array(leaf)]
    return jnp.stack(flags).any() if flags else False


def uses_key(function: Callable[[PRNGKeyArray], Any]) -> bool:
    """Whether a function does anything with its key."""
    jaxpr = jax.make_jaxpr(function)(jax.random.key(0)).jaxpr
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return any(variable is jaxpr.invars[0] for variable in used)


def draws_noise(model: Model, state: State) -> bool:
    """Whether the model's behaviour advances its memory at random."""
    return uses_key(lambda key: next_memory(model, state, jnp.ones((), state.position.dtype), key))


class _KeyWords(eqx.Module):
    words: UInt32[Array, "... word"]
    generator: Any = eqx.field(static=True)


def portable(memory: Any) -> Any:
    """A cursor travels in NumPy's arrays, which cannot hold the random keys that a memory may have."""

    def one(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _KeyWords(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(one, memory)


def with_keys(memory: Any) -> Any:
    """The way back from `portable`."""

    def one(node: Any) -> Any:
        return jax.random.wrap_key_data(node.words, impl=node.generator) if isinstance(node, _KeyWords) else node

    return jax.tree.map(one, memory, is_leaf=lambda node: isinstance(node, _KeyWords))
