"""External forces and torques.

A load is any callable that takes a `State` and returns a force and a torque, each broadcastable to (n, 3) or None.
Gravity, constant forces and the user's own functions all enter the simulation this way. A load that relaxes quickly
can say so in a `rate` attribute, which the default time step then resolves.
"""

from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.model.rules import Rule, at_least
from jaxsd.model.state import State
from jaxsd.model.values import real_array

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


class Function(eqx.Module):
    """A plain function as a load, held so that a model stays a valid argument of `jax.jit`."""

    function: Load = eqx.field(static=True)

    def __call__(self, state: State) -> tuple[Array | None, Array | None]:
        return self.function(state)


def total_load(loads: Sequence[Load], state: State) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    """The sum of all forces, and of all torques."""
    totals = 2 * [jnp.zeros_like(state.position)]
    for load in loads:
        pair = load(state)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("A load must return a pair (force, torque). Either may be None.")
        for index, (name, value) in enumerate(zip(("force", "torque"), pair, strict=True)):
            if value is None:
                continue
            value = jnp.asarray(value, state.position.dtype)
            if value.shape not in ((3,), (1, 3), (state.n, 3)):
                raise InputError(f"{name} must have shape ({state.n}, 3) or (3,), not {value.shape}.")
            totals[index] = totals[index] + value
    return totals[0], totals[1]
