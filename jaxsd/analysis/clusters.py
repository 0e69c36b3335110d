"""Clusters: sets of spheres that are joined by narrow gaps."""

import dataclasses

import numpy as np
import xarray as xr
from jaxtyping import Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.neighbours import in_mean_radii
from jaxsd.analysis.samples import Sample, Samples, ratio_and_error
from jaxsd.inputs.values import positive_number

_MOST_STATES = 3_000_000  # bodies times frames


def clusters(run: RunLike, burn_in: float = 0.0, *, gap: float = 0.1) -> xr.Dataset:
    """Sizes and lifetimes of the clusters that surface gaps of up to `gap` mean radii join. Point tracers are in none.

    A cluster lives, in whole frames, until it gains or loses a sphere. Those that are cut off by the start or the end
    of a sample are left out of the lifetimes. Only a sample's first three million positions are read.

    Returns:
        `share` of the spheres by cluster `size`, the `mean_size` of a sphere's cluster, the share that is
        `clustered`, the `probability` of each `lifetime`, and the `mean_lifetime`.
    """
    samples = Samples(run, burn_in)
    solid = next(samples.members()).chosen
    reach = 2 + positive_number("gap", gap)
    sizes = np.arange(1, solid.sum() + 1)
    samples.warn_of_rounding()
    spheres = []
    lives = []
    for sample in samples:
        first = sample.data.isel(time=slice(max(_MOST_STATES // samples.n, 1)))
        sample = dataclasses.replace(sample, data=first)
        label = _labels(samples, sample, reach)[:, solid]
        spheres.append(np.bincount(np.bincount(label.ravel()), minlength=len(sizes) + 1)[1:] * sizes)
        lives.append(_lifetimes(label))
    longest = max(life.max(initial=1) for life in lives)
    interval = samples.interval if samples.frames > 1 else np.nan
    total = np.sum(spheres, axis=1)
    ended = [len(life) for life in lives]
    return samples.result(
        {"size": sizes, "lifetime": interval * np.arange(1, longest + 1)},
        share=("size", *ratio_and_error(spheres, total)),
        mean_size=((), *ratio_and_error(np.array(spheres) @ sizes, total)),
        clustered=((), *ratio_and_error(total - np.array(spheres)[:, 0], total)),
        probability=("lifetime", *ratio_and_error([np.bincount(t, minlength=longest + 1)[1:] for t in lives], ended)),
        mean_lifetime=((), *ratio_and_error([interval * life.sum() for life in lives], ended)),
    ).assign_attrs(gap=gap)


def _labels(samples: Samples, sample: Sample, reach: float) -> Int[np.ndarray, "frame n"]:
    """Each sphere's cluster. All frames form one graph, so no two of them share a label."""
    frames, n, _ = sample.position.shape
    links = [
        pairs.frame * n + np.array([pairs.first, pairs.second])
        for pairs in in_mean_radii(sample, samples.domain, reach, beads=True)
    ]
    first, second = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(frames * n, frames * n))
    return connected_components(graph, directed=False)[1].reshape(frames, n)


def _lifetimes(label: Int[np.ndarray, "frame n"]) -> Int[np.ndarray, " cluster"]:
    """How long clusters last, in frames. A cluster is known by the sum of its spheres' random tags."""
    frames, n = label.shape
    tag = np.zeros(label.max() + 1, np.uint64)
    frame = np.zeros(label.max() + 1, int)
    np.add.at(tag, label.ravel(), np.tile(np.random.default_rng(0).integers(2**64, size=n, dtype=np.uint64), frames))
    frame[label] = np.arange(frames)[:, None]
    several = np.bincount(label.ravel()) > 1
    if not several.any():
        return np.zeros(0, int)
    ordered = np.flatnonzero(several)[np.lexsort((frame[several], tag[several]))]
    tag = tag[ordered]
    frame = frame[ordered]
    breaks = (tag[1:] != tag[:-1]) | (np.diff(frame) != 1)
    born = frame[np.r_[True, breaks]]
    died = frame[np.r_[breaks, True]]
    return (died - born + 1)[(born > 0) & (died < frames - 1)]
