"""The fluid's velocity and the bulk stress."""

import jax
import numpy as np
import pytest

import jaxsd as sd
from tests.support import OPEN, PASSIVE, directions, shear, state_of

POINTS = directions(np.random.default_rng(0), (6,), 3)
PAIR = sd.State([[1, 1, 0], [4, 3, 0]], [[1, 0, 0], [0.6, 0.8, 0]])


def test_far_from_a_lone_swimmer_the_flow_is_the_stresslets():
    found = sd.fluid_velocity(sd.Model(OPEN, sd.Swimmer(lam=5.0, s0=2.0)), state_of([0, 0, 0]), 200 * POINTS)
    expected = -9 / 4 * 2.0 * (POINTS[:, :1] ** 2 - 1 / 3) * POINTS / 200**2
    np.testing.assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


def test_the_fluid_sticks_to_a_lone_passive_sphere():
    model, state, loads = sd.Model(OPEN, PASSIVE, flow=shear(0.7)), state_of([0, 2, 0]), ([1, 2, 3], [0, 1, 1])
    now = sd.motion(model, state, *loads)
    for radius in (1.0, 0.5):
        found = sd.fluid_velocity(model, state, state.position + radius * POINTS, *loads)
        np.testing.assert_allclose(found, now.velocity + np.cross(now.angular_velocity, radius * POINTS), atol=1e-9)


def test_contact_forces_make_no_flow_faster_than_the_swimmers():
    model, head_on = sd.Model(OPEN), sd.State([[0, 0, 0], [2.001, 0, 0]], [[1, 0, 0], [-1, 0, 0]])
    assert np.linalg.norm(sd.fluid_velocity(model, head_on, 1.05 * POINTS), axis=-1).max() < 3


def test_a_periodic_flow_is_periodic_and_has_no_divergence():
    model, point = sd.Model(sd.Domain((10, 12, 9), planar=True)), np.array([7.0, 6, 1.5])
    offsets = np.concatenate([1e-4 * np.eye(3), -1e-4 * np.eye(3), [[0, 0, 0], [10, -12, 9]]])
    flow = np.asarray(sd.fluid_velocity(model, PAIR, point + offsets, force=[1, 0, 0]))
    gradient = (flow[:3] - flow[3:6]) / 2e-4
    assert abs(np.trace(gradient)) < 1e-6 * np.abs(gradient).max()
    np.testing.assert_allclose(flow[6], flow[7], atol=1e-10)


def test_a_large_box_tends_to_open_space():
    points = np.array([7.0, 6, 0]) + POINTS
    boxed, free = (sd.fluid_velocity(sd.Model(domain), PAIR, points) for domain in (sd.Domain(3 * [300]), OPEN))
    np.testing.assert_allclose(boxed, free, atol=1e-5)


@pytest.mark.slow
def test_the_flow_is_differentiable():
    def speed(s0):
        return sd.fluid_velocity(sd.Model(OPEN, sd.Swimmer(s0=s0)), state_of([0, 0, 0]), [[4.0, 0, 0], [0, 0, 0]])[0, 0]

    assert jax.grad(speed)(2.0) == pytest.approx(float(speed(1.0)))


@pytest.mark.parametrize("planar", [False, True])
def test_einsteins_viscosity(planar):
    fraction = 1e-4
    domain = sd.Domain(sd.Domain.bulk(1, fraction).box, planar)
    stress = sd.bulk_stress(sd.Model(domain, PASSIVE, flow=shear(0.3)), state_of([0, 0, 0]))
    assert (stress.viscosity(0.3) - 1) / fraction == pytest.approx(2.5, rel=1e-3)
    np.testing.assert_allclose(stress.normal_differences, 0, atol=1e-14)


def test_contact_pushes_and_pullers_pull():
    model = sd.Model(sd.Domain(3 * [20]), repulsion=sd.Repulsion(strength=2.0))
    stress = sd.bulk_stress(model, state_of([[0, 0, 0], [2.001, 0, 0]]))
    assert stress.contact[0, 0] == pytest.approx(-2.001 * 2000 / (np.e - 1) / 20**3)
    np.testing.assert_allclose(stress.active, 2 * np.diag([2, -1, -1]) / 3 / 20**3, atol=1e-15)
