"""What every space answers. The methods take NumPy and JAX arrays alike, with the three axes last.

A position is held as a small `wrapped` part and a whole number of `cells`, so that it keeps its digits however far a
sphere swims.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.inputs.rules import Rule
from jaxsd.numerics.tracing import QuickModule

Vectors = Float[Array | np.ndarray, "... 3"]
Cells = Int[Array | np.ndarray, "n 3"]


class Wall(NamedTuple):
    """A no-slip plane at z = `level`. The fluid lies above it if `side` is 1, and below it if that is −1."""

    level: Any
    side: int

    @property
    def normal(self) -> Float[np.ndarray, "3"]:
        """Into the fluid."""
        return np.array([0.0, 0.0, self.side])

    def distance(self, position: Vectors) -> Any:
        """Negative inside the wall."""
        return self.side * (position[..., 2] - self.level)


class Space(QuickModule):
    """The geometry of the fluid.

    `box` has the sides, or is None. `strain` is the tilt, or None for a space that cannot tilt.

    A space with walls may have a `ceiling`, and a `height` at which the bodies are held.
    """

    ceiling = height = cast(Any, None)

    box: eqx.AbstractVar[Any]
    strain: eqx.AbstractVar[Any]

    @abstractmethod
    def nearest(self, separation: Vectors) -> Any:
        """The separation from the nearest image."""

    @abstractmethod
    def offset(self, cells: Any) -> Any:
        """The vector from a wrapped position to the true one."""

    @abstractmethod
    def wrap(self, wrapped: Vectors, cells: Cells) -> tuple[Self, Any, Any]:
        """The same space and positions, with the wrapped parts as small as they can be."""

    @abstractmethod
    def separations(self, wrapped: Vectors, cells: Cells, difference: Callable[[Any], Any]) -> Any:
        """The vectors between nearest images, for the pairs whose `difference` of values on spheres is given."""

    @abstractmethod
    def in_flow(self, wrapped: Vectors, cells: Cells) -> Any:
        """Where the imposed flow moves the wrapped part. Cells that move with the flow do the rest."""

    @abstractmethod
    def images(self, position: Float[np.ndarray, "n 3"], middle: Float[np.ndarray, "3"]) -> Any:
        """Copies of the spheres, on a first axis, that fill a view from above. The first lies around `middle`."""

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        """`nearest` in place, for the many frames of a statistic. Axes come first, and z may be left out."""
        vectors = np.moveaxis(np.pad(separation, [(0, 3 - len(separation)), *(separation.ndim - 1) * [(0, 0)]]), 0, -1)
        separation[:] = np.moveaxis(self.nearest(vectors), -1, 0)[: len(separation)]

    @property
    def walls(self) -> tuple[Wall, ...]:
        return ()

    @property
    def walls_in_reach(self) -> tuple[Wall, ...]:
        """The walls that bodies can move towards."""
        return self.walls if self.height is None else ()

    @property
    def periods(self) -> Any:
        """The box, with 0 for a side along which nothing repeats."""
        return self.box

    @property
    def edges(self) -> Float[np.ndarray, "3 3"] | None:
        """The cell's edges as rows, where there is a cell."""
        return None

    def upright(self, position: Vectors) -> Any:
        """Coordinates in which the images lie on an upright lattice."""
        return position

    def stretch(self) -> Float[np.ndarray, "3"]:
        """How far apart along each axis of `upright` two points a unit apart can lie, at any tilt."""
        return np.ones(3)

    def tilted(self, strain: Any) -> Self:
        """This space at another moment of a run."""
        return self

    def tilting(self, flow: Any) -> Any:
        """The rate at which the flow changes `strain`."""
        return 0.0

    def flow_rules(self, flow: Any) -> Iterator[Rule]:
        """What a linear flow must meet for a run to follow it."""
        return iter(())

    def residue(self, position: Float[np.ndarray, "... 3"], wrapped: Float[np.ndarray, "... 3"]) -> Any:
        """What rounding took from a position, given its wrapped part."""
        return self.nearest(wrapped - position)
