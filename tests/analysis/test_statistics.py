"""Each statistic on input whose answer is known."""

import tracemalloc

import freud
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd import analysis
from tests.support import OPEN, PLANE, dataset_of, directions, shear

both = pytest.mark.parametrize("dimensions", [2, 3])


def ideal_gas(dimensions, members=4, frames=300, n=30, side=12.0):
    random = np.random.default_rng(0)
    position = random.uniform(-side, 2 * side, (members, frames, n, 3)) * (np.arange(3) < dimensions)
    return dataset_of(
        position, directions(random, position.shape[:-1], dimensions), domain=sd.Domain(3 * [side], dimensions == 2)
    )


def straight_swimmers(dimensions, frames=50, n=2000):
    p = np.repeat(directions(np.random.default_rng(1), (4, 1, n), dimensions), frames, axis=1)
    return dataset_of(
        p * 0.5 * np.arange(frames)[:, None, None], p, domain=PLANE if dimensions == 2 else OPEN, interval=0.5
    )


def random_walk(dimensions, members, seed=2):
    steps = np.random.default_rng(seed).normal(size=(members, 600, 20, 3)) * (np.arange(3) < dimensions)
    return dataset_of(np.cumsum(steps, axis=1), velocity=steps, domain=PLANE if dimensions == 2 else OPEN, interval=2.0)


def test_the_fft_equals_the_sum_over_origins():
    walk = random_walk(3, 1)
    path = walk.position.values[0, 10:]
    found = analysis.mean_square_displacement(walk, burn_in=20)["msd"]
    for lag in (1, 7, 589):
        assert found.sel(lag=2 * lag) == pytest.approx(np.sum((path[lag:] - path[:-lag]) ** 2, axis=-1).mean())


@both
@pytest.mark.parametrize("members", [1, 8])
def test_a_random_walks_diffusivity_lies_within_honest_errors(dimensions, members):
    results = [analysis.diffusivity(random_walk(dimensions, members, seed), lags=(10, 30)) for seed in range(25)]
    values, errors = (np.array([result[name] for result in results]) for name in ("diffusivity", "diffusivity_error"))
    assert values.mean() == pytest.approx(0.25, abs=3 * values.std() / 5)
    assert 0.7 < errors.mean() / values.std() < 1.5


@both
def test_straight_swimmers(dimensions):
    run = straight_swimmers(dimensions)
    spread = analysis.mean_square_displacement(run)
    np.testing.assert_allclose(spread["msd"], spread["lag"] ** 2, atol=1e-9)
    np.testing.assert_allclose(analysis.autocorrelation(run)[["velocity", "orientation"]].to_dataarray(), 1)
    with pytest.warns(sd.JaxsdWarning, match="not diffusive"):
        assert analysis.diffusivity(run)["exponent"] == pytest.approx(2)
    velocity = analysis.velocity_distribution(run, bins=np.linspace(-1.2, 1.2, 13))
    np.testing.assert_allclose(velocity["pdf"], velocity["non_interacting"], atol=0.04)
    assert velocity["variance"] == pytest.approx(1 / dimensions, rel=1e-3)
    assert velocity["kurtosis"] == pytest.approx(1.5 if dimensions == 2 else 1.8, rel=0.01)


@both
def test_normal_velocities_follow_the_normal_and_maxwell_laws(dimensions):
    found = analysis.velocity_distribution(random_walk(dimensions, 8))
    np.testing.assert_allclose(found["pdf"], found["normal"], atol=0.015)
    np.testing.assert_allclose(found["speed_pdf"], found["maxwell"], atol=0.02)
    assert abs(found["kurtosis"] - 3) < 4 * found["kurtosis_error"] < 0.1


