"""The paper's swimmers beside squirmers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.swimming import EXTRAS, Propulsion, Scaling, Swimming, lam_of, parameter
from jaxsd.numerics.tracing import is_traced


class Mixed(Swimming):
    """Each body has its lone speed and its stresslet at unit radius, and `squirms` is 1 where they come from a slip."""

    unit_speed: Float[Array, " n"] = parameter("unit_speed", 1.0)
    s0: Float[Array, " n"] = parameter("s0", 1.0)
    squirms: Float[Array, " n"] = parameter("squirms", 0.0)
    slips: ClassVar[bool] = True

    @property
    def speed(self) -> Float[Array, " n"]:
        return self.unit_speed

    @property  # type: ignore[misc]
    def lam(self) -> Float[Array, " n"]:  # type: ignore[override]
        return lam_of(self.speed, self.s0)

    @property
    def slipping(self) -> Float[Array, " n"]:
        return jax.lax.stop_gradient(self.squirms)

    @property
    def has_virtual_force(self) -> bool:
        return True

    def scaling(self, radius: Any = None, activity: Any = None) -> Scaling:
        kinds = zip(Scaling.of(True, radius, activity), Scaling.of(False, radius, activity), strict=True)
        return Scaling(*(jnp.where(self.squirms > 0, *both) for both in kinds))

    def propulsion(self, orientation: Float[Array, "n 3"]) -> Propulsion:
        return Propulsion.along(orientation, self.speed, self.s0)


def joined(swimmers: Sequence[Any]) -> Swimming:
    """One swimmer for all bodies, from a list with one for each."""
    distinct = {id(each): each for each in swimmers}
    for each in distinct.values():
        if type(each) not in (Swimmer, Squirmer) or each.steps is not None:
            raise InputError(f"A list of swimmers may hold Swimmer, and Squirmer that is steady, but not {each!r}.")
        if any(value.size > 1 for value in each.parameters().values()):
            raise InputError("In a list of swimmers each is one body's, so its parameters must be single numbers.")

    def gathered(name: str) -> Array | None:
        values = {key: getattr(each, name) for key, each in distinct.items()}
        if all(value is None for value in values.values()):
            return None
        xp = jnp if is_traced(values) else np
        numbers = {key: xp.asarray(0.0 if value is None else value).reshape(()) for key, value in values.items()}
        return xp.stack([numbers[id(each)] for each in swimmers])

    with jax.ensure_compile_time_eval():
        extras: dict[str, Any] = {name: gathered(name) for name in EXTRAS}
        kinds = {type(each) for each in swimmers}
        if len(kinds) > 1:
            return Mixed(*map(gathered, ("speed", "s0", "slipping")), **extras)  # type: ignore[arg-type, call-arg]
        return kinds.pop()(*map(gathered, ("b1", "b2") if swimmers[0].slips else ("lam", "s0")), **extras)
