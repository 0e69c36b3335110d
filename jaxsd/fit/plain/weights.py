"""How a data set's features would scatter if the model were true, which sets their weights in the fit.

The data's own scatter will not serve. A quiet sample has both less turning and less scatter, so weights taken from it
favour a large λ (Altonji and Segal, 1996). A few dozen movies also say little about a matrix of this size.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsd.fit.plain.features import Probe, read, squared
from jaxsd.fit.plain.observation import MEMORY, Observation
from jaxsd.fit.plain.recording import SteadyRun


def expected_covariance(
    observation: Observation, recordings: Sequence[SteadyRun], lag_time: float, noise: float
) -> Float[np.ndarray, "feature feature"]:
    """From simulated movies like the data's. A list or a histogram has few features, and keeps its own scatter."""
    if observation.track_steps is None:
        return observation.covariance()
    longest = max(max(probe.lags) for probe in observation.probes)
    lags = round(np.clip(observation.track_steps, longest, max(2 * longest, MEMORY / lag_time)))
    films = [recording.movies(lags, lag_time, noise) for recording in recordings]
    tracks = [np.concatenate([_track_means(probe, film) for probe in observation.probes], axis=-1) for film in films]

    # Whole movies show what neighbours share, but are few. So their correlations lean on those of single tracks.
    movies, single = _scatter([each.mean(axis=2) for each in tracks]), _scatter(tracks)
    scale = np.sqrt(np.diag(movies) / (np.diag(single) + 1e-30))
    leaning = len(scale) / (len(scale) + sum(each.shape[0] * each.shape[1] for each in tracks))
    movies += leaning * (single * np.outer(scale, scale) - movies)
    # Every simulated movie has the same spread of cells, where the data's are drawn by chance.
    cells = _scatter([tracks[0].mean(axis=1)])
    return (movies * films[0].shape[3] * (films[0].shape[2] - 1) + cells * observation.track_steps) / observation.steps


def _track_means(
    probe: Probe, film: Float[np.ndarray, "member movie frame n axis"]
) -> Float[np.ndarray, "member movie n feature"]:
    windows = film.shape[2] - max(probe.lags)
    points = {lag: film[:, :, lag : lag + windows] for lag in probe.lags}
    return np.asarray(read(probe, np.maximum(squared(probe.quantity, probe.lag, points), 0))).mean(axis=2)


def _scatter(samples: list[Float[np.ndarray, "*sample feature"]]) -> Float[np.ndarray, "feature feature"]:
    return np.mean([np.cov(each.reshape(-1, each.shape[-1]).T) for each in samples], axis=0)
