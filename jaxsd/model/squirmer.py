"""Lighthill and Blake's sphere, which swims by a slip of its surface."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number
from jaxsd.model.stroke import MOMENTS, STEPS_IN_PERIOD
from jaxsd.model.swimming import EXTRAS, Propulsion, Swimming, lam_of, parameter
from jaxsd.numerics.static import frozen, thawed
from jaxsd.numerics.tracing import replaced

Mode = ArrayLike | Callable[[Array], ArrayLike]
_STRIDE = 0.2  # radii in a default step


class _Beat(NamedTuple):
    """The modes that follow time, by name, and the steps that a unit of time needs for them."""

    modes: dict[str, Any]
    steps: Float[Array, ""]


class Squirmer(Swimming):
    """A sphere whose surface slips at u_θ = B₁ sin θ + B₂ sin θ cos θ, with θ from p.

    Alone it swims at 2B₁/3, and has the stresslet S₀ = 2a²B₂/3. Weight and noise are as for `Swimmer`.

    Args:
        b1: B₁: a scalar, one value for each particle, or a function of time that gives either. The attribute then has
            its mean.
        b2: B₂, likewise. Positive pulls, negative pushes, and β = B₂/B₁.
        period: Of those functions. The default step resolves it.
    """

    b1: Float[Array, "*#n"] = parameter("b1", 1.5)
    b2: Float[Array, "*#n"] = parameter("b2", 0.0)
    beat: _Beat | None = eqx.field(default=None, repr=False)
    slips: ClassVar[bool] = True

    def __init__(self, b1: Mode = 1.5, b2: Mode = 0.0, *, period: float | None = None, **extras: ArrayLike | None):
        if unknown := extras.keys() - EXTRAS:
            raise TypeError(f"Squirmer got an unexpected keyword argument {unknown.pop()!r}")
        for name in EXTRAS:
            setattr(self, name, extras.get(name))
        modes: dict[str, Any] = {"b1": b1, "b2": b2}
        timed = {name: frozen(mode) for name, mode in modes.items() if callable(mode)}
        if bool(timed) != (period is not None):
            raise InputError("A squirmer has a period if, and only if, its b1 or b2 is a function of time.")
        self.beat = None
        if timed:
            period = positive_number("period", period)
            with jax.ensure_compile_time_eval():
                seen = jax.vmap(lambda time: _values(timed, time))(jnp.asarray(period * MOMENTS[1:], float))
                modes |= {name: values.mean(axis=0) for name, values in seen.items()}
                peak = jnp.max(jnp.array([abs(values).max() for values in seen.values()]))
                self.beat = _Beat(timed, jax.lax.stop_gradient(jnp.maximum(STEPS_IN_PERIOD / period, peak / _STRIDE)))
        self.b1 = modes["b1"]
        self.b2 = modes["b2"]

    def at(self, time: Float[Array, ""]) -> Self:
        return self if self.beat is None else replaced(self, **_values(self.beat.modes, time))

    @property
    def steps(self) -> Float[Array, ""] | None:
        return None if self.beat is None else self.beat.steps

    @property
    def speed(self) -> Float[Array, "*#n"]:
        return 2 / 3 * self.b1

    @property  # type: ignore[misc]
    def s0(self) -> Float[Array, "*#n"]:  # type: ignore[override]
        """The stresslet at unit radius."""
        return 2 / 3 * self.b2

    @property  # type: ignore[misc]
    def lam(self) -> Float[Array, "*#n"]:  # type: ignore[override]
        return lam_of(self.b1, self.b2)

    def propulsion(self, orientation: Float[Array, "n 3"]) -> Propulsion:
        return Propulsion.along(orientation, self.speed, self.s0)


def _values(modes: dict[str, Any], time: Float[Array, ""]) -> dict[str, Float[Array, "*#n"]]:
    return {name: jnp.asarray(thawed(mode)(time), time.dtype) for name, mode in modes.items()}
