"""Whether the members' series have become steady, and the nearly independent blocks that their averages are made of."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from jaxsd.steady.designs import Blocks

Series = Float[np.ndarray, "member frame output"]

MOST_BLOCKS = 8
_STAGGER = 0.25  # of the burn-in
_FALSE_ALARM = 0.002  # the chance that a steady run is taken to drift
_NEGLIGIBLE = 1e-5  # of an output's greatest size
# In correlation times:
_BURN_IN = 4
_SHORTEST_SERIES = 10
_BLOCK = 15


class Window(NamedTuple):
    """The `frames` of each member that count, after the `burn_in`.

    Each member's window begins a little later than the last one's. Members that oscillate in step then differ in phase,
    so their scatter shows what the oscillation does to a mean.
    """

    burn_in: int
    frames: int

    @property
    def end(self) -> int:
        return self.burn_in + self._stagger + self.frames

    @property
    def _stagger(self) -> int:
        return round(_STAGGER * self.burn_in)

    def of(self, series: Series) -> Series:
        golden = (np.arange(len(series)) * 0.618034) % 1  # which spreads any few members in a row evenly
        first = self.burn_in + np.round(golden * self._stagger).astype(int)
        return np.stack([member[start : start + self.frames] for member, start in zip(series, first, strict=True)])


class Settling(NamedTuple):
    """What each output's series says of a window.

    Attributes:
        correlation_time: In frames.
        drifts: Whether the window's start differs from its end.
        is_slow: Whether the burn-in or the series is short beside the correlation time.
    """

    correlation_time: Float[np.ndarray, " output"]
    drifts: Bool[np.ndarray, " output"]
    is_slow: Bool[np.ndarray, " output"]

    @classmethod
    def of(cls, series: Series, window: Window) -> "Settling":
        negligible = _NEGLIGIBLE * abs(series).max(axis=(0, 1))
        later = series[:, window.burn_in // 2 :]
        time = _correlation_time(later, negligible)
        is_slow = (_BURN_IN * time > window.burn_in) | (_SHORTEST_SERIES * time > later.shape[1])
        return cls(time, _drifts(window.of(series), negligible), is_slow)

    def blocks(self, series: Series, window: Window, is_steady: Bool[np.ndarray, " output"]) -> Blocks:
        """Each member's means over as many equal blocks as are long beside the correlation time."""
        count = MOST_BLOCKS
        while count > 1 and window.frames / count < _BLOCK * self.correlation_time[is_steady].max(initial=0):
            count //= 2
        return _in_blocks(window.of(series), count)


def _in_blocks(series: Series, count: int) -> Blocks:
    return series.reshape(len(series), count, -1, series.shape[-1]).mean(axis=2)


def _correlation_time(series: Series, negligible: Float[np.ndarray, " output"]) -> Float[np.ndarray, " output"]:
    """The integral of the autocorrelation, from mean square changes, for which no member's mean need be known."""
    lags = np.unique(np.geomspace(1, series.shape[1] // 2, 24).round().astype(int))
    change = np.array([np.mean((series[:, lag:] - series[:, :-lag]) ** 2, axis=(0, 1)) for lag in lags])
    plateau = change[-3:].mean(axis=0)
    varies = plateau > negligible**2
    correlation = np.vstack([varies, 1 - change / np.where(varies, plateau, 1)])
    return varies * np.trapezoid(np.minimum.accumulate(correlation).clip(0), np.r_[0, lags], axis=0)


def _drifts(series: Series, negligible: Float[np.ndarray, " output"]) -> Bool[np.ndarray, " output"]:
    """Whether the first block differs from the others, or the first half from the second, by Student's test."""
    blocks = _in_blocks(series, MOST_BLOCKS)
    members = len(blocks)
    contrasts = np.array(
        [blocks[:, :split].mean(axis=1) - blocks[:, split:].mean(axis=1) for split in (1, MOST_BLOCKS // 2)]
    )
    threshold = stdtrit(members - 1, 1 - _FALSE_ALARM / (2 * contrasts[:, 0].size))
    by_chance = threshold * contrasts.std(axis=1, ddof=1) / np.sqrt(members)
    return (abs(contrasts.mean(axis=1)) > by_chance + negligible).any(axis=0)
