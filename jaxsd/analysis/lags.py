"""Averages over every time origin, by FFT."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxsd.analysis.samples import Sample, Samples, mean_and_error, ratio_and_error

Series = Float[np.ndarray, "frame n axis"]
_STATES_AT_ONCE = 2**16


def lagged_product(series: Series) -> Float[np.ndarray, " lag"]:
    """⟨a(t)·a(t + lag)⟩ over origins and spheres."""
    frames, n, _ = series.shape
    length = fft.next_fast_len(2 * frames, real=True)
    power = np.zeros(length // 2 + 1)
    for part in np.array_split(series, -(-n * frames // _STATES_AT_ONCE), axis=1):
        spectrum = fft.rfft(part.reshape(frames, -1), length, axis=0)
        power += np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    return fft.irfft(power, length)[:frames] / (n * np.arange(frames, 0, -1))


def lagged_square_distance(path: Series) -> Float[np.ndarray, " lag"]:
    """⟨|x(t + lag) − x(t)|²⟩, as the mean squares at both ends less twice their product."""
    path = path - path.mean(axis=0)
    running = np.concatenate([[0], np.cumsum(np.einsum("tna,tna->t", path, path)) / path.shape[1]])
    ends = (running[:0:-1] + running[-1] - running[:-1]) / np.arange(len(path), 0, -1)
    return np.concatenate([[0], np.maximum(ends - 2 * lagged_product(path), 0)[1:]])


def over_bodies(
    sample: Sample, series: Callable[[Sample], Series], curve: Callable[[Series], np.ndarray]
) -> np.ndarray:
    """The mean `curve` of the chosen bodies."""
    pieces = [(curve(series(piece)[:, chosen]), chosen.sum()) for piece, chosen in sample.by_bodies()]
    curves, counts = zip(*pieces, strict=True)
    return np.average(curves, axis=0, weights=counts)


def over_lags(samples: Samples, curve: Callable[[Sample], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of whole members. Its error comes from the samples, and is missing for lags longer than a block."""
    mean, error = mean_and_error([curve(member) for member in samples.members()])
    if samples.blocks > 1:
        curves = [curve(block) for block in samples]
        totals = [np.pad(values, (0, len(mean) - len(values))) for values in curves]
        error = ratio_and_error(totals, [np.arange(len(mean)) < len(values) for values in curves])[1]
    return mean, error
