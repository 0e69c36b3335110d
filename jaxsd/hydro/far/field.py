"""What the far field of a space gives. Each kind of space registers its own with `far_field`."""

from abc import abstractmethod
from functools import singledispatch

import equinox as eqx
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.hydro.axisymmetric import Monomials
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import Pairs
from jaxsd.model.space.base import Space


class FarField(eqx.Module):
    """Its arrays are leaves, so that boxes which differ only in size share one compilation."""

    @abstractmethod
    def between(
        self, space: Space, modes: Modes, pairs: Pairs, powers: Monomials
    ) -> tuple[Float[Array, "entry pair"], Float[Array, " entry"]]:
        """The mobility's blocks between spheres, and what a sphere's own images add to its diagonal block."""

    @abstractmethod
    def at_points(self, space: Space, separation: Float[Array, "3 pair"]) -> Float[Array, "entry pair"]:
        """The blocks, with all 11 modes, whose force rows give the fluid's velocity at `separation` from a sphere."""


@singledispatch
def far_field(space: Space, modes: Modes) -> FarField:
    """Made once, in float64, from a space whose arrays are NumPy's."""
    raise InputError(f"The space {type(space).__name__} has no far field. Register one with far_field.register.")
