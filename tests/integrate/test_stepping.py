import json

import jax
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.integrate.start import init_run
from jaxsd.integrate.validation import with_constant_loads
from tests.support import DATA, OPEN, PLANE, state_of

HEAD_ON = sd.State([[0, 0, 0], [4, 0, 0]], [[1, 0, 0], [-1, 0, 0]])


def gaps(run):
    position = np.asarray(run.position, dtype=float)
    separation = run.domain.space().nearest(position[..., None, :] - position[..., None, :, :])
    return np.linalg.norm(separation, axis=-1) + 9 * np.eye(position.shape[-2]) - 2


def smallest_gap(run):
    return gaps(run).min()


@pytest.mark.parametrize("dt", [None, 1.0, 0.013])
def test_a_lone_swimmers_speed_does_not_depend_on_the_step(dt):
    run = sd.simulate(sd.Model(OPEN, sd.Swimmer(1.5, -2.0)), state_of([0, 0, 0], [0, 3, 4]), 5, dt=dt)
    np.testing.assert_allclose(run.position[:, 0], 3 * np.outer(run.time, [0, 0.6, 0.8]), atol=1e-11)
    np.testing.assert_array_equal(run.time, np.arange(6))


@pytest.mark.parametrize(("lam", "s0"), [(1, 1), (20, 1), (1, -30), (1, 0.01)])
def test_the_default_step_follows_the_speed(lam, s0):
    run = sd.simulate(sd.Model(OPEN, sd.Swimmer(lam, s0)), state_of([0, 0, 0]), 100, sample_every=100)
    assert run.dt * lam * abs(s0) == pytest.approx(0.2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("near_field", [True, False])
def test_swimmers_that_meet_head_on_stop_where_the_repulsion_holds_them(near_field):
    model = sd.Model(PLANE, near_field=near_field)
    run = sd.simulate(model, HEAD_ON, 10, sample_every=0.125)
    assert 1e-4 < smallest_gap(run) < 0.02
    np.testing.assert_allclose(sd.motion(model, run.final).velocity, 0, atol=1e-5)


def test_the_step_converges_at_second_order_where_swimmers_pass_without_touching():
    passing = sd.State([[0, 0, 0], [5, 3, 0]], HEAD_ON.orientation)
    ends = [sd.simulate(sd.Model(PLANE), passing, 6, dt=dt).final.position for dt in (0.04, 0.02, 0.001)]
    coarse, fine = (np.abs(end - ends[2]).max() for end in ends[:2])
    assert fine < 2e-4 and coarse / fine > 3.4


def test_the_step_converges_through_a_contact():
    glancing = sd.State([[0, 0, 0], [5, 1, 0]], HEAD_ON.orientation)
    ends = [sd.simulate(sd.Model(PLANE), glancing, 6, dt=dt).final.position for dt in (0.04, 0.02, 0.001)]
    coarse, fine = (np.abs(end - ends[2]).max() for end in ends[:2])
    assert fine < 0.02 and coarse / fine > 1.5


def test_a_step_longer_than_the_gap_takes_no_sphere_through_another():
    run = sd.simulate(sd.Model(PLANE, sd.Swimmer(lam=5.0)), HEAD_ON, 10, dt=1.0)
    assert run.ok and (np.diff(run.position[..., 0]) > 2).all()


def at_the_default_and_a_fine_step(measure, duration=120, **options):
    """Both steps start from the same states, and stop before chaos parts them, so the noise cancels."""
    domain = sd.Domain.monolayer(20, 0.3)
    model = sd.Model(domain, **options)
    long = sd.simulate(model, sd.random_state(jax.random.key(0), domain, 20), duration, 3, dt=0.05)
    states = [sd.State(*pair) for pair in zip(long.position[10:], long.orientation[10:], strict=True)]
    return [np.mean([measure(sd.simulate(model, state, 2, 2, dt=dt)) for state in states]) for dt in (None, 1 / 64)]


@pytest.mark.slow
def test_the_default_step_does_not_slow_dense_pullers():
    coarse, fine = at_the_default_and_a_fine_step(lambda run: np.diff(run.position, axis=0) ** 2)
    assert coarse == pytest.approx(fine, rel=0.01)


@pytest.mark.validation
def test_the_default_step_does_not_widen_the_gaps_that_a_soft_repulsion_holds():
    coarse, fine = at_the_default_and_a_fine_step(
        lambda run: gaps(run)[-1] < 0.025, 750, swimmer=sd.Swimmer(s0=-1), repulsion=sd.Repulsion(decay=100)
    )
    assert coarse == pytest.approx(fine, rel=0.1)


def test_without_repulsion_an_overlap_is_reported_and_earlier_frames_stand():
    with pytest.warns(sd.JaxsdWarning, match="Member 0 failed by t = 1: spheres overlapped"):
        run = sd.simulate(sd.Model(PLANE, repulsion=None), HEAD_ON, 10)
    assert not run.ok and np.isfinite(run.velocity[:1]).all() and np.isnan(run.velocity[1:]).all()
    with pytest.raises(sd.SimulationError):
        run.check()


@pytest.mark.parametrize(("lam", "s0"), [(0.1, 5.0), (10.0, -1.0), (1.0, 1.0)])
def test_a_crowd_stays_apart(lam, s0):
    domain = sd.Domain.monolayer(20, 0.7)
    run = sd.simulate(sd.Model(domain, sd.Swimmer(lam, s0)), sd.random_state(jax.random.key(2), domain, 20), 5, 0.05)
    assert run.ok and smallest_gap(run) > 0
    np.testing.assert_allclose(np.linalg.norm(run.orientation, axis=-1), 1, atol=1e-14)
    assert not run.position[..., 2].any()


def test_a_run_goes_on_from_its_final_state(ensemble):
    model = sd.Model(ensemble.domain)
    half = sd.simulate(model, sd.State(ensemble.position[0, 0], ensemble.orientation[0, 0]), 3)
    rest = sd.simulate(model, half.final, 3)
    np.testing.assert_array_equal(rest.time, [3, 4, 5, 6])
    np.testing.assert_allclose(rest.position, ensemble.position[0, 3:7], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "s0", "precision"), [("pullers", 1, 64), ("pushers", -1, 64), ("pullers", 1, 32)])
