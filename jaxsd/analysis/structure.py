"""Where a sphere's neighbours are, and which way they point. Shells include their outer edge: 2 < r ≤ 2.025.

r is the distance of two centres over the mean of their radii, so spheres of any sizes touch at 2. Bodies by a wall are
seen from above, as a microscope sees them: r and θ lie along the wall, and bodies at different heights can have r < 2.
"""

import math

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.neighbours import Neighbours, in_mean_radii, mean_radius
from jaxsd.analysis.samples import Sample, Samples, bin_coordinates, checked_edges, ratio_and_error
from jaxsd.errors import InputError
from jaxsd.inputs.values import whole_number
from jaxsd.model.shape import sphere_measure

SHELL = 0.025


def pair_correlation(
    run: RunLike,
    burn_in: float = 0.0,
    *,
    shells: ArrayLike | None = None,
    species: str = "all",
    neighbours: str = "all",
) -> xr.Dataset:
    """`g` against `r`, normalised with (N − 1)/V so that an ideal gas has 1. Shells that no pair visited are NaN.

    Args:
        shells: Edges in r. By default 0.025 apart from contact to 3, then 0.1 apart to 8 or half the box.
        species: That of the sphere at the centre.
        neighbours: The species of those around it.
    """
    samples = Samples(run, burn_in, species, from_above=True)
    edges = shell_edges(samples, shells)
    counts = []
    ideal = []
    for sample in samples:
        around = sample.of_species(neighbours)
        by_piece = [pair_counts(samples, piece, edges, around).sum(axis=0) for piece in sample.by_frames()]
        counts.append(np.sum(by_piece, axis=0))
        ideal.append(ideal_count(samples, sample, edges, around))
    return samples.result(bin_coordinates("r", edges, "radii"), **_g("r", counts, ideal))


def pair_counts(
    samples: Samples, sample: Sample, edges: np.ndarray, around: np.ndarray
) -> Float[np.ndarray, "frame shell"]:
    """How many of the bodies `around` lie in each shell about the chosen ones."""
    chosen = sample.chosen
    counts = np.zeros((sample.data.sizes["time"], len(edges) + 1))
    for pairs in in_mean_radii(sample, samples.domain, edges[-1]):
        ways = 1.0 * (chosen[pairs.first] & around[pairs.second]) + (chosen[pairs.second] & around[pairs.first])
        np.add.at(counts.ravel(), pairs.frame * counts.shape[1] + np.searchsorted(edges, pairs.distance), ways)
    return counts[:, 1:-1]


def angular_correlation(
    run: RunLike, burn_in: float = 0.0, *, shells: ArrayLike | None = None, sectors: int = 16, species: str = "all"
) -> xr.Dataset:
    """`g` and `alignment`, ⟨p₁·p₂⟩, against `r` and `theta`, the angle from p₁ to the neighbour. Empty bins are NaN.

    Args:
        shells: Edges in r. By default 0.025 apart from contact to 3, then 0.1 apart to 5 or half the box.
        sectors: The number of equal steps in θ, from 0 ahead to π behind.
        species: That of sphere 1.
    """
    samples = Samples(run, burn_in, species, from_above=True)
    edges = shell_edges(samples, shells, 5.0)
    angles = np.linspace(0, np.pi, whole_number("sectors", sectors) + 1)
    share = np.diff(angles) / np.pi if samples.dimensions == 2 else -np.diff(np.cos(angles)) / 2
    counts = []
    aligned = []
    ideal = []
    for sample in samples:
        sums = np.zeros((2, len(edges) + 1, sectors))
        for piece in sample.by_frames():
            for pairs in in_mean_radii(piece, samples.domain, edges[-1]):
                sums += _by_shell_and_sector(piece, pairs, edges, sectors)
        counts.append(sums[0, 1:-1])
        aligned.append(sums[1, 1:-1])
        ideal.append(np.outer(ideal_count(samples, sample, edges, sample.of_species("all")), share))
    return samples.result(
        bin_coordinates("r", edges, "radii") | bin_coordinates("theta", angles, "rad"),
        **_g(("r", "theta"), counts, ideal),
        alignment=(("r", "theta"), *ratio_and_error(aligned, counts)),
    )


def _by_shell_and_sector(sample: Sample, pairs: Neighbours, edges: np.ndarray, sectors: int) -> np.ndarray:
    """The number of neighbours and the sum of p₁·p₂, with each end of a pair in turn as sphere 1."""
    ends = [sample.orientation[pairs.frame, end] for end in (pairs.first, pairs.second)]
    ends = [p / np.maximum(np.linalg.norm(p, axis=-1, keepdims=True), 1e-300) for p in ends]
    shell = np.searchsorted(edges, pairs.distance)
    alignment = np.vecdot(*ends)
    sums = np.zeros((2, (len(edges) + 1) * sectors))
    for end, p, sign in zip((pairs.first, pairs.second), ends, (1, -1), strict=True):
        theta = np.arccos(np.clip(sign * np.vecdot(p, pairs.separation) / np.maximum(pairs.distance, 1e-300), -1, 1))
        place = shell * sectors + np.minimum((theta * sectors / np.pi).astype(int), sectors - 1)
        sums += [np.bincount(place, weight * sample.chosen[end], sums.shape[1]) for weight in (1.0, alignment)]
    return sums.reshape(2, -1, sectors)


def _g(dimensions: str | tuple[str, ...], counts: list[np.ndarray], ideal: list[np.ndarray]) -> dict[str, tuple]:
    total = np.sum(counts, axis=0)
    value, error = (np.where(total > 0, part, np.nan) for part in ratio_and_error(counts, ideal))
    return {"g": (dimensions, value, error), "pairs": (dimensions, total)}


def ideal_count(samples: Samples, sample: Sample, edges: np.ndarray, around: np.ndarray) -> Float[np.ndarray, " shell"]:
    assert samples.domain.box is not None
    sizes, counts = np.unique(sample.radius[around], return_counts=True)
    itself = sample.radius[sample.chosen & around]
    pairs = sum(
        count * counts @ mean_radius(size, sizes) ** samples.dimensions
        for size, count in zip(*np.unique(sample.radius[sample.chosen], return_counts=True), strict=True)
    ) - np.sum(mean_radius(itself, itself) ** samples.dimensions)
    shells = sphere_measure(samples.dimensions) * np.diff(edges**samples.dimensions)
    return sample.data.sizes["time"] * pairs * shells / math.prod(samples.domain.box[: samples.dimensions])


def shell_edges(samples: Samples, shells: ArrayLike | None, reach: float = 8.0) -> Float[np.ndarray, " edge"]:
    samples.warn_of_rounding()
    half_box = samples.sides("pair correlation").min() / max(
        np.sort(s.radius)[-2:].sum() * 2 / min(samples.n, 2) for s in samples.members()
    )
    if shells is None:
        edges = np.concatenate([2 + SHELL * np.arange(40), 3 + 0.1 * np.arange(round(10 * (reach - 3)) + 1)])
        shells = edges[edges <= max(half_box, edges[1])]
        if samples.dimensions < samples.domain.dimensions:
            shells = np.r_[np.arange(0, 2, 0.2), shells]
    edges = checked_edges("shells", shells)
    if edges[0] < 0 or edges[-1] > half_box * (1 + 1e-9):
        raise InputError(f"shells must lie between 0 and half the box, {half_box:g}, but reach {edges[-1]:g}.")
    return edges
