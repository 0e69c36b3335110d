"""Inputs that mean the same give the same, and what a plain call refuses fails under a transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsd as sd
from tests.support import OPEN, PLANE, by_body, flat, shear, state_of

BOX = sd.Domain((10, 12, 9))
POSITION = np.array([[1, 1, 1], [3.2, 1.5, 1], [8.5, 11.4, 2]])
ORIENTATION = np.array([[1.0, 0, 0], [0, 0.6, 0.8], [-0.8, 0.6, 0]])


def from_every_entry_point(model, state):
    run = sd.simulate(model, state, 1.0, stress=True)
    instant = [sd.motion(model, state), sd.grand_mobility(model, state), sd.bulk_stress(model, state)]
    return flat([instant, sd.fluid_velocity(model, state, [5.0, 6, 4]), run.velocity, run.stress, run.dt])


def heavy():
    return sd.Model(BOX, sd.Swimmer(weight=0.3, bottom_heaviness=0.1), gravity=(0, -1, 0))


@pytest.mark.validation
@given(st.integers(-30, 30), st.floats(-0.4, 0.4), st.floats(0.01, 100), st.integers(0, 2**31))
def test_whole_tilts_images_and_lengths_of_orientation_change_nothing(turns, strain, length, seed):
    cells = np.random.default_rng(seed).integers(-50, 50, POSITION.shape)
    images = POSITION + BOX.space(np.array(strain)).offset(cells)
    same = sd.State(images, length * ORIENTATION, strain=strain + turns * 10 / 12)
    expected = from_every_entry_point(heavy(), sd.State(POSITION, ORIENTATION, strain=strain))
    np.testing.assert_allclose(from_every_entry_point(heavy(), same), expected, atol=1e-7)


@pytest.mark.slow
@given(st.permutations(range(3)), st.integers(-5, 5))
def test_the_order_of_spheres_and_an_upright_tilt_change_nothing(order, turns):
    upright = sd.motion(heavy(), sd.State(POSITION, ORIENTATION))
    tilted = sd.motion(heavy(), sd.State(POSITION[order], ORIENTATION[order], strain=turns * 10 / 12))
    np.testing.assert_allclose(
        flat(tilted), flat(jax.tree.map(lambda part: part[np.array(order)], by_body(upright))), atol=1e-6
    )


@pytest.mark.slow
def test_zeros_scalars_and_forces_may_be_given_in_any_way():
    state, zeros = sd.State(POSITION, ORIENTATION), np.zeros(3)
    expected = sd.simulate(sd.Model(OPEN), state, 1, force=[0, -1, 0]).position
    for model in (
        sd.Model(OPEN, sd.Swimmer(np.ones(3, int), [1], weight=1, tumble_rate=zeros), gravity=(0, -1, 0)),
        sd.Model(OPEN, sd.Swimmer(weight=zeros), flow=np.zeros((3, 3)), loads=lambda _: (jnp.array([0, -1, 0]), None)),
    ):
        np.testing.assert_allclose(sd.simulate(model, state, 1).position, expected, atol=1e-12)


def test_every_kind_of_key_and_a_scan_from_zero():
    models, lone = [sd.Model(PLANE, sd.Swimmer(tumble_rate=rate)) for rate in (0, 0.1, 0.1)], state_of([0, 0, 0])
    alone = sd.simulate(models[2], lone, 40, key=jax.random.key(7)).position
    for key in (7, np.int64(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(sd.simulate(models[2], lone, 40, key=key).position, alone)
    for keys in ([5, 6, 7], np.array([5, 6, 7]), jax.vmap(jax.random.PRNGKey)(np.array([5, 6, 7]))):
        run = sd.simulate_ensemble(models, lone, 40, key=keys)
        np.testing.assert_array_equal(run.position[2], alone)
        np.testing.assert_allclose(run.final.position[0, 0], [40, 0, 0])
    np.testing.assert_array_equal(sd.random_state([3, 4], BOX, 2).position[1], sd.random_state(4, BOX, 2).position)
    for key in ("7", 0.5, [1, 2]):
        with pytest.raises(sd.InputError, match="key"):
            sd.simulate_ensemble(models, lone, 1, key=key)


def with_fault(x):
    """Each of `x` is 0 for a sound input, and 1 for one that is refused."""
    swimmer = sd.Swimmer(1 - 2 * x[0], weight=0.1, tumble_rate=0.1 - x[1])
    flow = shear(0.1) + x[2] * shear(0.1).T + x[3] * np.diag([1.0, 0, 0]) + x[4] * np.eye(3, k=2)
    gravity = (1 + x[5]) * jnp.array([0, -jnp.cos(x[6]), jnp.sin(x[6])])
    parts = {"repulsion": sd.Repulsion(1 - 2 * x[7]), "loads": sd.HarmonicTrap(0.1 - x[8])}
    model = sd.Model(sd.Domain((10, 10, 10), planar=True), swimmer, flow=flow, gravity=gravity, **parts)
    state = sd.State(jnp.array([[0, 0, x[9]], [3 - 2 * x[10], 0, 0]]), jnp.array([[1, 0, x[11]], [1, 0, 0]]))
    return model, state, jnp.array([0, 0, x[12]])


@pytest.mark.validation
def test_what_a_plain_call_refuses_fails_under_a_transformation():
    def run(x):
        model, state, force = with_fault(x)
        return sd.simulate(model, state, 0.1, dt=0.1, key=0, force=force).ok

    def instant(x):
        model, state, force = with_fault(x)
        results = sd.motion(model, state, force), sd.bulk_stress(model, state, force), sd.grand_mobility(model, state)
        return jnp.array([jnp.isfinite(jax.tree.leaves(each)[0]).all() for each in results])

    faults = np.eye(14, 13)
    for x in faults[:-1]:
        with pytest.raises(sd.InputError):
            run(x)
    np.testing.assert_array_equal(jax.vmap(run)(faults), ~faults.any(axis=1))
    # Any flow has an instant's motion, and a mobility knows no force.
    sound = np.tile(~np.delete(faults, 2, axis=1).any(axis=1), (3, 1)).T
    sound[12, 2] = True
    np.testing.assert_array_equal(jax.vmap(instant)(faults), sound)


def test_what_can_have_no_effect_is_said():
    for options in ({"gravity": (0, -1, 0)}, {"own_images": True}):
        with pytest.warns(sd.JaxsdWarning, match="has no effect"):
            sd.Model(OPEN, **options)
    with pytest.raises(sd.InputError, match="not a traced one"):
        jax.grad(lambda side: sd.Domain((side, side, side)).fraction(1))(12.0)


def test_physical_units():
    units = sd.Units(radius=5, speed=100, viscosity=2)
    drag = 6 * np.pi * 2e-3 * 5e-6 * 100e-6  # newtons
    expected = {
        "time": 0.05,
        "diffusivity": 500,
        "force": 1e12 * drag,
        "stresslet": 5e12 * drag,
        "stress": drag / 25e-12,
    }
    for quantity, value in expected.items():
        assert units.to_physical(1, quantity) == pytest.approx(value)
        np.testing.assert_allclose(units.to_simulation([value, 2 * value], quantity), [1, 2])
    with pytest.raises(sd.InputError, match="quantity must be one of"):
        units.to_physical(1, "mass")
