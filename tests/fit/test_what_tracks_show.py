"""What the fit concludes from tracks before it fits: whether cells swim, meet, or wobble slowly."""

import dataclasses

import numpy as np
import pytest

import jaxsd as sd
from jaxsd.fit.problem import FitProblem, likely_cells
from jaxsd.fit.request import Request
from jaxsd.fit.statistics.lags import frames_in_lag
from jaxsd.fit.statistics.persistence import speed_limit
from jaxsd.fit.terms import Cells
from tests.fit.movies import blurred, helices, lagging_beads, straight_tracks, tracks_of


@pytest.mark.parametrize("diffusivity", [0.01, 0.15, 0.45])
@pytest.mark.parametrize("tracker", [([0.9], [1, -0.1]), ([0.3], [1, -0.7]), (np.ones(3) / 3, 1), (np.ones(9) / 9, 1)])
def test_beads_do_not_swim_however_the_tracker_smooths(tracker, diffusivity):
    assert speed_limit(lagging_beads(*tracker, diffusivity=diffusivity), 1.5) is not None


@pytest.mark.parametrize(("speed", "turning", "diffusivity"), [(0.5, 0.05, 0.15), (20, 6, 0), (3, 1, 0.2)])
def test_cells_swim_though_they_are_slow_or_soon_turn(speed, turning, diffusivity):
    assert speed_limit(blurred(speed, turning, diffusivity), 1.5) is None


@pytest.mark.parametrize("period", [30, 70, 150])
@pytest.mark.parametrize("wander", [0, 0.02])
def test_a_slow_helix_sets_the_lag(period, wander):
    assert frames_in_lag(helices(period, wander=wander)) == pytest.approx(period / 12, rel=0.1, abs=0.6)


def test_quick_wobbles_circles_and_random_turns_leave_the_lag_alone():
    for tracks in (helices(8), helices(60, pace=0), helices(60, 0, wander=0.1), blurred(8, 0.4, 0), straight_tracks()):
        assert frames_in_lag(tracks) == 1


def test_cells_that_pass_through_each_other_or_all_begin_at_once_never_met():
    random = np.random.default_rng(0)
    angle = random.uniform(0, 2 * np.pi, 200) + random.normal(0, 0.1, (60, 200)).cumsum(axis=0)
    path = np.stack([np.cos(angle), np.sin(angle)], axis=-1).cumsum(axis=0)
    crossing, apart = (tracks_of((path + random.uniform(0, side, (200, 2)))[None]) for side in (120, 1e5))
    kept = apart.frame < random.integers(20, 60, 200)[apart.track]
    uneven = sd.Tracks.in_order(apart.track[kept], apart.frame[kept], apart.position[kept], 0.1, ())
    staggered = dataclasses.replace(uneven, frame=uneven.frame + uneven.track % 7)
    verdicts = [Request(each, 1.0).data_sets[0].never_met for each in (crossing, uneven, apart, staggered)]
    assert verdicts == [True, True, False, False]


@pytest.mark.slow
def test_the_response_in_unwrapped_tracks_does_not_count_for_plain_cells():
    told = {"radius": 1.0, "kind": "pusher", "area_fraction": 0.12}
    tracks = sd.synthetic_tracks(lam=1, s0=1, frame_interval=0.005, movies=12, frames=30, settling=20, **told)
    request = Request(tracks, **told)
    assert request.data_sets[0].view.disperses and likely_cells(request) is Cells.PLAIN
    counts = [np.isfinite(FitProblem(request, cells).response_errors).any() for cells in (Cells.PLAIN, Cells.LIVELY)]
    assert counts == [False, True]


def test_open_fluid_has_no_chamber():
    with pytest.raises(sd.InputError, match="no wall is near"):
        sd.fit_swimmer(straight_tracks(), radius=1, chamber=4, open_fluid=True)
