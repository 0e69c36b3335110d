"""jit, vmap, grad and jacfwd through a run, and what a GPU needs of it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.integrate import derivatives, loops
from jaxsd.runner import devices
from tests.support import PLANE, flat, shear, state_of

# The first two collide within the run.
POSITION = np.array([[0, 0, 0], [3, 0.6, 0], [1, 4, 0.0]])
ORIENTATION = np.array([[1, 0, 0], [-1, 0, 0], [0, -1, 0.0]])
DOMAIN = sd.Domain((10, 10, 10), planar=True)


def mean_speed(lam, s0, position=POSITION, force=None, dt=0.05):
    run = sd.simulate(sd.Model(DOMAIN, sd.Swimmer(lam, s0)), sd.State(position, ORIENTATION), 2.0, dt=dt, force=force)
    return jnp.linalg.norm(run.velocity, axis=-1).mean()


@pytest.mark.slow
def test_both_modes_equal_finite_differences_through_a_contact(unoptimised):
    at = [1.0, 1.0, POSITION, np.array([0.1, 0.2, 0])]
    way = [0.3, -0.5, np.array([[1, 2, 0], [-1, 0.5, 0], [0, 1, 0]]), np.array([1.0, -1, 0])]
    ahead, behind = (mean_speed(*(x + h * d for x, d in zip(at, way, strict=True))) for h in (1e-6, -1e-6))
    backward = flat(jax.grad(mean_speed, argnums=(0, 1, 2, 3))(*at)) @ flat(way)
    forward = jax.jacfwd(lambda h: mean_speed(*(x + h * d for x, d in zip(at, way, strict=True))))(0.0)
    assert backward == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)
    assert forward == pytest.approx(backward, rel=1e-8)


@pytest.fixture
def backwards(monkeypatch):
    """A gradient in one number would be carried forwards."""
    monkeypatch.setattr(derivatives, "FEW", 0)


@pytest.mark.validation
def test_a_gradient_in_two_numbers_stores_nothing_for_each_step(unoptimised):
    def kept(duration):
        def end(lam, s0):
            model = sd.Model(DOMAIN, sd.Swimmer(lam, s0), shape=sd.Rod(2))
            return sd.simulate(model, state_of([0, 0, 0], [0, 4, 0]), duration, duration, 0.05).final.position

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda *at: jax.vjp(end, *at)[1], 1.0, 1.0)))

    assert kept(50.0) == kept(1.0)
    slopes = jax.grad(mean_speed, argnums=(0, 1))(1.0, 1.0)
    for slope, way in zip(slopes, 1e-6 * np.eye(2), strict=True):
        assert slope == pytest.approx(float(mean_speed(*1 + way) - mean_speed(*1 - way)) / 2e-6, rel=1e-5)


@pytest.mark.validation
def test_a_run_has_second_derivatives(unoptimised):
    expected = (jax.grad(mean_speed)(1 + 1e-6, 1.0) - jax.grad(mean_speed)(1 - 1e-6, 1.0)) / 2e-6
    assert jax.hessian(mean_speed)(1.0, 1.0) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.validation
def test_float32_gradients_hold_for_pairs_far_beyond_a_soft_repulsion(unoptimised, backwards):
    def slope():
        def score(decay):
            model = sd.Model(PLANE, shape=sd.Rod(2), repulsion=sd.Repulsion(decay=decay))
            state = sd.State([[0, 0, 0], [4.3, 0.6, 0], [0, 70, 0]], ORIENTATION)
            return sd.simulate(model, state, 0.2, dt=0.1).final.position[0, 0]

        return float(jax.jit(jax.jacfwd(score) if jax.config.jax_enable_x64 else jax.grad(score))(5.0))

    exact = slope()
    with jax.enable_x64(False):
        assert slope() == pytest.approx(exact, rel=1e-3) and exact > 1e-3


@pytest.mark.slow
def test_vmap_over_parameters_gives_each_its_own_default_step():
    lams = np.array([0.7, 3.0])
    mapped = jax.jit(jax.vmap(lambda lam: mean_speed(lam, -1.0, dt=None)))(lams)
    np.testing.assert_allclose(mapped, [mean_speed(lam, -1.0, dt=None) for lam in lams], rtol=1e-8)


@pytest.mark.slow
def test_an_ensemble_is_the_same_under_jit():
    states = sd.State(np.stack([POSITION, 1.2 * POSITION]), np.stack([ORIENTATION, ORIENTATION]))
    eager = sd.simulate_ensemble(sd.Model(DOMAIN), states, 2.0)
    traced = jax.jit(lambda states: sd.simulate_ensemble(sd.Model(DOMAIN), states, 2.0))(states)
    assert eager.position.shape == (2, 3, 3, 3)
    np.testing.assert_allclose(flat(traced), flat(eager), atol=1e-9)


def test_changing_parameters_does_not_recompile(monkeypatch):
    mean_speed(1.0, 1.0, dt=None)
    monkeypatch.setattr(loops, "advance", lambda *_: pytest.fail("a step was traced again"))
    mean_speed(7.0, -0.3, dt=None)
    sd.simulate(sd.Model(sd.Domain(3 * [14], planar=True)), sd.State(POSITION, ORIENTATION), 9.0)


@pytest.mark.validation
def test_a_gradient_through_a_thousand_steps_needs_little_memory(backwards):
    domain = sd.Domain.monolayer(20, 0.1)
    state = sd.random_state(jax.random.key(0), domain, 20)

    def score(lam):
        return sd.simulate(sd.Model(domain, sd.Swimmer(lam)), state, 100.0, dt=0.1).velocity.var()

    options = devices.quick_compilation()
    assert jax.jit(jax.grad(score)).lower(1.0).compile(options).memory_analysis().temp_size_in_bytes < 50e6


@pytest.mark.validation
def test_every_extension_passes_through_jit_vmap_and_grad(unoptimised):
    def outcome(x):
        swimmer = sd.Swimmer(weight=x, bottom_heaviness=x, rotational_diffusion=x / 10, tumble_rate=0.1)
        model = sd.Model(DOMAIN, swimmer, flow=shear(x), gravity=(0, -1, 0), loads=sd.HarmonicTrap(x / 5))
        run = sd.simulate(model, state_of([1, 2, 0]), 2.0, dt=0.1, key=jax.random.key(0), stress=True)
        return run.final.position.sum() + 1e3 * run.stress.total[-1, 0, 1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(0.43 + np.array([0, 1e-5, -1e-5]))
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_a_load_may_close_over_what_is_differentiated():
    def end(pull):
        model = sd.Model(PLANE, loads=lambda state: (jnp.array([0, pull * state.time, 0]), None))
        return sd.simulate(model, state_of([0, 0, 0]), 2.0, dt=0.01).final.position[0, 1]

    assert jax.grad(end)(1.0) == pytest.approx(2.0, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("argnums", [None, 0, (0, 1)], ids=["run", "forwards", "backwards"])
def test_a_float32_ensemble_lowers_for_cuda_without_the_host(argnums):
    def score(lam, position):
        model = sd.Model(sd.Domain.monolayer(20, 0.1), sd.Swimmer(lam))
        return sd.simulate(model, sd.State(position, np.eye(3)[[0] * 20]), 2.0, dt=0.1).velocity.var()

    with jax.enable_x64(False):
        shapes = jax.ShapeDtypeStruct((7,), "float32"), jax.ShapeDtypeStruct((7, 20, 3), "float32")
        mapped = jax.jit(jax.vmap(score if argnums is None else jax.grad(score, argnums)))
        text = jax.export.export(mapped, platforms=["cuda"])(*shapes).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(call.startswith("cu") for call in calls), calls
    assert not re.search(r"callback|lapack|infeed|outfeed|f64", re.sub(r'#loc.*|"0x\w+"', "", text))
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)
    factorisations = [line for line in text.splitlines() if re.search(r"stablehlo.cholesky|@cusolver_potrf", line)]
    assert factorisations and all("tensor<7x" in line for line in factorisations)
