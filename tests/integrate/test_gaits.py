"""Bodies of any shape in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.analysis.shapes import Spheres, obstacles_of, pose_of, shape_of
from tests.support import OPEN, PASSIVE, PLANE, relative_error, shear, state_of

pytestmark = pytest.mark.slow
validation = pytest.mark.validation
AT_ORIGIN = state_of([0, 0, 0])
WALL = sd.Domain(None, wall=True)
SMALL = sd.shapes.bacterium(length=3.2, beads=6, thickness=0.3)


class Arms(sd.Gait):
    lag: jax.Array
    period = 2 * jnp.pi

    def __call__(self, time):
        x = jnp.array([-10 - 2 * jnp.cos(time), 0, 10 + 2 * jnp.cos(time - self.lag)])
        return sd.Beads(x[:, None] * jnp.array([1.0, 0, 0]), 1.0, spin=None)


def stroke(gait, **options):
    return sd.simulate(sd.Model(OPEN, shape=gait), AT_ORIGIN, 2 * np.pi, 2 * np.pi, **options)


def least_gap(run):
    """Between the beads of different bodies, in any frame."""
    data = sd.to_dataset(run).isel(member=0)
    gaps = []
    for frame in (data.isel(time=index) for index in range(data.sizes["time"])):
        spheres = Spheres.of(shape_of(frame), data.sizes["particle"], obstacles_of(frame))
        centres = spheres.centres(frame.position.values, pose_of(frame))
        body = np.where(spheres.is_obstacle, -1, spheres.body)
        first, second = np.nonzero(body[:, None] < body)
        distance = np.linalg.norm(run.domain.space().nearest(centres[first] - centres[second]), axis=1)
        gaps.append(np.min(distance - spheres.radius[first] - spheres.radius[second]))
    return min(gaps)


def test_three_spheres_swim_their_exact_distance_and_a_reciprocal_stroke_goes_nowhere():
    def distance(lag):
        return float(stroke(Arms(jnp.array(lag))).final.position[0, 0])

    assert distance(np.pi / 2) == pytest.approx(0.0785788, rel=0.01)
    assert abs(distance(np.pi)) < 1e-6 and distance(-np.pi / 2) == pytest.approx(-distance(np.pi / 2), rel=1e-4)
    assert stroke(sd.shapes.three_spheres()).final.position[0, 0] == pytest.approx(distance(np.pi / 2))


class Scallop(sd.Gait):
    """It opens slowly and shuts quickly, and its halves differ."""

    period = 2 * np.pi

    def __call__(self, time):
        angle = 1.1 + 0.5 * jnp.sin(time + 0.6 * jnp.sin(time))
        x, y = jnp.cos(angle), jnp.sin(angle)
        return sd.Beads(jnp.array([[0, 0, 0], [3 * x, 3 * y, 0], [4 * x, -4 * y, 0]]), jnp.array([1, 0.7, 1.2]))


def test_a_scallop_goes_nowhere_however_it_times_its_stroke():
    run = sd.simulate(sd.Model(OPEN, shape=Scallop()), AT_ORIGIN, 2 * np.pi, np.pi / 4)
    assert np.abs(run.final.position).max() < 1e-3 * np.ptp(run.position[:, 0, 0])
    np.testing.assert_allclose(run.final.orientation, [[1, 0, 0]], atol=1e-3)


def test_a_stroke_has_the_gradient_of_its_differences_under_jit():
    def gain(lag):
        run = stroke(Arms(lag), dt=np.pi / 8)
        return run.final.position[0, 0] / run.power.mean()

    slope = jax.jit(jax.grad(gain))(1.0)
    assert slope == pytest.approx(np.diff(jax.vmap(gain)(jnp.array([0.9999, 1.0001])))[0] / 2e-4, rel=1e-5)


def test_a_bacterium_swims_ahead_and_circles_clockwise_over_a_wall():
    def course(domain):
        run = sd.simulate(sd.Model(domain, shape=sd.shapes.bacterium()), state_of([0, 0, 1.3]), 8, 1)
        return np.mean(run.velocity[:, 0, 0]), run.final.position[0], run.orientation[:, 0, 1]

    _, end, sideways = course(WALL)
    assert end[0] > 1 and end[1] < 0 and np.polyfit(np.arange(9), sideways, 1)[0] < -0.005


def test_each_body_keeps_its_own_phase_and_a_run_goes_on_exactly():
    phases = np.array([0, 1.0])
    state = state_of([[0, 0, 0], [0, 6, 0]])
    model = sd.Model(PLANE, shape=sd.shapes.alga(phase=phases))
    whole = sd.simulate(model, state, 2, 0.25)
    assert whole.final.position[0, 0] > 0.05
    for body, phase in enumerate(phases):
        expected = sd.shapes.alga()(whole.time[3] + phase / (2 * np.pi)).position
        np.testing.assert_allclose(whole.bead_position[3, body], expected, atol=1e-12)
    later = sd.simulate(model, sd.simulate(model, state, 0.75, 0.25).final, 1.25, 0.25)
    assert (
        relative_error(
            (later.position, later.normal, later.power), (whole.position[3:], whole.normal[3:], whole.power[3:])
        )
        < 1e-9
    )


def test_a_squirmer_follows_its_modes_in_time():
    squirmer = sd.Squirmer(lambda time: 1.5 * jnp.cos(5 * time), 1.0, period=2 * np.pi / 5)
    run = sd.simulate(sd.Model(OPEN, squirmer), AT_ORIGIN, 2, 0.5)
    np.testing.assert_allclose(run.position[:, 0, 0], np.sin(5 * run.time) / 5, atol=1e-3)
    np.testing.assert_allclose(run.power, 2 * np.cos(5 * (run.time + run.dt / 2)) ** 2 + 4 / 9, rtol=1e-9)


def test_two_beads_that_touch_follow_jefferys_orbit():
    ratio = 1.9817
    quarter = np.pi / 2 * (ratio + 1 / ratio)
    model = sd.Model(OPEN, shape=sd.Beads([[0, -1, 0], [0, 1, 0]]), flow=shear(1.0))
    run = sd.simulate(model, AT_ORIGIN, quarter, quarter)
    np.testing.assert_allclose(run.final.normal, [[1, 0, 0]], atol=0.01)


def test_a_spring_relaxes_at_its_rate():
    model = sd.Model(OPEN, PASSIVE, bonds=sd.Springs([[0, 1]], 5.0, 100.0))
    run = sd.simulate(model, state_of([[0, 0, 0], [100.5, 0, 0]]), 0.2, 0.2)
    assert np.ptp(run.final.position[:, 0]) - 100 == pytest.approx(0.5 * np.exp(-2 * (1 - 0.015)), rel=0.01)


def test_no_swimmer_passes_a_wall_of_posts():
    domain = sd.Domain((20, 16, 20), planar=True)
    posts = sd.shapes.wall_of_posts([[0, 0], [0, 14]])
    swimmers = 3 * [sd.Swimmer(2.0, -1.0, tumble_rate=0.2)] + 3 * [sd.Squirmer(3.0, 1.0)]
    state = sd.random_state(0, domain, 6, obstacles=posts)
    run = sd.simulate(sd.Model(domain, swimmers, obstacles=posts), state, 20, 0.5, key=0).check()
    assert 0 < least_gap(run) < 0.05 and (np.abs(run.position[..., 0] - 10) < 9).all()


def in_float32():
    with jax.enable_x64(False):
        return crowd(sd.Domain((24, 24, 24)))


def crowd(domain, swimmer=None, n=4, duration=1, **options):
    shape = [SMALL, sd.Sphere(), sd.shapes.alga(), sd.Rod(2), SMALL, SMALL][:n]
    state = sd.random_state(1, domain, n, shape=shape, obstacles=options.get("obstacles"))
    return sd.simulate(sd.Model(domain, swimmer, shape=shape, **options), state, duration, 0.25, key=0)


POSTS = sd.Beads([[3, 3, 1], [5, 3, 1], [9, 9, 3]], [1, 1, 1.5])
COMBINATIONS = {
    "float32": in_float32,
    "shear": lambda: crowd(sd.Domain((16, 16, 16)), flow=shear(0.5), bonds=sd.Springs([[0, 1]], 0.2, 4.0)),
    "chamber": lambda: crowd(sd.Domain(None, ceiling=7), flow=sd.Poiseuille(1.0), obstacles=POSTS),
    "heat": lambda: crowd(WALL, sd.Swimmer(tumble_rate=2.0), thermal_energy=0.05, obstacles=POSTS),
    "behaviour": lambda: crowd(OPEN, behaviour=sd.behaviours.Phototaxis(gain=1.0)),
    "matrix-free": lambda: crowd(sd.Domain((16, 16, 16)), sd.Squirmer(), solver="iterative", obstacles=POSTS),
}


@validation
@pytest.mark.parametrize("name", COMBINATIONS)
def test_shapes_combine_with_the_rest(name, unoptimised):
    run = COMBINATIONS[name]().check()
    assert least_gap(run) > 0 and (run.power > 0).all()
    np.testing.assert_allclose(np.vecdot(run.orientation, run.normal), 0, atol=1e-6)


@validation
def test_a_lopsided_body_in_a_trap_has_boltzmanns_spread_and_no_favourite_direction():
    body = sd.Beads([[1.5, 0, 0], [3.5, 0, 0], [3.5, 1.6, 0]], [1, 1, 0.6])
    model = sd.Model(PLANE, shape=body, thermal_energy=1.0, loads=[sd.HarmonicTrap(1.0)])
    run = sd.simulate_ensemble(model, 4 * [AT_ORIGIN], 1500, 1, dt=0.05, key=0)
    along = np.vecdot(run.position, run.orientation)
    assert np.var(run.position[..., :2]) == pytest.approx(1, rel=0.1) and abs(along.mean()) < 0.08
