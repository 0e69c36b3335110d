"""Gravity, noise, traps and shear, against closed forms."""

import jax
import numpy as np
import pytest

import jaxsd as sd
from tests.support import OPEN, PASSIVE, PLANE, shear, state_of

DOWN = (0, -1, 0)
both = pytest.mark.parametrize("domain", [PLANE, OPEN], ids=["monolayer", "bulk"])


@both
def test_a_bottom_heavy_swimmer_rights_itself_and_sinks(domain):
    model = sd.Model(domain, sd.Swimmer(weight=0.3, bottom_heaviness=0.8), gravity=DOWN)
    run = sd.simulate(model, state_of([0, 0, 0], [np.sin(2), np.cos(2), 0]), 5, dt=0.002)
    tilt = np.arccos(run.orientation[:, 0, 1])
    np.testing.assert_allclose(np.tan(tilt / 2), np.tan(1) * np.exp(-0.6 * run.time), rtol=2e-6)
    midway = 2 * np.arctan(np.tan(1) * np.exp(-0.6 * (run.time + run.dt / 2)))
    np.testing.assert_allclose(run.velocity[:, 0], np.c_[np.sin(midway), np.cos(midway) - 0.3, 0 * midway], atol=1e-6)


@pytest.mark.slow
@both
def test_in_shear_it_settles_at_the_gyrotactic_angle(domain):
    model = sd.Model(domain, sd.Swimmer(bottom_heaviness=1.0), gravity=DOWN, flow=shear(0.6))
    assert sd.simulate(model, state_of([0, 0, 0]), 30).final.orientation[0, 0] == pytest.approx(0.4, rel=1e-6)


@pytest.mark.slow
@both
def test_orientations_are_forgotten_at_the_right_rate(domain):
    for tumbles, diffusion in ((0.5, 0.0), (0.0, 0.3)):
        swimmer = sd.Swimmer(tumble_rate=np.array(tumbles), rotational_diffusion=np.array(diffusion))
        run = sd.simulate(sd.Model(domain, swimmer), state_of([0, 0, 0]), 6000, 0.5, key=jax.random.key(0))
        found = sd.analysis.autocorrelation(run).isel(lag=slice(5))
        rate = tumbles + (domain.dimensions - 1) * diffusion
        np.testing.assert_allclose(found["orientation"], np.exp(-rate * found["lag"]), atol=0.025)
        assert bool(run.orientation[..., 2].any()) != domain.planar


def test_a_noisy_run_that_goes_on_equals_a_longer_one():
    model, key = sd.Model(PLANE, sd.Swimmer(tumble_rate=0.5, rotational_diffusion=0.3)), jax.random.key(3)
    whole = sd.simulate(model, state_of([0, 0, 0]), 8, key=key)
    rest = sd.simulate(model, sd.simulate(model, state_of([0, 0, 0]), 4, key=key).final, 4, key=key)
    np.testing.assert_allclose(rest.position, whole.position[4:], atol=1e-12)
    members = sd.simulate_ensemble(model, 2 * [state_of([0, 0, 0])], 8, key=key)
    assert not np.allclose(*members.position)


@both
def test_a_trapped_sphere_relaxes_exponentially(domain):
    run = sd.simulate(
        sd.Model(domain, PASSIVE, loads=sd.HarmonicTrap(0.5, (1, 0, 0))), state_of([4, 0, 0]), 4, dt=0.001
    )
    np.testing.assert_allclose(run.position[:, 0, 0] - 1, 3 * np.exp(-0.5 * run.time), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("planar", [True, False])
def test_a_passive_pair_retraces_its_path_when_the_shear_is_reversed(planar):
    domain, start = sd.Domain((9, 9, 9), planar), state_of([[0, 9.7, 0], [4, 7.9, 0 if planar else 0.5]])
    there = sd.simulate(sd.Model(domain, PASSIVE, flow=shear(1)), start, 4, 0.1, dt=0.002)
    back = sd.simulate(sd.Model(domain, PASSIVE, flow=shear(-1)), there.final, 4, 0.1, dt=0.002)
    assert np.ptp(there.position[:, 0, 1]) > 0.1 and (np.diff(there.strain) < 0).sum() == 4
    np.testing.assert_allclose(back.final.position, start.position, atol=0.03)
    # The unwrapped path has no jump where the cell is remapped.
    mean_velocity = (there.velocity[1:] + there.velocity[:-1]) / 2
    np.testing.assert_allclose(np.diff(there.position, axis=0) / 0.1, mean_velocity, atol=0.01)


def test_gyrotactic_pushers_and_pullers_give_opposite_active_stresses():
    domain, found = sd.Domain(3 * [30], planar=True), []
    for s0 in (1.0, -1.0):
        model = sd.Model(domain, sd.Swimmer(s0=s0, bottom_heaviness=1.0), gravity=DOWN, flow=shear(0.6))
        stress = sd.analysis.rheology(sd.simulate(model, state_of([0, 0, 0]), 20, stress=True), burn_in=12)
        found.append(stress["stress"].sel(part="active", axis="x", column="y").item())
    np.testing.assert_allclose(found, np.array([1, -1]) * 0.4 * np.sqrt(0.84) / 30**3, rtol=2e-3)
