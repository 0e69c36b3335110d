"""The pairs that lie within a distance, a few frames at a time so that memory stays bounded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsd.analysis.samples import Sample
from jaxsd.model.domain import Domain

_PAIRS_AT_ONCE = 2**16  # small enough to stay in the processor's cache


class Neighbours(NamedTuple):
    """Each pair once. `separation` points from `first` to the nearest image of `second`."""

    frame: Int[np.ndarray, " pair"]
    first: Int[np.ndarray, " pair"]
    second: Int[np.ndarray, " pair"]
    separation: Float[np.ndarray, "pair axis"]
    distance: Float[np.ndarray, " pair"]


def neighbours(sample: Sample, domain: Domain, reach: float) -> Iterator[Neighbours]:
    position = np.ascontiguousarray(sample.position.transpose(2, 1, 0))
    strain = sample.data["strain"].values if "strain" in sample.data else None
    first, second = np.triu_indices(position.shape[1], 1)
    stride = max(1, _PAIRS_AT_ONCE // max(len(first), 1))
    for start in range(0, position.shape[2], stride):
        part = position[:, :, start : start + stride]
        separation = part[:, second] - part[:, first]
        domain.space(None if strain is None else np.nan_to_num(strain[start : start + stride])).fold(separation)
        square = np.einsum("apt,apt->pt", separation, separation)
        pair, frame = np.nonzero(square <= reach**2)
        yield Neighbours(
            start + frame, first[pair], second[pair], separation[:, pair, frame].T, np.sqrt(square[pair, frame])
        )
