import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from experiments import kinetic
from jaxsd.model.checks import check_apart
from jaxsd.solvers.lone import lone_bodies
from tests.support import directions, relative_error, shear

BOX, ROD = sd.Domain((200, 240, 180)), sd.Rod(3)
pytestmark = pytest.mark.usefixtures("unoptimised")


def both(state, swimmer, *loads, **options):
    return [sd.motion(sd.Model(BOX, swimmer, solver=name, **options), state, *loads) for name in ("dilute", "fast")]


def test_three_touching_beads_have_the_known_stresslet_and_bretherton_constant():
    lone = lone_bodies(sd.Model(BOX, shape=ROD))
    assert lone.stresslet[1] == pytest.approx(1.82, abs=0.005) and lone.bretherton == pytest.approx(0.78, abs=0.005)
    assert [lone.stirring[1][0], lone.bretherton[0]] == pytest.approx(
        [kinetic.STIRRING / kinetic.S0, kinetic.BRETHERTON], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swimmer", "shape"),
    [
        (sd.Swimmer(0.7, -3.0), sd.Rod(3, 2.2, [1, 0.5, 0], radius=1.3)),
        pytest.param(sd.Squirmer(1.5, 2.0), sd.Rod(2, activity=[1, -0.3], radius=0.8), marks=pytest.mark.validation),
        pytest.param(sd.Squirmer(1.5, 2.0), sd.Sphere(1.4), marks=pytest.mark.validation),
    ],
)
def test_a_lone_body_moves_as_with_the_dense_solver(swimmer, shape):
    random = np.random.default_rng(0)
    for force, torque in ([[0, 0, 0.0]] * 2, ([0.3, 0.2, -0.5], [0.1, 0.4, 0.2])):
        state = sd.State(random.uniform(0, 200, (1, 3)), directions(random, (1,), 3))
        found, exact = both(state, swimmer, force, torque, shape=shape)
        assert relative_error(found.velocity, exact.velocity) < 1e-3
        np.testing.assert_allclose(found.angular_velocity, exact.angular_velocity, atol=1e-4)
        if not any(torque):
            np.testing.assert_allclose(found.stresslet, exact.stresslet, atol=1e-4)


@pytest.mark.validation
@pytest.mark.parametrize(("beads", "moving", "turning"), [(1, 1e-3, 1e-3), (3, 0.011, 0.02)])
def test_a_distant_pair_agrees_to_the_tolerance(beads, moving, turning):
    """The bodies are tiny, since the dilute level leaves out terms of (size/distance)².

    In the dense solver a rod's own near field drags against the flow of others, so there it lags a uniform one by 1%.
    """
    random, tiny = np.random.default_rng(1), sd.Rod([3, beads], radius=0.1)
    for _ in range(6):
        first = random.uniform(0, 200, 3)
        state = sd.State([first, first + 45 * directions(random, (), 3)], directions(random, (2,), 3))
        found, exact = both(state, sd.Swimmer(1.0, [-3.0, 0]), shape=tiny)
        assert relative_error(found.velocity[1], exact.velocity[1]) < moving
        assert relative_error(found.angular_velocity[1], exact.angular_velocity[1]) < turning


