"""Runs in parts equal whole ones, and long runs keep their digits."""

import jax
import numpy as np
import pytest

import jaxsd as sd
from tests.support import OPEN, PLANE, shear, state_of

LONE = state_of([0, 0, 0])
NOISY = sd.Swimmer(tumble_rate=0.1, rotational_diffusion=0.1)


@pytest.mark.parametrize("parts", [(3, 3), (2.4, 3.6), (0.2, 1.6, 4.2)])
def test_parts_of_any_whole_number_of_steps_equal_one_run(parts):
    model, state = sd.Model(PLANE, NOISY), LONE
    for duration in parts:
        run = sd.simulate(model, state, duration, key=1)
        np.testing.assert_allclose(run.time, state.time + np.linspace(0, duration, int(np.ceil(duration)) + 1))
        state = run.final
    np.testing.assert_allclose(state.position, sd.simulate(model, LONE, 6, key=1).final.position, atol=1e-12)


def test_frames_between_steps_lie_on_the_path():
    run = sd.simulate(sd.Model(PLANE), LONE, 2.6)
    np.testing.assert_allclose(run.position[:, 0, 0], run.time, atol=1e-12)


def test_parts_that_cannot_share_their_steps_warn():
    first = sd.simulate(sd.Model(PLANE, NOISY), LONE, 0.3, key=1)
    with pytest.warns(sd.JaxsdWarning, match="give them one sample_every"):
        sd.simulate(sd.Model(PLANE, NOISY), first.final, 1, key=1)


def test_the_step_stays_under_the_same_loads_and_follows_new_ones():
    model, start = sd.Model(PLANE, NOISY, loads=sd.HarmonicTrap(0.2)), state_of([20, 0, 0])
    first = sd.simulate(model, start, 3, key=1)
    rest, whole = sd.simulate(model, first.final, 3, key=1), sd.simulate(model, start, 6, key=1)
    np.testing.assert_allclose(rest.final.position, whole.final.position, atol=1e-12)
    assert sd.simulate(sd.Model(PLANE, NOISY, loads=sd.HarmonicTrap(2.0)), first.final, 1, key=1).dt < first.dt / 3


@pytest.mark.parametrize("later", [0.025, 0.1])
def test_another_step_draws_fresh_noise(later):
    model = sd.Model(PLANE, sd.Swimmer(tumble_rate=np.zeros(()), rotational_diffusion=0.1))
    first = sd.simulate(model, LONE, 5, 0.05, 0.05, key=1)
    second = sd.simulate(model, first.final, 5, later, later, key=1)
    old, new = (
        np.diff(np.unwrap(np.arctan2(*run.orientation[:, 0, 1::-1].T))) / np.sqrt(run.dt) for run in (first, second)
    )
    assert np.abs(old[:, None] - new).min() > 1e-9


def test_a_final_state_can_be_the_carry_of_a_scan():
    def one(state, _):
        return sd.simulate(sd.Model(PLANE, NOISY), state, 1.0, key=1).final, None

    whole = sd.simulate(sd.Model(PLANE, NOISY), LONE, 3, key=1)
    np.testing.assert_allclose(jax.lax.scan(one, LONE, length=3)[0].position, whole.final.position, atol=1e-12)


def test_in_shear_the_mean_square_displacement_does_not_depend_on_the_frames():
    # Relative to the flow, a lone swimmer runs on a circle.
    run = sd.simulate(sd.Model(OPEN, flow=shear(0.5)), state_of([0, 0, 0], [0, 1, 0]), 64, 8, dt=0.01)
    assert sd.analysis.mean_square_displacement(run).msd.sel(lag=8) == pytest.approx((8 * np.sin(1)) ** 2, rel=1e-4)
    with pytest.warns(sd.JaxsdWarning, match="too coarse"):
        sd.analysis.summary(sd.to_dataset(run).drop_vars("displacement"))


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.validation
def test_float32_loses_no_distance(single):
    assert sd.simulate(sd.Model(OPEN), state_of([0, 0, 0]), 6000, 1000, dt=0.01).final.position[0, 0] == pytest.approx(
        6000, rel=1e-6
    )
    creeping = sd.Model(sd.Domain((40, 40, 40)), sd.Swimmer(s0=1e-5), flow=shear(1e-6))
    run = sd.simulate(creeping, sd.State([[17, 0, 0]], [[1, 0, 0]], strain=0.4), 100, 100, dt=0.02)
    moved = (run.position[-1, 0, 0] - 17, run.displacement[-1, 0, 0], 10 * (run.strain[-1] - 0.4))
    np.testing.assert_allclose(moved, 1e-3, rtol=5e-3)


@pytest.mark.slow
def test_float32_keeps_a_contact_far_away_and_a_clock_late(single):
    model = sd.Model(OPEN)
    state = sd.State([[2e4, 0, 0], [2e4 + 4, 0, 0]], [[1, 0, 0], [-1, 0, 0]], time=1e5)
    for _ in range(40):
        run = sd.simulate(model, state, 0.3, 0.01).check()
        state = run.final
    assert state.time == pytest.approx(1e5 + 12, abs=0.01) and abs(sd.motion(model, state).velocity).max() < 1e-2
    np.testing.assert_allclose(sd.analysis.mean_square_displacement(run).lag[:3], [0, 0.01, 0.02], atol=1e-9)
