"""What must change nothing: the height far above a periodic wall, a shift, the bodies' order, and a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.numerics import lapack
from tests.support import OPEN, by_body, relative_error

pytestmark = pytest.mark.usefixtures("unoptimised")
WALL = sd.Domain([25, 25, 25], wall=True)
MODELS = {
    "spheres": {},
    "the paper's solver": {"solver": "paper"},
    "rods": {"shape": sd.Rod(3)},
    "squirming rods": {"shape": sd.Rod(2), "swimmer": sd.Squirmer(1.5, -1)},
}


def close_group(seed, shape):
    """Three bodies that nearly touch, around z = 0."""
    random, gap = np.random.default_rng(seed), 0.05
    p = random.normal(size=3) * [1, 1, 0.2]
    side = np.cross(p, random.normal(size=3))
    position = np.outer([-1, 0, 1], side / np.linalg.norm(side)) * (2 + gap)
    return position, np.outer([1, 1, -1], p) if shape else random.normal(size=(3, 3))


@pytest.mark.parametrize(
    "name", ["rods", *(pytest.param(n, marks=pytest.mark.validation) for n in MODELS if n != "rods")]
)
def test_high_above_a_periodic_wall_neither_height_nor_place_nor_order_matters(name):
    model = sd.Model(WALL, **MODELS[name])
    for seed in range(3):
        position, p = close_group(seed, "shape" in MODELS[name])
        low, high = (sd.motion(model, sd.State(position + [0, 0, z], p)) for z in (500, 5000))
        # What is left is the wall's drag on a virtual force, which falls as 1/z.
        assert relative_error(high, low) < 5e-3
        moved = sd.motion(model, sd.State(position[::-1] + [24, -37, 500], p[::-1]))
        assert relative_error(jax.tree.map(lambda part: part[::-1], by_body(moved)), low) < 1e-7


@pytest.mark.validation
def test_only_a_net_force_drives_the_mean_flow():
    model, (position, p) = sd.Model(WALL), close_group(0, False)
    state, points = sd.State(position + [0, 0, 400], p), np.array([[3, 4, 100], [3, 4, 300]])
    assert np.abs(sd.fluid_velocity(model, state, points)).max() < 1e-9
    pulled = sd.fluid_velocity(model, state, points, force=[1.0, 0, 0])
    np.testing.assert_allclose(pulled[:, 0], 3 * 6 * np.pi * points[:, 2] / 25**2, rtol=1e-8)


@pytest.mark.slow
def test_the_mobility_by_a_small_periodic_wall_stays_positive():
    domain = sd.Domain([8.1, 8.1, 12], wall=True)
    for seed in range(3):
        mobility = sd.grand_mobility(sd.Model(domain), sd.random_state(seed, domain, 40))
        assert np.linalg.eigvalsh(mobility).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"shape": sd.Rod(2), "thermal_energy": 0.1},
        {"solver": "paper"},
        pytest.param({"shape": sd.Rod(2), "solver": "iterative", "thermal_energy": 0.1}, marks=pytest.mark.validation),
    ],
)
def test_no_lapack_call_is_batched_on_a_cpu(options):
    """As many batched calls at once as there are cores would wait for each other for ever."""
    state = sd.State([[0, 0, 0], [0, 3, 0], [0, 0, 4]], np.eye(3)[[0, 0, 0]])

    def score(lam):
        return sd.simulate(sd.Model(OPEN, sd.Swimmer(lam), **options), state, 0.1, dt=0.1, key=0).velocity.sum()

    text = jax.jit(jax.vmap(jax.grad(score))).lower(jnp.ones(7)).as_text()
    matrices = re.findall(r"custom_call @lapack_\w+\(.*: \(tensor<([\dx]+)xf", text)
    assert matrices and all(shape.count("x") == 1 for shape in matrices), set(matrices)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lapack.cholesky, jnp.linalg.cholesky),
        (lapack.inverse_cholesky, lambda m: jnp.linalg.inv(jnp.linalg.cholesky(m))),
        (lambda m: lapack.solve_positive(m, m[0] ** 2), lambda m: jnp.linalg.solve(m, m[0] ** 2)),
        (lambda m: lapack.invert(jnp.tril(m, 1)), lambda m: jnp.linalg.inv(jnp.tril(m, 1))),
    ],
)
def test_the_wrapped_calls_have_jaxs_values_and_derivatives(ours, theirs):
    def slopes(function):
        one = jax.value_and_grad(lambda root: jnp.sin(function(root @ root.T + 3 * jnp.eye(4))).sum())
        return jax.jit(jax.vmap(jax.vmap(one)))(np.random.default_rng(0).normal(size=(2, 3, 4, 4)))

    assert relative_error(slopes(ours), slopes(theirs)) < 1e-11
