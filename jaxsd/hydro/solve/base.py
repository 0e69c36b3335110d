"""What a solver gives: a list of close pairs, and an operator from loads to motion. A time step sees no more."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import Array, Float

from jaxsd.hydro.pairs import Pairs
from jaxsd.model.space.base import Cells, Space, Vectors

if TYPE_CHECKING:
    from jaxsd.hydro.system import System

Rigid = Float[Array, "rigid n"]
Strain = Float[Array, "strain n"]
OnPairs = Float[Array, " pair"]


class Drive(NamedTuple):
    """The virtual force F_p, the propulsion stresslet s_p on the fluid, and the imposed strain rate e∞."""

    force: Rigid
    stresslet: Strain
    strain_rate: Strain


class Yielding(NamedTuple):
    """How pairs give way, within one step, to forces along their lines of centres.

    Attributes:
        compliance: How far a unit force opens its own pair.
        opening: How far forces open every pair, when each also has a spring of the given stiffness.
    """

    compliance: OnPairs
    opening: Callable[[OnPairs, OnPairs], OnPairs]


class Response(NamedTuple):
    """A configuration's hydrodynamics, ready for any external force.

    Attributes:
        solve: From F_ext to the velocity u − u∞, and the induced stresslet s_i on the fluid.
        yielding: From the length of a step to `Yielding`.
        far_share: From the spheres' whole moments to those that give the same motion through the far field alone.
    """

    solve: Callable[[Rigid], tuple[Rigid, Strain]]
    yielding: Callable[[Float[Array, ""]], Yielding]
    far_share: Callable[[Float[Array, "mode n"]], Float[Array, "mode n"]]


class Solver(ABC):
    """It holds no arrays. Solvers that are equal share their compiled code."""

    @abstractmethod
    def pairs(self, system: "System", space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        """At least every pair that is in the near field's range, or could touch within a step."""

    @abstractmethod
    def respond(self, system: "System", space: Space, pairs: Pairs, drive: Drive) -> Response: ...