def test_dense_statistics_match_the_reference(kind, s0, precision):
    expected = json.loads((DATA / "statistics.json").read_text())[kind]["0.3"]
    with jax.enable_x64(precision == 64):
        domain = sd.Domain.monolayer(20, 0.3)
        run = sd.simulate(sd.Model(domain, sd.Swimmer(s0=s0)), sd.random_state(jax.random.key(0), domain, 20), 1600)
    found = sd.analysis.summary(run, burn_in=100)["value"]
    assert run.position.dtype == f"float{precision}"
    assert found.sel(statistic="variance") == pytest.approx(expected["variance"], rel=0.05)
    assert found.sel(statistic="g_contact") == pytest.approx(expected["g_contact"], rel=0.08)
    assert smallest_gap(run) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("s0", [1, -1])
def test_over_two_time_units_the_default_step_stays_within_a_fiftieth_of_a_radius_of_a_fine_one(s0):
    domain = sd.Domain.monolayer(20, 0.14)
    model = sd.Model(domain, sd.Swimmer(s0=s0))
    steady = sd.simulate_ensemble(model, sd.random_state(0, domain, 20, members=8), 30).final
    starts = [sd.State(*own) for own in zip(steady.position, steady.orientation, strict=True)]
    usual, fine = (sd.simulate_ensemble(model, starts, 2, dt=dt).final.position for dt in (None, 0.01))
    assert np.linalg.norm(usual - fine, axis=-1).mean() < 0.02


def test_a_crowd_or_a_load_takes_the_short_stride():
    def step(fraction, force=None):
        domain = sd.Domain.monolayer(20, fraction)
        model = with_constant_loads(sd.Model(domain), force, None)
        return init_run(model, sd.random_state(0, domain, 20), 1).schedule.dt

    assert [step(0.1), step(0.1, force=[0, 0, 0]), step(0.1, force=[0.01, 0, 0]), step(0.2)] == [0.2, 0.2, 0.125, 0.125]
    assert init_run(sd.Model(PLANE, repulsion=sd.Repulsion(decay=100)), HEAD_ON, 1).schedule.dt == 0.125
