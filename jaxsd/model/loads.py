"""External forces and torques.

A load is any callable that takes a `State` and returns a force and a torque, each broadcastable to (n, 3) or None.
Gravity, constant forces and the user's own functions all enter the simulation this way. A load that relaxes quickly
can say so in a `rate` attribute, which the default time step then resolves.
"""

from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.inputs.rules import Rule, at_least
from jaxsd.inputs.values import real_array
from jaxsd.model.state import State

Load = Callable[[State], tuple[Array | None, Array | None]]


class Constant(eqx.Module):
    """The same force and torque at all times."""

    force: Float[Array, "*#n 3"] | None
    torque: Float[Array, "*#n 3"] | None

    def __call__(self, state: State) -> tuple[Array | None, Array | None]:
        return self.force, self.torque


class Gravity(eqx.Module):
    """Weight W g, and the torque G p × (−g) that turns a bottom-heavy swimmer upwards."""

    direction: Float[Array, "3"]
    weight: Float[Array, "*#n"] | None
    bottom_heaviness: Float[Array, "*#n"] | None

    @property
    def rate(self) -> Float[Array, "*#n"] | None:
        return self.bottom_heaviness

    def __call__(self, state: State) -> tuple[Array | None, Array | None]:
        force = None if self.weight is None else self.weight[..., None] * self.direction
        if self.bottom_heaviness is None:
            return force, None
        return force, self.bottom_heaviness[..., None] * jnp.cross(state.orientation, -self.direction)


class HarmonicTrap(eqx.Module):
    """The force −k (x − centre) on unwrapped positions. Pass it as `Model(loads=[...])`."""

    stiffness: Float[Array, "*#n"]
    centre: Float[Array, "*#n 3"]

    def __init__(self, stiffness: ArrayLike, centre: ArrayLike | Sequence[float] = (0.0, 0.0, 0.0)):
        self.stiffness = real_array("stiffness", stiffness, minimum=0)
        self.centre = real_array("centre", centre)

    @property
    def rate(self) -> Float[Array, "*#n"]:
        return self.stiffness

    def rules(self) -> Iterator[Rule]:
        yield at_least("stiffness", self.stiffness, 0)

    def __call__(self, state: State) -> tuple[Array, None]:
        return -self.stiffness[..., None] * (state.position - self.centre), None


def is_steady(load: Load) -> bool:
    """Whether it is known never to grow, so that the start shows how fast it moves bodies."""
    return isinstance(load, Constant | Gravity)


def is_uniform(load: Load) -> bool:
    """Whether it is known not to depend on the state."""
    return isinstance(load, Constant) or (isinstance(load, Gravity) and load.bottom_heaviness is None)
