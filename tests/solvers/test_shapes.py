"""Bodies of any shape at one instant."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import jaxsd as sd
from tests.support import DATA, OPEN, PASSIVE, PLANE, relative_error, shear, state_of

CASES = json.loads((DATA / "shapes.json").read_text(encoding="utf-8"))
WALL = sd.Domain(None, wall=True)
TWISTED = sd.Beads([[0, 0, 0], [2.4, 0, 0], [2.4, 1.9, 0], [2.4, 2.1, 1.7]], [1, 1, 0.6, 0.7])
AT_ORIGIN = state_of([0, 0, 0])
slow, validation = pytest.mark.slow, pytest.mark.validation


class Quiver(sd.Gait):
    """Its beads have the given velocities at t = 0."""

    beads: sd.Beads
    velocity: jax.Array
    period = 0.01

    def __call__(self, time):
        swing = jnp.sin(200 * np.pi * time) / (200 * np.pi)
        return sd.Beads(self.beads.position + swing * self.velocity, self.beads.radius, self.beads.spin)


def motion_of(case, **options):
    bodies = case["bodies"]
    shapes = [Quiver(sd.Beads(b["beads"], b["radius"], b["bead_spin"]), np.array(b["bead_velocity"])) for b in bodies]
    position, orientation, normal, force, torque = (
        [body[name] for body in bodies] for name in ("position", "orientation", "normal", "force", "torque")
    )
    obstacles = case["obstacles"] and sd.Beads(**case["obstacles"])
    model = sd.Model(WALL if case["wall"] else OPEN, shape=shapes, obstacles=obstacles, repulsion=None, **options)
    return sd.motion(model, sd.State(position, orientation, normal=normal), force, torque)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[] if "posts" in name else slow) for name in CASES])
def test_velocities_and_power_are_those_of_exact_solutions(name, unoptimised):
    case = CASES[name]
    found = motion_of(case)
    exact = np.array([case["velocity"], case["angular_velocity"]])
    assert relative_error(found.velocity, exact[0]) < 0.03
    assert relative_error((found.velocity, found.angular_velocity), exact) < 0.03
    assert found.power == pytest.approx(case["power"], rel=0.03)


@slow
@pytest.mark.parametrize("name", ["two rowers", pytest.param("dumbbell between posts", marks=validation)])
def test_the_matrix_free_solver_agrees(name, unoptimised):
    found, dense = motion_of(CASES[name], solver="iterative", tolerance=1e-8), motion_of(CASES[name])
    assert relative_error(found, dense) < 1e-5 and relative_error(found.power, dense.power) < 1e-5


@slow
@pytest.mark.parametrize(
    ("solver", "swimmer"), [("paper", sd.Swimmer()), pytest.param("iterative", sd.Squirmer(1, 2), marks=validation)]
)
def test_the_solvers_agree_on_the_power_of_swimmers(solver, swimmer, unoptimised):
    state = sd.State([[0, 0, 0], [2, 1, 0]], [[1, 0, 0], [0, 1, 0]])
    models = (sd.Model(PLANE, swimmer, solver=name, flow=shear(0.3)) for name in (solver, "fast"))
    assert relative_error(*(sd.motion(model, state, [1, 0, 0]).power for model in models)) < 2e-3


@slow
@pytest.mark.parametrize(
    ("corners", "drags", "torques"),
    [
        ([[-1, 0, 0], [1, 0, 0]], [1.2903, 1.4493], [1.8031, 3.740]),
        (
            [[0, np.cos(a) * 2 / 3**0.5, np.sin(a) * 2 / 3**0.5] for a in 2 * np.pi / 3 * np.arange(3)],
            [1.7247, 1.5770],
            [5.675, 4.225],
        ),
        (np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 2**0.5, [1.7843, 1.7843], [6.011, 6.011]),
    ],
)
def test_touching_clusters_have_their_exact_drags(corners, drags, torques, unoptimised):
    found = sd.motion(sd.Model(OPEN, shape=sd.Beads(corners)), AT_ORIGIN, [1, 1, 0])
    turned = sd.motion(sd.Model(OPEN, shape=sd.Beads(corners)), AT_ORIGIN, torque=[1, 1, 0])
    np.testing.assert_allclose(1 / found.velocity[0, :2], drags, rtol=0.01)
    np.testing.assert_allclose(0.75 / turned.angular_velocity[0, :2], torques, rtol=0.015)


def drag_of(obstacles, domain, empty, **options):
    """A unit flow works on the obstacles alone, since a speck in an `empty` place goes with it."""
    model = sd.Model(
        domain, PASSIVE, shape=sd.Sphere(0.01), obstacles=obstacles, flow=lambda x, t: jnp.eye(3)[0], **options
    )
    return float(sd.motion(model, state_of(3 * [empty])).power)


@validation
@pytest.mark.parametrize(("fraction", "drag"), [(0.027, 2.008), (0.064, 2.810), (0.125, 4.292)])
def test_a_fixed_array_has_the_drag_of_zick_and_homsy(fraction, drag):
    side = (4 * np.pi / 3 / fraction) ** (1 / 3)
    lattice = sd.Beads(side * np.indices((3, 3, 3)).reshape(3, -1).T)
    assert drag_of(lattice, sd.Domain(3 * [3 * side]), side / 2) / 27 == pytest.approx(drag, rel=0.05)


@slow
@pytest.mark.parametrize("swimmer", [sd.Swimmer(0.7, -1.3), pytest.param(sd.Squirmer(1.2, -2.0), marks=validation)])
def test_a_line_of_beads_is_a_rod(swimmer, unoptimised):
    state = sd.State([[0, 0, 0], [1, 3, 1]], [[1, 0, 0], [0.6, 0, 0.8]])
    rod = sd.Rod(3, 2.2, [1, 0.5, 0], 0.8)
    line = sd.Beads(1.76 * np.outer([-1, 0, 1], [1, 0, 0]), 0.8, activity=[1, 0.5, 0])
    rods, lines = (sd.motion(sd.Model(OPEN, swimmer, shape=shape), state) for shape in (rod, [line, rod]))
    assert relative_error(lines, rods) < 1e-10


def test_motion_does_not_depend_on_the_frame_in_which_a_body_is_given(unoptimised):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    origin, force = np.array([0.5, -1, 2]), np.array([0.2, -0.3, -1])
    plain = sd.motion(sd.Model(OPEN, shape=TWISTED), AT_ORIGIN, force, np.zeros(3))
    other = sd.Beads((TWISTED.position - origin) @ turn, TWISTED.radius)
    state = sd.State([origin], [turn[:, 0]], normal=[2 * turn[:, 1] + turn[:, 0]])
    found = sd.motion(sd.Model(OPEN, shape=other), state, force, np.cross(-origin, force))
    np.testing.assert_allclose(found.velocity, plain.velocity + np.cross(plain.angular_velocity, origin), atol=1e-10)
    np.testing.assert_allclose(found.angular_velocity, plain.angular_velocity, atol=1e-10)
    assert found.power == pytest.approx(plain.velocity[0] @ force)


def test_a_squirmer_works_as_blake_found(unoptimised):
    power = sd.motion(sd.Model(OPEN, sd.Squirmer(1.2, -2.0), shape=sd.Sphere(1.5)), AT_ORIGIN).power
    assert 6 * np.pi * power == pytest.approx(1.5 * (16 * np.pi / 3 * 1.2**2 + 8 * np.pi / 3 * 2.0**2))


@slow
def test_an_active_bead_swims_along_its_own_axis(unoptimised):
    bead = sd.Beads([[0, 0, 0]], 2.0, activity=0.5, axis=[0, 3, 0])
    found = sd.motion(sd.Model(OPEN, sd.Squirmer(1.5, 3.0), shape=bead), sd.State([[0, 0, 0]], [[0, 1, 0]]))
    np.testing.assert_allclose(found.velocity, [[-0.5, 0, 0]], atol=1e-12)


@slow
@pytest.mark.parametrize("solver", ["fast", pytest.param("iterative", marks=validation)])
def test_a_pusher_beside_a_squirmer_moves_as_the_two_do_alone(solver, unoptimised):
    state = sd.State([[0, 0, 0], [2, 1.5, 0.5]], [[1, 0, 0], [0, 0.6, 0.8]])

    def velocity(swimmer):
        return sd.motion(sd.Model(OPEN, swimmer, solver=solver, repulsion=None), state).velocity

    apart = velocity(sd.Swimmer(0.5, [-2.0, 0.0])) + velocity(sd.Squirmer([0.0, 1.5], [0.0, 1.0]))
    assert relative_error(velocity([sd.Swimmer(0.5, -2.0), sd.Squirmer(1.5, 1.0)]), apart) < 3e-3


@slow
@pytest.mark.parametrize("solver", ["fast", pytest.param("iterative", marks=validation)])
def test_an_obstacle_is_a_sphere_that_is_held(solver, unoptimised):
    place, force = np.array([[0.5, 2.8, 0], [1, 0.1, 0]]), np.array([0.3, 1, 0])
    free = sd.Model(PLANE, PASSIVE, shape=sd.Sphere([1, 1.5]), flow=shear(0.4), repulsion=None)

    def motion(loads):
        found = sd.motion(free, state_of(place), [force, [*loads[:2], 0]], [[0, 0, 0], [0, 0, loads[2]]])
        return np.c_[found.velocity[:, :2], found.angular_velocity[:, 2]]

    loose = motion(np.zeros(3))
    holding = np.linalg.solve(np.transpose([motion(each)[1] - loose[1] for each in np.eye(3)]), -loose[1])
    held = sd.Model(PLANE, PASSIVE, obstacles=sd.Beads(place[1:], 1.5), flow=shear(0.4), repulsion=None, solver=solver)
    found = sd.motion(held, state_of(place[0]), force)
    np.testing.assert_allclose([*found.velocity[0, :2], found.angular_velocity[0, 2]], motion(holding)[0], rtol=3e-3)
    assert not sd.fluid_velocity(held, state_of(place[0]), place[1] + [0.3, 0.5, 0], force).any()


@validation
def test_the_papers_swimmer_is_slowed_by_an_obstacle_under_both_solvers(unoptimised):
    posts = sd.shapes.wall_of_posts([[2.3, -2], [2.3, 2]])
    dense, free = (sd.motion(sd.Model(PLANE, obstacles=posts, solver=s), AT_ORIGIN) for s in ("fast", "iterative"))
    assert dense.velocity[0, 0] < 0.8 and relative_error(free.velocity, dense.velocity) < 0.02


@slow
def test_a_bead_forty_times_smaller_meets_a_large_one_as_it_does_a_wall(unoptimised):
    def sinking(gap):
        model = sd.Model(OPEN, PASSIVE, obstacles=sd.Beads([[0, 0, -40]], 40.0), repulsion=None)
        return sd.motion(model, state_of([0, 0, 1 + gap]), [0, 0, 1]).velocity[0, 2]

    for gap in (0.01, 0.3, 3):
        at_wall = sd.motion(sd.Model(WALL, PASSIVE, repulsion=None), state_of([0, 0, 1 + gap]), [0, 0, 1])
        assert sinking(gap) == pytest.approx(float(at_wall.velocity[0, 2]), rel=0.15)


@slow
def test_a_spring_pulls_across_the_box_and_counts_in_the_stress(unoptimised):
    state = state_of([[1, 5, 5], [17, 5, 5]])
    springs = sd.Springs([[0, 1]], 0.5, 2.0)
    box = sd.Domain((20, 20, 20))
    pull = np.array([[-1.0, 0, 0], [1, 0, 0]])
    bonded, plain = (sd.Model(box, PASSIVE, bonds=bonds) for bonds in (springs, None))
    assert relative_error(sd.motion(bonded, state), sd.motion(plain, state, pull)) < 1e-12
    np.testing.assert_allclose(8000 * sd.bulk_stress(bonded, state).contact, np.diag([4.0, 0, 0]), atol=1e-9)


@slow
def test_a_spring_that_is_tied_to_a_bead_turns_its_body(unoptimised):
    state = state_of([[0, 0, 0], [2, 5, 0]])
    shape = sd.Rod([3, 1])
    bonded = sd.Model(OPEN, PASSIVE, shape=shape, bonds=sd.Springs([[0, 1]], 1.0, 4.0, beads=[[2, 0]]))
    loaded = sd.motion(sd.Model(OPEN, PASSIVE, shape=shape), state, [[0, 1, 0], [0, -1, 0]], [[0, 0, 2], [0, 0, 0]])
    assert relative_error(sd.motion(bonded, state), loaded) < 1e-12


class Crossing(sd.Gait):
    """Two specks that pass through each other between any two moments that might be looked at."""

    period = 1.0

    def __call__(self, time):
        return sd.Beads(jnp.array([[0, 0, 0], [10 * jnp.sin(2 * np.pi * time + 0.05), 0, 0]]), 0.01)


class Swelling(sd.Gait):
    period = 1.0

    def __call__(self, time):
        return sd.Beads([[0, 0, 0]], 2 + jnp.sin(time))


class Endless(sd.Gait):
    def __call__(self, time):
        return TWISTED


POST = sd.Beads([[0, 0, 0]])
BOX = sd.Domain((30, 30, 30))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.Beads([[0, 0, 0], [1.9, 0, 0]]), "Beads 0 and 1 overlap"),
        (lambda: sd.Beads([[0, 0]]), r"shape \(b, 3\)"),
        (lambda: sd.Beads([[0, 0, 0]], [1, 2]), "radius must have shape"),
        (lambda: sd.Beads([[0, 0, 0]], 0), "above 0"),
        (lambda: sd.Model(OPEN, shape=sd.shapes.three_spheres(arm=3.9)), "overlap at about t = "),
        (lambda: sd.Model(OPEN, shape=Crossing()), "beads 0 and 1 overlap"),
        (lambda: sd.Model(OPEN, shape=Swelling()), "Only position and spin"),
        (lambda: sd.Model(OPEN, shape=Endless()), "needs a period"),
        (lambda: sd.Model(OPEN, shape=[TWISTED, "rod"]), "shape must be"),
        (lambda: sd.Model(PLANE, shape=TWISTED), "must be flat"),
        (lambda: sd.Model(BOX, shape=TWISTED, solver="dilute"), "other than spheres and rods"),
        (lambda: sd.Model(BOX, obstacles=POST, solver="dilute"), "cannot simulate obstacles"),
        (lambda: sd.Model(BOX, obstacles=POST, solver="paper"), "no equations for obstacles"),
        (lambda: sd.Model(BOX, obstacles=POST, flow=shear(1.0)), "obstacles cannot be held"),
        (lambda: sd.Model(WALL, obstacles=POST), "inside the wall"),
        (lambda: sd.Model(BOX, obstacles=[POST, sd.Beads([[29, 0, 0]])]), "overlap"),
        (lambda: sd.bulk_stress(sd.Model(BOX, obstacles=POST), state_of([5, 5, 5])), "no bulk stress"),
        (lambda: sd.simulate(sd.Model(OPEN, obstacles=POST), state_of([1, 0, 0]), 1), "overlaps obstacle 0"),
        (lambda: sd.simulate(sd.Model(OPEN, shape=TWISTED), state_of([[0, 0, 0], [2.4, 3, 0]]), 1), "Bodies 0 and 1"),
        (lambda: sd.motion(sd.Model(OPEN, shape=[TWISTED, POST]), AT_ORIGIN), "are for 2 bodies"),
        (lambda: sd.motion(sd.Model(OPEN, bonds=sd.Springs([[0, 1]], 1, 3)), AT_ORIGIN), "ends at body 1"),
        (lambda: sd.Springs([[0, 1.5]], 1, 3), "two whole numbers"),
        (lambda: sd.State([[0, 0, 0]], [[1, 0, 0]], normal=[[2, 0, 0]]), "along its orientation"),
        (lambda: sd.Squirmer(jnp.sin), "period"),
    ],
)
def test_what_cannot_be_simulated_is_refused(call, message):
    with pytest.raises(sd.InputError, match=message):
        call()


def shell(n):
    """Beads on the unit sphere, of which the closest two touch."""
    height = np.linspace(-1, 1, 2 * n + 1)[1::2]
    turn = np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(n)) * np.sqrt(1 - height**2)
    place = np.c_[turn.real, turn.imag, height]
    return sd.Beads(place, pdist(place).min() / 2)


@validation
def test_a_shell_of_beads_has_less_drag_than_the_sphere_around_it():
    # That is the theorem of least dissipation, which adding up the excess of every pair would break.
    body = shell(60)
    free = 1 / sd.motion(sd.Model(OPEN, shape=body), AT_ORIGIN, [1, 0, 0]).velocity[0, 0]
    for drag in (free, drag_of(body, OPEN, 50)):
        assert 1 < drag < 1 + body.radius.max()


@validation
@pytest.mark.parametrize("solver", ["fast", "iterative"])
def test_a_dense_array_of_shells_has_the_drag_of_zick_and_homsy(solver):
    body = shell(30)
    radius = drag_of(body, OPEN, 50)
    side = radius * (4 * np.pi / 3 / 0.216) ** (1 / 3)
    assert drag_of(body, sd.Domain(3 * [side]), side / 2, solver=solver) / radius == pytest.approx(7.442, rel=0.05)
