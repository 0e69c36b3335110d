"""The distribution of velocity, beside those of swimmers that do not interact and of the normal law."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import gammainc, ndtr

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.samples import Sample, Samples, bin_coordinates, checked_edges, ratio_and_error

_MOST_SPEEDS = 50_000
_BINS = 40  # on each side of zero


def velocity_distribution(
    run: RunLike, burn_in: float = 0.0, *, bins: ArrayLike | None = None, species: str = "all"
) -> xr.Dataset:
    """Densities and moments of the velocity relative to any imposed flow.

    With heat, a velocity is the mean from one frame to the next, as a camera would measure it.

    Args:
        bins: Edges for a component; those from 0 up serve for the speed. By default, 0.05 of the free speed wide.

    Returns:
        On `u`: `component` (by `axis`), their mean `pdf`, and for comparison `non_interacting` and `normal`.
        On `speed`: `speed_pdf` and `maxwell`. Also `variance` and `kurtosis` of a component, and `mean_speed`.
    """
    samples = Samples(run, burn_in, species)
    edges = _default_edges(samples) if bins is None else checked_edges("bins", bins)
    speed_edges = np.concatenate([[0], edges[edges > 1e-12]])

    def sums(piece: Sample) -> tuple:
        velocity = piece.velocity[:, piece.chosen].reshape(-1, samples.dimensions)
        square = velocity**2
        speed = np.sqrt(square.sum(axis=1))
        components = [np.histogram(component, edges)[0] / np.diff(edges) for component in velocity.T]
        powers = [part.sum(axis=0) for part in (velocity, square, square * velocity, square**2)]
        return len(speed), components, np.histogram(speed, speed_edges)[0] / np.diff(speed_edges), powers, speed.sum()

    totals = []
    free = []
    for sample in samples:
        totals.append([np.sum(parts, axis=0) for parts in zip(*map(sums, sample.by_frames()), strict=True)])
        free.append(_non_interacting(edges, np.abs(sample.free_speed[sample.chosen]), samples.dimensions))
    counts, components, speeds, powers, travelled = zip(*totals, strict=True)

    mean, variance, kurtosis = _moments(np.array(powers), np.array(counts))
    spread = np.sqrt(max(variance[0], 1e-300))
    return samples.result(
        {
            "axis": list("xyz"[: samples.dimensions]),
            **bin_coordinates("u", edges, "radii per time unit"),
            **bin_coordinates("speed", speed_edges, "radii per time unit"),
        },
        component=(("axis", "u"), *ratio_and_error(components, counts)),
        pdf=("u", *ratio_and_error(list(np.mean(components, axis=1)), counts)),
        non_interacting=("u", np.mean(free, axis=0)),
        normal=("u", np.diff(ndtr((edges - mean[:, None]) / spread)).mean(axis=0) / np.diff(edges)),
        speed_pdf=("speed", *ratio_and_error(speeds, counts)),
        maxwell=(
            "speed",
            np.diff(gammainc(samples.dimensions / 2, (speed_edges / spread) ** 2 / 2)) / np.diff(speed_edges),
        ),
        variance=((), *variance),
        kurtosis=((), *kurtosis),
        mean_speed=((), *ratio_and_error(travelled, counts)),
    )


def _default_edges(samples: Samples) -> Float[np.ndarray, " edge"]:
    """Out to twice the free speed, or further if the spheres go faster."""
    first = next(next(iter(samples)).by_frames())
    free = np.nan_to_num(np.abs(first.free_speed[first.chosen]).max())
    fast = np.quantile(np.linalg.norm(first.velocity[:, first.chosen], axis=-1), 0.999)
    reach = 2 * free if fast < 2 * free else (float(f"{1.5 * fast:.2g}") or 1.0)
    return np.linspace(-reach, reach, 2 * _BINS + 1)


def _non_interacting(edges: np.ndarray, free_speed: np.ndarray, dimensions: int) -> Float[np.ndarray, " bin"]:
    """Randomly oriented swimmers: 1/(π√(u₀² − u²)) in a plane, and uniform in space. Averaged over each bin."""
    speeds, counts = np.unique(free_speed[:: -(-len(free_speed) // _MOST_SPEEDS)], return_counts=True)
    reduced = np.clip(edges / np.maximum(speeds, 1e-12)[:, None], -1, 1)
    cumulative = np.arcsin(reduced) / np.pi if dimensions == 2 else reduced / 2
    return np.diff(np.average(cumulative, 0, counts)) / np.diff(edges)


def _moments(powers: Float[np.ndarray, "sample 4 axis"], counts: np.ndarray) -> tuple[np.ndarray, tuple, tuple]:
    """The mean by axis, then the variance and kurtosis about it, each with its error."""
    mean = powers[:, 0].sum(axis=0) / counts.sum()
    u, u2, u3, u4 = powers.swapaxes(0, 1)
    second = (u2 - 2 * mean * u + mean**2 * counts[:, None]).mean(axis=1)
    fourth = (u4 - 4 * mean * u3 + 6 * mean**2 * u2 - 4 * mean**3 * u + mean**4 * counts[:, None]).mean(axis=1)
    variance = ratio_and_error(second, counts)
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = fourth.sum() / counts.sum() / variance[0] ** 2
        linearised = fourth / variance[0] ** 2 - 2 * kurtosis * second / variance[0]
    return mean, variance, (kurtosis, ratio_and_error(linearised, counts)[1])
