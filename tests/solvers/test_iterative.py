"""The matrix-free solver, against the dense one."""

import re

import jax
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from experiments.solver_error import errors
from jaxsd.integrate.validation import validate
from jaxsd.kernels.far import product
from jaxsd.kernels.far.windows import Windows, window_transform
from jaxsd.numerics import krylov
from jaxsd.numerics.scatter import add_at
from tests.support import DATA, OPEN, PASSIVE, PLANE, relative_error, same_frames, shear

pytestmark = pytest.mark.usefixtures("unoptimised")

N = 24
LAYER = sd.Domain.monolayer(N, 0.3)


def both(domain, swimmer=None, tolerance=1e-3, **options):
    return sd.Model(domain, swimmer, solver="iterative", tolerance=tolerance, **options), sd.Model(
        domain, swimmer, **options
    )


def nearly_touching(domain, n, strain=None):
    """A loose suspension, with a pair at a gap of 10⁻⁵ and one at 0.02."""
    random = np.random.default_rng(n)
    lattice = np.indices(domain.dimensions * [round(n ** (1 / domain.dimensions))]).reshape(domain.dimensions, -1).T
    position = np.pad(3.3 * lattice + random.uniform(0, 0.4, lattice.shape), ((0, 0), (0, 3 - domain.dimensions)))
    for sphere, gap in ((0, 1e-5), (n - 3, 0.02)):
        line = position[sphere + 1] - position[sphere]
        position[sphere + 1] = position[sphere] + (2 + gap) * line / np.linalg.norm(line)
    return sd.State(position, np.eye(3)[[0] * n], strain=strain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "n", "strain"),
    [(sd.Domain((11, 10, 13)), 27, 0.3), (sd.Domain((17, 19, 5), planar=True), 25, -0.4), (OPEN, 27, None)],
)
def test_with_a_tight_tolerance_passive_spheres_agree(domain, n, strain, monkeypatch):
    monkeypatch.setattr(product, "_PAIRS_AT_ONCE", 37)  # in shares, as a large suspension's are
    force, torque = np.random.default_rng(0).normal(size=(2, n, 3))
    force, torque = (force * [1, 1, 0], torque * [0, 0, 1]) if domain.planar else (force, torque)
    models = both(domain, PASSIVE, 1e-8, flow=shear(0.3), repulsion=None)
    found, exact = (sd.motion(model, nearly_touching(domain, n, strain), force, torque) for model in models)
    for part in ("velocity", "angular_velocity", "stresslet"):
        assert relative_error(getattr(found, part), getattr(exact, part)) < 1e-5


@pytest.mark.validation
@pytest.mark.parametrize(
    ("domain", "n", "bound"),
    [(LAYER, N, 0.02), (sd.Domain.bulk(40, 0.1), 40, 0.01)],
)
def test_at_the_default_tolerance_steady_pullers_agree(domain, n, bound):
    models = both(domain)
    state = sd.simulate(models[1], sd.random_state(1, domain, n), 20).final
    found, exact = (sd.motion(model, state).velocity for model in models)
    assert 1e-5 < relative_error(found, exact) < bound


@pytest.mark.parametrize("grid", [(3, 2), (9, 4, 12)])
def test_windows_keep_their_weight_and_read_as_they_spread_on_grids_narrower_than_they_are(grid):
    random = np.random.default_rng(0)
    fractions, values, field = random.uniform(-2, 2, (7, 3)), random.normal(size=7), random.normal(size=grid)

    @jax.jit
    def both_ways(fractions, values):
        windows = Windows.of(grid, 6, fractions)
        return windows.spread(values), windows.read(field)

    spread, read = both_ways(fractions, values)
    assert np.vdot(spread, field) == pytest.approx(np.vdot(values, read), rel=1e-12)
    assert spread.sum() == pytest.approx(values.sum() * window_transform(0.0, 6) ** len(grid), rel=1e-4)


@pytest.mark.slow
def test_own_images_no_near_field_and_the_fluid():
    state, points = sd.random_state(0, LAYER, N), np.random.default_rng(0).uniform(1.1, 9, (20, 3))
    models = both(LAYER, tolerance=1e-6, own_images=True, near_field=False)
    assert relative_error(*(sd.fluid_velocity(model, state, points) for model in models)) < 1e-4


