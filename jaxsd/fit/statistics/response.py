"""How strongly cells respond to the flow that their neighbours would make.

A window is three points of a track. Its changes of speed and of heading are each regressed on the change that the
measured positions and headings of its neighbours predict for κ = 1, in three bands of distance. A cell's own noise
does not depend on where its neighbours are, so it adds no slope. The slopes come to about half of κ, and simulated
movies give the factor.

Cells that touch another are left out: they change course whatever κ is, and strong pullers stick together. Three more
regressors take up near misses, and Cauchy's weights discount tumbles and errors of tracking.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats
from scipy.spatial import KDTree

from jaxsd.fit.geometry import Geometry
from jaxsd.fit.pair_table import PairTable
from jaxsd.numerics.products import einsum, namespace
from jaxsd.tracks.tracks import Tracks

TYPICAL_FACTOR = 0.55
EDGES = (2.2, 3.0, 4.2)  # where each band begins, in radii between two centres
BANDS = len(EDGES)
REGRESSORS = len(EDGES) + 3
_STRIDE = 1.0  # radii that a cell swims between two points of a window
_MOST_WINDOWS = 100_000
_WINDOWS_AT_ONCE = 2000
_MOST_NEIGHBOURS = 24
_MOST_BLOCKS = 100
_MEMORY = 4  # strides, after which an encounter is over


class Design(NamedTuple):
    """The predictors of each window, along and across its heading.

    The `weight` falls to 0 as a cell touches another.
    """

    regressors: Float[Any, "window 2 regressor"]
    change: Float[Any, "window 2"]
    weight: Float[Any, " window"]


class Regression(NamedTuple):
    """A robust fit of changes of course to the neighbours' flow.

    `outliers` and `leverage` are the sizes of a residual and of a prediction at which a window counts less.
    """

    coefficients: Float[Any, "2 regressor"]
    outliers: Float[Any, "2"]
    leverage: Float[Any, "2"]

    def residual(self, design: Design) -> Float[Any, "window 2"]:
        return design.change - (design.regressors * self.coefficients).sum(axis=-1)

    def equations(self, design: Design) -> tuple[Float[Any, "2 regressor regressor"], Float[Any, "window 2 regressor"]]:
        """The information, and each window's score, for one step of reweighted least squares."""
        xp = namespace(design.change)
        residual = self.residual(design)
        predicted = design.regressors[..., :BANDS].sum(axis=-1)
        weight = design.weight[:, None] / xp.sqrt(1 + (predicted / self.leverage) ** 2)
        weighted = design.regressors * (weight / (1 + (residual / self.outliers) ** 2))[..., None]
        return einsum("wci,wcj->cij", weighted, design.regressors), weighted * residual[..., None]

    def improved(self, design: Design) -> "Regression":
        information, scores = self.equations(design)
        return self._replace(coefficients=self.coefficients + solved(information, scores.sum(axis=0)))


class NeighbourResponse(NamedTuple):
    """Slopes along and across the heading, for each band. A band with too few encounters has an infinite error.

    Attributes:
        scatter: What each independent stretch of the movie adds to the error of each slope.
        freedom: How many such stretches count.
        stiffness: The share of its way that one step of reweighted least squares goes.
        predicted, seen: The change of speed of each window that has a neighbour.
    """

    regression: Regression
    errors: Float[np.ndarray, "2 band"]
    scatter: Float[np.ndarray, "block 2*band"]
    freedom: float
    stiffness: Float[np.ndarray, "2"]
    predicted: Float[np.ndarray, " window"]
    seen: Float[np.ndarray, " window"]

    @property
    def slopes(self) -> Float[np.ndarray, "2 band"]:
        return self.regression.coefficients[:, :BANDS]

    @property
    def shares(self) -> Float[np.ndarray, " 2*band"]:
        """The share of each slope in their mean."""
        return self.errors.ravel() ** -2 / max(np.sum(self.errors**-2), 1e-300)

    @property
    def slope(self) -> float:
        return float(self.shares @ self.slopes.ravel())

    @property
    def error(self) -> float:
        if not self.shares.any():
            return np.inf
        return float(max(np.linalg.norm(self.scatter @ self.shares), np.sum(self.errors**-2) ** -0.5))

    def margin(self, confidence: float = 0.95) -> float:
        return float(self.error * stats.t.ppf((1 + confidence) / 2, max(self.freedom, 1)))


