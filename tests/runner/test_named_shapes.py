"""Shapes and obstacles in settings, files and pictures."""

from pathlib import Path

import gsd.hoomd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.runner.building import model_of
from jaxsd.runner.named_shapes import with_beads_read
from jaxsd.settings.run import Settings
from tests.support import same_frames

MIXTURE = """
n = 4
box = [24, 24, 24]
planar = true
obstacles = "wall_of_posts(corners=[[3, 3], [3, 7]]) + beads(position=[[12, 12, 0]], radius=2)"
spread_phases = true
sample_every = 0.25
[[species]]
name = "algae"
fraction = 0.5
shape = "alga(period=2)"
[[species]]
name = "pusher"
fraction = 0.25
s0 = -1.0
[[species]]
name = "squirmer"
b2 = 1.0
"""


def test_a_shape_has_one_name_however_it_is_typed():
    digests = {Settings(shape=text).digest() for text in ("helix(pitch=4,beads=9)", " helix( beads = 9, pitch = 4.0 )")}
    assert len(digests) == 1 and Settings(shape="helix()").digest() not in digests


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shape": "helics"}, "is no shape"),
        ({"shape": "helix(pitch=__import__('os'))"}, "is no shape"),
        ({"shape": "helix(pich=3)"}, "no parameter 'pich'"),
        ({"shape": "helix(beads=1e9)"}, "at most"),
        ({"shape": "alga + helix"}, "not a gait"),
        ({"shape": "helix", "beads": 3}, "its own beads"),
        ({"obstacles": "alga"}, "held still"),
    ],
)
def test_a_bad_shape_is_refused(table, message):
    with pytest.raises(sd.InputError, match=message):
        model_of(Settings.from_table(table | {"open_space": True}))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y,z,radius\n0,0,0,1\n1.5,0,0,0.5\n", "utf-8"),
        ("X;Y;Diameter\r\n0;0;2\r\n1,5;0;1\r\n\r\n", "utf-8-sig"),
        ("bead\tx\ty\tz\tr\n1\t0\t0\t0\t1\n2\t1.5\t0\t0\t0.5\n", "utf-16"),
        ("0 0 0 1\n1.5 0 0 0.5\n", "ascii"),
        ("x,y,z,radius,Remarks\n0,0,0,1,head\n1.5,0,0,0.5,tail\n", "utf-8"),
    ],
)
def test_a_file_of_beads_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "body (2).csv").write_bytes(text.encode(encoding))
    settings = Settings.from_table(with_beads_read({"shape": "body (2).csv"}, tmp_path))
    assert settings.shape == "beads(position=[[0, 0, 0], [1.5, 0, 0]], radius=[1, 0.5])"


def test_a_file_of_beads_with_a_column_that_may_be_their_size_is_refused(tmp_path):
    (tmp_path / "body.csv").write_text("x,y,z,size\n0,0,0,1\n3,0,0,2\n")
    with pytest.raises(sd.InputError, match="the column 'size'"):
        with_beads_read({"shape": "body.csv"}, tmp_path)


@pytest.mark.slow
def test_a_mixture_of_shapes_is_run_extended_shown_and_started_from(jaxsd):
    Path("pond.toml").write_text(MIXTURE)
    for command in ("--duration 2 --out whole.nc --picture whole.png", "--duration 1", "--duration 2"):
        status, _, said = jaxsd(f"run pond.toml {command}")
        assert status == 0, said
    assert same_frames("run.nc", "whole.nc")
    run = xr.load_dataset("run.nc").isel(member=0)
    assert run.particle_beads.values.tolist() == [3, 3, 1, 1] and np.isfinite(run.power).all()
    assert run.particle_s0.values[2:].tolist() == [-1, 2 / 3] and run.sizes["obstacle"] == 4

    assert jaxsd("export run.nc --to run.gsd")[0] == 0 == jaxsd("export run.nc --to run.xyz")[0]
    with gsd.hoomd.open("run.gsd") as file:
        particles = file[3].particles
    now = run.isel(time=3, particle=1)
    local = sd.shapes.alga(period=2)(0.75 + 3 - 5**0.5).position
    expected = now.position.values + local[:, :2] @ np.array([now.orientation, now.normal])
    np.testing.assert_allclose((particles.position + 24 * particles.image)[3:6], expected, atol=1e-5)
    assert particles.types[particles.typeid[-1]] == "obstacle" and particles.diameter[-1] == 4

    drawn = sd.plot.snapshot(run, frame=3, images=False).collections[0].get_offsets()
    assert np.abs((drawn[:, None] - expected[:, :2] + 12) % 24 - 12).sum(axis=-1).min(axis=0).max() < 1e-9
    assert len(sd.plot.movie(run, frames=2).frames) == 2 and jaxsd("report run.nc")[0] == 0
    plt.close("all")

    for start in ("run.nc", "run.gsd"):
        status, _, said = jaxsd(f"run pond.toml --start {start} --duration 0.25 --out next.nc --force")
        assert status == 0, said
        np.testing.assert_allclose(xr.load_dataset("next.nc").normal[0, 0], run.normal[-1], atol=1e-6)


@pytest.mark.validation
def test_shapes_are_swept_on_dask(tmp_path):
    from distributed import Client

    (tmp_path / "post.csv").write_text("x,y,z,radius\n30,0,2,2\n")
    shapes = ["bacterium(beads=6, thickness=0.3)", "bacterium(beads=8, thickness=0.3, frequency=2)"]
    table = {"shape": shapes, "obstacles": str(tmp_path / "post.csv"), "open_space": True, "wall": True, "n": 2}
    table |= {"duration": 1, "sample_every": 0.25, "ensemble": 2, "precision": "float32"}
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        assert not sd.run_sweep(table, tmp_path / "sweep", scheduler=client).failures
    sweep = sd.open_sweep(tmp_path / "sweep")
    slow, fast = (sd.to_dataset(sweep.isel(shape=index)) for index in range(2))
    assert slow.sizes["bead"] == 7 and fast.power.mean() > 3 * slow.power.mean()
    assert np.isfinite(sd.analysis.height_profile(slow).mean_gap)
    assert (sd.sweep_statistics(tmp_path / "sweep").status == "finished").all()


@pytest.mark.slow
def test_a_record_named_power_keeps_its_name_where_a_run_has_no_other(tmp_path):
    model, state = sd.Model(sd.Domain(None), sd.Squirmer()), sd.State([[0, 0, 0]], [[1, 0, 0]])
    run = sd.simulate(model, state, 1, record=lambda state, motion: {"power": motion.power})
    sd.save_run(run, tmp_path / "run.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "run.nc").power, 2)
