"""The code that a user has put into a model, and its fingerprint."""

from typing import Any

import jax.numpy as jnp

from jaxsd.model.bodies import Bodies
from jaxsd.model.flow import velocity_at
from jaxsd.model.loads import Constant, Gravity, HarmonicTrap
from jaxsd.model.memory import next_memory
from jaxsd.model.mixed import Mixed
from jaxsd.model.model import Model
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.poiseuille import Poiseuille
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.state import State
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.terms import contributions
from jaxsd.numerics.fingerprint import fingerprint
from jaxsd.numerics.keys import key_of
from jaxsd.numerics.static import thawed
from jaxsd.numerics.tracing import replaced

_OURS = (Swimmer, Squirmer, Mixed, Repulsion, Poiseuille, Constant, Gravity, HarmonicTrap, type(None))


def identified(model: Model, state: State) -> Model:
    """The model with the fingerprint of its user's code, as that code is now. The state has the behaviour's memory."""
    parts = (model.swimmer, model.repulsion, model.flow_field, model.behaviour, model.pair_force, *model.loads)
    if all(type(part) in _OURS for part in parts) and model.swimmer.steps is None and not _has_users_gait(model):
        return model
    return replaced(model, code=fingerprint(_results, model, state))


def _has_users_gait(model: Model) -> bool:
    strokes = model.shape.strokes if isinstance(model.shape, Bodies) else ()
    return any(type(stroke.gait).__module__ != "jaxsd.shapes" for stroke in strokes)


def _results(model: Model, state: State) -> list[Any]:
    """What each of the user's own parts gives, once."""
    users_model = replaced(
        model, gravity=None, bonds=None, loads=[load for load in model.loads if type(load) not in _OURS]
    )
    results: list[Any] = [part.value for part in contributions(users_model, state)]
    gaps = state.position[0]
    if type(model.swimmer) not in _OURS or model.swimmer.steps is not None:
        results.append(model.swimmer.at(state.time).propulsion(state.orientation))
    if isinstance(model.shape, Bodies):
        results.append(model.shape.local(state.time))
    if model.behaviour is not None:
        results.append(next_memory(model, state, state.time, key_of(jnp.zeros(2, jnp.uint32))))
    if (flow := model.flow_field) is not None:
        results.append(velocity_at(flow, state.position[0], state.time))
    if model.pair_force is not None:
        results += [force_across(model.pair_force, gaps), jnp.asarray(reach_of(model.pair_force))]
    if model.repulsion is not None and type(model.repulsion) is not Repulsion:
        results.append(force_across(replaced(thawed(model.repulsion), strength=state.time), gaps))
    return results
