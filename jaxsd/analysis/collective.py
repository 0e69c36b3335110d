"""Collective motion: how velocities and density vary over large distances.

Each statistic reads at most a hundred evenly spaced frames of a sample, and fewer of over 10,000 bodies.
Velocities are relative to an imposed flow. With `swimming=False`, each sphere's lone velocity is taken off too, which
leaves what the others do to it.
By a wall, the spectra and the number fluctuations are those of the bodies as seen from above.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxsd.analysis.dataset import RunLike, positions_of
from jaxsd.analysis.neighbours import neighbours
from jaxsd.analysis.samples import Sample, Samples, bin_coordinates, checked_edges, ratio_and_error
from jaxsd.errors import InputError
from jaxsd.inputs.arguments import checked
from jaxsd.inputs.values import whole_number

_MOST_FRAMES = 100
_MOST_STATES = 1_000_000
_BODIES_AT_ONCE = 4096
_MOST_PAIRS = 300_000  # of one frame; past that they are drawn at random
_WAVES = {2: 48, 3: 10}  # along the longest side, at most, by dimensions
_SHORTEST_WAVE = 1.5  # radii


@checked
def velocity_correlation(
    run: RunLike,
    burn_in: float = 0.0,
    *,
    shells: ArrayLike | None = None,
    swimming: bool = True,
    species: str = "all",
) -> xr.Dataset:
    """`velocity`, ⟨u₁·u₂⟩/⟨u²⟩, and `orientation`, ⟨p₁·p₂⟩, of two spheres against their distance `r`.

    Args:
        shells: Edges in r. By default 24 shells, which widen from contact to half the box or the cloud.
    """
    samples = Samples(run, burn_in, species)
    edges = _shells(samples, shells)
    sums = []
    for sample in _thinned(samples):
        velocity = _velocity(sample, swimming)
        total = np.zeros((3, len(edges) + 1))
        for pairs in neighbours(sample, samples.domain, edges[-1], _MOST_PAIRS):
            shell = np.searchsorted(edges, pairs.distance)
            both = sample.chosen[pairs.first] & sample.chosen[pairs.second]
            products = [
                np.vecdot(vectors[pairs.frame, pairs.first], vectors[pairs.frame, pairs.second])
                for vectors in (velocity, sample.orientation)
            ]
            total += [np.bincount(shell, both * weight, total.shape[1]) for weight in (1.0, *products)]
        square = np.mean(np.vecdot(velocity, velocity)[:, sample.chosen])
        sums.append([*total[:, 1:-1], square * total[0, 1:-1]])
    count, velocities, orientations, squares = np.swapaxes(sums, 0, 1)
    return samples.result(
        bin_coordinates("r", edges, "radii"),
        velocity=("r", *ratio_and_error(velocities, squares)),
        orientation=("r", *ratio_and_error(orientations, count)),
    )


@checked
def structure_factor(
    run: RunLike, burn_in: float = 0.0, *, waves: int | None = None, species: str = "all"
) -> xr.Dataset:
    """`structure`, ⟨|Σ e^(−ik·x)|²⟩/N, against `k`. An ideal gas has 1.

    Args:
        waves: The number of shells in k, which lie 2π over the longest side apart.
    """
    samples = Samples(run, burn_in, species, from_above=True)
    k, power, modes, _ = _spectra(samples, waves, None)
    return samples.result({"k": ("k", k, {"units": "per radius"})}, structure=("k", *ratio_and_error(power, modes)))


@checked
def energy_spectrum(
    run: RunLike, burn_in: float = 0.0, *, waves: int | None = None, swimming: bool = True, species: str = "all"
) -> xr.Dataset:
    """`energy`, the sum of ½|Σ u e^(−ik·x)/N|² over a shell of `k` and over its width, from the spheres' velocities.

    Spheres that move independently give `uncorrelated`, and `excess` is the ratio of the two. See `structure_factor`.
    """
    samples = Samples(run, burn_in, species, from_above=True)
    k, power, modes, (frames, squares, n) = _spectra(samples, waves, swimming)
    scale = 2 * n * k[0] * frames
    return samples.result(
        {"k": ("k", k, {"units": "per radius"})},
        energy=("k", *ratio_and_error(power, scale)),
        uncorrelated=("k", ratio_and_error(modes * squares[:, None], scale)[0]),
        excess=("k", *ratio_and_error(power, modes * squares[:, None])),
    )


def number_fluctuations(run: RunLike, burn_in: float = 0.0, *, species: str = "all") -> xr.Dataset:
    """The standard `deviation` of the number of spheres in a part of the box, against its `mean`.

    Spheres placed independently give `uncorrelated`. `exponent` is the growth with the mean, from a mean of 4 up and
    allowing for the fixed total: ½ as a rule, and up to 1 for giant fluctuations.
    """
    samples = Samples(run, burn_in, species, from_above=True)
    box = samples.sides("number fluctuations")
    axes = samples.dimensions
    n = int(next(iter(samples)).chosen.sum())
    cuts = np.unique(np.geomspace(2, max((2 * n) ** (1 / axes), 2), 14).round().astype(int))[::-1]
    mean = n / cuts**axes
    squares = []
    frames = []
    for sample in _thinned(samples):
        fractions = _upright(samples, sample)[0] / box % 1
        of_sample = []
        for cut, usual in zip(cuts, mean, strict=True):
            part = np.minimum((fractions * cut).astype(int), cut - 1) @ cut ** np.arange(axes)
            part += cut**axes * np.arange(len(part))[:, None]
            of_sample.append(
                len(part) * np.mean((np.bincount(part.ravel(), minlength=len(part) * cut**axes) - usual) ** 2)
            )
        squares.append(of_sample)
        frames.append(len(fractions))
    variance, error = ratio_and_error(squares, frames)
    large = (mean >= 4) & (variance > 0)
    free = variance / (1 - mean / n)
    exponent = np.polyfit(np.log(mean[large]), np.log(free[large]), 1)[0] / 2 if large.sum() > 1 else np.nan
    return samples.result(
        {"mean": mean},
        deviation=("mean", np.sqrt(variance), error / np.sqrt(4 * variance + 1e-300)),
        uncorrelated=("mean", np.sqrt(mean * (1 - mean / n))),
        exponent=((), exponent),
    )


def _thinned(samples: Samples) -> Iterator[Sample]:
    for sample in samples:
        stride = -(-sample.data.sizes["time"] // int(np.clip(_MOST_STATES // samples.n, 1, _MOST_FRAMES)))
        yield dataclasses.replace(sample, data=sample.data.isel(time=slice(None, None, stride)))


def _velocity(sample: Sample, swimming: bool) -> Float[np.ndarray, "frame n axis"]:
    return sample.velocity if swimming else sample.velocity - sample.free_speed[:, None] * sample.orientation


def _shells(samples: Samples, shells: ArrayLike | None) -> Float[np.ndarray, " edge"]:
    domain = samples.domain
    half = min((domain.box[axis] / 2 for axis in domain.periodic_axes[: domain.dimensions]), default=math.inf)  # type: ignore[index]
    if shells is None:
        reach = half if half < math.inf else np.ptp(next(_thinned(samples)).position[0], axis=0).max() / 2
        return np.geomspace(2, max(reach, 2.1), 25)
    edges = checked_edges("shells", shells)
    if edges[-1] > half * (1 + 1e-9):
        raise InputError(f"shells must end within half the box, {half:g}, but reach {edges[-1]:g}.")
    return edges


def _upright(samples: Samples, sample: Sample) -> tuple[Float[np.ndarray, "frame n axis"], Float[np.ndarray, " frame"]]:
    """The chosen spheres on the lattice's own axes, and its tilt."""
    position = positions_of(sample.data)[:, sample.chosen]
    strain = np.nan_to_num(sample.data["strain"].values) if "strain" in sample.data else np.zeros(len(position))
    return samples.domain.space(strain[:, None]).upright(position)[..., : samples.dimensions], strain


