"""Chambers in time, and from the command line to the report."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from tests.support import dataset_of, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--ceiling 4 --poiseuille 0.5",
        pytest.param(
            "--height 1.5 --ceiling 5 --shear-rate 0.1 --beads 2 --precision float32", marks=pytest.mark.validation
        ),
        pytest.param(
            "--volume-fraction 0.05 --ceiling 5 --b2 -2 --thermal-energy 0.01 --precision float32",
            marks=pytest.mark.validation,
        ),
    ],
)
def test_a_run_is_extended_reported_exported_and_begun_again(jaxsd, options):
    for line in (
        f"run --n 6 --duration 3 {options} --quiet",
        "run --like run.nc --duration 5 --picture run.png --quiet",
        "report run.nc",
        "export run.nc --to run.gsd",
    ):
        status, _, error = jaxsd(line)
        assert status == 0, error
    rest = options.partition("--shear-rate 0.1")[2] or "--poiseuille 0.5" * ("pois" in options)
    assert jaxsd(f"run --start run.gsd --duration 1 {rest} --out again.nc --quiet")[0] == 0
    first, again = map(xr.load_dataset, ("run.nc", "again.nc"))
    ceiling, z = first.attrs["ceiling"], first.position.sel(axis="z")
    assert again.attrs["ceiling"] == ceiling and z.min() > 1 and z.max() < ceiling - 1
    assert (np.ptp(z.values) == 0) == bool(first.attrs["planar"]) == ("volume" not in options)
    np.testing.assert_allclose(again.position[0, 0, :, 2], z[0, -1], atol=1e-5)


@pytest.mark.slow
def test_a_sweep_over_the_ceiling_and_a_run_saved_from_python(jaxsd, tmp_path):
    sd.run_sweep({"n": 6, "duration": 3, "ceiling": [3, 4], "poiseuille": 0.5}, tmp_path / "out")
    runs = sd.open_sweep(tmp_path / "out")
    slow, fast = (sd.analysis.velocity_distribution(runs.sel(ceiling=H)).mean_speed for H in (3, 4))
    assert slow < fast < 0.7
    domain = sd.Domain.monolayer(6, 0.1, ceiling=4)
    sd.save_run(sd.simulate(sd.Model(domain, flow=sd.Poiseuille(0.5)), sd.random_state(0, domain, 6), 3), "a.nc")
    assert jaxsd("run --like a.nc --out b.nc --quiet")[0] == 0
    assert [xr.load_dataset("b.nc").attrs[name] for name in ("ceiling", "height", "poiseuille")] == [4, 2, 0.5]


def test_seen_from_above_an_ideal_gas_has_no_structure():
    place = np.random.default_rng(0).uniform(size=(4, 60, 80, 3)) * [30, 30, 4] + [0, 0, 1]
    run = dataset_of(place, domain=sd.Domain((30, 30, 6), ceiling=6))
    np.testing.assert_allclose(sd.analysis.pair_correlation(run, shells=[0, 2, 4, 8]).g, 1, atol=0.03)
    assert sd.analysis.structure_factor(run, waves=6).structure.mean() == pytest.approx(1, abs=0.05)
    profile = sd.analysis.height_profile(run, layers=[1, 3, 5])
    assert profile.density.values == pytest.approx([0.25, 0.25], abs=0.01) and profile.mean_gap == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.slow
def test_swimmers_that_head_for_the_walls_never_pass_them():
    start = sd.State([[0, 0, 2], [5, 0, 2]], [[0, 0, 1], [0, 0, -1]])
    z = sd.simulate(sd.Model(sd.Domain(None, ceiling=4), sd.Squirmer(1.5, 0)), start, 15).position[..., 2]
    assert 1 < z.min() < 1.05 and z.max() == pytest.approx(4 - float(z.min()), abs=1e-6)


@pytest.mark.validation
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_brownian_sphere_between_walls_has_boltzmanns_distribution(weight):
    swimmer = sd.Swimmer(s0=0.0, weight=weight + 1e-12)
    model = sd.Model(sd.Domain(None, ceiling=3), swimmer, gravity=(0, 0, -1), thermal_energy=1.0)
    jax.config.update("jax_disable_most_optimizations", False)
    gap = sd.simulate_ensemble(model, 4 * [state_of([0, 0, 1.5])], 40, 0.1, 0.005, key=0).position[:, 10:, 0, 2] - 1
    grid = np.linspace(0, 1, 1001)
    ideal = np.exp(-weight * grid) / np.exp(-weight * grid).sum()
    assert gap.min() > 0 and gap.max() < 1 and gap.mean() == pytest.approx(ideal @ grid, abs=0.06)
    assert np.mean(abs(gap - 0.5) > 0.35) == pytest.approx(ideal[abs(grid - 0.5) > 0.35].sum(), abs=0.07)


@pytest.mark.validation
def test_the_matrix_free_solver_follows_bodies_that_swim_far_above_the_wall():
    start, domain = sd.State([[0, 0, 3], [4, 4, 5]], [[0, 0, 1], [0, 0.2, 1]]), sd.Domain((10, 10, 6), wall=True)
    free, dense = (
        sd.simulate(sd.Model(domain, sd.Squirmer(), solver=name), start, 6) for name in ("iterative", "fast")
    )
    np.testing.assert_allclose(free.position, dense.position, atol=0.02)
    assert free.position[-1, 1, 2] > 10
