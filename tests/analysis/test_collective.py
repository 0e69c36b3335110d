"""The statistics of large scales, on made-up suspensions whose answers are known."""

import numpy as np
import pytest

import jaxsd as sd
from tests.support import dataset_of, directions

SIDE = 60.0


def gas(dimensions, n=1200, frames=12):
    random = np.random.default_rng(dimensions)
    position = random.uniform(-SIDE, 2 * SIDE, (1, frames, n, 3)) * (np.arange(3) < dimensions)
    return position, directions(random, (1, frames, n), dimensions), sd.Domain(3 * [SIDE], planar=dimensions == 2)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_ideal_gas_has_no_structure(dimensions):
    position, orientation, domain = gas(dimensions)
    run = dataset_of(position, orientation, domain=domain)
    assert sd.analysis.structure_factor(run).structure[3:].values == pytest.approx(1, abs=0.25)
    assert sd.analysis.energy_spectrum(run).excess.mean() == pytest.approx(1, abs=0.04)
    assert abs(sd.analysis.velocity_correlation(run, shells=[2, 10, 30]).velocity).max() < 0.01
    assert sd.analysis.pair_correlation(run, shells=[2, 5, 9]).g.values == pytest.approx(1, abs=0.03)
    numbers = sd.analysis.number_fluctuations(run)
    assert numbers.exponent == pytest.approx(0.5, abs=0.06)
    assert numbers.deviation[:4].values == pytest.approx(numbers.uncorrelated[:4].values, rel=0.03)


@pytest.mark.parametrize("strain", [None, 0.5])
def test_one_wave_of_velocity_has_its_energy_in_one_shell(strain):
    position, orientation, domain = gas(3)
    k = 2 * np.pi / SIDE * np.array([4, -4 * (strain or 0) + 5 * bool(strain), 0])
    velocity = np.sqrt(2) * np.cos(position @ k)[..., None] * np.eye(3)[2]
    run = dataset_of(position, orientation, velocity + orientation, domain)
    run = run if strain is None else run.assign(strain=(("member", "time"), np.full(position.shape[:2], strain)))
    spectrum, size = sd.analysis.energy_spectrum(run, swimming=False), np.linalg.norm(k)
    energy = (spectrum.energy - spectrum.uncorrelated) * spectrum.k[0]
    assert energy.sel(k=size, method="nearest") == pytest.approx(0.5, rel=0.03) == energy.max()
    found = sd.analysis.velocity_correlation(run, shells=np.arange(2, 30), swimming=False)
    np.testing.assert_allclose(found.velocity[2:], np.sinc(size * found.r[2:] / np.pi), atol=0.05)


def test_a_lattice_has_no_long_waves_and_a_droplet_has_giant_fluctuations():
    position, orientation, domain = gas(2, n=900)
    lattice = np.pad(2.0 * np.indices((30, 30)).reshape(2, -1).T, ((0, 0), (0, 1)))[None, None]
    structure = sd.analysis.structure_factor(dataset_of(lattice, domain=domain)).structure
    assert structure[:29].max() < 1e-12 < 1 < structure[29]
    # All in one quarter of the box: the four counts are 900, 0, 0 and 0.
    numbers = sd.analysis.number_fluctuations(dataset_of(position % SIDE / 2, orientation, domain=domain))
    assert numbers.deviation[-1] == pytest.approx(225 * np.sqrt(3)) and numbers.exponent > 0.7
    with pytest.raises(sd.InputError, match="periodic box"):
        sd.analysis.structure_factor(dataset_of(lattice))


def test_a_large_run_has_a_report_with_its_large_scales(tmp_path):
    position, orientation, domain = gas(3, frames=3)
    sd.save_run(dataset_of(position, orientation, domain=domain), tmp_path / "large.nc")
    page, _, curves = sd.write_report(tmp_path / "large.nc")
    assert "How far velocities stay correlated" in page.read_text("utf-8")
    assert "number_fluctuations" in curves.read_text("utf-8")