@pytest.mark.slow
def test_a_mixture_with_tracers_a_behaviour_and_gravity_has_its_gradient():
    n, beads = 60, 20 * [3] + 40 * [1]
    shape = sd.Rod(beads, radius=20 * [1.0] + 20 * [0.7] + 20 * [0.0])
    domain = sd.Domain((50, 50, 50))
    state = sd.random_state(0, domain, n, shape=shape)

    def run(s0):
        swimmer = sd.Swimmer(0.5, s0 * (np.arange(n) < 20), weight=0.1 * (np.arange(n) < 40), rotational_diffusion=0.01)
        options = {"gravity": (0, 0, -1), "behaviour": sd.behaviours.Phototaxis(), "thermal_energy": 0.01}
        model = sd.Model(domain, swimmer, shape=shape, solver="dilute", tolerance=0.02, **options)
        return sd.simulate(model, state, 2.0, dt=0.5, key=0)

    both = jax.jit(lambda s0: jax.value_and_grad(lambda s0: jnp.sum(jnp.sin(run(s0).final.position[20:])))(s0))
    assert float(both(-1.0)[1]) == pytest.approx(float(both(-1 + 1e-5)[0] - both(-1 - 1e-5)[0]) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_tracers_follow_the_fluid_and_rods_diffuse_as_they_do_alone():
    shape, domain = sd.Sphere([1.0, 1.0, 0.0]), sd.Domain((60, 60, 60))
    model = sd.Model(domain, sd.Swimmer(1.0, [2.0, -1, 0]), shape=shape, solver="dilute")
    state = sd.random_state(0, domain, 3, shape=shape)
    np.testing.assert_allclose(sd.motion(model, state).velocity[2], sd.fluid_velocity(model, state, state.position[2]))

    warm = sd.Model(BOX, sd.Swimmer(s0=0.0), shape=ROD, thermal_energy=0.5, solver="dilute", tolerance=0.1)
    start = sd.State(np.zeros((6000, 3)), np.tile([1.0, 0, 0], (6000, 1)))
    spread = np.mean(np.square(sd.simulate(warm, start, 0.01, dt=0.01, key=0).final.position), axis=0) / 0.01
    alone = sd.motion(
        sd.Model(sd.Domain(None), sd.Swimmer(s0=0.0), shape=ROD), sd.State([[0, 0, 0]], [[1, 0, 0]]), [1, 1, 1]
    )
    np.testing.assert_allclose(spread, alone.velocity[0], rtol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": sd.Domain(None)}, "open space"),
        ({"domain": sd.Domain((50, 50, 50), wall=True)}, "a wall"),
        ({"domain": sd.Domain((50, 50, 50), planar=True)}, "a monolayer"),
        ({"flow": shear(0.1)}, "a linear flow"),
        ({"repulsion": sd.Repulsion()}, "a repulsion"),
        ({"own_images": True}, "own_images"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Model(**{"domain": BOX, "solver": "dilute"} | options)


@pytest.mark.validation
def test_the_longest_wave_of_pushing_rods_grows_as_kinetic_theory_says():
    jax.config.update("jax_disable_most_optimizations", False)
    with jax.enable_x64(False):
        assert kinetic.measured_growth(40_000, 0.04, 0.0) == pytest.approx(kinetic.growth_rate(40_000, 0.04), rel=0.2)


def test_a_crowd_comes_with_a_warning():
    domain = sd.Domain.bulk(30, 0.1)
    with pytest.warns(sd.JaxsdWarning, match="fill 10.0% of the box"):
        sd.init(sd.Model(domain, solver="dilute", tolerance=0.1), sd.random_state(0, domain, 30))


def test_very_many_rods_are_placed_apart_and_evenly():
    domain = sd.Domain.bulk(20_000, 0.05, shape=ROD)
    state = sd.random_state(3, domain, 20_000, shape=ROD)
    check_apart(sd.Model(domain, shape=ROD), state)
    np.testing.assert_allclose(np.mean(np.square(state.orientation), axis=0), 1 / 3, atol=0.01)
    np.testing.assert_allclose(np.var(state.position, axis=0), domain.box[0] ** 2 / 12, rtol=0.03)


@pytest.mark.validation
def test_the_command_runs_goes_on_from_overlapping_bodies_and_reports(jaxsd, tmp_path):
    run = "run --solver dilute --volume-fraction 0.03 --n 300 --beads 3 --s0 -2 --tumble-rate 0.01 --precision float32"
    assert jaxsd(f"{run} --duration 4 --out a.nc")[0] == 0 and jaxsd(f"{run} --duration 8 --out a.nc")[0] == 0
    assert jaxsd(f"{run} --duration 8 --out whole.nc")[0] == 0
    assert sd.open_run(tmp_path / "a.nc").equals(sd.open_run(tmp_path / "whole.nc"))
    assert jaxsd(f"{run} --duration 2 --start a.nc --out b.nc")[0] == 0
    assert jaxsd("report a.nc")[0] == 0 and "cluster" not in (tmp_path / "a.csv").read_text(encoding="utf-8-sig")
