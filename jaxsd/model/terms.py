"""A model's sources of force as one tuple of terms: gravity, loads, a behaviour and a pair force."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, at_least
from jaxsd.model.behaviour import Action, Behaviour
from jaxsd.model.checks import in_plane
from jaxsd.model.loads import Load, is_steady, is_uniform
from jaxsd.model.memory import as_sensed
from jaxsd.model.model import Model
from jaxsd.model.pair_force import PairForce
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.numerics.static import name_of, thawed
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import unit

RATES = ("tumble_rate", "rotational_diffusion")
_OUT_OF_PLANE = {"force": [2], "torque": [0, 1], "turning": [0, 1], "sliding": [2]}


class Term:
    """One source of force. It acts on single bodies through its `action`, and between them by its `pair_laws`.

    Attributes:
        source: What opens a message about its action.
        blame: The run's status if its action is bad, or None where it cannot be.
        varies: Whether its action may depend on the state.
    """

    source = ""
    blame: Status | None = None
    varies = False
    pair_laws: tuple[PairForce, ...] = ()

    def action(self, state: State, sensed: State) -> Action:
        """What it does to the bodies. `sensed` is the state as a behaviour sees it."""
        return Action()


class LoadTerm(Term):
    def __init__(self, load: Load):
        self.load = load
        self.varies = not is_uniform(load)
        if not is_steady(load):
            self.source = f"In what the load {name_of(load)} returned, "
            self.blame = Status.LOAD

    def action(self, state: State, sensed: State) -> Action:
        pair = self.load(state)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"A load must return a pair (force, torque), and {name_of(self.load)} did not. Either may be None."
            )
        return Action(force=pair[0], torque=pair[1])


class BehaviourTerm(Term):
    blame = Status.BEHAVIOUR
    varies = True

    def __init__(self, behaviour: Behaviour):
        self.behaviour = behaviour
        self.source = f"In the Action of the behaviour {name_of(behaviour)}, "

    def action(self, state: State, sensed: State) -> Action:
        action = self.behaviour.act(sensed)
        if not isinstance(action, Action):
            raise InputError(f"{name_of(self.behaviour)}.act must return a jaxsd.Action, not {type(action).__name__}.")
        return action


class PairTerm(Term):
    def __init__(self, law: PairForce):
        self.pair_laws = (law,)


def terms_of(model: Model) -> tuple[Term, ...]:
    terms: list[Term] = [LoadTerm(load) for load in thawed(model.all_loads())]
    if model.behaviour is not None:
        terms.append(BehaviourTerm(thawed(model.behaviour)))
    if model.pair_force is not None:
        terms.append(PairTerm(model.pair_force))
    return tuple(terms)


def acts_on_bodies(model: Model) -> bool:
    """Whether any term acts on single bodies."""
    return bool(model.all_loads()) or model.behaviour is not None


def has_varying_terms(model: Model) -> bool:
    return any(term.varies for term in terms_of(model))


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
    """What every term does to single bodies, with one value for each body.

    `sensed` is the state that the behaviour sees, if that is another.
    """
    sensed = as_sensed(model, sensed or state)
    return [
        Contribution(field, _for_each_body(term.source, field, value, state), term.source, term.blame)
        for term in terms_of(model)
        for field, value in term.action(state, sensed)._asdict().items()
        if value is not None
    ]


def _for_each_body(source: str, field: str, value: Any, state: State) -> Array:
    value = jnp.asarray(value, state.position.dtype)
    each = (3,) if field in _OUT_OF_PLANE else ()
    if value.shape not in (each, (1, *each), (state.n, *each)):
        raise InputError(f"{source}{field} must have shape {(state.n, *each)} or {each}, not {value.shape}.")
    return jnp.broadcast_to(value, (state.n, *each))


def total_action(parts: list[Contribution], state: State) -> Action:
    """The sum of the parts. Its force and torque are never None."""
    totals = dict.fromkeys(("force", "torque"), jnp.zeros_like(state.position))
    for field, value, *_ in parts:
        totals[field] = totals[field] + value if field in totals else value
    return Action(**totals)


def faults_in(parts: list[Contribution]) -> Iterator[tuple[Array, Status]]:
    for part in parts:
        if part.blame is not None:
            yield ~jnp.all(jnp.isfinite(part.value) & (part.value >= part.minimum)), part.blame


def at_start(model: Model, state: State) -> list[Contribution]:
    """The contributions in a state that a user gave. They stay concrete inside a caller's `jit` if they can."""
    if not acts_on_bodies(model):
        return []
    with jax.ensure_compile_time_eval():
        return contributions(model, replaced(state, orientation=unit(state.orientation)))


def action_rules(parts: list[Contribution], planar: bool) -> Iterator[Rule]:
    for part in parts:
        yield at_least(part.source + part.field, part.value, part.minimum)
    if not planar:
        return
    for field, axes in _OUT_OF_PLANE.items():
        if summands := [part for part in parts if part.field == field]:
            yield _sum_in_plane(summands, axes)


def _sum_in_plane(parts: list[Contribution], axes: list[int]) -> Rule:
    first, *others = parts
    with jax.ensure_compile_time_eval():
        rule = in_plane(first.field, sum((part.value for part in others), first.value), axes)
    if others or not first.source:
        return rule
    return Rule(rule.holds, lambda: first.source + rule.complaint().replace("The", "the", 1))


def chosen_rates(model: Model, state: State) -> set[str]:
    """The names of the `RATES` that the behaviour sets."""
    if model.behaviour is None:
        return set()
    return set(jax.eval_shape(lambda: {part.field: part.value for part in contributions(model, state)})) & set(RATES)
