import jax
import numpy as np
import pytest

import jaxsd as sd
from jaxsd import machine
from jaxsd.integrate.schedule import Schedule
from jaxsd.integrate.start import init_run
from jaxsd.runner import devices
from jaxsd.runner.member import Member
from tests.support import PLANE, flat, python

PAIR = sd.State([[0, 0, 0], [4, 1, 0]], [[1, 0, 0], [-1, 0, 0]])
FIVE_MEMBERS = """
import jax, jaxsd as sd
jax.config.update("jax_enable_x64", True)
models = [sd.Model(sd.Domain(None, planar=True), sd.Swimmer(lam)) for lam in (0.5, 1, 2, 3, 40)]
run = sd.simulate_ensemble(models, sd.State([[0, 0, 0], [4, 1, 0]], [[1, 0, 0], [-1, 0, 0]]), 2)
print(jax.local_device_count(), *run.position.ravel().tolist())
"""


def chunk_of(lam, steps):
    system, _, cursor = init_run(sd.Model(PLANE, sd.Swimmer(lam)), PAIR, 1.0)[:3]
    return Member(system, Schedule(3, 1.0, steps), cursor).next_chunk()


@pytest.mark.slow
def test_five_members_on_three_devices_equal_those_on_one():
    three, one = (
        np.array(python(FIVE_MEMBERS, XLA_FLAGS=f"--xla_force_host_platform_device_count={count}").split(), float)
        for count in (3, 1)
    )
    assert (three[0], one[0]) == (3, 1)
    np.testing.assert_allclose(three[1:], one[1:], atol=1e-9)


@pytest.fixture
def in_lockstep(monkeypatch):
    """Chunks go as on a GPU, and the sizes of their batches are noted."""
    sizes, run_batch = [], devices._run_batch
    monkeypatch.setattr(devices, "is_batched", lambda: True)
    monkeypatch.setattr(devices, "batch_limit", lambda chunk: 64)
    monkeypatch.setattr(devices, "_halved", {})
    monkeypatch.setattr(devices, "_run_batch", lambda chunks, _: sizes.append(len(chunks)) or run_batch(chunks, True))
    return sizes


def three_members():
    return sd.simulate_ensemble([sd.Model(PLANE, sd.Swimmer(lam)) for lam in (0.5, 1.0, 3.0)], PAIR, 40)


@pytest.mark.slow
def test_the_lockstep_batch_of_a_gpu_equals_chunks_run_singly(request):
    singly = three_members()
    sizes = request.getfixturevalue("in_lockstep")
    np.testing.assert_allclose(flat(three_members()), flat(singly), atol=1e-9)
    assert sizes[0] == 3 and len(sizes) < 8


@pytest.mark.slow
def test_a_batch_that_does_not_fit_is_halved(in_lockstep, monkeypatch):
    whole, stacked = three_members(), devices._stacked

    def cramped(chunks, size):
        if size > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")
        return stacked(chunks, size)

    monkeypatch.setattr(devices, "_stacked", cramped)
    np.testing.assert_allclose(flat(three_members()), flat(whole), atol=1e-9)


def test_a_chambers_tables_go_to_a_device_once():
    def chunk(ceiling):
        domain = sd.Domain.monolayer(20, 0.1, ceiling=ceiling)
        system, schedule, cursor = init_run(sd.Model(domain), sd.random_state(0, domain, 20), 1.0)[:3]
        return Member(system, schedule, cursor).next_chunk()

    chunks = [chunk(4.0), chunk(4.0), chunk(5.0)]
    batch, tables = devices._stacked(chunks[:2], 64)
    assert devices._bytes(batch) < 64 * 10_000 < devices._bytes(tables)
    first, same, other = (devices.batch_key(each.system, each.cursor) for each in chunks)
    assert first == same != other


def test_in_a_batch_a_record_runs_only_at_frames(in_lockstep):
    calls = []

    def record(state, motion):
        jax.debug.callback(calls.append, 1)
        return state.time

    run = sd.simulate_ensemble(sd.Model(PLANE), 2 * [PAIR], 4, dt=0.05, record=record)
    np.testing.assert_allclose(run.recorded, run.time, atol=1e-12)
    assert 5 <= len(calls) < 40  # of 80 steps


def test_frames_that_do_not_fit_on_the_device_stay_on_the_host(monkeypatch):
    def put(tree, *where, put=jax.device_put):
        if isinstance(tree, sd.Run):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return put(tree, *where)

    monkeypatch.setattr(jax, "device_put", put)
    assert sd.simulate(sd.Model(PLANE), PAIR, 2).check().position.shape == (3, 2, 3)


@pytest.mark.slow
def test_running_imports_nothing_of_clusters_commands_or_files():
    code = (
        "import sys, jax, jaxsd as sd\n"
        "state = sd.State([[0, 0, 0]], [[1, 0, 0]])\n"
        "run = lambda lam: sd.simulate_ensemble(sd.Model(sd.Domain(None), sd.Swimmer(lam)), state, 1)\n"
        "jax.eval_shape(jax.grad(lambda lam: run(lam).position.sum()), 1.0)\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    unwanted = "dask distributed cyclopts xarray pandas h5py h5netcdf gsd orbax matplotlib humanize"
    assert not {*python(code).split()} & {*unwanted.split()}


def test_a_gpus_batch_is_cut_to_its_memory(monkeypatch):
    chunk = chunk_of(1.0, 8)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(machine, "device_memory", lambda: 20 * devices.chunk_bytes(chunk))
    assert devices.batch_limit(chunk) == 10


def test_matrices_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    monkeypatch.setattr(machine, "device_memory", lambda: 1000)
    with pytest.raises(sd.InputError, match="needs about 9.22 kB of memory, and 1 kB is free"):
        sd.simulate(sd.Model(PLANE), PAIR, 1)


def test_progress_is_shown_when_asked_and_a_run_summarises_itself(capsys):
    run = sd.simulate(sd.Model(PLANE), PAIR, 2, progress=True)
    assert "100%" in capsys.readouterr().err
    assert "0 to 2, in 3 frames" in run._repr_html_()


def test_every_version_of_jax_has_an_option_for_quick_compilation():
    options = devices.quick_compilation()
    assert options and jax.jit(lambda x: 2 * x, compiler_options=options)(1.0) == 2