@both
def test_an_ideal_gas_has_no_structure(dimensions):
    gas = ideal_gas(dimensions)
    np.testing.assert_allclose(analysis.pair_correlation(gas, shells=[1, 2, 4, 6])["g"], 1, atol=0.02)
    angular = analysis.angular_correlation(gas, shells=[2, 4, 6], sectors=4)
    np.testing.assert_allclose(angular["g"], 1, atol=0.03)
    np.testing.assert_allclose(angular["alignment"], 0, atol=0.02)
    assert analysis.order(gas)["polar"] == pytest.approx(0.9 / np.sqrt(30), rel=0.05)


@both
def test_the_pair_correlation_equals_freuds(dimensions):
    gas = ideal_gas(dimensions, members=1, frames=12)
    box = freud.box.Box(12, 12, 12 * (dimensions == 3), is2D=dimensions == 2)
    theirs = freud.density.RDF(20, r_max=5.5, r_min=1.5, normalization_mode="finite_size")
    for frame in gas.position.values[0]:
        theirs.compute((box, box.wrap(frame)), reset=False)
    np.testing.assert_allclose(
        analysis.pair_correlation(gas, shells=np.linspace(1.5, 5.5, 21))["g"], theirs.rdf, rtol=1e-4
    )


def test_a_lattice_fills_only_its_own_bins():
    sites = 3.0 * np.array([[x, y, 0] for x in range(4) for y in range(4)])
    p = np.where(sites[:, :1] % 6 == 0, 1, -1) * np.array([np.cos(0.1), np.sin(0.1), 0])
    lattice = dataset_of(sites[None, None], p[None, None], domain=sd.Domain(3 * [12], planar=True))
    found = analysis.angular_correlation(lattice, shells=[2, 2.9, 3.1], sectors=5)
    assert np.isnan(found["g"][0]).all() and np.isnan(found["alignment"][0]).all()
    np.testing.assert_allclose(found["alignment"][1], [-1, np.nan, 1, np.nan, -1])
    np.testing.assert_allclose(found["pairs"][1], [16, 0, 32, 0, 16])
    order = analysis.order(lattice)
    assert (order["polar"], order["nematic"]) == (pytest.approx(0), pytest.approx(1))


def test_theta_is_measured_from_the_sphere_at_the_centre():
    pair = dataset_of(np.array([[[[0, 0, 0], [2.01, 0, 0]]]]), domain=sd.Domain(3 * [12], True), s0=np.array([1, 0]))
    for species, expected in (("swimmers", [1, 0]), ("passive", [0, 1])):
        np.testing.assert_array_equal(
            analysis.angular_correlation(pair, sectors=2, species=species)["pairs"][0], expected
        )


def test_clusters_across_the_boundary_and_their_lifetimes():
    position = np.tile([[0.5, 1, 0], [5, 5, 0], [10, 10, 0], [15, 15, 0.0]], (4, 10, 1, 1))
    position[:, 2:8, 1] = [18.45, 1, 0]  # a pair for three frames, then a triple for three
    position[:, 5:8, 2] = [2.55, 1, 0]
    found = analysis.clusters(dataset_of(position, domain=sd.Domain(3 * [20], True), interval=0.5))
    np.testing.assert_allclose(found["share"], np.array([25, 6, 9, 0]) / 40)
    assert found["mean_lifetime"] == 1.5 and found["probability"].sel(lifetime=1.5) == 1


def test_an_imposed_flow_is_taken_off_and_a_tilted_box_is_followed():
    time, start = np.arange(8.0)[:, None, None], np.array([[0, 0.5, 0], [4, 10.49, 0]])
    position = start + time * (start @ shear(0.1).T + [0, 0.2, 0]) + time**2 * [0.01, 0, 0]
    run = dataset_of(
        position[None],
        velocity=(position @ shear(0.1).T + [0, 0.2, 0])[None],
        flow=shear(0.1),
        domain=sd.Domain(3 * [12], True),
    )
    np.testing.assert_allclose(analysis.mean_square_displacement(run)["msd"], (0.2 * time.ravel()) ** 2, atol=1e-12)
    assert analysis.velocity_distribution(run)["mean_speed"] == pytest.approx(0.2)
    tilted = run.isel(time=[0]).assign(strain=(("member", "time"), [[1 / 3]]))
    assert analysis.pair_correlation(tilted, shells=[2, 2.025])["pairs"] == 2


