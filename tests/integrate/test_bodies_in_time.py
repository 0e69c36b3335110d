"""Rods, the wall and Brownian motion over time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.integrate.assembly import assemble
from jaxsd.integrate.blocking import free_turn
from jaxsd.integrate.configuration import configuration_of
from jaxsd.integrate.validation import validate
from jaxsd.model.pose import Pose
from jaxsd.solvers.base import Step
from jaxsd.solvers.brownian import brownian_velocity
from tests.support import OPEN, PASSIVE, PLANE, relative_error, shear, state_of


def smallest_gap(run, shape):
    shape = jax.device_get(shape)
    beads = shape.centres(np.asarray(run.position, float), Pose(np.asarray(run.orientation, float)))
    first, second = np.triu_indices(beads.shape[-2], 1)
    separation = run.domain.space().nearest(beads[:, first] - beads[:, second])
    return np.min(np.linalg.norm(separation, axis=-1) - shape.touching(first, second))


@pytest.mark.slow
def test_a_passive_rod_has_jefferys_period():
    run = sd.simulate(sd.Model(PLANE, PASSIVE, shape=sd.Rod(3), flow=shear(1)), state_of([0, 0, 0]), 25, 0.1)
    angle = np.unwrap(np.arctan2(run.orientation[:, 0, 1], run.orientation[:, 0, 0]))
    assert np.interp(2 * np.pi, -angle, run.time) == pytest.approx(4 * np.pi / np.sqrt(1 - 0.7819**2), rel=0.01)


@pytest.mark.validation
def test_crowded_rods_that_tumble_stay_apart_in_float32(unoptimised):
    with jax.enable_x64(False):
        rod = sd.Rod(3, activity=(1, 0, 0))
        domain = sd.Domain.monolayer(8, 0.4, shape=rod)
        for s0 in (-1, 1):
            model = sd.Model(domain, sd.Swimmer(s0=s0, tumble_rate=0.1, rotational_diffusion=0.02), shape=rod)
            run = sd.simulate(model, sd.random_state(0, domain, 8, shape=rod), 40, 0.125, key=1)
            assert run.ok and run.position.dtype == "float32" and smallest_gap(run, rod) > 0


@pytest.mark.parametrize(("apart", "taken"), [(3.5, False), (8.1, True)])
def test_a_rod_does_not_tumble_through_its_neighbour(apart, taken):
    # Both ends of the jump are free. On the way the tip sweeps over the neighbour, if that is near.
    position, before = jnp.array([[0, 0, 0], [0, apart, 0]]), jnp.array([[1.0, 0, 0], [1, 0, 0]])
    after = before.at[0].set(jnp.array([-0.99, np.sqrt(1 - 0.99**2), 0]))
    found = free_turn(PLANE.space(), sd.Rod(3), position, Pose(before), after, 2, tumbles=True).orientation
    np.testing.assert_array_equal(found[1], before[1])
    if taken:
        np.testing.assert_array_equal(found, after)
    else:  # its tip touches the neighbour at 49°, and it turns in eighths of 172°
        assert np.degrees(np.arctan2(found[0, 1], found[0, 0])) == pytest.approx(43, abs=0.1)


def test_a_lone_brownian_sphere_has_stokes_and_einsteins_diffusivities_and_goes_on_exactly():
    model, start = sd.Model(OPEN, PASSIVE, shape=sd.Sphere(2), thermal_energy=0.5), state_of([0, 0, 0])
    run = sd.simulate(model, start, 800, 0.04, key=3)
    assert np.mean(np.diff(run.position, axis=0) ** 2) / (2 * 0.04) == pytest.approx(0.5 / 2, rel=0.02)
    assert np.mean(np.diff(run.orientation, axis=0) ** 2) * 3 / (4 * 0.04) == pytest.approx(0.5 * 0.75 / 8, rel=0.02)
    rest = sd.simulate(model, sd.simulate(model, start, 2, 0.04, key=3).final, 2, 0.04, key=3)
    np.testing.assert_allclose(rest.position, run.position[50:101], atol=1e-12)
    with pytest.raises(sd.InputError, match="thermal_energy.*key="):
        sd.simulate(model, start, 1)


@pytest.mark.validation
def test_heavy_brownian_spheres_settle_to_boltzmanns_distribution():
    model = sd.Model(sd.Domain(None, wall=True), sd.Swimmer(s0=0, weight=4), gravity=(0, 0, -1), thermal_energy=1)
    run = sd.simulate(model, state_of([[0, 0, 1.25], [1000, 0, 1.25]]), 200, 0.05, key=0)
    profile = sd.analysis.height_profile(run, layers=[1, 1.25, 1.5, 2])
    assert profile.mean_gap.item() == pytest.approx(0.25, rel=0.1)  # 3 standard errors; without the drift it is 0.01
    np.testing.assert_allclose(profile.density * [0.25, 0.25, 0.5], -np.diff(np.exp([0, -1, -2, -4])), atol=0.04)


@pytest.mark.validation
@pytest.mark.parametrize("solver", ["fast", "iterative"])
def test_a_steps_noise_has_the_mobility_as_its_covariance_and_its_divergence_as_its_drift(solver, unoptimised):
    rods = sd.Rod(2, radius=[1, 0.6])
    model = sd.Model(PLANE, PASSIVE, shape=rods, thermal_energy=0.5, solver=solver, repulsion=None)
    state = sd.State([[0, 0, 0], [1.2, 2.05, 0]], [[1, 0, 0], [np.cos(0.5), np.sin(0.5), 0]])
    system, state = validate(model, state)

    @eqx.filter_jit
    def kicks(keys, dt):
        bodies = configuration_of(system, state)

        def kick(key):
            problem = assemble(bodies, bodies.pairs, bodies.pose, Step(dt, bodies.pairs, bodies.pose, key=key))
            operator = system.solver.operator
            return brownian_velocity(system, problem, operator(system, problem), operator)[0].T.ravel()

        return jax.lax.map(kick, keys)

    def mobility(shift):
        (x, y, turn), angle = shift.reshape(2, 3).T, np.array([0, 0.5])
        moved = sd.State(state.position + np.c_[x, y, 0 * x], np.c_[np.cos(angle + turn), np.sin(angle + turn), 0 * x])
        rigid = np.r_[0:3, 6:9]
        return np.linalg.inv(np.linalg.inv(sd.grand_mobility(sd.Model(PLANE, shape=rods), moved))[np.ix_(rigid, rigid)])

    # The noise goes as 1/√dt and the drift does not, so two steps with the same keys tell them apart.
    short, long = (np.asarray(kicks(jax.random.split(jax.random.key(0), 1000), jnp.array(dt))) for dt in (0.01, 0.04))
    noise, drift = 0.2 * (short - long), 2 * long - short
    expected = 0.5 * sum((mobility(h) - mobility(-h)) @ h for h in 1e-4 * np.eye(6)) / 2e-8
    error = drift.std(axis=0) / len(drift) ** 0.5
    assert (np.abs(drift.mean(axis=0) - expected) < 4 * error).all() and np.abs(expected / error).max() > 12
    whitened = np.linalg.solve(np.linalg.cholesky(mobility(np.zeros(6))), noise.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(6), atol=0.13)  # three standard errors


@pytest.mark.validation
def test_the_iterative_solver_moves_unequal_squirming_rods_as_the_dense_one_does(unoptimised):
    rod, swimmer = sd.Rod(2, 2, (1, 0.4), np.linspace(0.6, 1.2, 10)), sd.Squirmer(1.5, -3, weight=0.3)
    domain = sd.Domain.monolayer(10, 0.25, shape=rod)
    start = sd.random_state(0, domain, 10, shape=rod)
    options = {"shape": rod, "flow": shear(0.1), "gravity": (0, -1, 0)}
    dense, iterative = (
        sd.simulate(sd.Model(domain, swimmer, **options, **solver), start, 2, 0.25, stress=True)
        for solver in ({}, {"solver": "iterative", "tolerance": 1e-6})
    )
    assert relative_error(iterative.velocity[0], dense.velocity[0]) < 2e-3
    assert relative_error(iterative.stress.total[0], dense.stress.total[0]) < 2e-3
    assert relative_error(iterative.position - start.position, dense.position - start.position) < 5e-3


@pytest.mark.parametrize("tumbles", [False, True])
def test_a_rod_that_lies_on_the_wall_keeps_the_turn_along_it(tumbles):
    random, space = np.random.default_rng(0), sd.Domain(None, wall=True).space()
    position, before = jnp.array([[100.0 * rod, 0, 1.005] for rod in range(40)]), jnp.eye(3)[np.zeros(40, int)]
    after = before + (5 if tumbles else 0.1) * random.normal(size=(40, 3))
    after /= np.linalg.norm(after, axis=1, keepdims=True)
    found = jax.jit(free_turn, static_argnums=(5, 6))(
        space, sd.Rod(3), position, Pose(before), after, 3, tumbles
    ).orientation
    np.testing.assert_allclose(np.arctan2(found[:, 1], found[:, 0]), np.arctan2(after[:, 1], after[:, 0]), atol=1e-9)
    assert np.abs(found[:, 2]).max() < 1e-9
