"""Squirmers, rods, sizes and the wall, against exact solutions and closed forms."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsd as sd
from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.modes import Modes
from jaxsd.kernels.near import tables, tabulate
from jaxsd.model.grouping import Grouping
from tests.support import DATA, OPEN, PLANE, by_body, directions, relative_error, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")

EXACT = json.loads((DATA / "exact.json").read_text())
WALL = sd.Domain(None, wall=True)


@pytest.mark.parametrize("case", EXACT.values(), ids=EXACT)
def test_exact_solutions(case):
    shape = sd.Rod(**case["rod"]) if case["rod"] else sd.Sphere(case["radius"] or 1)
    model = sd.Model(
        sd.Domain(None, wall=case["wall"]), sd.Squirmer(case["b1"], case["b2"]), shape=shape, repulsion=None
    )
    found = sd.motion(model, sd.State(case["position"], case["orientation"]), case["force"], case["torque"])
    expected = np.array([case["velocity"], case["angular_velocity"]])
    assert relative_error([found.velocity, found.angular_velocity], expected) < case["tolerance"]


@pytest.mark.parametrize(("ratio", "gap"), [(1.37, 0.0123), (7.6, 0.21), (3.3, 1.27)])
def test_the_pair_table_is_the_generators_between_its_nodes(ratio, gap):
    here, there = np.array([[ratio, 1], [1, ratio]]) * 2 / (1 + ratio)
    rigid, slip = (tables.of_pairs(np.full(2, gap), here, there, slip) for slip in (False, True))
    rigid = (rigid - tables.squeezing(here, there) / gap) / tables.scale(tabulate.SCALARS.values(), here, there)
    found = np.r_[rigid, slip / tables.scale(tabulate.SLIP, here, there)].T
    np.testing.assert_allclose(found, tabulate.pair_excess(ratio, gap), atol=1e-4)


@pytest.mark.slow
def test_the_near_field_continues_rightly_below_the_solved_gaps():
    gap = 4e-4
    rigid, slip = (tables.of_wall(np.array([gap]), None, slip)[:, 0] for slip in (False, True))
    squeezing = np.pad(tables.WALL_SQUEEZING / gap, (0, len(slip)))
    np.testing.assert_allclose(np.r_[rigid, slip], tabulate.wall_excess(gap) + squeezing, rtol=1e-4, atol=2e-3)


def test_a_lone_squirmers_flow_is_blakes_and_meets_its_slip():
    (b1, b2, a), p = (1.2, -2.3, 1.7), np.array([0.6, 0, 0.8])
    model, n = sd.Model(OPEN, sd.Squirmer(b1, b2), shape=sd.Sphere(a)), directions(np.random.default_rng(0), (12,), 3)
    r, cos = np.repeat([1, 1.4, 6], 4)[:, None], (n @ p)[:, None]
    radial = 2 / 3 * b1 * cos / r**3 + b2 * (r**-4 - r**-2) * (3 * cos**2 - 1) / 2
    expected = radial * n + (b1 / (3 * r**3) + b2 * cos / r**4) * (cos * n - p)
    found = sd.fluid_velocity(model, state_of([0, 0, 0], p), np.r_[a * r * n, [[0, 0, 0]]])
    np.testing.assert_allclose(found, np.r_[expected, [2 / 3 * b1 * p]], atol=1e-12)
    np.testing.assert_allclose(found[:4] - found[-1], ((b1 + b2 * cos) * (cos * n - p))[:4], atol=1e-12)


def test_a_squirmer_in_a_box_has_its_stresslet_and_is_slowed_by_the_backflow():
    model = sd.Model(sd.Domain(3 * [20]), sd.Squirmer(1.5, 3.0), shape=sd.Sphere(2))
    state = state_of([0, 0, 0])
    assert sd.motion(model, state).velocity[0, 0] == pytest.approx(1 - model.domain.fraction(1, model.shape), abs=1e-7)
    np.testing.assert_allclose(20**3 * sd.bulk_stress(model, state).active, 8 * np.diag([2, -1, -1]) / 3, atol=1e-12)


@pytest.mark.parametrize(
    ("beads", "along", "across", "bretherton"),
    [(2, 1.2903, 1.4493, 0.5941), (3, 1.5414, 1.84, 0.7819), (5, 1.9865, 2.5394, 0.9055)],
)
def test_the_drag_of_touching_beads(beads, along, across, bretherton):
    resistance = np.linalg.inv(sd.grand_mobility(sd.Model(PLANE, shape=sd.Rod(beads)), state_of([0, 0, 0])))
    assert np.diag(resistance)[:2] == pytest.approx([along, across], rel=0.005)
    assert 2**0.5 * resistance[2, 5] / resistance[2, 2] == pytest.approx(bretherton, rel=0.01)


def test_a_rod_of_one_bead_is_a_sphere_and_sizes_scale():
    state = sd.State([[0, 0, 0], [2.05, 0.3, 0], [1, 2.4, 0]], directions(np.random.default_rng(1), (3,), 2))
    sphere = sd.motion(sd.Model(sd.Domain((12, 12, 12), True), sd.Swimmer(1.3, -0.5)), state)
    for radius in (1.0, 2.5):
        rod = sd.Rod(1, activity=[0.5], radius=np.full(3, radius))
        model = sd.Model(sd.Domain(3 * [12 * radius], True), sd.Swimmer(1.3, -1), shape=rod)
        found = sd.motion(model, sd.State(radius * state.position, state.orientation))
        scaled = [found.velocity * radius**2, found.angular_velocity * radius**3, found.stresslet]
        assert relative_error(scaled, sphere) < 2e-5


def test_an_off_centre_stresslet_swims_unaided_and_a_virtual_force_meets_the_rods_drag():
    def speed(lam, s0, activity):
        model = sd.Model(PLANE, sd.Swimmer(lam, s0), shape=sd.Rod(3, 2, activity))
        return sd.motion(model, state_of([0, 0, 0])).velocity[0, 0]

    assert speed(0, -1, (1, 0, 0)) > 0.05  # a pusher at the rear drives the rest ahead
    np.testing.assert_allclose([speed(0, -1, (0, 0, 1)), speed(0, 1, (1, 0, 0))], -speed(0, -1, (1, 0, 0)), rtol=1e-6)
    assert speed(2, 1, (1, 0, 1)) == pytest.approx(4 / 1.5414, rel=0.005)


def lone_by_wall(height, radius=1.0):
    model = sd.Model(WALL, shape=sd.Sphere(np.array(radius)))
    return np.linalg.inv(sd.grand_mobility(model, state_of([0, 0, height * radius]))) / radius


@pytest.mark.parametrize(
    ("height", "expected"),
    [
        (1.01, [3.4225, 101.90]),
        (1.1276, [2.1516, 9.253, 1.3877]),
        (1.5431, [1.5674, 3.036, 1.0998]),
        (3.7622, [1.1738, 1.4129, 1.0059]),
    ],
)
def test_a_lone_sphere_by_the_wall(height, expected):
    drag = np.diag(lone_by_wall(height, 0.4))
    assert [drag[0], drag[2], 0.75 * drag[4] / 0.4**2][: len(expected)] == pytest.approx(expected, rel=1e-4)


def test_a_sphere_that_is_held_on_the_wall_in_shear():
    # Goldman, Cox and Brenner (1967). The sphere moves against the flow's velocity, rotation and strain.
    loads = lone_by_wall(1 + 1e-6) @ (np.eye(11)[0] + np.eye(11)[4] / 2 + np.eye(11)[9] / 2**0.5)
    assert [loads[0], 1.5 * loads[4]] == pytest.approx([1.7005, 0.94399], rel=1e-3)


@given(st.integers(0, 99), st.floats(-7, 0), st.floats(-2.07, 2.07))
def test_the_mobility_stays_positive_definite_down_to_contact(seed, log_gap, log_ratio):
    radii, gap = np.exp([0, log_ratio, 0]), 10**log_gap
    height = radii * (1 + gap)
    across = np.sqrt(((radii[0] + radii[1]) * (1 + gap)) ** 2 - (height[1] - height[0]) ** 2)
    angle = np.random.default_rng(seed).uniform(2, 4)
    position = np.c_[[0, across, 2 * (1 + gap) * np.cos(angle)], [0, 0, 2 * (1 + gap) * np.sin(angle)], height]
    if np.linalg.norm(position[2] - position[1]) > radii[1] + 1:
        assert np.linalg.eigvalsh(sd.grand_mobility(sd.Model(WALL, shape=sd.Sphere(radii)), state_of(position)))[0] > 0


@pytest.mark.validation
def test_a_periodic_wall_does_not_depend_on_the_cell_and_holds_the_fluid_still():
    random, cell = np.random.default_rng(0), np.array([14.0, 11, 9])
    position, p, force = np.array([[1, 2, 1.4], [3.3, 2.5, 2], [9, 9, 60]]), *directions(random, (2, 3), 3)

    def model(copies):
        shape = sd.Sphere(np.tile([1.2, 0.8, 1], copies))
        return sd.Model(sd.Domain(cell * [1, copies, 1], wall=True), sd.Squirmer(1.0, 2.0), shape=shape)

    twice = sd.State(np.r_[position, position + [28, 11, 0]], np.r_[p, p])
    doubled = jax.tree.map(lambda part: part[3:], by_body(sd.motion(model(2), twice, np.r_[force, force])))
    assert relative_error(doubled, sd.motion(model(1), sd.State(position, p), force)) < 1e-6

    plane = np.stack(np.meshgrid(np.arange(4) * 3.5, np.arange(4) * 2.75, [0, 300]), axis=-1)
    flow = sd.fluid_velocity(model(1), sd.State(position, p), plane, force)
    np.testing.assert_allclose(flow[:, :, 0], 0, atol=1e-5)
    # Far above, the fluid slides at about the speed that a sheet of each force would give it.
    sliding = 6 * np.pi / 154 * position[:, 2] @ force * [1, 1, 0]
    np.testing.assert_allclose(flow[:, :, 1] - sliding, 0, atol=0.05 * np.linalg.norm(sliding))


@pytest.mark.slow
def test_gradients_in_the_bodies_parameters():
    state = sd.State([[0, 0, 0], [0.5, 2.2, 0]], [[1, 0, 0], [1, 0.1, 0]])

    @jax.jit
    def score(x):
        model = sd.Model(PLANE, sd.Squirmer(x[0], x[1]), shape=sd.Rod(2, x[2], x[3:5], x[5:]))
        now = sd.motion(model, state)
        return (now.velocity**3).sum() + now.angular_velocity.sum()

    at = np.array([1.5, 2, 2.2, 1, 0.3, 1.1, 0.8])
    expected = [(score(at + step) - score(at - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(jax.jit(jax.grad(score))(at), expected, rtol=1e-5)


@pytest.mark.parametrize("planar", [False, True])
@given(seed=st.integers(0, 1000))
def test_the_free_draining_mobility_holds_for_any_beads(planar, seed):
    random, modes = np.random.default_rng(seed), Modes(planar)
    arm = random.normal(size=(2, 3, 3)) * (np.arange(3) < modes.dimensions)
    beads = RigidBeads(
        modes, jax.numpy.asarray(random.uniform(0.3, 3, 6)), jax.numpy.asarray(arm.reshape(6, 3)), Grouping(3)
    )
    load = random.normal(size=(modes.rigid, 2))
    drag = beads.K(beads.free_draining_velocity(load)) / beads.lone(float)[: modes.rigid]
    np.testing.assert_allclose(beads.K_transpose(drag), load, atol=1e-10)
