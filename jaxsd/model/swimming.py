"""What every way of swimming has: its drive on the fluid, and optional weight and noise."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.inputs.rules import Rule, at_least, enforce
from jaxsd.inputs.values import real_array
from jaxsd.numerics.tracing import concrete_or_none

_NOT_NEGATIVE = ("lam", "tumble_rate", "rotational_diffusion")


class Propulsion(NamedTuple):
    """What a swimmer of unit radius does by itself.

    Attributes:
        force: A virtual force. It acts through the sphere's own mobility, and makes no flow.
        stresslet: With Batchelor's sign. Only its symmetric, traceless part counts.
        spin: A rate of turning that makes no flow, or None.
    """

    force: Float[Array, "n 3"]
    stresslet: Float[Array, "n 3 3"]
    spin: Float[Array, "n 3"] | None = None


class Scaling(NamedTuple):
    """What multiplies a unit sphere's values, for a bead of another radius or activity."""

    stresslet: Any
    force: Any
    speed: Any


def parameter(name: str, default: Any) -> Any:
    """A field that is a scalar or has one value for each sphere."""
    return eqx.field(default=default, converter=partial(real_array, name))


def unless_off(name: str, value: ArrayLike | None) -> Array | None:
    """A plain 0 is stored as None, and then costs nothing."""
    return None if value is None or (isinstance(value, int | float) and value == 0) else real_array(name, value)


def _optional(name: str) -> Any:
    return eqx.field(default=None, converter=partial(unless_off, name), kw_only=True)


class Swimming(eqx.Module):
    """The base of every swimmer. A new one gives `propulsion`, and the `lam` and `s0` that describe it.

    λ|S₀| is taken to be the lone speed. The two set the default step and repulsion, and are what a run records. The
    four extras are stored as None when they are a plain 0, and then cost nothing. A swimmer that `slips` makes its
    speed and stresslet by a squirmer's slip, and has no virtual force.
    """

    lam: eqx.AbstractVar[Float[Array, "*#n"]]
    s0: eqx.AbstractVar[Float[Array, "*#n"]]
    weight: Float[Array, "*#n"] | None = _optional("weight")
    bottom_heaviness: Float[Array, "*#n"] | None = _optional("bottom_heaviness")
    tumble_rate: Float[Array, "*#n"] | None = _optional("tumble_rate")
    rotational_diffusion: Float[Array, "*#n"] | None = _optional("rotational_diffusion")
    slips: ClassVar[bool] = False

    def __check_init__(self) -> None:
        enforce(self.rules())

    @abstractmethod
    def propulsion(self, orientation: Float[Array, "n 3"]) -> Propulsion:
        """The drive of swimmers along unit vectors p."""

    @property
    def speed(self) -> Float[Array, "*#n"]:
        """When alone."""
        return self.lam * jnp.abs(self.s0)

    def scaling(self, radius: Any = None, activity: Any = None) -> Scaling:
        """A slip is a velocity, and the paper's swimmer is given its stresslet. That one swims ahead at either sign."""
        radius, activity = (1.0 if each is None else each for each in (radius, activity))
        stresslet, ahead = (radius**2, activity) if self.slips else (1.0, abs(activity))
        return Scaling(activity * stresslet, ahead * stresslet / radius, ahead * stresslet / radius**2)

    @property
    def noisy(self) -> bool:
        """Whether a run draws random numbers."""
        return self.tumble_rate is not None or self.rotational_diffusion is not None

    def parameters(self) -> dict[str, Array]:
        """The parameters that are switched on, by name."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
        return {field.name: value for field in fields if eqx.is_array(value := getattr(self, field.name))}

    def rates(self) -> list[Array]:
        """The rates of turning that the default step must resolve."""
        return [rate for rate in (self.tumble_rate, self.rotational_diffusion) if rate is not None]

    def may_use(self, *names: str) -> bool:
        """Whether any of these parameters is there and not known to be zero."""
        values = [value for name in names if (value := getattr(self, name)) is not None]
        return any((numbers := concrete_or_none(value)) is None or numbers.any() for value in values)

    def rules(self) -> Iterator[Rule]:
        for name, value in self.parameters().items():
            yield at_least(name, value, 0.0 if name in _NOT_NEGATIVE else -float("inf"))