@pytest.mark.parametrize(("dtype", "size"), [("float64", 1), ("float32", 1e-12), ("float32", 1e12), ("float32", 0)])
def test_conjugate_gradients_solve_at_any_scale(dtype, size):
    random = np.random.default_rng(0)
    root, wanted = random.normal(size=(30, 30)), size * random.normal(size=30)
    matrix = np.eye(30) + root @ root.T / 30
    found, ran_out = krylov.solve(lambda x: matrix.astype(dtype) @ x, (matrix @ wanted).astype(dtype), 1e-5)
    np.testing.assert_allclose(found, wanted, atol=2e-4 * size)
    assert found.dtype == dtype and not ran_out


@pytest.mark.parametrize("load", [np.nan, np.inf])
def test_a_load_that_is_no_number_is_passed_on_and_not_blamed_on_the_iteration(load):
    found, ran_out = krylov.solve(lambda x: 2 * x, np.array([1.0, load]), 1e-5)
    assert np.isnan(found).all() and not ran_out


@pytest.mark.validation
def test_two_swimmers_are_exact_and_an_iteration_that_fails_is_refused(monkeypatch):
    state = sd.State([[0, 0, 0], [2.001, 0.1, 0]], [[1, 0, 0], [0, 1, 0]])
    assert relative_error(*(sd.motion(model, state) for model in both(PLANE, tolerance=1e-9))) < 1e-7
    monkeypatch.setattr(krylov, "MOST_ITERATIONS", 1)
    with pytest.raises(sd.SimulationError, match="did not converge"):
        sd.motion(both(PLANE, tolerance=2e-9)[0], state)


@pytest.mark.validation
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_with_every_extra_follows_the_dense_one_in_float32():
    extras = sd.Swimmer(s0=-1.0, weight=0.2, bottom_heaviness=0.1, rotational_diffusion=0.05)
    options = {"flow": shear(0.1), "gravity": (0, -1, 0), "loads": sd.HarmonicTrap(0.01)}
    with jax.enable_x64(False):
        state = sd.random_state(2, LAYER, N)
        found, exact = (sd.simulate(m, state, 2, key=3, stress=True).check() for m in both(LAYER, extras, **options))
    assert found.position.dtype == np.float32 and not found.shortened_steps
    assert np.abs(found.position - exact.position).max() < 0.03
    assert relative_error(found.stress.total, exact.stress.total) < 0.03
    assert sd.to_dataset(found).solver == "iterative"


@pytest.mark.slow
def test_lists_that_overflow_grow_and_no_spheres_overlap(jaxsd):
    line = "run --open-space --planar --n 36 --solver iterative --trap-stiffness 0.1 --sample-every 2 --duration"
    assert jaxsd(f"{line} 12 --out whole.nc")[0] == jaxsd(f"{line} 10 --out parts.nc")[0] == 0
    assert jaxsd(f"{line} 12 --out parts.nc")[0] == 0 and same_frames("whole.nc", "parts.nc")
    run = xr.load_dataset("whole.nc")
    assert xr.load_dataset("whole.nc", group="restart").room > 1 and run.shortened_steps == 0
    distance = np.linalg.norm(run.position.values[0, :, :, None] - run.position.values[0, :, None], axis=-1)
    assert 2 < distance[distance > 0].min() < 2.002