NO_RESPONSE = NeighbourResponse(
    Regression(np.zeros((2, REGRESSORS)), np.ones(2), np.ones(2)),
    np.full((2, BANDS), np.inf),
    np.zeros((0, 2 * BANDS)),
    0.0,
    np.ones(2),
    np.zeros(0),
    np.zeros(0),
)


def rough_strength(responses: list[NeighbourResponse]) -> tuple[float, float]:
    """κ and its margin of 95%, from the responses alone."""
    weights = np.array([each.margin() ** -2 for each in responses])
    if not weights.any():
        return 0.0, np.inf
    mean = np.average([each.slope for each in responses], weights=weights)
    return float(mean / TYPICAL_FACTOR), float(weights.sum() ** -0.5 / TYPICAL_FACTOR)


def design_of(
    path: Float[Any, "window 3 axis"],
    others: Float[Any, "window other 3 axis"],
    present: Float[Any, "window other"],
    geometry: Geometry,
    table: PairTable,
    reach: float,
) -> Design:
    """Arrays within have the axes window, neighbour, step, own bead, other's bead and direction."""
    xp = namespace(path)
    offsets = geometry.spacing * (np.arange(geometry.beads) - (geometry.beads - 1) / 2)

    def dot(first: Any, second: Any) -> Any:
        return (first * second).sum(axis=-1)

    def size(vector: Any) -> Any:
        return xp.sqrt(dot(vector, vector) + 1e-12)

    def rising(value: Any, width: float) -> Any:
        share = xp.clip(value / width + 0.5, 0, 1)
        return share**2 * (3 - 2 * share)

    displacement = xp.diff(path, axis=1)
    other = xp.diff(others, axis=2)[:, :, :, None, None]
    mean = displacement.mean(axis=1)
    ahead = mean / size(mean)[:, None]
    left = xp.stack([-ahead[:, 1], ahead[:, 0], 0 * ahead[:, 0]][: path.shape[-1]], axis=-1)
    change = xp.stack([dot(displacement[:, 1] - displacement[:, 0], axis) for axis in (ahead, left)], axis=-1)
    mean, ahead, left = (each[:, None, None, None, None] for each in (mean, ahead, left))

    apart = path[:, None] - others
    speed = size(other)
    present = present * rising(reach - 0.25 - size(apart[:, :, 1]), 0.5)
    heading = other / speed[..., None]
    separation = (apart[:, :, 1:] + apart[:, :, :-1])[:, :, :, None, None] / 2
    separation = separation + offsets[:, None, None] * ahead - offsets[:, None] * heading
    distance = size(separation)
    direction = separation / distance[..., None]
    present = present[:, :, None, None, None]
    weight = 1 - (present * (1 - rising(distance - EDGES[0], 0.2))).max(axis=(1, 2, 3, 4))

    distance = xp.maximum(distance, 2)
    f = table.at(distance)
    cosine = dot(heading, direction)
    (n_ahead, n_left), (p_ahead, p_left) = ((dot(each, ahead), dot(each, left)) for each in (direction, heading))
    later = np.array([-1.0, 1.0])[:, None, None]
    arms = (offsets / max(np.mean(offsets**2), 1e-9))[:, None]

    def effect(radial: Any, lengthwise: Any, twist: Any) -> Any:
        """The effect of a flow radial × n + lengthwise × p.

        A rod turns with the flow at its beads, and a sphere with `twist`.
        """
        along = radial * n_ahead + lengthwise * p_ahead
        across = radial * n_left + lengthwise * p_left
        turn = arms * across if geometry.length else twist * (n_ahead * p_left - n_left * p_ahead)
        return present[..., None] * xp.stack([later * along, later * across + size(mean) * turn / 2], axis=-1)

    stresslet = speed[..., None] * effect(f[0] + (f[1] - f[2]) * cosine**2, f[2] * cosine, f[3] * cosine)
    beyond = [1, *(rising(distance.mean(axis=2, keepdims=True) - edge, 0.4) for edge in EDGES[1:]), 0]
    closing = xp.maximum(dot(other.mean(axis=2, keepdims=True) - mean, direction), 0)
    parts = [stresslet * (beyond[band] - beyond[band + 1])[..., None] for band in range(BANDS)]  # type: ignore[index]
    parts += [speed[..., None] * effect((f[4] - f[5]) * cosine, f[5], f[6])]
    parts += [effect(closing * xp.exp(4 * (2 - distance)), 0, 0), effect((2 / distance) ** 4, 0, 0)]
    return Design(xp.stack([part.sum(axis=(1, 2, 3, 4)) for part in parts], -1) / geometry.beads**2, change, weight)


