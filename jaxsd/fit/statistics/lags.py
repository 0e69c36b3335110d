"""The lags at which tracks are compared: single frames, unless the cells wobble too slowly to show in those."""

import numpy as np
from jaxtyping import Float

from jaxsd.tracks.tracks import Tracks

_SLOW = 24  # frames in a period
_LAGS_IN_PERIOD = 12
_LONGEST_SEGMENT = 2048
_FEWEST_SEGMENTS = 4


def frames_in_lag(tracks: Tracks) -> int:
    return round(period / _LAGS_IN_PERIOD) if (period := _slow_period(tracks)) else 1


def in_lags(tracks: Tracks, frames: int) -> Tracks:
    """The tracks as a camera so many times slower would see them. Every point stays, since each phase is kept."""
    if frames == 1:
        return tracks
    links = tracks.chains(frames)[:, [0, -1]]
    return Tracks(tracks.track, tracks.frame // frames, tracks.position, links, frames * tracks.frame_interval)


def _slow_period(tracks: Tracks) -> float | None:
    """The frames in one turn of a slow helix or wobble.

    It is a peak in the spectrum of the acceleration, which rotational diffusion and tumbles leave flat.
    """
    segments = _segments(tracks)
    length = segments.shape[1] - 2
    if length < 2 * _SLOW:
        return None
    acceleration = np.diff(segments, 2, axis=1) * np.hanning(length)[:, None]
    power = np.sum(abs(np.fft.rfft(acceleration, 2 * length, axis=1)) ** 2, axis=(0, 2))
    # The transform is padded, so its third bin has a period of two thirds of a segment.
    bins = np.arange(3, int(np.ceil(2 * length / _SLOW)))
    background = [max(power[at // 3 : at].min(), power[at : 2 * at + 1].min()) for at in bins]
    height = power[bins] / (np.array(background) + 1e-300)
    by_chance = np.exp(4 / np.sqrt(len(segments) * (segments.shape[2] - 1)))
    is_peak = (height > 2 * by_chance) & (power[bins] >= np.maximum(power[bins - 1], power[bins + 1]))
    if not is_peak.any():
        return None
    period = 2 * length / bins[np.argmax(height * is_peak)]
    # A cell that only circles is back after one period, and the steady turning accounts for it.
    half, whole = (np.mean((segments[:, lag:] - segments[:, :-lag]) ** 2) for lag in (round(period / 2), round(period)))
    return period if whole > 1.5 * half else None


def _segments(tracks: Tracks) -> Float[np.ndarray, "segment frame axis"]:
    """Unbroken pieces of one length, which overlap by half. Half of all points lie on pieces at least that long."""
    order = np.lexsort((tracks.frame, tracks.track))
    breaks = (np.diff(tracks.track[order]) != 0) | (np.diff(tracks.frame[order]) != 1)
    starts = np.r_[0, np.flatnonzero(breaks) + 1]
    lengths = np.diff(starts, append=len(order))
    length = min(int(np.quantile(lengths.repeat(lengths), 0.5, method="lower")), len(order) // _FEWEST_SEGMENTS)
    length = int(np.clip(length, 2, _LONGEST_SEGMENT))
    first = [np.arange(at, at + size - length + 1, length // 2) for at, size in zip(starts, lengths, strict=True)]
    return tracks.position[order[np.concatenate(first)[:, None] + np.arange(length)]]
