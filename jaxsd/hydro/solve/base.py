"""What a solver gives: a list of close pairs, and an operator from loads to motion. A time step sees no more."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.far.field import FarField
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import Pairs
from jaxsd.model.model import Model
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.model.values import QuickModule

Rigid = Float[Array, "rigid n"]
Strain = Float[Array, "strain n"]
OnPairs = Float[Array, " pair"]
GROWTH = 1.5  # of a solver's lists, each time that they overflow


class Medium(QuickModule):
    """What a solver sees of a model: the fluid's space and far field, and the bodies that are no tracers.

    `lone` says what they do alone, where that has been worked out.
    """

    model: Model
    space: Space
    far: FarField
    lone: Any = eqx.field(default=None, kw_only=True)

    @property
    def modes(self) -> Modes:
        return Modes(self.model.domain.planar)


class Yielding(NamedTuple):
    """How pairs give way, within one step, to forces along their lines of centres.

    Attributes:
        compliance: How far a unit force opens its own pair.
        opening: How far forces open every pair, when each also has a spring of the given stiffness.
    """

    compliance: OnPairs
    opening: Callable[[OnPairs, OnPairs], OnPairs]


class FarMoments(NamedTuple):
    """The beads' moments that give their motion through the far field alone.

    A `MeanFlow` is driven by their `whole` moments instead.
    """

    far: Moments
    whole: Moments | None = None


class Response(NamedTuple):
    """A configuration's hydrodynamics, ready for any contact forces.

    Attributes:
        solve: From F_ext and the contact forces to the velocity u − u∞, and the induced stresslet s_i on the fluid.
        yielding: From the length of a step to `Yielding`.
        far_moments: From the same to `FarMoments`.
        passive: `solve` for loads alone, with no swimming, flow or contact.
        random_load: From a key to normal loads with the covariance R_FU.
        settle: None where the response is exact. Else it is a guess, and this gives one that is exact for F_ext and
            contact forces near the given ones. Those may come with springs: how they fall as each pair parts faster.
        unsolved: Whether an iteration failed to converge.
        flow: From points to the fluid's velocity, where the solver has that in place of `far_moments`.
    """

    solve: Callable[[Rigid, OnPairs | None], tuple[Rigid, Strain]]
    yielding: Callable[[Float[Array, ""]], Yielding]
    far_moments: Callable[[Rigid, OnPairs | None], FarMoments]
    passive: Callable[[Rigid], tuple[Rigid, Strain]] | None = None
    random_load: Callable[[PRNGKeyArray], Rigid] | None = None
    settle: "Callable[[Rigid, OnPairs, OnPairs | None], Response] | None" = None
    unsolved: Any = False
    flow: Callable[[Any], Any] | None = None


def with_contact(pairs: Pairs, beads: Beads, external: Rigid, contact: OnPairs | None) -> Rigid:
    if contact is None:
        return external
    return external + beads.from_forces(pairs.total(contact * pairs.direction[: beads.modes.dimensions]))


class Work(NamedTuple):
    """Of one step, roughly: its time on one core, fitted to `jaxsd bench`, and how many numbers it holds at once."""

    seconds: float
    numbers: float


class Solver(ABC):
    """It holds no arrays. Solvers that are equal share their compiled code. `room` scales lists that can fill.

    One that `keeps_apart` no bodies sees no pairs, and needs no far field. `optimisation` is the level at which
    its runs compile for a CPU, if less than the full one serves.
    """

    room: float | None = None
    keeps_apart = True
    optimisation: ClassVar[int | None] = None

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        """That of dense matrices. `summed` says that the far field has no table."""
        size = n * modes.count
        seconds = 1e-4 + (5e-8 + 4e-7 * summed) * size**2 + 1.1e-10 * size**3
        return Work(seconds, (64 if summed else 8) * size**2)

    def with_room(self, room: float) -> Self:
        return self

    @abstractmethod
    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        """At least every pair of beads that is in the near field's range, or could touch within a step."""

    @abstractmethod
    def respond(self, medium: Medium, space: Space, pairs: Pairs, beads: Beads, drive: Drive) -> Response: ...
