"""A steady state on record, which can be filmed at any frame interval and with any noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.fit.plain.features import Points


class SteadyRun(NamedTuple):
    """Positions at every step. The path is straight between steps, so interpolation is exact."""

    position: Float[np.ndarray, "member step n axis"]
    dt: float
    origins: Float[np.ndarray, " window"]

    def film(self, lags: set[int], lag_time: float, noise: float) -> Points:
        """Each origin's window, twice, with opposite noise: then features depend on the noise through its square."""
        points, random = {}, np.random.default_rng(0)
        for lag in sorted(lags):
            place = self._at(self.origins + lag * lag_time)
            jitter = noise * random.standard_normal(place.shape)
            points[lag] = np.concatenate([place + jitter, place - jitter], axis=2) if noise else place
        return points

    def movies(self, lags: int, lag_time: float, noise: float) -> Float[np.ndarray, "member movie frame n axis"]:
        """One after another, as a camera would take them. Each lasts `lags`, or as long as the recording."""
        available = int((self.position.shape[1] - 1) * self.dt / lag_time)
        lags = min(lags, available)
        place = self._at(lag_time * (lags * np.arange(available // lags)[:, None] + np.arange(lags + 1)))
        return place + noise * np.random.default_rng(0).standard_normal(place.shape)

    def _at(self, times: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "member *time n axis"]:
        step, share = np.divmod(np.minimum(times / self.dt, self.position.shape[1] - 1.001), 1)
        before, after = (self.position[:, step.astype(int) + later] for later in (0, 1))
        return before + share[..., None, None] * (after - before)
