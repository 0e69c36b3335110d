"""One solver for a model, however it is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.runner.job import Job
from jaxsd.runner.store import RunStore, stored_settings
from jaxsd.settings.run import Settings
from jaxsd.solvers.default import solver_name
from tests.support import DATA


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ({"n": 80, "duration": 1e5}, "fast"),
        ({"n": 100, "duration": 1}, "iterative"),
        ({"n": 100, "lam": 0.1}, "iterative"),
        ({"n": 100, "volume_fraction": 0.05}, "iterative"),
        ({"n": 100, "area_fraction": 0.3}, "fast"),
        ({"n": 100, "beads": 2}, "fast"),
        ({"n": 100, "ceiling": 4}, "fast"),
        ({"n": 501, "area_fraction": 0.3}, "iterative"),
        ({"n": 200, "volume_fraction": 0.1, "ceiling": 6}, "iterative"),
        ({"n": 200, "box": [4000, 4000, 6], "ceiling": 6}, "fast"),
    ],
)
def test_auto_follows_the_structure(table, name, unoptimised):
    job = Job(Settings.from_table(table))
    assert job.settings.solver == solver_name(job.model, table["n"]) == name


def test_a_gpu_keeps_dense_matrices_longer_and_no_file_name_changes(monkeypatch):
    on_cpu = Job(Settings(n=100)).settings
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_gpu = Job(Settings(n=100)).settings
    assert (on_cpu.solver, on_gpu.solver) == ("iterative", "fast")
    assert on_cpu.digest() == on_gpu.digest() == Settings(n=100, solver="fast").digest()


@pytest.mark.slow
def test_every_way_of_calling_gives_one_value(jaxsd, unoptimised):
    assert jaxsd("run --n 90 --duration 1 --quiet")[0] == 0
    stored, domain = xr.load_dataset("run.nc").isel(member=0), sd.Domain.monolayer(90, 0.1)
    state = sd.State(stored.position[0].values, stored.orientation[0].values)

    def score(lam):
        return jnp.sum(sd.simulate(sd.Model(domain, sd.Swimmer(lam)), state, 1).velocity[-1] ** 2)

    cursor = sd.init(sd.Model(domain), state, dt=0.2)
    for _ in range(5):
        cursor = sd.step(sd.Model(domain), cursor)
    values = [score(1.0), jax.jit(jax.vmap(score))(np.ones(2))[1], jax.value_and_grad(score)(1.0)[0]]
    values.append(jnp.sum(cursor.motion.velocity**2))
    assert stored.solver == "iterative"
    np.testing.assert_allclose(values, np.sum(stored.velocity[-1].values ** 2), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("duration", [1.4, 2.5])
def test_a_traced_speed_takes_the_same_steps_for_any_duration(duration, unoptimised):
    def path(lam):
        model = sd.Model(sd.Domain(None, planar=True), sd.Swimmer(lam))
        return sd.simulate(model, sd.State([[0, 0, 0], [4, 1, 0]], [[1, 0, 0], [-1, 0, 0]]), duration).position

    np.testing.assert_allclose(jax.jit(path)(1.0), path(1.0), atol=1e-10)


def test_a_stored_run_keeps_its_solver():
    path = DATA / "format_3" / "auto_interrupted.nc"
    asked = stored_settings(path).as_table() | {"solver": "auto", "inferred": "sample_every"}
    assert Job(Settings.from_table(asked)).settings.solver == "fast"
    assert RunStore(Job(Settings.from_table(asked)), path).job.settings.solver == "iterative"
    with pytest.raises(sd.InputError, match="solver = iterative, not fast"):
        RunStore(Job(Settings.from_table(asked | {"solver": "fast"})), path)
