"""What GPUs, batch jobs and clusters need, with mocks and with a scheduler on this machine."""

import sys
import threading
from concurrent.futures import Future

import jax
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxsd as sd
from jaxsd import machine
from jaxsd.integrate.start import init_run
from jaxsd.runner import cluster, devices
from jaxsd.runner.member import Member
from jaxsd.runner.pool import Pool, drive
from tests.support import PLANE, state_of


class FourGpus(Pool):
    """Chunks only count their steps."""

    tasks_for_worker = 2

    def __init__(self):
        super().__init__()
        self.sizes = []

    def submit(self, chunks):
        self.sizes.append(len(chunks))
        clocks = [chunk.cursor.clock._replace(steps=min(chunk.end, chunk.cursor.clock.steps + 256)) for chunk in chunks]
        cursors = [chunk.cursor._replace(clock=clock) for chunk, clock in zip(chunks, clocks, strict=True)]
        (future := Future()).set_result([(cursor, None) for cursor in cursors])
        return future

    def result(self, future):
        return future.result()

    def workers(self, chunk):
        return 4

    def batch_limit(self, chunk):
        return 4096


def test_members_are_shared_among_the_workers():
    start, pool = init_run(sd.Model(PLANE), state_of([0, 0, 0]), 200), FourGpus()
    groups = [[Member(*start[:3]) for _ in range(25)] for _ in range(8)]
    drive(groups, pool, lambda *_: None)
    assert set(pool.sizes) == {50} and not any(member.steps_left for group in groups for member in group)


def test_members_of_two_shapes_that_come_in_turn_fill_their_batches():
    starts, pool = [init_run(sd.Model(PLANE), state_of(3 * np.eye(3)[:n]), 200) for n in (1, 2)], FourGpus()
    drive([[Member(*start[:3])] for _ in range(40) for start in starts], pool, lambda *_: None)
    assert set(pool.sizes) == {10}


def test_a_batch_that_shrinks_is_compiled_in_few_sizes():
    compiled = set()
    sizes = [(devices._padded_size(8 * points, compiled), 8 * points) for points in range(12, 0, -1)]
    assert compiled == {96, 16} and all(wanted <= padded <= 4 * wanted for padded, wanted in sizes)


@pytest.mark.parametrize(
    ("own", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/a", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_limits_are_heeded(tmp_path, monkeypatch, own, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    for name, text in ((limit, "123456789\n"), ("memory.max", "max\n"), ("own", own), ("cpu.max", "50000 100000")):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    assert (machine.host_memory(), machine.cores()) == (123456789, 1)


def test_a_full_device_is_explained(monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")

    monkeypatch.setattr(devices, "_single", full)
    with pytest.raises(sd.SimulationError, match="Another process may hold it"):
        sd.simulate(sd.Model(PLANE), state_of([0, 0, 0]), 1)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(processes=False, protocol="tcp", **options) as local, Client(local, timeout=3) as client:
        yield client


def test_the_file_records_the_workers_backend(client, tmp_path, monkeypatch):
    monkeypatch.setattr(
        cluster.ClusterPool, "submit", lambda self, chunks: self._executor.submit(cluster.RemoteCall(on_a_gpu, chunks))
    )
    (path,) = sd.run_sweep({"n": 4, "duration": 1}, tmp_path, scheduler=client).files
    assert xr.load_dataset(path).backend == "gpu"


def on_a_gpu(chunks):
    return "gpu", devices.run_chunks(chunks)


def test_a_load_that_a_worker_lacks_is_named(tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def push(state):\n    return None, None\n")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(**options) as local, Client(local) as client, pytest.warns(sd.JaxsdWarning):
        monkeypatch.syspath_prepend(tmp_path)
        outcome = sd.run_sweep({"n": 4, "duration": 1, "load": "only_here:push"}, tmp_path / "out", scheduler=client)
    del sys.modules["only_here"]
    assert "No module named 'only_here'. Put the module of the load" in outcome.failures["the only point"]


@pytest.mark.validation
def test_a_lost_scheduler_is_named_and_the_work_is_kept(client, tmp_path):
    def lose_it():
        while not any(tmp_path.glob("*.checkpoint/00000000")):
            threading.Event().wait(0.02)
        client.cluster.sync(client.cluster.scheduler.close)

    threading.Thread(target=lose_it, daemon=True).start()
    with pytest.raises(sd.SimulationError, match="connection to the Dask scheduler was lost"):
        sd.run_sweep({"n": 4, "duration": 1e5}, tmp_path, scheduler=client, checkpoint_every=0.1)
    assert any(tmp_path.glob("*.checkpoint/00000000"))