def test_a_failed_member_is_left_out_aloud():
    walk = random_walk(2, 5)
    walk.velocity[1, 100:] = walk.position[1, 100:] = np.nan
    with pytest.warns(sd.JaxsdWarning, match=r"Members \[1\] failed"):
        found = analysis.mean_square_displacement(walk)
    assert found.equals(analysis.mean_square_displacement(walk.drop_sel(member=1)))


def test_a_mixtures_summary_keeps_its_species_apart():
    run = straight_swimmers(2, n=4)
    run["particle_s0"][:, 2:] = 0
    run["velocity"][:, :, 2:] *= 0.1
    found = analysis.summary(run)["value"]
    np.testing.assert_allclose(found.sel(statistic=["mean_speed", "passive_speed"]), [1, 0.1])


def test_memory_stays_bounded_with_many_spheres():
    gas = ideal_gas(2, frames=200, n=200, side=80.0)
    tracemalloc.start()
    analysis.angular_correlation(gas)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6  # all pairs of one member would take 64 MB


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: analysis.order(run, burn_in=1e4), "burn_in must lie between"),
        (lambda run: analysis.order(run, species="passive"), "no 'passive' spheres"),
        (lambda run: analysis.pair_correlation(run, shells=[2, 7]), "half the box"),
        (lambda run: analysis.diffusivity(run, lags=(5, 2)), "lags must rise"),
        (lambda run: analysis.rheology(run), "holds no stress"),
        (lambda run: analysis.order("run.nc"), "use jaxsd.open_run"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sd.InputError, match=message):
        call(ideal_gas(2, frames=10))


@pytest.mark.slow
def test_a_run_that_is_read_in_pieces_gives_the_same_statistics(ensemble, monkeypatch):
    names = ("velocity_distribution", "mean_square_displacement", "autocorrelation", "order", "angular_correlation")
    whole = [getattr(sd.analysis, name)(ensemble) for name in (*names, "pair_correlation")]
    monkeypatch.setattr("jaxsd.analysis.samples._STATES_AT_ONCE", 130)
    for name, expected in zip((*names, "pair_correlation"), whole, strict=True):
        xr.testing.assert_allclose(getattr(sd.analysis, name)(ensemble), expected, atol=1e-9)


def test_straight_swimming_has_no_diffusivity():
    p = directions(np.random.default_rng(0), (4, 1, 10), 3)
    row = analysis.summary(dataset_of(100 * p + np.arange(50.0)[:, None, None] * p)).sel(statistic="diffusivity")
    assert np.isnan(row.value) and np.isnan(row.error) and "Not diffusive" in row.meaning.item()


@pytest.mark.slow
def test_point_tracers_change_no_statistic_of_the_bodies(unoptimised):
    domain, sizes = sd.Domain.monolayer(10, 0.2), np.r_[np.ones(10), np.zeros(40)]
    model = sd.Model(domain, sd.Swimmer(s0=sizes), shape=sd.Sphere(sizes))
    data = sd.to_dataset(sd.simulate(model, sd.random_state(0, domain, 50, shape=model.shape), 6))
    marked, bare = (analysis.summary(each).value for each in (data, data.isel(particle=slice(10))))
    np.testing.assert_allclose(marked.sel(statistic=bare.statistic), bare, rtol=1e-9)
    assert bare.sel(statistic="cluster_size") > 1


@pytest.mark.parametrize(("dimensions", "n"), [(2, 20), (3, 1000)])
def test_order_by_chance_is_that_of_random_orientations(dimensions, n):
    p = directions(np.random.default_rng(1), (4, 200, n), dimensions)
    found = analysis.order(dataset_of(p, p, domain=sd.Domain(None, planar=dimensions == 2)))
    for name in ("polar", "nematic"):
        assert found[f"{name}_by_chance"] == pytest.approx(found[name].item(), rel=0.06)
