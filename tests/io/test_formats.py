"""What each release stored opens whole, and goes on."""

import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.cli.main import main
from jaxsd.io.checkpoint import Checkpoints
from jaxsd.io.stored_cursor import arrays_of
from jaxsd.runner.job import Job
from jaxsd.runner.store import RunStore, stored_settings
from tests.support import DATA

THIRD = ["paper", "dense", "matrix_free", "layer", "memory", "float32", "dilute"]
# These runs go on with a step, or a self mobility, that is more exact than their release's. The two part by that one's
# error, in radii. Every other run ends where it did, to rounding.
ERROR_OF_THE_RELEASE = {"mixture": 0.05, "dense": 0.03, "memory": 0.03, "matrix_free": 0.005}


@pytest.fixture
def first_format(tmp_path):
    return shutil.copytree(DATA / "format_1", tmp_path / "stored [1]")


def test_format_1_opens_whole(first_format):
    sweep = sd.open_sweep(first_format / "sweep")
    assert sweep.position.shape == (2, 1, 3, 4, 3) and sweep.finished.all()
    assert sd.run_sweep({"n": 4, "lam": [1, 2], "duration": 2}, first_format / "sweep").plan.finished_points == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finished.nc", "interrupted.nc"])
def test_format_1_is_continued(first_format, name):
    stored = xr.load_dataset(first_format / "finished.nc")
    options = ["--n", "4", "--tumble-rate", "0.05", "--ensemble", "2", "--sample-every", "10", "--duration", "90"]
    assert main(["run", *options, "--out", str(first_format / name), "--quiet"]) == 0
    longer = xr.load_dataset(first_format / name)
    assert longer.sizes["time"] == 10 and np.isfinite(longer.velocity).all()
    # The checkpoint holds the first four frames of the finished run.
    assert longer.isel(time=slice(4)).equals(stored.isel(time=slice(4)))


@pytest.mark.slow
def test_a_sheared_run_of_format_1_is_continued_with_its_displacements(first_format):
    stored, path = xr.load_dataset(first_format / "sheared.nc"), first_format / "sheared.nc"
    assert main(["run", "--like", str(path), "--duration", "8", "--out", str(path), "--quiet"]) == 0
    longer = xr.load_dataset(path)
    assert longer[list(stored.data_vars)].isel(time=slice(5)).equals(stored)
    assert (
        np.isfinite(longer.displacement[:, 5:]).all()
        and np.isfinite(sd.analysis.mean_square_displacement(longer).msd).all()
    )


@pytest.mark.slow
def test_format_2_is_continued(tmp_path):
    path = shutil.copy(DATA / "format_2" / "finished.nc", tmp_path)
    assert main(["run", "--like", path, "--duration", "4", "--out", path, "--quiet"]) == 0
    longer, released = xr.load_dataset(path), xr.load_dataset(DATA / "format_2" / "finished.nc")
    assert np.isfinite(longer.displacement).all() and longer[list(released)].isel(time=slice(3)).equals(released)


@pytest.mark.slow
def test_a_checkpoint_of_format_2_ends_where_that_release_did(tmp_path):
    folder = shutil.copytree(DATA / "format_2", tmp_path / "stored")
    options = ["--like", str(folder / "mixture.nc"), "--out", str(folder / "interrupted.nc"), "--quiet"]
    assert main(["run", *options]) == 0 and not any(folder.glob("*.checkpoint"))
    released, resumed = (xr.load_dataset(folder / name) for name in ("mixture.nc", "interrupted.nc"))
    xr.testing.assert_allclose(resumed[list(released)], released, atol=ERROR_OF_THE_RELEASE["mixture"])


def test_a_damaged_checkpoint_is_named_and_left_alone(first_format, capsys):
    piece = first_format / "interrupted.nc.checkpoint" / "00000000"
    for path in piece.glob("**/d/*"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    options = ["--n", "4", "--tumble-rate", "0.05", "--ensemble", "2", "--sample-every", "10", "--duration", "90"]
    before = sorted(first_format.rglob("*"))
    assert main(["run", *options, "--out", str(first_format / "interrupted.nc")]) == 1
    assert "00000000 is damaged" in capsys.readouterr().err and sorted(first_format.rglob("*")) == before


@pytest.fixture
def third_format(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(DATA / "format_3")
    return shutil.copytree(DATA / "format_3", tmp_path / "stored")


def store_of(path):
    return RunStore(Job(stored_settings(path)), path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_2/", *(f"format_3/{name}_" for name in [*THIRD, "auto"])])
def test_every_array_of_a_checkpoint_reaches_its_cursor(tmp_path, monkeypatch, name):
    monkeypatch.syspath_prepend(DATA / "format_3")
    folder = shutil.copytree(DATA / f"{name}interrupted.nc.checkpoint", tmp_path / "run.nc.checkpoint")
    checkpoints = Checkpoints(folder)
    stored = checkpoints.read(checkpoints.pieces()[-1])
    found = arrays_of(store_of(tmp_path / "run.nc").open()[stored["member"][0]].cursor)
    for part in stored.keys() - {"member", "first", "count", "overlapped", "unsolved"}:
        if not part.startswith("frame_"):
            np.testing.assert_array_equal(found[part], stored[part][0], err_msg=part)


@pytest.mark.slow
@pytest.mark.parametrize("name", [THIRD[0], *(pytest.param(name, marks=pytest.mark.slow) for name in THIRD[1:])])
def test_a_checkpoint_of_format_3_ends_where_that_release_did(third_format, name):
    path = third_format / f"{name}_interrupted.nc"
    code = [f"--{option}={address}" for option, address in stored_settings(path).code.items()]
    assert main(["run", "--like", str(third_format / f"{name}.nc"), *code, "--out", str(path), "--quiet"]) == 0
    released, resumed = xr.load_dataset(third_format / f"{name}.nc"), xr.load_dataset(path)
    released = released[list(released)]
    xr.testing.assert_equal(resumed[list(released)].isel(time=slice(2)), released.isel(time=slice(2)))
    rounding = 1e-4 if name == "float32" else 1e-8
    xr.testing.assert_allclose(resumed[list(released)], released, atol=ERROR_OF_THE_RELEASE.get(name, rounding))


@pytest.mark.slow
def test_the_runs_and_sweeps_of_format_3_open_and_grow(third_format):
    for name in [*THIRD, "from_python"]:
        with sd.open_run(third_format / f"{name}.nc") as run:
            assert np.isfinite(sd.analysis.velocity_distribution(run).variance)
    assert sd.run_sweep({"n": [70, 160], "duration": 1}, third_format / "sweep_auto").plan.finished_points == 2
    stored = sd.open_sweep(third_format / "sweep").position.load()
    sd.run_sweep({"n": 5, "area_fraction": 0.15, "lam": [1, 2], "duration": 3}, third_format / "sweep")
    longer = sd.open_sweep(third_format / "sweep").position
    assert np.isfinite(longer).all() and longer.sizes["time"] == 4 and longer.isel(time=slice(3)).equals(stored)


@pytest.mark.parametrize("name", ["orientation", "next_trend", "status", "steps"])
def test_a_stored_cursor_that_lacks_a_name_is_refused(third_format, name, capsys):
    path = third_format / "paper.nc"
    with h5py.File(path, "a") as file:
        file["restart"].move(name, "renamed")
    before = path.read_bytes()
    assert main(["run", "--like", str(path), "--duration", "4", "--out", str(path), "--quiet"]) == 1
    assert f"lacks {name}" in capsys.readouterr().err and path.read_bytes() == before
