"""Every input acts or is named, statistics say what they measure, and limits are met with advice that works."""

import json
import os
import signal
import subprocess
import sys
import time

import gsd.hoomd
import jax
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.analysis.dataset import positions_of
from jaxsd.inputs.values import as_key
from jaxsd.runner.table import to_repeat
from tests.support import OPEN, PASSIVE, dataset_of, python, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
QUICK = "--duration 1 --quiet"


@pytest.mark.slow
def test_the_chosen_swimmer_acts_and_like_keeps_what_was_automatic(jaxsd, tmp_path):
    assert jaxsd("run --n 3 --duration 1.5 --b1 1.5 --quiet --out a.nc")[0] == 0
    assert not {"solver", "sample_every"} & to_repeat(tmp_path / "a.nc").keys()
    assert jaxsd("run --like a.nc --swimmer stresslet --solver fast --duration 2 --quiet --out b.nc") == (0, "", "")
    assert xr.load_dataset("b.nc").swimmer == "stresslet" and to_repeat(tmp_path / "b.nc")["solver"] == "fast"
    assert "b1 has no effect" in jaxsd(f"run --n 3 --swimmer stresslet --b1 1 {QUICK} --out c.nc")[2]
    both = sd.run_sweep({"swimmer": ["stresslet", "squirmer"], "b1": 1.5}, "both", dry_run=True)
    assert len(set(both.files)) == 2


@pytest.mark.parametrize(
    ("table", "message"),
    [({"b1": 1, "lam": [1, 2]}, "lam has no effect"), ({"solver": ["auto", "fast"]}, "same run as another")],
)
def test_a_swept_value_that_changes_nothing_is_named(table, message, tmp_path):
    with pytest.warns(sd.JaxsdWarning, match=message):
        sd.run_sweep(table, tmp_path, dry_run=True)


@pytest.mark.slow
def test_a_run_saved_from_python_keeps_its_settings_and_can_be_repeated(jaxsd):
    swimmer = sd.Swimmer(2.0, -0.5, weight=0.2, tumble_rate=0.1)
    model = sd.Model(OPEN, swimmer, gravity=(0, 0, -1), near_field=False, repulsion=sd.Repulsion(3, 200))
    sd.save_run(sd.simulate(model, state_of([0, 0, 0]), 2, key=1), "a.nc")
    assert jaxsd("run --like a.nc --quiet --out b.nc")[0] == 0
    expected = {"lam": 2, "s0": -0.5, "weight": 0.2, "tumble_rate": 0.1, "near_field": 0, "repulsion_range": 0.005}
    for name in ("a.nc", "b.nc"):
        assert {key: xr.load_dataset(name).attrs[key] for key in expected} == pytest.approx(expected)
    assert "saved from Python" in jaxsd("run --like a.nc --duration 3 --out a.nc")[2]
    sd.save_run(sd.simulate(model, state_of([0, 0, 0]), 2, key=1, force=[1, 0, 0]), "c.nc")
    assert "no option can give its force" in jaxsd("run --like c.nc --out d.nc")[2]


def test_seeds_mean_the_same_in_either_precision():
    seeds = [0, 1, 2**32, 2**32 + 1, -1, 2**32 - 1]
    expected = [jax.random.key_data(jax.random.key(seed)) for seed in seeds]
    with jax.enable_x64(False):
        for given in (seeds, np.array(seeds)):
            np.testing.assert_array_equal(jax.random.key_data(as_key(given)), expected)


def write_gsd(path, box, **particles):
    frame = gsd.hoomd.Frame()
    frame.configuration.box, frame.particles.N = box, len(particles["position"])
    for name, value in particles.items():
        setattr(frame.particles, name, value)
    with gsd.hoomd.open(path, "w") as file:
        file.append(frame)


def test_a_flat_gsd_start_keeps_its_plane_headings_sizes_and_images(jaxsd):
    heading = np.array([0.0, 1, 2])
    turns = np.c_[np.cos(heading / 2), 0 * heading, 0 * heading, np.sin(heading / 2)]
    particles = {"position": [[-8, 0, 0], [0, 0, 0], [8, 0, 0]], "image": [[0, 0, 0], [1, -2, 0], [0, 0, 0]]}
    write_gsd("a.gsd", [30, 30, 0, 0, 0, 0], orientation=turns, diameter=[5] * 3, charge=[1, 0, 0], **particles)
    status, _, said = jaxsd(f"run --start a.gsd {QUICK}")
    run = xr.load_dataset("run.nc").isel(member=0, time=0)
    assert status == 0 and "not used: charge" in said and run.planar and (run.particle_radius == 2.5).all()
    np.testing.assert_allclose(run.position[1], [30, -60, 0])
    np.testing.assert_allclose(run.orientation[:, :2], np.c_[np.cos(heading), np.sin(heading)], atol=1e-6)


