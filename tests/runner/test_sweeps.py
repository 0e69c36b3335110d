import shutil

import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.files import exclusive
from jaxsd.settings.run import Settings
from tests.support import same_frames

TABLE = {"lam": [1, 2], "area_fraction": [0.1, 0.2], "duration": 4, "ensemble": 2}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, sd.run_sweep(TABLE, folder)


@pytest.mark.slow
def test_a_sweep_opens_lazily_on_its_settings(finished):
    folder, outcome = finished
    whole = sd.open_sweep(folder)
    assert whole.position.dims == ("lam", "area_fraction", "member", "time", "particle", "axis")
    assert whole.position.chunks and whole.finished.all() and not outcome.failures
    point = whole.sel(lam=2, area_fraction=0.1)
    with sd.open_run(outcome.files[2]) as own:
        assert (own.lam, own.area_fraction) == (2, 0.1)
        np.testing.assert_array_equal(point.position, own.position)
        expected = sd.analysis.summary(own, 1)["value"]
    np.testing.assert_allclose(sd.analysis.summary(point, 1)["value"], expected)
    np.testing.assert_allclose(sd.sweep_statistics(folder, 1)["value"].sel(lam=2, area_fraction=0.1), expected)
    assert len(np.unique(whole.orientation[..., 0, 0, 0])) == 8


@pytest.mark.slow
def test_growing_runs_only_what_is_new_and_order_does_not_matter(finished, tmp_path):
    first = sd.run_sweep({"area_fraction": 0.2, "lam": 2.0, "duration": 2}, tmp_path)
    sd.run_sweep({"area_fraction": 0.2, "lam": 2.0, "duration": 4, "ensemble": 2}, tmp_path)
    written = first.files[0].stat().st_mtime_ns
    grown = sd.run_sweep(TABLE | {"lam": [2, 1]}, tmp_path)
    assert grown.plan.finished_points == 1 and first.files[0].stat().st_mtime_ns == written
    assert all(same_frames(path, tmp_path / path.name) for path in finished[1].files)
    sd.run_sweep(TABLE | {"duration": 2, "ensemble": 1}, tmp_path)
    assert all(same_frames(path, tmp_path / path.name) for path in finished[1].files)


def test_an_unfinished_sweep_opens(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / finished[1].files[1].name).unlink()
    whole = sd.open_sweep(tmp_path)
    np.testing.assert_array_equal(whole.finished, [[True, False], [True, True]])
    assert np.isnan(whole.position[0, 1]).all()
    assert sd.sweep_statistics(tmp_path)["status"][0, 1] == "missing"


def test_a_point_that_fails_does_not_stop_the_rest(tmp_path):
    with pytest.warns(sd.JaxsdWarning, match="area_fraction = 0.85.*could not be placed"):
        outcome = sd.run_sweep({"area_fraction": [0.85, 0.1], "duration": 1}, tmp_path)
    assert list(outcome.failures) == ["area_fraction = 0.85"]
    assert [path.exists() for path in outcome.files] == [False, True]


def test_a_dry_run_plans_and_writes_nothing(tmp_path):
    (file := tmp_path / "sweep.toml").write_bytes("# λ\r\nlam = [1, 2, 3]\r\nensemble = 4\r\n".encode("utf-8-sig"))
    plan = sd.run_sweep(file, tmp_path / "out", dry_run=True).plan
    assert (plan.points, plan.runs) == (3, 12) and not (tmp_path / "out").exists()
    assert plan.disk_bytes == pytest.approx(16 * 6001 * 20 * 9 * 8, rel=0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"area_fracton": 0.1}, "Did you mean 'area_fraction'"),
        ({"n": 20.5}, "n must be a whole number"),
        ({"lam": "1"}, "lam must be a number"),
        ({"near_field": 1}, "true or false"),
        ({"lam": []}, "empty list"),
        ({"lam": [1, 1.0]}, "twice"),
        ({"lam": [1, float("nan")]}, "finite"),
        ({"run": {"lam": 1}}, "top-level keys"),
        ({"area_fraction": [0.1, 0.99]}, "At area_fraction = 0.99: .* impossible"),
        ({"gravity": [0, 0, -1]}, "out of the monolayer"),
        ({"area_fraction": 0.1, "volume_fraction": 0.1}, "Pick one"),
        ({"passive_fraction": 0.01}, "no sphere"),
        ({"load": "nowhere:force"}, "cannot be imported"),
        ({"lam": list(range(200)), "seed": list(range(200))}, "limits are 10,000"),
    ],
)
def test_the_whole_table_is_checked_before_any_work(table, message, tmp_path):
    with pytest.raises(sd.InputError, match=message):
        sd.run_sweep(table, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_is_kept_from_another_sweep_and_a_second_process(finished):
    folder, _ = finished
    for change in ({"seed": 1}, {"lam": [5]}, {"near_field": False}):
        with pytest.raises(sd.InputError, match=f"different sweep, with {next(iter(change))}"):
            sd.run_sweep(TABLE | change, folder)
    with exclusive(folder / ".lock", folder), pytest.raises(sd.InputError, match="Another process"):
        sd.run_sweep(TABLE, folder)


@pytest.mark.slow
def test_every_extension_runs_from_settings_and_extends_exactly(tmp_path, monkeypatch):
    (tmp_path / "own_load.py").write_text("def push(state):\n    return 0.1 * state.orientation, None\n")
    monkeypatch.syspath_prepend(tmp_path)
    table = {"n": 4, "volume_fraction": 0.02, "gravity": [0, -1, 0], "weight": 0.1, "bottom_heaviness": 0.5}
    table |= {"tumble_rate": 0.5, "rotational_diffusion": 0.1, "shear_rate": 0.4, "passive_fraction": 0.5}
    table |= {"trap_stiffness": 0.01, "load": "own_load:push", "duration": 4}
    (whole,) = sd.run_sweep(table, tmp_path / "whole").files
    sd.run_sweep(table | {"duration": 2}, tmp_path / "parts")
    assert same_frames(whole, sd.run_sweep(table, tmp_path / "parts").files[0])
    run = xr.load_dataset(whole)
    np.testing.assert_array_equal(run.particle_s0, [[1, 1, 0, 0]])
    np.testing.assert_allclose(run.strain, [[0, 0.4, -0.2, 0.2, -0.4]], atol=1e-12)
    assert {"viscosity", "passive_diffusivity"} <= set(sd.analysis.summary(run).statistic.values)
    with pytest.raises(sd.InputError, match="does not hold its whole model"):
        sd.write_report(whole, flow=True)


def test_defaults_do_not_enter_a_runs_identity():
    assert Settings().identity() == {"area_fraction": 0.1, "n": 20, "lam": 1.0, "s0": 1.0, "sample_every": 1.0}
    assert Settings(lam=1, area_fraction=0.1, duration=5, weight=-0.0).digest() == Settings().digest()
