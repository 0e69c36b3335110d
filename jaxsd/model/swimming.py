"""What every way of swimming has: its drive on the fluid, and optional weight and noise."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.inputs.rules import Rule, at_least, enforce
from jaxsd.inputs.values import real_array
from jaxsd.numerics.tracing import concrete_or_none

EXTRAS = ("weight", "bottom_heaviness", "tumble_rate", "rotational_diffusion")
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

    @classmethod
    def along(cls, orientation: Float[Array, "n 3"], speed: Array, s0: Array) -> "Propulsion":
        dyad = orientation[:, :, None] * orientation[:, None, :]
        return cls(speed[..., None] * orientation, s0[..., None, None] * dyad)


class Scaling(NamedTuple):
    """What multiplies a unit sphere's values, for a bead of another radius or activity."""

    stresslet: Any
    force: Any
    speed: Any

    @classmethod
    def of(cls, slips: bool, radius: Any, activity: Any) -> "Scaling":
        radius, activity = (1.0 if each is None else each for each in (radius, activity))
        stresslet, ahead = (radius**2, activity) if slips else (1.0, abs(activity))
        return cls(activity * stresslet, ahead * stresslet / radius, ahead * stresslet / radius**2)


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
        return Scaling.of(self.slips, radius, activity)

    def at(self, time: Float[Array, ""]) -> Self:
        """The swimmer as it is at this time."""
        return self

    @property
    def slipping(self) -> Any:
        """1 for each body that slips, and 0 for one that has a virtual force."""
        return float(self.slips)

    @property
    def has_virtual_force(self) -> bool:
        return not self.slips

    @property
    def steps(self) -> Float[Array, ""] | None:
        """The steps that a unit of time needs for a swimmer that changes with time, or else None."""
        return None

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


def lam_of(speed: Array, s0: Array) -> Array:
    """The λ of the paper's swimmer with this speed and stresslet: infinite without S₀, but 0 without speed."""
    return jnp.where(s0 == 0, jnp.where(speed == 0, 0, jnp.inf), speed / (abs(s0) + (s0 == 0)))
