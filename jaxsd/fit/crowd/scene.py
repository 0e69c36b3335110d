"""One data set beside the suspensions that stand for it, which are filmed as it was."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxsd.fit.boxes import DENSEST, MEMBERS, domain_for
from jaxsd.fit.crowd.response import Encounters, encounters_of, respond, stretches, stride_of
from jaxsd.fit.crowd.suspension import Crowd
from jaxsd.fit.view import View
from jaxsd.model.tracks import Tracks

DILUTE = 0.01  # below this fraction, neighbours change no distribution visibly
_SPARSEST = 0.03  # that is simulated; the response is a property of pairs by then
_REACH = 7.0
_FRAMES_AT_ONCE = 256


@dataclass
class DataSet:
    tracks: Tracks
    radius: float
    view: View
    seed: np.random.SeedSequence
    squirms: bool = False

    def __post_init__(self) -> None:
        sparsest = self.view.fraction if self.view.fraction >= DILUTE else _SPARSEST
        self.fraction = min(sparsest, DENSEST[self.view.planar])
        box = domain_for(self.fraction, self.view.planar)[0].box
        assert box is not None
        self.side, self.stride = box[0], stride_of(self.tracks, self.radius)
        self.reach = min(_REACH, self.side / 2)
        encounters = encounters_of(self.tracks, self.radius, self.stride, self.reach)
        self.response, self.pairs = respond(encounters.apart()), len(encounters.own)
        self.neighbours = self.pairs / max(len(encounters.path), 1)
        apart = np.linalg.norm(encounters.path[encounters.own, 1] - encounters.path[encounters.other, 1], axis=-1)
        self.overlapping = np.sum(apart < 1.5) / max(len(encounters.path), 1)

    @cached_property
    def crowd(self) -> Crowd:
        return Crowd(self.fraction, self.view.planar, self.seed, self.squirms)

    @property
    def layers(self) -> float:
        """How many boxes lie behind each other in the view."""
        return 1.0 if self.view.depth is None else self.view.depth * self.view.fraction / self.fraction / self.side

    def encounters(
        self, seen: Float[np.ndarray, "frame cell axis"], random: np.random.Generator
    ) -> tuple[Encounters, np.ndarray, float]:
        """Of whole members, with the frames and cells of each window's points, and a factor for their slope.

        A view that is deeper than the box is made of several members. If there are too few, the slope is thinned
        by the share of strangers that is missing.
        """
        n, axes, stride = self.crowd.n, len(self.view.sides), self.stride
        stacked = min(math.ceil(self.layers), seen.shape[1] // n)
        group = stacked * n
        cells = seen.shape[1] // group * group
        frames = np.arange(len(seen) - 2 * stride)[:, None, None] + stride * np.arange(3)
        index = np.array(np.broadcast_arrays(frames, np.arange(cells)[:, None])).reshape(2, -1, 3)
        path = seen[index[0], index[1]]
        in_focus = np.ones(len(path), bool)
        if self.view.depth is not None:
            thickness = self.side * min(self.layers - stacked + 1, 1)
            in_focus = (path[..., 2] % self.side < thickness).all(axis=1) | (index[1, :, 0] % group >= n)
        path = path[..., :axes]

        pairs = []
        for first in range(0, len(path), _FRAMES_AT_ONCE * group):
            middle = path[first : first + _FRAMES_AT_ONCE * group, 1].reshape(-1, group, 1, axes)
            separation = middle - middle.swapaxes(1, 2)
            shift = self.side * np.round(separation / self.side)
            separation -= shift
            near = (np.vecdot(separation, separation) < self.reach**2) & ~np.eye(group, dtype=bool)
            # Each cell is given a place in the view, and loses the neighbours that then lie outside.
            place = random.uniform(size=middle.shape) * self.view.sides - separation
            movie, own, other = np.nonzero(near & ((place > 0) & (place < self.view.sides)).all(axis=-1))
            pairs.append((first + group * movie + own, first + group * movie + other, shift[movie, own, other]))
        own, other, shift = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        kept = in_focus[own] & in_focus[other]
        block = MEMBERS * stretches(index[0, :, 0], stride) + index[1, :, 0] // group
        return (
            Encounters(path, block, own[kept], other[kept], shift[kept]).apart(),
            index,
            min(stacked / self.layers, 1),
        )
