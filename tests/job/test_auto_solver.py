import jax
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.dynamics.start import begin
from jaxsd.job.building import model_of
from jaxsd.job.job import Job
from jaxsd.job.ledger import Ledger
from jaxsd.model.settings import Settings


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ({"n": 20}, "fast"),
        ({"n": 100}, "iterative"),
        ({"n": 100, "duration": 20}, "fast"),
        ({"n": 100, "duration": 20, "ensemble": 50}, "iterative"),
        ({"n": 300, "duration": 20}, "iterative"),
        ({"n": 100, "area_fraction": 0.3}, "fast"),
        ({"n": 100, "area_fraction": 0.3, "b2": 1}, "iterative"),
        ({"n": 100, "lam": 0.3}, "fast"),
        ({"n": 100, "beads": 2}, "fast"),
        ({"n": 100, "ceiling": 4}, "fast"),
        ({"n": 100, "volume_fraction": 0.05}, "iterative"),
    ],
)
def test_auto_takes_the_quicker_solver_where_it_is_accurate_from_settings_and_from_python(table, name, unoptimised):
    settings = Settings.from_table(table)
    model = model_of(settings)
    model, state = sd.Model(model.domain, model.swimmer, shape=model.shape), lattice(model, settings.n)
    system = begin(model, state, settings.duration, members=settings.ensemble).system
    assert settings.solver == type(system.solver).__name__.lower() == name


def lattice(model, n):
    axes = model.domain.dimensions
    side = int(np.ceil(n ** (1 / axes) - 1e-9))
    places = np.pad(np.indices(axes * [side]).reshape(axes, -1).T[:n], ((0, 0), (0, 3 - axes)))
    return sd.State(
        places * model.domain.box[0] / side + [0, 0, model.domain.height or 0], np.tile([1.0, 0, 0], (n, 1))
    )


def test_under_jit_where_no_list_can_grow_auto_stays_dense():
    model = sd.Model(sd.Domain.monolayer(100, 0.1))
    assert jax.eval_shape(lambda state: sd.simulate(model, state, 1000), lattice(model, 100)).solver == "fast"


@pytest.mark.slow
def test_a_stored_run_keeps_its_solver_its_seeds_and_its_file_name(jaxsd, tmp_path):
    assert Settings(n=100).digest() == Settings(n=100, solver="fast").digest()
    assert jaxsd("run --n 80 --duration 1 --out a.nc")[0] == 0
    longer = Settings(n=80, duration=5000)
    assert longer.solver == "iterative" and Ledger(Job(longer), tmp_path / "a.nc").job.settings.solver == "fast"
    with pytest.raises(sd.InputError, match="solver = fast, not iterative"):
        Ledger(Job(Settings(n=80, duration=5000, solver="iterative")), tmp_path / "a.nc")
