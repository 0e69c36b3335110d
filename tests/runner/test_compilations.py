"""A step is compiled once: on threads, on Dask, for each point of a sweep, and when a run goes on."""

import os
import subprocess
import sys
from concurrent.futures import Future

import pytest
from distributed import Client, LocalCluster

import jaxsd as sd
from jaxsd.integrate import loops
from jaxsd.integrate.start import init_run
from jaxsd.runner import devices
from jaxsd.runner.member import Member
from jaxsd.runner.pool import LocalPool, WorkerLost, drive
from tests.support import COMMAND, PLANE, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
# Its function is pickled by value, and so is a new one each time that it is unpickled.
LOAD = "def make():\n    return lambda state: (0.01 * state.orientation, None)\n\npush = make()\n"


@pytest.fixture
def traced(monkeypatch):
    """The steps that were traced, each of which is then compiled."""
    calls, advance = [], loops.advance
    devices._single.cache_clear()
    monkeypatch.setattr(loops, "advance", lambda *arguments: calls.append(1) or advance(*arguments))
    monkeypatch.setattr(devices, "_MOST_CHUNK_STEPS", 8)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_sweep_and_its_extension_compile_once(traced, on_dask, tmp_path, monkeypatch):
    (tmp_path / "by_value.py").write_text(LOAD)
    monkeypatch.syspath_prepend(tmp_path)
    table = {"n": 3, "area_fraction": [0.05, 0.1], "lam": [1, 2], "ensemble": 2, "load": "by_value:push"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": int(on_dask), "threads_per_worker": 2}
    with LocalCluster(processes=False, protocol="tcp", **options) as cluster, Client(cluster) as client:
        for duration in (3, 5):
            outcome = sd.run_sweep(
                table | {"duration": duration}, tmp_path / "out", scheduler=client if on_dask else None
            )
    del sys.modules["by_value"]
    assert not outcome.failures and len(traced) == 1


@pytest.mark.parametrize(("losses", "finishes"), [(4, True), (5, False)])
def test_a_chunk_whose_workers_end_is_tried_again_but_not_for_ever(losses, finishes):
    class Expiring(LocalPool):
        def submit(self, chunks):
            nonlocal losses
            if (losses := losses - 1) < 0:
                return super().submit(chunks)
            (future := Future()).set_exception(WorkerLost("gone"))
            return future

    member, failures = Member(*init_run(sd.Model(PLANE), state_of([0, 0, 0]), 1)[:3]), []
    drive([[member]], Expiring(), lambda *_: None, lambda *failure: failures.append(failure))
    assert (not member.steps_left, not failures) == (finishes, finishes)


@pytest.mark.validation
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs to choose its cores")
def test_matrix_free_rods_finish_on_two_cores(tmp_path):
    options = "--volume-fraction 0.02 --n 60 --beads 3 --s0 -1 --solver iterative --duration 1 --quiet"
    two = sorted(os.sched_getaffinity(0))[:2]
    subprocess.run(
        [*COMMAND, "run", *options.split()],
        cwd=tmp_path,
        timeout=600,
        check=True,
        preexec_fn=lambda: os.sched_setaffinity(0, two),
    )