def design_in_box(
    seen: Float[Any, "frame cell axis"], stride: int, side: float, in_focus: Float[Any, "frame cell"], *setting: Any
) -> Design:
    """The design of every window of a movie of a periodic box. `setting` has the last arguments of `design_of`."""
    xp = namespace(seen)
    frames = len(seen) - 2 * stride
    cells, axes = seen.shape[1:]
    path = xp.stack([seen[point * stride :][:frames] for point in range(3)], axis=2)
    rest = (np.arange(cells)[:, None] + np.arange(1, cells)) % cells
    others = path[:, rest]
    in_focus = in_focus[stride:][:frames]
    others = others + side * xp.round((path[:, :, None, 1:2] - others[:, :, :, 1:2]) / side)
    present = (in_focus[:, :, None] * in_focus[:, rest]).reshape(frames * cells, -1)
    return design_of(path.reshape(-1, 3, axes), others.reshape(frames * cells, -1, 3, axes), present, *setting)


def solved(information: Any, score: Any) -> Any:
    xp = namespace(information, score)
    ridge = 1e-6 * information * np.eye(REGRESSORS) + 1e-12 * np.eye(REGRESSORS)
    return xp.linalg.solve(information + ridge, score[..., None])[..., 0]


def stride_of(tracks: Tracks, radius: float) -> int:
    """The frames between a window's points."""
    stride = 1
    steps = len(tracks.steps)
    for longer in (2, 3, 4, 6, 8, 12, 16, 24, 32):
        ends = tracks.position[tracks.chains(2 * longer)[:, [0, longer]]]
        if len(ends) < 0.4 * steps or np.linalg.norm(np.diff(ends, axis=1), axis=-1).mean() > 1.25 * _STRIDE * radius:
            break
        stride = longer
    return stride