@pytest.mark.validation
def test_under_a_transformation_gradients_agree_and_an_overflow_is_reported():
    domain = sd.Domain.monolayer(6, 0.2)
    state = sd.simulate(sd.Model(domain), sd.random_state(0, domain, 6), 10).final

    def score(values, **options):
        run = sd.simulate(sd.Model(domain, sd.Swimmer(*values), **options), state, 0.4, dt=0.1)
        return (run.velocity**2).mean()

    values = np.array([1.2, 0.9])
    slope = jax.jit(jax.grad(lambda values: score(values, solver="iterative", tolerance=1e-7)))(values)
    differences = [(score(values + step) - score(values - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slope, differences, rtol=0.02)

    cramped = sd.Model(domain, solver="iterative", room=0.01, near_field=False, repulsion=None)
    run = jax.vmap(lambda state: sd.simulate(cramped, state, 0.1))(sd.random_state(0, domain, 6, members=2))
    assert not run.ok.any() and "Raise the model's room" in run.failures()[1]


def test_auto_is_dense_for_few_and_a_soft_repulsion_lengthens_the_lists():
    def solver(n, **options):
        domain = sd.Domain.monolayer(n, 0.1)
        return validate(sd.Model(domain, **options), sd.random_state(0, domain, n))[0].solver

    assert [type(solver(n)).__name__ for n in (20, 501)] == ["Fast", "Iterative"]
    assert solver(501, repulsion=sd.Repulsion(decay=2.0)).search.reach > 6
    with pytest.raises(sd.InputError, match="tolerance must lie between"):
        sd.Model(OPEN, tolerance=0.5)


@pytest.mark.validation
def test_a_float32_ensemble_and_its_gradient_lower_for_cuda_without_the_host():
    def score(lam, position):
        model = sd.Model(sd.Domain.bulk(1000, 0.1), sd.Swimmer(lam))
        return sd.simulate(model, sd.State(position, np.eye(3)[[0] * 1000]), 1.0, dt=0.1).velocity.var()

    with jax.enable_x64(False):
        shapes = jax.ShapeDtypeStruct((7,), "float32"), jax.ShapeDtypeStruct((7, 1000, 3), "float32")
        mapped = jax.jit(jax.vmap(jax.value_and_grad(score)))
        text = jax.export.export(mapped, platforms=["cuda"])(*shapes).mlir_module()
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))
    assert not re.search(r"callback|lapack|infeed|outfeed|f64", re.sub(r'#loc.*|"0x\w+"', "", text))
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)


def test_jacfwd_passes_through_a_solve():
    def velocity(lam):
        model = sd.Model(OPEN, sd.Swimmer(lam), solver="iterative", near_field=False, repulsion=None)
        return sd.motion(model, sd.State([[0, 0, 0], [0, 3, 0]], np.eye(3)[:2])).velocity

    assert jax.eval_shape(jax.jacfwd(velocity), np.ones(2)).shape == (2, 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "s0"), [(1, 1), (0.2, 5), (0.03, 5)])
def test_in_a_dense_crowd_velocities_are_within_two_per_cent(lam, s0):
    domain = sd.Domain.monolayer(64, 0.5)
    stored = np.loadtxt(DATA / "crowd.csv", delimiter=",")
    state = sd.State(stored[:, :3], stored[:, 3:])
    assert relative_error(*(sd.motion(model, state).velocity for model in both(domain, sd.Swimmer(lam, s0)))) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gpus_scattered_sums_do_not_depend_on_their_order(dtype, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    random = np.random.default_rng(0)
    index, terms = random.integers(7, size=5000), random.normal(size=(2, 5000)).astype(dtype) ** 5
    order, zeros = random.permutation(5000), np.zeros((2, 7), dtype)
    found, exact = add_at(zeros, index, terms), terms.astype(float) @ np.eye(7)[index]
    np.testing.assert_array_equal(found, add_at(zeros, index[order], terms[:, order]))
    np.testing.assert_allclose(found, exact, atol=30 * np.finfo(dtype).eps * abs(exact).max())
    np.testing.assert_array_equal(jax.grad(lambda terms: add_at(zeros, index, terms)[0, 3])(terms)[0], index == 3)
    assert np.isnan(add_at(zeros, index, terms * np.nan)).all() and not add_at(zeros, index, 0 * terms).any()


@pytest.mark.validation
def test_with_a_gpus_sums_and_batches_a_step_gives_the_same(monkeypatch):
    def velocity():
        jax.clear_caches()
        return sd.motion(both(LAYER, tolerance=1e-6)[0], sd.random_state(0, LAYER, N)).velocity

    usual = velocity()
    monkeypatch.setattr(jax, "default_backend", lambda: "another")
    assert relative_error(velocity(), usual) < 1e-6
    jax.clear_caches()


@pytest.mark.validation
def test_in_a_dense_crowd_in_three_dimensions_velocities_are_within_two_per_cent():
    assert max(errors(sd.Domain.bulk(64, 0.3), 64, copies=2)) < 0.02


@pytest.mark.validation
@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.65])
def test_in_a_wide_crowd_of_gathered_pullers_velocities_are_within_two_per_cent(fraction):
    assert max(errors(sd.Domain.monolayer(32, fraction), 32, copies=4)) < 0.02
