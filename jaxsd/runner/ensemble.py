"""The members of an ensemble: a model, a state and a key for each."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.inputs.values import as_key, real_array
from jaxsd.model.memory import portable, with_keys
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.numerics.tracing import is_traced, replaced


def members_of(model: Model | Sequence[Model], state: State | Sequence[State]) -> tuple[list[Model], list[State]]:
    models = list(model) if isinstance(model, Sequence) else [model]
    if isinstance(state, State) and state.position.ndim == 3:
        whole = replaced(state, memory=portable(state.memory))
        members = len(state.position)
        if any(np.shape(leaf)[:1] != (members,) for leaf in jax.tree.leaves(whole.memory)):
            raise InputError(f"Each array of an ensemble's memory must have a first axis of its {members} members.")
        whole = whole if is_traced(whole) else jax.device_get(whole)
        states = [jax.tree.map(lambda leaf, i=i: leaf[i], whole) for i in range(members)]
        states = [replaced(each, memory=with_keys(each.memory)) for each in states]
    else:
        states = list(state) if isinstance(state, Sequence) else [state]
    count = max(len(models), len(states))
    if not {len(models), len(states)} <= {1, count} or not count:
        raise InputError(f"There are {len(models)} models and {len(states)} states. Give as many of each, or one.")
    for name, parts, kind in (("models", models, Model), ("states", states, State)):
        if not all(isinstance(part, kind) for part in parts):
            raise InputError(f"An ensemble's {name} must each be a jaxsd.{kind.__name__}.")
    swimmers = _alike([model.swimmer for model in models], {name for m in models for name in m.swimmer.parameters()})
    shapes = _alike([model.shape for model in models], {"radius"}, off=1.0)
    down = next((model.gravity for model in models if model.gravity is not None), None)
    models = [
        replaced(model, swimmer=swimmer, shape=shape, gravity=down if model.gravity is None else model.gravity)
        for model, swimmer, shape in zip(_alike(models, {"flow", "thermal_energy"}), swimmers, shapes, strict=True)
    ]
    states = _alike(states, {"strain"})
    for name, parts in (("models", models), ("states", states)):
        if len({(jax.tree.structure(part), *map(np.shape, jax.tree.leaves(part))) for part in parts}) > 1:
            raise InputError(f"An ensemble's {name} must share their domain, switches and shapes. Run them apart.")
    return models * (count // len(models)), states * (count // len(states))


def keys_of(key: Any, count: int) -> list[PRNGKeyArray] | list[None]:
    if key is None:
        return count * [None]
    keys = as_key(key)
    if keys.shape not in ((), (count,)):
        raise InputError(f"There are keys of shape {keys.shape} for {count} members. Give one, or one for each.")
    return [keys[index] if keys.shape else jax.random.fold_in(keys, index) for index in range(count)]


def _alike(parts: list[Any], names: set[str], off: float = 0.0) -> list[Any]:
    """What one member has switched on, the others get as `off`. A scalar is spread to match one value for each."""
    for name in names:
        values = [getattr(part, name, None) for part in parts]
        if any(map(callable, values)):
            continue
        shapes = {None if value is None else value.shape for value in values}
        if len(shapes) > 1 and len(sizes := shapes - {None, (), (1,)}) <= 1:
            zeros = real_array(name, np.zeros(max(sizes or shapes - {None}, key=lambda shape: len(shape or ()))))
            filled = (zeros + off if value is None else zeros + value for value in values)
            parts = [replaced(part, **{name: value}) for part, value in zip(parts, filled, strict=True)]
    return parts
