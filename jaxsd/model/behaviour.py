"""How swimmers answer to where they are and where they have been."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.model.state import State


class Action(NamedTuple):
    """What the bodies do during the next step. Each field is None, one value for each body, or one for all.

    Attributes:
        activity: Multiplies the swimmer's S₀, or its B₁ and B₂, and so its speed and its flow together.
        turning: An angular velocity of the swimming direction that does not turn the fluid.
        force, torque: External loads.
        tumble_rate, rotational_diffusion: They take the place of the swimmer's own.
        sliding: A velocity that does not move the fluid.
    """

    activity: Any = None
    turning: Any = None
    force: Any = None
    torque: Any = None
    tumble_rate: Any = None
    rotational_diffusion: Any = None
    sliding: Any = None


class Behaviour(eqx.Module):
    """An Equinox module whose fields can be differentiated. A subclass gives any of the three methods.

    Each gets a `State` with unwrapped positions, unit orientations, the `time` and the `memory`. Its `planar` says
    whether the bodies form a monolayer.
    """

    def start(self, state: State, key: PRNGKeyArray) -> Any:
        """The first memory: any pytree of arrays. It is not called for a state that has a memory already."""
        return None

    def act(self, state: State) -> Action:
        """What the bodies do in this state."""
        return Action()

    def advance(self, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> Any:
        """The memory at the end of the step that starts at `state`. It must keep its structure and its shapes."""
        return state.memory
