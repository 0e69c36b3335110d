"""How strongly cells respond to the flow that their neighbours would make.

A neighbour that swims at U along p, a distance r away, carries a cell at u = −¾ κ U (3 (p·n)² − 1) n / r². A window
is three points of a track. Its change of speed is regressed on the change of u that the measured positions and
headings predict for κ = 1. A cell's own noise does not depend on where its neighbours are, so it adds no slope.

Cells that touch another are left out: they change speed whatever κ is, and strong pullers stick together. Two more
regressors take up near misses. Turning is left out too, since it is noisier and depends more on a cell's shape. The
slope comes to about 0.55 κ, and simulated movies give the factor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsd.model.tracks import Tracks

TYPICAL_FACTOR = 0.55
_TOUCHING = 2.2
_STRIDE = 1.0  # radii that a cell swims between two points of a window
_MOST_WINDOWS = 200_000
_MOST_BLOCKS = 100
_MEMORY = 4  # strides, after which an encounter is over


class Encounters(NamedTuple):
    """Windows, and their pairs in both orders. `other`'s image that is near `own` lies `shift` away from it."""

    path: Float[np.ndarray, "window 3 axis"]
    block: Int[np.ndarray, " window"]
    own: Int[np.ndarray, " pair"]
    other: Int[np.ndarray, " pair"]
    shift: Float[np.ndarray, "pair axis"]

    def separation(self) -> Float[np.ndarray, "pair 2 axis"]:
        """In the middle of each of a window's two steps."""
        middle = (self.path[:, 1:] + self.path[:, :-1]) / 2
        return middle[self.own] - middle[self.other] - self.shift[:, None]

    def apart(self) -> "Encounters":
        """Without the cells that touch another."""
        touches = np.zeros(len(self.path), bool)
        touches[self.own[np.linalg.norm(self.separation(), axis=-1).min(axis=1) < _TOUCHING]] = True
        kept = ~touches[self.own] & ~touches[self.other]
        return self._replace(own=self.own[kept], other=self.other[kept], shift=self.shift[kept])


class NeighbourResponse(NamedTuple):
    """`freedom` counts independent encounters or stretches of time. `scales` set the weights of outliers."""

    slope: float
    error: float
    freedom: float
    scales: tuple[float, float]
    predicted: Float[np.ndarray, " window"]
    seen: Float[np.ndarray, " window"]


NO_RESPONSE = NeighbourResponse(0.0, np.inf, 0.0, (1.0, 1.0), np.zeros(0), np.zeros(0))


def stride_of(tracks: Tracks, radius: float) -> int:
    """The frames between a window's points."""
    stride, steps = 1, len(tracks.steps)
    for longer in (2, 3, 4, 6, 8, 12, 16, 24, 32):
        ends = tracks.position[tracks.chains(2 * longer)[:, [0, longer]]]
        if len(ends) < 0.4 * steps or np.linalg.norm(np.diff(ends, axis=1), axis=-1).mean() > 1.25 * _STRIDE * radius:
            break
        stride = longer
    return stride


def encounters_of(tracks: Tracks, radius: float, stride: int, reach: float) -> Encounters:
    chains = tracks.chains(2 * stride)[:, ::stride]
    moment = np.unique(tracks.frame[chains[:, 1]], return_inverse=True)[1]
    kept = moment % -(-len(chains) // _MOST_WINDOWS or 1) == 0
    path, moment = tracks.position[chains[kept]] / radius, moment[kept]
    pairs = KDTree(np.c_[path[:, 1], 2.0 * reach * moment]).query_pairs(reach, output_type="ndarray")
    own, other = np.r_[pairs, pairs[:, ::-1]].T
    # A short movie is cut in space as well as in time.
    block = stretches(moment, stride)
    if len(path) and block.max() < _MOST_BLOCKS / 4:
        block = 4 * block + (path[:, 1, :2] > np.median(path[:, 1, :2], axis=0)) @ [1, 2]
    return Encounters(path, block, own, other, np.zeros((len(own), path.shape[-1])))


def stretches(moment: Int[np.ndarray, " window"], stride: int) -> Int[np.ndarray, " window"]:
    """Stretches of time that are nearly independent."""
    return moment // max(_MEMORY * stride, -(-(moment.max(initial=0) + 1) // _MOST_BLOCKS))


def respond(encounters: Encounters, scales: tuple[float, float] | None = None) -> NeighbourResponse:
    """Cauchy's weights discount tumbles and tracking errors. Give a simulated movie the data's `scales`."""
    near = np.unique(encounters.own)
    regressors, change = (part[near] for part in _regressors(encounters))
    if len(near) < 20 or not np.median(np.abs(change)) or not regressors[:, 0].any():
        return NO_RESPONSE
    scales = scales or (3 * float(np.median(np.abs(change))), float(np.quantile(np.abs(regressors[:, 0]), 0.99)) + 1e-9)
    leverage = 1 / np.hypot(1, regressors[:, 0] / scales[1])
    residual, ridge = change, 1e-9 * np.sum(regressors**2) * np.eye(regressors.shape[1])
    for _ in range(12):
        weighted = regressors.T * leverage / (1 + (residual / scales[0]) ** 2)
        coefficients = np.linalg.solve(weighted @ regressors + ridge, weighted @ change)
        residual = change - regressors @ coefficients

    square = (residual / scales[0]) ** 2
    gain = np.linalg.solve(weighted @ regressors + ridge, weighted)[0]
    alone = gain * (1 + square) / leverage  # the part of the prediction that collisions do not explain
    stiffness = max(np.average((1 - square) / (1 + square), weights=gain * alone + 1e-300), 0.2)
    block = encounters.block[near]
    information = np.bincount(block, gain * alone)
    freedom = information.sum() ** 2 / np.sum(information**2) - 1
    if not freedom > 2:
        return NO_RESPONSE
    # A few encounters may agree by chance, so their scatter is taken to be at least that of all windows.
    scatter = max(np.sum(np.bincount(block, gain * residual) ** 2), np.sum(gain**2) * np.median(residual**2))
    error = np.sqrt(scatter * (1 + 1 / freedom)) / stiffness
    seen = residual + coefficients[0] * regressors[:, 0]
    return NeighbourResponse(float(coefficients[0]), float(error), float(freedom), scales, regressors[:, 0], seen)


def _regressors(encounters: Encounters) -> tuple[Float[np.ndarray, "window 3"], Float[np.ndarray, " window"]]:
    """The changes of speed that the stresslets and the two kinds of push predict, and the change that was seen."""
    path, _, own, other, _ = encounters
    velocity, separation = np.diff(path, axis=1), encounters.separation()
    mean_velocity = velocity.mean(axis=1)
    heading = mean_velocity / (np.linalg.norm(mean_velocity, axis=-1, keepdims=True) + 1e-12)

    distance = np.linalg.norm(separation, axis=-1) + 1e-12
    direction, distance = separation / distance[..., None], np.maximum(distance, 2)
    speed = np.linalg.norm(velocity, axis=-1)[other] + 1e-12
    stresslet = -0.75 * (3 * np.vecdot(velocity[other], direction) ** 2 / speed - speed) / distance**2
    closing = np.maximum(np.vecdot((mean_velocity[other] - mean_velocity[own])[:, None], direction), 0)
    along = np.vecdot(direction, heading[own][:, None]) * [-1, 1]
    flows = (stresslet, closing * np.exp(4 * (2 - distance)), (2 / distance) ** 4)
    regressors = np.transpose([np.bincount(own, np.vecdot(flow, along), len(path)) for flow in flows])
    return regressors, np.vecdot(velocity[:, 1] - velocity[:, 0], heading)
