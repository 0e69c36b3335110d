"""Real processes, really killed."""

import signal
import subprocess
import sys
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxsd as sd
from tests.support import COMMAND, same_frames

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


@pytest.mark.validation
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


@pytest.mark.validation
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
