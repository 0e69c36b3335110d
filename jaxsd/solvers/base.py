"""What every solver does: it lists the close pairs, and turns a `Problem` into a `Solution`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.modes import Modes
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.pose import Pose
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.space.base import Cells, Space
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.dilute.grid import GridFlow
from jaxsd.solvers.drive import Drive
from jaxsd.solvers.system import System

Rigid = Float[Array, "rigid n"]
Strain = Float[Array, "strain n"]
OnPairs = Float[Array, " pair"]
GROWTH = 1.5  # of a solver's lists, each time that they overflow


class Step(NamedTuple):
    """The time step whose motion is sought.

    Attributes:
        pairs, pose: At its start. Those of the `Problem` are at its middle.
        flow_change: How much faster a linear flow carries each body in the middle than at the start.
        key: The source of its Brownian motion, or None without any.
    """

    dt: Float[Array, ""]
    pairs: Pairs
    pose: Pose
    flow_change: Vectors | float = 0.0
    key: PRNGKeyArray | None = None


class Problem(NamedTuple):
    """Bodies in a fluid, and all that acts on them. Point tracers are no part of it.

    Attributes:
        drive: The bodies' swimming, and the imposed flow's strain.
        load: F_ext, which is every force and torque but the repulsion.
        activity: What a behaviour multiplies the swimming by. The drive has it already.
        drift: Motion that needs no solve, such as a swimmer's own turning and that with a flow u(x, t).
        repulsion: With its strength.
        step: None for the motion at one instant, which has the repulsion at the present gaps and no Brownian motion.
    """

    space: Space
    pairs: Any
    beads: RigidBeads
    orientation: Vectors
    drive: Drive
    load: Rigid
    activity: Float[Array, " n"] | float = 1.0
    drift: Rigid | float = 0.0
    repulsion: Repulsion | None = None
    step: Step | None = None


class FarMoments(NamedTuple):
    """The beads' moments that give their motion through the far field alone.

    A `MeanFlow` is driven by their `whole` moments instead.
    """

    far: Moments
    whole: Moments | None = None


class Solution(NamedTuple):
    """How the bodies of a `Problem` move.

    Attributes:
        velocity: With the rotation, and less the motion with a linear flow.
        stresslet: s_i, the induced stresslet on the fluid.
        contact: The repulsion of each pair.
        flow: What gives the fluid's velocity: the beads' moments, or the dilute solver's field.
        step_fraction: How much of the step can be taken before a gap closes.
        unsolved: Whether an iteration failed to converge.
        power: The rate of work on the fluid, beyond that of an imposed flow alone. The dilute solver has none.
    """

    velocity: Rigid
    stresslet: Strain
    contact: OnPairs
    flow: FarMoments | GridFlow
    step_fraction: Float[Array, ""] | float = 1.0
    unsolved: Any = False
    power: Float[Array, ""] | None = None


class Work(NamedTuple):
    """The cost of one step, roughly: its time on one core, fitted to `jaxsd bench`, and how many numbers it holds at
    once.
    """

    seconds: float
    numbers: float


class Solver(ABC):
    """A method, with its sizes. It holds no arrays, and solvers that are equal share their compiled code.

    Attributes:
        room: What scales its lists, or None if it has none that can fill.
        keeps_apart: Whether its bodies are solid. Otherwise it sees no pairs, and needs no far field.
        optimisation: The level at which its runs compile for a CPU, if less than the full one serves.
    """

    room: float | None = None
    keeps_apart = True
    optimisation: ClassVar[int | None] = None

    @abstractmethod
    def pairs(self, system: System, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        """At least every pair of beads that is in the near field's range, or could touch within a step."""

    @abstractmethod
    def solve(self, system: System, problem: Problem) -> Solution: ...

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        """The cost of dense matrices. `summed` says that the far field has no table."""
        size = n * modes.count
        seconds = 1e-4 + (5e-8 + 4e-7 * summed) * size**2 + 1.1e-10 * size**3
        return Work(seconds, (64 if summed else 8) * size**2)

    def with_room(self, room: float) -> Self:
        return self

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))
