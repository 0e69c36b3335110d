"""Real processes, really killed."""

import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxsd as sd
from jaxsd.cli.main import main
from tests.support import COMMAND, DATA, same_frames

OPTIONS = ["--duration", "300", "--ensemble", "2", "--checkpoint-every", "0.2", "--quiet"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return sd.run_sweep({"duration": 300, "ensemble": 2}, tmp_path_factory.mktemp("whole")).files[0]


def stop_when(command, folder, pattern, number):
    process = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.001)
    process.send_signal(number)
    return process.communicate()[1], process.returncode


@pytest.mark.slow
def test_kills_and_signals_in_turn_change_nothing(uninterrupted, tmp_path):
    command, pieces = [*COMMAND, "run", *OPTIONS], tmp_path / "run.nc.checkpoint"
    stop_when(command, tmp_path, "*.checkpoint/00000001?*", signal.SIGKILL)  # in the middle of a checkpoint
    first = (pieces / "00000000").stat().st_mtime_ns
    message, status = stop_when(command, tmp_path, "*.checkpoint/00000003", signal.SIGINT)
    assert status == 130 and "same command goes on" in message and "Traceback" not in message
    assert (pieces / "00000000").stat().st_mtime_ns == first

    so_far = xr.load_dataset(tmp_path / "run.nc")
    assert so_far.complete == 0 and 1 < so_far.sizes["time"] < 301
    assert so_far.equals(xr.load_dataset(uninterrupted).sel(time=so_far.time))

    stop_when(command, tmp_path, ".run.writing.nc", signal.SIGKILL)  # in the middle of the file
    subprocess.run(command, cwd=tmp_path, check=True)
    assert same_frames(tmp_path / "run.nc", uninterrupted)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


@pytest.mark.slow
def test_a_sweep_survives_sigterm_and_a_full_disk(uninterrupted, tmp_path):
    (tmp_path / "sweep.toml").write_text("duration = 300\nensemble = 2\n")
    command = [*COMMAND, "sweep", "sweep.toml", "--out", "out", "--checkpoint-every", "0.2"]
    assert stop_when(command, tmp_path, "out/*.checkpoint/00000000", signal.SIGTERM)[1] == 143
    # No file may grow past the limit: first not even a checkpoint, then only not the whole run.
    for blocks in (8, 1200):
        limited = ["sh", "-c", f'ulimit -f {blocks}; exec "$@"', "sh", *command]
        full = subprocess.run(limited, cwd=tmp_path, capture_output=True, text=True)
        assert full.returncode == 1 and "Error: Could not write" in full.stderr and "Traceback" not in full.stderr
    assert same_frames(sd.run_sweep(tmp_path / "sweep.toml", tmp_path / "out").files[0], uninterrupted)


@pytest.mark.slow
def test_the_work_of_a_killed_worker_is_done_again(uninterrupted, tmp_path):
    (tmp_path / "sweep.toml").write_text("duration = 300\nensemble = 2\n")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 0}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--host", "127.0.0.1"]
        worker += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--name"]
        workers = {name: subprocess.Popen([*worker, name], stderr=subprocess.DEVNULL) for name in "ab"}
        try:
            client.wait_for_workers(2, timeout=60)
            command = [*COMMAND, "sweep", "sweep.toml", "--out", "out", "--checkpoint-every", "0.2"]
            sweep = subprocess.Popen([*command, "--scheduler", cluster.scheduler_address], cwd=tmp_path)
            busy = []
            while not busy:
                assert sweep.poll() is None
                time.sleep(0.01)
                if any(tmp_path.glob("out/*.checkpoint/00000000")):
                    busy = [state.name for state in list(cluster.scheduler.workers.values()) if state.processing]
            workers[busy[0]].kill()
            assert sweep.wait(timeout=180) == 0
            assert same_frames(tmp_path / "out" / uninterrupted.name, uninterrupted)
            outcome = sd.run_sweep({"duration": 301, "ensemble": 2}, tmp_path / "out", scheduler=client)
            assert xr.load_dataset(outcome.files[0]).sizes["time"] == 302 and client.status == "running"
        finally:
            for process in workers.values():
                process.kill()
                process.wait()


@pytest.fixture
def first_format(tmp_path):
    return shutil.copytree(DATA / "format_1", tmp_path / "stored [1]")


def test_format_1_opens_whole(first_format):
    sweep = sd.open_sweep(first_format / "sweep")
    assert sweep.position.shape == (2, 1, 3, 4, 3) and sweep.finished.all()
    assert sd.run_sweep({"n": 4, "lam": [1, 2], "duration": 2}, first_format / "sweep").plan.finished_points == 2


@pytest.mark.parametrize("name", ["finished.nc", "interrupted.nc"])
def test_format_1_is_continued(first_format, name):
    stored = xr.load_dataset(first_format / "finished.nc")
    options = ["--n", "4", "--tumble-rate", "0.05", "--ensemble", "2", "--sample-every", "10", "--duration", "90"]
    assert main(["run", *options, "--out", str(first_format / name), "--quiet"]) == 0
    longer = xr.load_dataset(first_format / name)
    assert longer.sizes["time"] == 10 and np.isfinite(longer.velocity).all()
    # The checkpoint holds the first four frames of the finished run.
    assert longer.isel(time=slice(4)).equals(stored.isel(time=slice(4)))


def test_a_sheared_run_of_format_1_is_continued_with_its_displacements(first_format):
    stored, path = xr.load_dataset(first_format / "sheared.nc"), first_format / "sheared.nc"
    assert main(["run", "--like", str(path), "--duration", "8", "--out", str(path), "--quiet"]) == 0
    longer = xr.load_dataset(path)
    assert longer[list(stored.data_vars)].isel(time=slice(5)).equals(stored)
    assert (
        np.isfinite(longer.displacement[:, 5:]).all()
        and np.isfinite(sd.analysis.mean_square_displacement(longer).msd).all()
    )


def test_format_2_is_continued(tmp_path):
    path = shutil.copy(DATA / "format_2" / "finished.nc", tmp_path)
    assert main(["run", "--like", path, "--duration", "4", "--out", path, "--quiet"]) == 0
    longer, released = xr.load_dataset(path), xr.load_dataset(DATA / "format_2" / "finished.nc")
    assert np.isfinite(longer.displacement).all() and longer[list(released)].isel(time=slice(3)).equals(released)


def test_a_checkpoint_of_format_2_ends_where_that_release_did(tmp_path):
    folder = shutil.copytree(DATA / "format_2", tmp_path / "stored")
    options = ["--like", str(folder / "mixture.nc"), "--out", str(folder / "interrupted.nc"), "--quiet"]
    assert main(["run", *options]) == 0 and not any(folder.glob("*.checkpoint"))
    released, resumed = (xr.load_dataset(folder / name) for name in ("mixture.nc", "interrupted.nc"))
    xr.testing.assert_allclose(resumed[list(released)], released, atol=1e-8)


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
