"""Two walls and held layers, against exact solutions, their limits and each other."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.kernels.far.chamber import Chamber
from jaxsd.kernels.far.choice import far_field_of
from jaxsd.kernels.far.reflection import SphereByWall
from jaxsd.kernels.modes import ALL_MODES, HELD
from tests.support import DATA, PASSIVE, relative_error, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
EXACT = json.loads((DATA / "chamber.json").read_text())
QUICK = ("lone_forced_wide", "lone_forced_narrow", "lone_squirmer", "layer_in_the_middle", "layer_over_a_wall")
TRIO = sd.State([[0, 0, 1.3], [2.2, 0.4, 2.6], [-1, 3, 2]], [[1, 0, 0.3], [0, 1, -1], [1, 1, 0]])


def coupling(domain, separation, receiver, source):
    space, ends = domain.space(), (SphereByWall(np.array([z]), radius) for z, radius in (receiver, source))
    apart = np.array([[*separation, receiver[0] - source[0]]]).T
    return far_field_of(space, ALL_MODES, True).coupling(space, apart, *ends)[..., 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.validation) for n in EXACT])
def test_exact_solutions(name):
    case = EXACT[name]
    domain = sd.Domain(None, case["height"] is not None, True, case["ceiling"], case["height"])
    options = {"shape": sd.Sphere(case["radius"] or 1), "flow": sd.Poiseuille(case["flow"]) if case["flow"] else None}
    model = sd.Model(domain, sd.Squirmer(case["b1"], case["b2"]), repulsion=None, **options)
    found = sd.motion(model, sd.State(case["position"], case["orientation"]), case["force"], case["torque"])
    both = np.array([[found.velocity, found.angular_velocity], [case["velocity"], case["angular_velocity"]]])
    assert relative_error(*both[:, :, slice(None) if case["watch"] is None else case["watch"]]) < case["tolerance"]


@pytest.mark.parametrize(
    ("share", "series"),
    [(1 / 2, [1, -1.004, 0, 0.418, 0.21, -0.169]), (1 / 4, [1, -0.6526, 0, 0.1475, -0.131, -0.0644])],
)
def test_faxens_drags(share, series):
    model = sd.Model(sd.Domain(None, ceiling=5 / share), PASSIVE)
    speed = sd.motion(model, state_of([0, 0, 5]), force=[1, 0, 0]).velocity[0, 0]
    assert speed == pytest.approx(
        np.polyval(series[::-1], 1 / 5), abs=1 / 5**4
    )  # the order to which the series is sure


@pytest.mark.parametrize("box", [None, (9, 13, 4)])
@pytest.mark.parametrize("radius", [0.8, None])
def test_the_fluid_stands_still_on_both_walls(box, radius):
    for level in (0.0, 4.0):
        for separation in ((0.3, -0.2), (2, 3), (-19, 5), (17, 12)):
            assert np.abs(coupling(sd.Domain(box, ceiling=4), separation, (level, 0.0), (1.1, radius))[:3]).max() < 5e-6


@pytest.mark.parametrize("radii", [(1.0, 0.7), (1.0, None), (None, None)])
def test_the_limits_of_the_far_field(radii):
    ends, chamber = ((1.2, radii[0]), (2.5, radii[1])), sd.Domain(None, ceiling=4)
    for separation in ((0, 0), (2, -1), (7, 3)):
        alone = coupling(chamber, separation, *ends)
        np.testing.assert_allclose(coupling(sd.Domain((300, 300, 4), ceiling=4), separation, *ends), alone, atol=2e-4)
        for box in (None, (20, 25, 1)):
            wall, tall = (coupling(sd.Domain(box, wall=True, ceiling=H), separation, *ends) for H in (None, 1e5))
            np.testing.assert_allclose(tall, wall, atol=1e-5)
    inside, outside = (coupling(chamber, (12 * scale, 16 * scale), *ends) for scale in (1 - 1e-9, 1 + 1e-9))
    np.testing.assert_allclose(inside, outside, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("box", [(12, 15, 4), pytest.param(None, marks=pytest.mark.slow)])
def test_the_mobility_is_positive_and_its_own_mirror_image(box):
    model = sd.Model(sd.Domain(box, ceiling=4), shape=sd.Sphere([1, 1.2, 0.7]))
    mobility = sd.grand_mobility(model, TRIO)
    mirrored = sd.grand_mobility(
        model, sd.State(TRIO.position * np.array([1, 1, -1]) + np.array([0, 0, 4]), TRIO.orientation)
    )
    signs = np.tile(np.where(np.isin(np.arange(11), HELD), -1, 1), 3)
    np.testing.assert_allclose(signs[:, None] * mirrored * signs, mobility, atol=1e-9)
    assert np.linalg.eigvalsh(mobility).min() > 0


@pytest.mark.validation
@pytest.mark.parametrize(
    ("box", "ceiling", "height", "options"),
    [
        (None, 4, 2, {"shape": sd.Sphere([1, 1.2, 0.7]), "flow": [[0, 0, 0.5], [0, 0, 0], [0, 0, 0]]}),
        ((12, 15, 1), 4, 2, {"flow": sd.Poiseuille(0.7)}),
        ((12, 15, 1), 5, 1.3, {"flow": sd.Poiseuille(0.7), "shape": sd.Sphere([1, 1.2, 0.7])}),
        ((14, 15, 1), None, 1.1, {"shape": sd.Rod([2, 1, 1], radius=0.7)}),
    ],
)
def test_a_layer_is_the_chamber_with_the_loads_that_hold_it(box, ceiling, height, options):
    state = sd.State(TRIO.position.at[:, 2].set(height) * np.array([1.1, 1, 1]), TRIO.orientation.at[:, 2].set(0))
    swimmer, points = sd.Squirmer([1, 0.5, 0], [-1, 2, 0]), [[4, -3, 0.5], [-3, -1, height]]
    free = sd.Model(sd.Domain(box, wall=True, ceiling=ceiling), swimmer, **options)
    layer = sd.Model(sd.Domain(box, True, True, ceiling, height), swimmer, **options)

    def moved(loads):
        found = sd.motion(free, state, loads[:, :3], loads[:, 3:])
        return np.c_[found.velocity, found.angular_velocity]

    units = np.eye(18).reshape(18, 3, 6)[np.tile(np.isin(np.arange(6), HELD), 3)]
    start = np.zeros((3, 6)) + np.eye(6)[0] * 0.3
    answers = np.array([(moved(start + unit) - moved(start))[:, 2:5].ravel() for unit in units])
    loads = start + np.tensordot(np.linalg.solve(answers.T, -moved(start)[:, 2:5].ravel()), units, 1)
    found = sd.motion(layer, state, [0.3, 0, 0])
    assert relative_error(np.c_[found.velocity, found.angular_velocity], moved(loads)) < 2e-3
    flows = (
        sd.fluid_velocity(layer, state, points, [0.3, 0, 0]),
        sd.fluid_velocity(free, state, points, loads[:, :3], loads[:, 3:]),
    )
    assert relative_error(*flows) < 5e-3


@pytest.mark.validation
@pytest.mark.parametrize("box", [None, (12, 12, 4)])
@pytest.mark.parametrize("planar", [False, True])
def test_gradients_in_the_height_of_the_chamber(box, planar):
    def speed(ceiling):
        model = sd.Model(sd.Domain(box, planar, ceiling=ceiling), flow=sd.Poiseuille(0.5))
        state = sd.State(TRIO.position.at[:, 2].set(ceiling / 2), TRIO.orientation.at[:, 2].set(0)) if planar else TRIO
        return jnp.sum(sd.motion(model, state).velocity * jnp.arange(9).reshape(3, 3))

    value, slope = jax.jit(jax.value_and_grad(speed))(4.0)
    assert value == pytest.approx(float(speed(4.0)), rel=1e-5)
    assert slope == pytest.approx(float(speed(4.001) - speed(3.999)) / 0.002, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Model(sd.Domain(None, ceiling=2)), "does not fit under ceiling = 2"),
        (lambda: sd.Model(sd.Domain(None, ceiling=4), shape=sd.Sphere([1, 2.5])), "radius 2.5 does not fit"),
        (lambda: sd.Model(sd.Domain.monolayer(9, 0.1, height=1)), "would touch a wall"),
        (lambda: sd.Domain.monolayer(9, 0.1, ceiling=4, height=5), "outside the fluid"),
        (lambda: sd.Domain(None, wall=True, height=2), "Make the domain planar"),
        (lambda: sd.motion(sd.Model(sd.Domain(None, ceiling=4)), state_of([0, 0, 3.5])), "needs 1 to 3"),
        (lambda: sd.motion(sd.Model(sd.Domain(None, ceiling=4)), state_of([0, 0, 9])), "needs 1 to 3"),
        (lambda: sd.motion(sd.Model(sd.Domain(None, True, ceiling=4)), state_of([0, 0, 0])), "held at z = 2"),
        (lambda: sd.Model(sd.Domain(None, wall=True), flow=sd.Poiseuille()), "needs two walls"),
        (lambda: sd.bulk_stress(sd.Model(sd.Domain((9, 9, 4), ceiling=4)), TRIO), "walls of a chamber bear"),
        (
            lambda: sd.motion(sd.Model(sd.Domain(None, ceiling=4), flow=lambda x, t: x[::-1] * np.eye(3)[0]), TRIO),
            "slips",
        ),
    ],
)
def test_what_does_not_fit_is_named(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


@pytest.mark.slow
def test_a_layer_that_lies_on_the_wall_sticks_there_however_dense_it_is():
    def drag(gap):
        lattice = state_of([[2.5 * i, 2.5 * j, 1 + gap] for i in range(4) for j in range(4)])
        model = sd.Model(sd.Domain((10, 10, 10), wall=True), PASSIVE, repulsion=None)
        return 1 / sd.motion(model, lattice, [1, 0, 0]).velocity[0, 0]

    # Goldman, Cox and Brenner: the drag of a sphere that may roll grows as ½ ln(1/ε).
    assert drag(1e-7) - drag(1e-5) == pytest.approx(np.log(100) / 2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("space", [{"wall": True}, {"ceiling": 5, "height": 1.02, "planar": True}])
def test_a_lone_swimmer_by_a_wall_does_not_feel_the_box(space):
    small, none = (sd.motion(sd.Model(sd.Domain(box, **space)), state_of([0, 0, 1.02])) for box in ((9, 9, 9), None))
    assert relative_error(small.velocity, none.velocity) < 0.01


SQUIRMERS = sd.Squirmer(1.5, -2)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("domain", "options", "error"),
    [
        (sd.Domain.bulk(24, 0.1, ceiling=6), {"swimmer": SQUIRMERS}, 0.01),
        (sd.Domain.bulk(24, 0.1, ceiling=6), {"flow": sd.Poiseuille(0.5)}, 0.02),
        (
            sd.Domain((16, 18, 30), wall=True),
            {"swimmer": SQUIRMERS, "shape": sd.Rod(np.resize([2, 1], 24), radius=np.resize([1, 0.8], 24))},
            0.01,
        ),
        (sd.Domain.monolayer(24, 0.2, ceiling=5, height=1.3), {"flow": sd.Poiseuille(0.5)}, 0.02),
    ],
)
def test_the_two_solvers_agree(domain, options, error):
    state = sd.random_state(1, domain, 24, shape=options.get("shape"))
    found, dense = (
        sd.motion(sd.Model(domain, solver=name, **options), state, [0.2, 0, 0]) for name in ("iterative", "fast")
    )
    assert relative_error(found.velocity, dense.velocity) < error


@pytest.mark.validation
@pytest.mark.parametrize("box", [None, (200, 200, 4)])
def test_float32_keeps_its_digits_in_a_wide_chamber(box):
    def moved():
        model = sd.Model(sd.Domain(box, ceiling=4), SQUIRMERS)
        return np.asarray(sd.motion(model, TRIO, [0.5, 0, 0]).velocity)

    with jax.enable_x64(False):
        single = moved()
    assert single.dtype == np.float32 and relative_error(single, moved()) < 1e-3


@pytest.mark.parametrize("box", [(40, 40, 4), (41, 70, 4), (90, 42, 4)])
def test_in_a_wide_box_the_images_are_what_the_sum_over_waves_gives(box):
    space, separation = (
        sd.Domain(box, ceiling=4).space(),
        np.array([[0, 0, 0], [3, 1, 0.3], [15, -19, 0.3], [5, 0, 0]]).T,
    )
    wide = Chamber.of(space, box[1] / box[0])
    by_waves = Chamber(wide.aspect, wide.series, box[0])
    ends = SphereByWall(np.array([1.6]), 1.0), SphereByWall(1.6 - separation[2], 1.0)
    found, exact = (field.coupling(space, separation, *ends) for field in (wide, by_waves))
    assert not wide.waves and np.abs(found - exact)[..., 1:].max() < 1e-7 and np.abs(found - exact).max() < 1e-5


def test_a_chamber_of_any_width_is_the_open_one_in_the_end():
    state = sd.State([[0, 0, 2], [3, 1, 2]], [[1, 0, 0], [0, 1, 0]])
    boxed, unbounded = (sd.Model(sd.Domain(box, planar=True, ceiling=4)) for box in ((1e5, 1e5, 4), None))
    np.testing.assert_allclose(sd.motion(boxed, state).velocity, sd.motion(unbounded, state).velocity, atol=1e-7)
