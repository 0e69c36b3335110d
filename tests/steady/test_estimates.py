"""The statistics of a steady average, on series whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxsd.steady.designs import InRandomDirections, OnAxes
from jaxsd.steady.settling import Settling, Window

TRIALS = 600  # as so many outputs


def noise(members, frames, time, outputs=TRIALS):
    """Steady, with a variance of 1 and this correlation time."""
    kept = np.exp(-1 / time)
    white = np.random.default_rng(0).normal(size=(members, frames + 10 * time, outputs))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=1)[:, -frames:]


def covered(estimate, truth):
    return np.mean(abs(estimate.value - truth) < 1.96 * estimate.error, axis=-1)


@pytest.mark.parametrize(("frames", "time"), [(16, 2), (200, 2), (200, 10)])
@pytest.mark.parametrize(("power", "size"), [(1, 1), (2, 0.3), (4, 0.03), (4, 1e-4)])
def test_intervals_cover_a_power_law_however_long_the_noise_remembers(frames, time, power, size):
    design, window = OnAxes.of(2, 0), Window(4 * time, frames)
    first, second = 1 + 0.15 * design.offsets.T
    series = (first**power / second)[:, None, None] + size * noise(len(first), window.end, time)
    blocks = Settling.of(series, window).blocks(series, window, np.arange(TRIALS) < 1)
    assert 0.91 < covered(design.mean(blocks), 1) < 0.98
    assert covered(design.slope(blocks), 0.15 * np.array([[power], [-1]])).min() > 0.9


def test_random_directions_give_hundreds_of_slopes():
    random = np.random.default_rng(0)
    design, truth = InRandomDirections(300, 200, random), random.normal(size=300)
    blocks = (design.offsets @ truth + random.normal(size=len(design.offsets)))[:, None, None]
    slope, error = (part[:, 0] for part in design.slope(blocks))
    assert 0.91 < np.mean(abs(slope - truth) < 1.96 * error) < 0.99
    assert slope @ truth / (truth @ truth) == pytest.approx(1, abs=0.35)


def test_the_correlation_time_is_found_and_a_steady_series_passes():
    window = Window(60, 400)
    settling = Settling.of(noise(24, window.end, 5, 100), window)
    assert np.median(settling.correlation_time) == pytest.approx(5, rel=0.15)
    assert not settling.drifts.any() and not settling.is_slow.any()


@pytest.mark.parametrize("burn_in", [10, 100, 400])
def test_a_random_walk_and_a_trend_never_settle(burn_in):
    window = Window(burn_in, 40)
    series = noise(24, window.end, 1, 20)
    assert Settling.of(series.cumsum(axis=1), window).is_slow.all()
    assert Settling.of(series + 0.05 * np.arange(window.end)[:, None], window).drifts.all()


def test_a_transient_is_waited_for_and_an_oscillation_is_not():
    time = np.arange(600)[:, None] + np.zeros((24, 1, 1))
    series = np.concatenate([1 + np.exp(-time / 10), np.sin(time / 3), 0 * time], axis=-1)
    early, late = (Settling.of(series[:, : each.end], each) for each in (Window(10, 160), Window(250, 160)))
    assert early.drifts[0] and not (late.drifts | late.is_slow).any()