class Encounters(NamedTuple):
    """The windows of some tracks, and each one's nearest neighbours, which are past the end where it has no more."""

    path: Float[np.ndarray, "window 3 axis"]
    block: Int[np.ndarray, " window"]
    distance: Float[np.ndarray, "window other"]
    others: Int[np.ndarray, "window other"]

    @classmethod
    def of(cls, tracks: Tracks, radius: float, stride: int, reach: float) -> "Encounters":
        chains = tracks.chains(2 * stride)[:, ::stride]
        moment = np.unique(tracks.frame[chains[:, 1]], return_inverse=True)[1]
        kept = moment % -(-len(chains) // _MOST_WINDOWS or 1) == 0
        path = tracks.position[chains[kept]] / radius
        moment = moment[kept]
        places = np.c_[path[:, 1], 2.0 * reach * moment]
        distance, others = KDTree(places).query(places, range(2, _MOST_NEIGHBOURS + 2), distance_upper_bound=reach)
        # Stretches of time are nearly independent. A short movie is cut in space as well.
        block = moment // max(_MEMORY * stride, -(-(moment.max(initial=0) + 1) // _MOST_BLOCKS))
        if len(path) and block.max() < _MOST_BLOCKS / 2:
            block = 4 * block + (path[:, 1, :2] > np.median(path[:, 1, :2], axis=0)) @ [1, 2]
        return cls(path, block, distance, others)

    def neighbours(self, within: float = np.inf) -> float:
        """The neighbours of the mean window."""
        return float(np.sum(self.distance < within) / max(len(self.path), 1))

    def response(self, geometry: Geometry, table: PairTable, reach: float) -> NeighbourResponse:
        near = np.flatnonzero(np.isfinite(self.distance[:, 0]))
        present = np.isfinite(self.distance)
        if len(near) < 20:
            return NO_RESPONSE
        parts = []
        for rows in np.array_split(near, -(-len(near) * geometry.beads**2 // _WINDOWS_AT_ONCE)):
            most = np.s_[rows, : present[rows].sum(axis=1).max()]
            others = self.path[self.others[most] % len(self.path)]
            parts.append(design_of(self.path[rows], others, present[most], geometry, table, reach))
        design = Design(*map(np.concatenate, zip(*parts, strict=True)))
        apart = design.weight > 0
        return _regressed(Design(*(part[apart] for part in design)), self.block[near][apart])


def regress(design: Design) -> Regression:
    xp = namespace(design.change)
    predicted = abs(design.regressors[..., :BANDS].sum(axis=-1))
    sizes = 3 * xp.median(abs(design.change), axis=0) + 1e-9, xp.quantile(predicted, 0.99, axis=0) + 1e-9
    regression = Regression(xp.zeros((2, REGRESSORS)), *sizes)
    for _ in range(15):
        regression = regression.improved(design)
    return regression


def _regressed(design: Design, block: Int[np.ndarray, " window"]) -> NeighbourResponse:
    if len(block) < 20 or not np.median(abs(design.change), axis=0).all():
        return NO_RESPONSE
    regression = regress(design)
    information, scores = regression.equations(design)
    residual = regression.residual(design)
    # With residuals of 1, a score is what a window's residual is multiplied by.
    gains = solved(information, scores / np.where(residual, residual, 1)[..., None])[..., :BANDS]
    square = (residual / regression.outliers) ** 2
    counts = (gains * (1 + square[..., None])) ** 2
    stiffness = np.maximum(np.average((1 - square) / (1 + square), 0, counts.sum(-1) / (1 + square) + 1e-300), 0.2)

    def by_block(values: np.ndarray) -> np.ndarray:
        return np.transpose([np.bincount(block, each) for each in values.reshape(len(block), -1).T])

    def freedom_of(shares: np.ndarray) -> np.ndarray:
        return shares.sum(axis=0) ** 2 / (np.sum(shares**2, axis=0) + 1e-300) - 1

    freedom = freedom_of(by_block(counts))
    gains = gains / stiffness[:, None]
    scatter = by_block(gains * residual[..., None])
    usable = freedom > 2
    # A few encounters may agree by chance, so their scatter is taken to be at least that of all windows.
    least = np.sum(gains**2, axis=0) * np.median(residual**2, axis=0)[:, None]
    errors = np.sqrt(np.maximum(np.sum(scatter**2, axis=0), least.ravel()) * (1 + 1 / np.maximum(freedom, 2)))
    scatter *= usable * errors / (np.linalg.norm(scatter, axis=0) + 1e-300)
    errors = np.where(usable, errors, np.inf)
    predicted = design.regressors[:, 0, :BANDS].sum(axis=-1)
    seen = residual[:, 0] + design.regressors[:, 0, :BANDS] @ regression.coefficients[0, :BANDS]
    pooled = float(freedom_of(by_block(counts) @ errors**-4))
    return NeighbourResponse(regression, errors.reshape(2, BANDS), scatter, pooled, stiffness, predicted, seen)