def test_a_tables_sizes_are_used_and_repeated(jaxsd, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,px,py,diameter,mass\n0,0,1,0,1,3\n5,0,1,0,2,3\n9,9,0,1,3,3\n")
    assert "not used: 'mass'" in jaxsd(f"run --start a.csv --area-fraction 0.02 {QUICK}")[2]
    assert jaxsd("run --like run.nc --out again.nc --quiet")[0] == 0
    for name in ("run.nc", "again.nc"):
        np.testing.assert_array_equal(xr.load_dataset(name).particle_radius, [[0.5, 1, 1.5]])


@pytest.mark.slow
def test_far_from_the_origin_float32_frames_keep_their_gaps_and_start_another_run(jaxsd, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,px,py\n700000.3,5,1,0\n700002.32,5,-1,0\n")
    options = "--precision float32 --box 12 12 12 --planar --shear-rate 0.01 --duration 3 --quiet"
    assert jaxsd(f"run --start a.csv {options}")[0] == jaxsd(f"run --start run.nc {options} --out b.nc")[0] == 0
    first, second = map(xr.load_dataset, ("run.nc", "b.nc"))
    gaps = np.linalg.norm(np.diff(positions_of(first)[0], axis=1), axis=-1).ravel() - 2
    assert gaps[0] == pytest.approx(0.02, abs=1e-5) and (gaps > 5e-4).all() and first.position.dtype == "float32"
    assert sd.analysis.pair_correlation(first, shells=[0, 2, 2.025]).pairs.values.tolist() == [0, 8]
    np.testing.assert_allclose(positions_of(second)[0, 0], positions_of(first)[0, -1], atol=1e-5, rtol=0)
    with pytest.warns(sd.JaxsdWarning, match="saved to 0.06 radii"):
        sd.analysis.clusters(first.drop_vars("wrapped"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "swept",
    [
        {"area_fraction": 0.05, "n": [2, 3], "stress": [False, True], "duration": [2, 2.5], "ensemble": [1, 2]},
        pytest.param({"wall": [False, True], "beads": [1, 2], "area_fraction": 0.02}, marks=pytest.mark.validation),
        pytest.param(
            {"box": [[9, 9, 9], [9, 10, 11]], "shear_rate": [0, 0.1], "precision": ["float32", "float64"]},
            marks=pytest.mark.validation,
        ),
    ],
)
def test_a_selected_point_equals_its_own_file(swept, tmp_path):
    files = sd.run_sweep({"n": 2, "duration": 2} | swept, tmp_path).files
    runs = sd.open_sweep(tmp_path)
    for path, index in zip(files, np.ndindex(runs["finished"].shape), strict=True):
        point = runs.isel(dict(zip(runs["finished"].dims, index, strict=True)))
        xr.testing.assert_identical(sd.to_dataset(point), xr.load_dataset(path))


def test_a_layer_on_a_wall_diffuses_along_it():
    path = np.random.default_rng(0).normal(size=(4, 400, 30, 3)).cumsum(axis=1) * [1, 1, 0] + [0, 0, 1.1]
    run = dataset_of(path, domain=sd.Domain(None, wall=True))
    assert sd.analysis.diffusivity(run, lags=(1, 5)).diffusivity == pytest.approx(0.5, rel=0.03)
    assert "along the wall" in sd.analysis.summary(run).meaning.sel(statistic="diffusivity").item()


def test_with_heat_speeds_are_those_between_frames_whatever_the_step():
    model = sd.Model(OPEN, PASSIVE, thermal_energy=0.05)
    for dt in (0.5, 0.05):
        row = sd.analysis.summary(sd.simulate(model, state_of([0, 0, 0]), 1500, dt=dt, key=0)).sel(statistic="variance")
        assert row.value.item() == pytest.approx(2 * 0.05, rel=0.07) and "Brownian" in row.meaning.item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "advises"),
    [
        ("--n 100000000 --solver iterative", False),
        ("--n 20000 --wall", False),
        ("--n 20000 --solver fast", True),
    ],
)
def test_a_refusal_advises_the_iterative_solver_only_where_that_helps(jaxsd, options, advises):
    status, _, said = jaxsd(f"run {options} {QUICK}")
    assert status == 1 and "of memory" in said and ("iterative" in said) == advises


def test_what_cannot_fit_is_refused_before_it_is_read_or_made(jaxsd, tmp_path):
    assert "jaxsd run" not in jaxsd("run --n 4 --ensemble 1000000000")[2]
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(10**11)
    assert "more than 2 MB" in jaxsd("run huge.toml")[2]
    assert "jaxsd sweep" in jaxsd("run --s0 1 -1")[2]
    with pytest.raises(sd.InputError, match="fewer bodies .* or members"):
        sd.random_state(0, OPEN, 4, members=10**12)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")
def test_ulimit_counts():
    code = "import resource; resource.setrlimit(resource.RLIMIT_AS, 2 * (3 * 10**9,))\n"
    assert 0 < int(python(code + "from jaxsd.machine import host_memory; print(host_memory())")) < 3e9


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX's signals")
def test_a_second_signal_ends_a_process_that_hangs():
    code = """
import ctypes, signal
from jaxsd.cli.signals import ended_by_a_second_signal
signal.signal(signal.SIGTERM, lambda *_: None)
with ended_by_a_second_signal():
    mutex, c = ctypes.create_string_buffer(64), ctypes.CDLL(None)
    c.pthread_mutex_lock(mutex)
    print(flush=True)
    c.pthread_mutex_lock(mutex)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.terminate()
            time.sleep(0.3)
            assert process.poll() is None
            process.terminate()
            assert process.wait(10) == 128 + signal.SIGTERM
        finally:
            process.kill()


def test_a_sweep_of_format_2_that_ran_squirmers_under_the_other_name_still_opens(tmp_path):
    sd.run_sweep({"n": 3, "duration": 1, "b1": 1.5}, tmp_path)
    settings = {"n": 3, "duration": 1, "b1": 1.5, "swimmer": "stresslet"}
    (tmp_path / "sweep.json").write_text(json.dumps({"format_version": 2, "settings": settings}))
    assert sd.open_sweep(tmp_path)["finished"]
