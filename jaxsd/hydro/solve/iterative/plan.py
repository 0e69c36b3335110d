"""The iterative solver's sizes, for one space and number of spheres."""

import math

import numpy as np
from jaxtyping import Float

from jaxsd.hydro.far.product import far_product
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pair_list import Search
from jaxsd.hydro.solve.base import GROWTH
from jaxsd.hydro.solve.iterative.solver import Iterative
from jaxsd.model.cells import CellGrid, close_pairs
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.domain import sphere_measure
from jaxsd.model.space.base import Space

CLOSE_REACH = NEAR_FIELD_RANGE + 0.3  # pairs move less than the margin in the half of a step that is foreseen
_OPEN_FRACTION = 0.1
_HEADROOM = 1.1


def plan(space: Space, modes: Modes, n: int, tolerance: float, reach: float) -> Iterative:
    """For a space whose arrays are NumPy's."""
    axes, far = modes.dimensions, far_product(space, modes, n, tolerance)
    fraction = _OPEN_FRACTION if space.box is None else n * sphere_measure(axes) / math.prod(space.box[:axes])

    def length(reach: float) -> int:
        """The pairs of a uniform suspension, and more for clusters and for chance."""
        return math.ceil(n / 2 * (1.1 * fraction * reach**axes + 1) + 8 * math.sqrt(n))

    wider = max(reach, far.cutoff)
    search = Search(CellGrid.of(space, n, axes, wider), reach, length(reach), wider, length(wider))
    # A crowd needs larger clusters for the self mobility, and a tighter tolerance buys them too.
    neighbours = min(6 + 2 * (fraction > 0.15) + 2 * max(round(-math.log10(tolerance)) - 3, 0), 12, n - 1)
    return Iterative(tolerance, far, search, neighbours)


def fitted(solver: Iterative, space: Space, position: Float[np.ndarray, "n 3"]) -> Iterative:
    """With room for the pairs of this configuration."""
    n, search = len(position), solver.search
    distance = np.linalg.norm(close_pairs(space, position, 1.001 * search.wider_reach)[2], axis=-1)
    counts = np.array([np.sum(distance < 1.001 * search.reach), len(distance)])
    close, wider = np.minimum(_HEADROOM * counts, n * (n - 1) // 2)
    while close > solver.lists(n).length or wider > solver.lists(n).wider_length:
        solver = solver.with_room(GROWTH * solver.room)
    return solver
