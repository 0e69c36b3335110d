"""How swimmers align with one another, and how long each keeps its course."""

from functools import partial
from operator import attrgetter

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.lags import lagged_product, over_bodies, over_lags
from jaxsd.analysis.samples import Samples, ratio_and_error


def order(run: RunLike, burn_in: float = 0.0, *, species: str = "all") -> xr.Dataset:
    """Time averages of `polar` order, |Σp|/N, and `nematic` order, the largest eigenvalue of ⟨d pp − I⟩/(d − 1).

    N random orientations give `polar_by_chance` and `nematic_by_chance`, which are about 1/√N and not 0.
    `polar_series` and `nematic_series` are means over members.
    """
    samples = Samples(run, burn_in, species)
    series = []
    for sample in samples:
        series.append(np.hstack([orders_of(piece.orientation[:, sample.chosen]) for piece in sample.by_frames()]))
    value, error = ratio_and_error([part.sum(axis=1) for part in series], [part.shape[1] for part in series])
    polar, nematic = np.concatenate(series, axis=1).reshape(2, -1, samples.frames).mean(axis=1)
    by_chance = _by_chance(int(sample.chosen.sum()), samples.dimensions)
    return samples.result(
        {"time": samples.data["time"].values},
        polar=((), value[0], error[0]),
        nematic=((), value[1], error[1]),
        polar_by_chance=((), by_chance[0]),
        nematic_by_chance=((), by_chance[1]),
        polar_series=("time", polar),
        nematic_series=("time", nematic),
    )


def _by_chance(n: int, dimensions: int) -> Float[np.ndarray, "2"]:
    """The orders of random directions, to about 1%. Past some hundred bodies both fall as 1/√N."""
    drawn = min(n, 200)
    p = np.random.default_rng(0).normal(size=(2000, drawn, dimensions))
    return orders_of(p / np.linalg.norm(p, axis=-1, keepdims=True)).mean(axis=1) * np.sqrt(drawn / n)


def orders_of(p: Float[np.ndarray, "frame n axis"]) -> Float[np.ndarray, "2 frame"]:
    d = p.shape[-1]
    strongest = np.linalg.eigvalsh(p.swapaxes(1, 2) @ p / p.shape[1])[:, -1]
    return np.stack([np.linalg.norm(p.mean(axis=1), axis=-1), (d * strongest - 1) / (d - 1)])


def autocorrelation(run: RunLike, burn_in: float = 0.0, *, species: str = "all") -> xr.Dataset:
    """`velocity`, ⟨u(0)·u(t)⟩, and `orientation`, ⟨p(0)·p(t)⟩, against `lag`. Neither is normalised."""
    samples = Samples(run, burn_in, species)
    curves = {
        name: ("lag", *over_lags(samples, partial(over_bodies, series=attrgetter(name), curve=lagged_product)))
        for name in ("velocity", "orientation")
    }
    return samples.result({"lag": samples.interval * np.arange(samples.frames)}, **curves)
