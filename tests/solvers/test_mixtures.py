"""Bodies that differ in their number of beads, and point tracers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.model.pose import Pose
from tests.support import OPEN, PASSIVE, PLANE, relative_error, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
MIXED = sd.State([[0, 0, 3], [1, 2.7, 3.5], [-0.5, -3, 3]], [[1, 0, 0], [0, 1, 1], [1, 0.2, 0]])


@pytest.mark.slow
def test_rods_and_spheres_are_their_beads_held_rigid():
    shape = sd.Rod([3, 1, 2], spacing=[2.2, 2, 2.5], radius=[1, 0.6, 0.8])
    p = np.asarray(MIXED.orientation / np.linalg.norm(MIXED.orientation, axis=1, keepdims=True))
    centres, owner = np.asarray(shape.centres(MIXED.position, Pose(p))), [0, 0, 0, 1, 2, 2]
    beads = sd.grand_mobility(sd.Model(OPEN, shape=sd.Sphere(np.take(shape.radius, owner))), state_of(centres))
    rigid = np.zeros((6, 11, 3, 6))
    for bead, body in enumerate(owner):
        rigid[bead, :6, body] = np.eye(6)
        rigid[bead, :3, body, 3:] = np.cross(np.eye(3), centres[bead] - MIXED.position[body]).T
    rigid, loads = rigid.reshape(66, 18), np.random.default_rng(0).normal(size=(3, 6))
    expected = np.linalg.solve(rigid.T @ np.linalg.solve(beads, rigid), loads.ravel()).reshape(3, 6)
    found = sd.motion(sd.Model(OPEN, PASSIVE, shape=shape, repulsion=None), MIXED, loads[:, :3], loads[:, 3:])
    np.testing.assert_allclose(np.c_[found.velocity, found.angular_velocity], expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("swimmer", [sd.Swimmer(), pytest.param(sd.Squirmer(1.5, 1), marks=pytest.mark.validation)])
def test_far_apart_each_swims_as_it_does_alone(swimmer):
    apart = sd.State(1e4 * MIXED.position, MIXED.orientation)
    run = sd.simulate(sd.Model(OPEN, swimmer, shape=sd.Rod([3, 1, 2], radius=[1, 0.6, 0.8])), apart, 0.1)
    np.testing.assert_allclose(np.linalg.norm(run.velocity[0], axis=1), run.speed, rtol=1e-6)
    alone = sd.motion(sd.Model(OPEN, swimmer, shape=sd.Rod(2, radius=0.8)), state_of([0, 0, 0]))
    np.testing.assert_allclose(run.speed[1:], [swimmer.speed / (1 if swimmer.slips else 0.36), alone.velocity[0, 0]])


@pytest.mark.validation
@pytest.mark.parametrize("swimmer", [sd.Swimmer(), sd.Squirmer(1.5, 1)])
def test_the_iterative_solver_agrees(swimmer):
    options = {"swimmer": swimmer, "shape": sd.Rod([3, 1, 2], radius=[1, 0.6, 0.8])}
    found = sd.motion(sd.Model(OPEN, solver="iterative", tolerance=1e-8, **options), MIXED)
    # It takes the mobility that drives a stresslet swimmer from the nearest neighbours alone.
    assert relative_error(found, sd.motion(sd.Model(OPEN, **options), MIXED)) < (1e-6 if swimmer.slips else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [
        sd.Domain([14, 14, 14], planar=True),
        *(pytest.param(each, marks=pytest.mark.validation) for each in (OPEN, sd.Domain([14, 14, 14], wall=True))),
    ],
)
def test_tracers_follow_the_fluid_and_disturb_nothing(domain):
    lift = np.array([0, 0, 0 if domain.planar else 2.0])
    state = sd.State(np.array([[0, 0, 0], [1.5, 1, 0], [0, 3, 0], [6, 9, 0]]) + lift, np.eye(3)[[0, 0, 1, 0]])
    bodies, swimmer = sd.State(state.position[::2], state.orientation[::2]), sd.Squirmer(1.5, -2)
    mixed, pure = (sd.Model(domain, swimmer, shape=sd.Sphere(radius)) for radius in ([1, 0, 0.7, 0], [1, 0.7]))
    found = sd.motion(mixed, state).velocity
    np.testing.assert_allclose(found[::2], sd.motion(pure, bodies).velocity, atol=1e-13)
    np.testing.assert_allclose(found[1::2], sd.fluid_velocity(pure, bodies, state.position[1::2]), atol=1e-6)


def test_a_swimmer_does_not_swallow_the_tracers_in_its_way():
    model = sd.Model(PLANE, sd.Swimmer(s0=1.0), shape=sd.Sphere([1, 0, 0, 0]))
    run = sd.simulate(model, state_of([[0, 0, 0], [3, 0.05, 0], [3, 0.5, 0], [3, -0.9, 0]]), 16, 0.2)
    assert np.linalg.norm(run.position[:, 1:] - run.position[:, :1], axis=-1).min() > 1
    assert (run.final.position[1:, 0] < run.final.position[0, 0] - 3).all()


def test_a_tracer_has_the_imposed_flows_own_velocity():
    model = sd.Model(PLANE, PASSIVE, shape=sd.Sphere([1, 0]), flow=lambda x, t: jnp.array([jnp.sin(x[1]), 0, 0]))
    velocity = sd.motion(model, state_of([[0, 1, 0], [1e4, 1, 0]])).velocity[:, 0]
    np.testing.assert_allclose(velocity, np.sin(1) * np.array([5 / 6, 1]), atol=1e-6)


def test_a_random_mixture_has_its_fraction_and_no_overlaps():
    shape = sd.Rod([3] * 4 + [1] * 16, radius=[1] * 4 + [0.5] * 6 + [0] * 10)
    domain = sd.Domain.monolayer(20, 0.25, shape=shape)
    assert domain.box[0] ** 2 * 0.25 == pytest.approx(np.pi * (12 + 6 / 4))
    state = sd.random_state(0, domain, 20, shape=shape)
    beads = jax.device_get(shape).centres(np.asarray(state.position), Pose(np.asarray(state.orientation)))
    others = np.concatenate([beads[12:], state.position[10:]])
    distance = np.linalg.norm(domain.space().nearest(others[:, None] - beads[:12]), axis=-1).min(axis=1)
    assert (distance > [1.5] * 6 + [1] * 10).all()