def _spectra(
    samples: Samples, waves: int | None, swimming: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple]:
    """Each shell's k, and for each sample its sum of |Σ w e^(−ik·x)|²/N and its count of waves. w is u, or 1."""
    box = samples.sides("set of waves")
    usual = min(_WAVES[samples.dimensions], math.ceil(box.max() / _SHORTEST_WAVE))
    count = usual if waves is None else whole_number("waves", waves)
    width = 2 * np.pi / box.max()
    # A tilted lattice needs more whole numbers along y to fill the same shells.
    stretch = samples.domain.space(0.0 if "strain" in samples.data else None).stretch()[[1, 0, 2]][: len(box)]
    numbers = [np.arange(-most, most + 1) for most in ((count + 0.5) * box * stretch / box.max()).astype(int)]
    numbers[-1] = numbers[-1][numbers[-1] >= 0]
    upright_k = np.meshgrid(*(2 * np.pi * each / side for each, side in zip(numbers, box, strict=True)), indexing="ij")
    copies = np.where(upright_k[-1] > 0, 2, 1).ravel()
    sums = []
    totals = []
    for sample in _thinned(samples):
        position, strain = _upright(samples, sample)
        total = np.zeros((2, count + 2))
        weights = np.ones_like(position[..., :1]) if swimming is None else _velocity(sample, swimming)[:, sample.chosen]
        for place, tilt, weight in zip(position, strain, weights, strict=True):
            size = np.linalg.norm([upright_k[0], upright_k[1] - tilt * upright_k[0], *upright_k[2:]], axis=0)
            shell = np.minimum(np.rint(size / width).astype(int), count + 1).ravel()
            batches = (np.s_[first : first + _BODIES_AT_ONCE] for first in range(0, len(place), _BODIES_AT_ONCE))
            amplitudes = sum(_transform(place[batch] / box, weight[batch], numbers) for batch in batches)
            power = np.sum(np.abs(amplitudes) ** 2, axis=0) / len(place)
            total += [np.bincount(shell, copies * each, count + 2) for each in (power, 1)]
        sums.append(total[:, 1:-1])
        totals.append((len(position), np.mean(np.vecdot(weights, weights)), position.shape[1]))
    power, modes = np.swapaxes(sums, 0, 1)
    return width * np.arange(1, count + 1), power, modes, tuple(np.array(totals).T)


def _transform(
    fractions: Float[np.ndarray, "n axis"], weights: Float[np.ndarray, "n weight"], numbers: list[np.ndarray]
) -> Complex[np.ndarray, "weight wave"]:
    """Exactly, as a product of each axis's phases."""
    first, *others = (np.exp(-2j * np.pi * np.outer(x % 1, each)) for x, each in zip(fractions.T, numbers, strict=True))
    rest = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), others)
    return ((weights[:, :, None] * first[:, None]).reshape(len(first), -1).T @ rest).reshape(weights.shape[1], -1)
