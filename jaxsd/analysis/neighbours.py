"""The pairs that lie within a distance, a few frames at a time so that memory stays bounded."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsd.analysis.dataset import positions_of
from jaxsd.analysis.samples import Sample
from jaxsd.analysis.shapes import pose_of
from jaxsd.model.cells import close_pairs
from jaxsd.model.domain import Domain

_PAIRS_AT_ONCE = 2**16  # small enough to stay in the processor's cache
_FEW = 200  # spheres, for which trying every pair is quicker than a tree


class Neighbours(NamedTuple):
    """Each pair once. `separation` points from `first` to the nearest image of `second`."""

    frame: Int[np.ndarray, " pair"]
    first: Int[np.ndarray, " pair"]
    second: Int[np.ndarray, " pair"]
    separation: Float[np.ndarray, "pair axis"]
    distance: Float[np.ndarray, " pair"]


def in_mean_radii(sample: Sample, domain: Domain, reach: float, beads: bool = False) -> Iterator[Neighbours]:
    """Close pairs, with each distance over the mean of its two radii.

    With `beads`, two bodies are as close as two of their beads.
    """
    shape = sample.shape
    centres = sample.position
    radius = sample.radius
    owner = np.arange(len(radius))
    if shape.radius is None and not (beads and shape.count > 1):
        yield from neighbours(sample, domain, reach)
        return
    if beads:
        centres = shape.centres(positions_of(sample.data), pose_of(sample.data))[..., : sample.dimensions]
        owner = shape.grouping.owner(np.arange(centres.shape[1]))
        radius = shape.radii(len(radius)) if shape.rolls else radius[owner]
    for pairs in neighbours(sample, domain, reach * max(sample.radius.max(), not sample.radius.all()), centres=centres):
        first = owner[pairs.first]
        second = owner[pairs.second]
        mean = mean_radius(radius[pairs.first], radius[pairs.second])
        scaled = (pairs.frame, first, second, pairs.separation / mean[:, None], pairs.distance / mean)
        yield Neighbours(*(part[(pairs.distance <= reach * mean) & (first != second)] for part in scaled))


def mean_radius(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two point tracers have none, and count as unit spheres."""
    return np.where(first + second > 0, (first + second) / 2, 1)


def neighbours(
    sample: Sample, domain: Domain, reach: float, most: int | None = None, centres: np.ndarray | None = None
) -> Iterator[Neighbours]:
    """Where a frame has more than `most` pairs in all, so many are drawn at random and only they are tried."""
    centres = sample.position if centres is None else centres
    frames, n, axes = centres.shape
    strain = np.nan_to_num(sample.data["strain"].values) if "strain" in sample.data else None
    if most is None and n > _FEW:
        for at, position in enumerate(np.pad(centres, ((0, 0), (0, 0), (0, 3 - axes)))):
            first, second, apart = close_pairs(domain.space(None if strain is None else strain[at]), position, reach)
            yield Neighbours(np.full(len(first), at), first, second, -apart[:, :axes], np.linalg.norm(apart, axis=1))
        return
    # Each sample draws other pairs, or the scatter between samples would hide the chance of the draw.
    random = np.random.default_rng(zlib.crc32(centres[0].tobytes()))
    position = np.ascontiguousarray(centres.transpose(2, 1, 0))
    drawn = most is not None and n * (n - 1) // 2 > most
    first, second = np.zeros((2, most or 0), int) if drawn else np.triu_indices(n, 1)
    stride = max(1, _PAIRS_AT_ONCE // max(len(first), 1))
    for start in range(0, frames, stride):
        if drawn:
            first = random.integers(n, size=most)
            second = (first + random.integers(1, n, size=most)) % n
        part = position[:, :, start : start + stride]
        separation = part[:, second] - part[:, first]
        domain.space(None if strain is None else strain[start : start + stride]).fold(separation)
        square = np.einsum("apt,apt->pt", separation, separation)
        pair, frame = np.nonzero(square <= reach**2)
        yield Neighbours(
            start + frame, first[pair], second[pair], separation[:, pair, frame].T, np.sqrt(square[pair, frame])
        )
