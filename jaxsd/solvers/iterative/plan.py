"""The iterative solver's sizes, for one space and number of spheres."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.kernels.far.choice import far_product
from jaxsd.kernels.far.product import Sizes
from jaxsd.kernels.modes import Modes
from jaxsd.kernels.pair_list import Search
from jaxsd.model.cells import CellGrid, close_pairs
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.placement import OPEN_FRACTION
from jaxsd.model.shape import sphere_measure
from jaxsd.model.space.base import Space
from jaxsd.solvers.base import GROWTH
from jaxsd.solvers.iterative.self_mobility import Clusters
from jaxsd.solvers.iterative.solver import Iterative

CLOSE_REACH = NEAR_FIELD_RANGE + 0.3  # pairs move less than the margin in the half of a step that is foreseen
_HEADROOM = 1.1
_ROD_NEIGHBOURS = 3
_CLUSTERS = {2: Clusters(5, 16, 6), 3: Clusters(6, 18, 14)}  # of spheres, by dimensions
# Above this fraction, lubrication links a crowd far beyond those clusters.
_DENSE = 0.15
_DENSE_CLUSTERS = {2: (32, 5), 3: (32, 10)}  # neighbours, and the close pairs past which a body gets them
_MANY_BODIES = {2: 80, 3: 500}
_AGGREGATED = 0.45  # the least area fraction around a crowded body
_ROUGH = 0.01  # a tolerance that asks for speed
_GATHERING = 3  # more neighbours for each bead than a uniform suspension has. Pullers of λ = 0.5 gather 1.5


class SystemSize(NamedTuple):
    """`n` bodies of so many `beads` in all, which fill `fraction` of a box.

    Of both, so many are `fixed` obstacles. The `thinnest` beads say how closely those of one body may lie.
    """

    n: int
    beads: int
    longest: int
    fraction: float
    sizes: Sizes
    fixed: int = 0
    thinnest: float = 1.0


def plan(space: Space, modes: Modes, size: SystemSize, tolerance: float, reach: float, widest_gap: float) -> Iterative:
    """The solver for a space whose arrays are NumPy's. `widest_gap` is the reach of a pair force."""
    axes = modes.dimensions
    beads = size.beads
    fraction = size.fraction or OPEN_FRACTION
    far = far_product(space, modes, beads, tolerance, size.sizes)
    density = (
        fraction / size.sizes.largest**axes
        if space.box is None
        else beads * sphere_measure(axes) / space.box[:axes].prod()
    )

    def length(neighbours: float, reach: float) -> int:
        """The pairs of a uniform suspension and within rods, and more for clusters and for chance."""
        joined = min(max(size.longest, size.fixed) - 1, 2 * int(reach / 2))
        return math.ceil(beads / 2 * (1.1 * neighbours + joined + _GATHERING) + 4 * math.sqrt(beads))

    # Only a box that is far larger than a dense crowd's cluster gains by it.
    is_dense = size.longest == 1 and fraction > _DENSE and size.n > _MANY_BODIES[axes] and tolerance < _ROUGH
    wider = max(reach * size.sizes.largest, far.cutoff, 2 * size.sizes.largest + widest_gap)
    if is_dense and axes == 2:  # a cluster is drawn from the wider list
        wider = max(wider, math.sqrt(_DENSE_CLUSTERS[axes][0] / max(density, _AGGREGATED)))
    crowding = 2 if size.thinnest < 1 else 1  # a neighbour of many thin beads brings them all along
    lengths = length(fraction * reach**axes, reach), length(crowding * density * wider**axes, wider / size.thinnest)
    search = Search(CellGrid.of(space, beads, axes, wider), reach, lengths[0], wider, lengths[1])
    more = max(round(-math.log10(tolerance)) - 3, 0)  # a tighter tolerance buys larger clusters too
    if size.longest > 1:
        few = many = crowd = _ROD_NEIGHBOURS + min(more + (fraction > 0.15), 3)
    else:
        few, many, crowd = _CLUSTERS[axes]
        few = min(few + 2 * more, 12)
        if is_dense:
            many, crowd = _DENSE_CLUSTERS[axes]
    clusters = Clusters(min(few, size.n - 1), min(many, size.n - 1), crowd)
    return Iterative(tolerance, far, search, clusters, size.longest > 1)


def fitted(solver: Iterative, space: Space, centres: Float[np.ndarray, "n 3"], radii: np.ndarray | None) -> Iterative:
    """The solver with room for the pairs of these beads."""
    n = len(centres)
    search = solver.search
    first, second, separation = close_pairs(space, centres, 1.001 * search.wider_reach)
    distance = np.linalg.norm(separation, axis=-1) / (1 if radii is None else (radii[first] + radii[second]) / 2)
    counts = np.array([np.sum(distance < 1.001 * search.reach), len(distance)])
    close, wider = np.minimum(_HEADROOM * counts, n * (n - 1) // 2)
    while close > solver.lists(n).length or wider > solver.lists(n).wider_length or not solver.far.covers(centres):
        solver = solver.with_room(GROWTH * solver.room)
    return solver
