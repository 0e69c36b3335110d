"""Mixtures and a user's own parts, from a settings file to the report."""

import sys

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.settings.run import Settings
from tests.support import same_frames

pytestmark = pytest.mark.usefixtures("unoptimised")
MIXTURE = """
n = 10
area_fraction = 0.08
duration = 6
s0 = -1

[[species]]
name = "=rods $a$"
fraction = 0.3
beads = 2

[[species]]
name = "beads"
fraction = 0.3
s0 = 0.0
radius = 0.5

[[species]]
name = "dye"
radius = 0
"""
PARTS = """
import jax.numpy as jnp
import jaxsd as sd

cell = sd.behaviours.Lively(flutter=0.2, tumble_rate=0.1)


class Soft(sd.PairForce):
    reach = 1.0

    def __call__(self, gap):
        return 1 - gap


def current(x, t):
    return jnp.array([jnp.sin(t), 0, 0])


def lift(state, motion):
    return {"lift": motion.velocity[:, 1].mean(), "resting": state.memory.halted > 0}
"""


@pytest.mark.slow
def test_rods_among_beads_and_tracers(jaxsd, tmp_path):
    (tmp_path / "mix.toml").write_text(MIXTURE)
    status, printed, _ = jaxsd("run mix.toml --out mix.nc --picture mix.png")
    assert status == 0 and "mean speed of beads" in printed
    with sd.open_run("mix.nc") as run:
        assert run["species"].values.tolist() == 3 * ["=rods $a$"] + 3 * ["beads"] + 4 * ["dye"]
        assert np.pi * (6 + 3 / 4) / run["box"][0].item() ** 2 == pytest.approx(0.08)
        speeds = [sd.analysis.velocity_distribution(run, species=name).mean_speed for name in ("=rods $a$", "dye")]
        assert speeds[0] > 5 * speeds[1] > 0
        assert [text.get_text() for text in sd.plot.snapshot(run).get_legend().get_texts()][1:] == ["beads", "dye"]
        with pytest.raises(sd.InputError, match="'beads', 'dye'"):
            sd.analysis.order(run, species="bacteria")
    assert jaxsd("report mix.nc")[0] == 0
    assert "pair_correlation of beads and dye" in set(pd.read_csv("mix_curves.csv")["statistic"])
    assert "diffusivity of dye" in set(pd.read_csv("mix.csv")["statistic"])
    assert jaxsd("export mix.nc --to mix.gsd")[0] == jaxsd("export mix.nc --to mix.xyz")[0] == 0
    with gsd.hoomd.open("mix.gsd") as file:
        assert file[0].particles.body.tolist() == [0, 0, 2, 2, 4, 4, *7 * [-1]]
    assert jaxsd("run mix.toml --start mix.gsd --duration 1 --out next.nc --quiet")[0] == 0
    np.testing.assert_allclose(
        xr.load_dataset("next.nc").position[0, 0], xr.load_dataset("mix.nc").position[0, -1], atol=1e-5
    )


def test_a_passive_fraction_is_a_mixture():
    from jaxsd.runner.building import model_of

    shared = {"n": 8, "tumble_rate": 0.1, "weight": 0.2, "gravity": (0, -1, 0), "radius_spread": 0.1}
    species = [{"name": "swimmers"}, {"name": "passive", "fraction": 0.25, "s0": 0, "radius": 0.5}]
    short, long = (
        model_of(Settings(**shared, **own))
        for own in ({"passive_fraction": 0.25, "passive_radius": 0.5}, {"species": species})
    )
    assert bool(short == long) and not short.swimmer.tumble_rate[6:].any()


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ([{"name": "a", "fraction": 0.5}, {"name": "b", "fraction": 0.2}], "add up to 0.7"),
        ([{"name": "a", "fraction": 0.99}, {"name": "b"}], "'b' gets no body"),
        ([{"name": "a", "duration": 5}], "must stand above the first"),
        ([{"name": "a", "radius": 0, "s0": 1}], "tracers only follow"),
        ([{"name": "a", "b1": 1, "s0": 1}], "one of the two"),
        ([{"name": "a"}, {"name": "a"}], "one name"),
        ([{"fraction": 1}], "needs a name"),
        ({"name": "a"}, r"\[\[species\]\]"),
    ],
)
def test_a_bad_mixture_is_refused(species, message, tmp_path):
    with pytest.raises(sd.InputError, match=message):
        sd.run_sweep({"species": species}, tmp_path, dry_run=True)


def test_a_list_inside_a_species_is_swept_and_the_sweep_grows(tmp_path):
    def table(values):
        return {
            "n": 4,
            "duration": 2,
            "species": [{"name": "a", "fraction": 0.5, "s0": values}, {"name": "b", "s0": 0}],
        }

    sd.run_sweep(table([1, -1]), tmp_path)
    assert sd.run_sweep(table([1, -1, 2]), tmp_path).plan.finished_points == 2
    np.testing.assert_array_equal(sd.to_dataset(sd.open_sweep(tmp_path).sel({"a.s0": 2})).particle_s0, [[2, 2, 0, 0]])
    assert sd.sweep_statistics(tmp_path).value.sel(statistic="mean_speed of b").notnull().all()


@pytest.mark.validation
def test_a_users_parts_are_named_in_a_file_and_go_through_checkpoints(jaxsd, tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(PARTS)
    monkeypatch.syspath_prepend(tmp_path)
    parts = "--behaviour own_parts:cell --pair-force own_parts:Soft --flow own_parts:current --record own_parts:lift"
    for out, duration in (("whole", 4), ("parts", 2), ("parts", 4)):
        assert (
            jaxsd(f"run --n 4 --dt 0.1 {parts} --duration {duration} --out {out}.nc --quiet --checkpoint-every 1e-6")[0]
            == 0
        )
    del sys.modules["own_parts"]
    assert same_frames("whole.nc", "parts.nc")
    run = xr.load_dataset("parts.nc")
    np.testing.assert_allclose(run["lift"], run["velocity"].sel(axis="y").mean("particle"), atol=1e-14)
    # As the velocity is, it is that of the step which starts at the frame.
    np.testing.assert_allclose(run["flow_velocity"][0, :, 0, 0], np.sin(run["time"] + 0.1 / 2), atol=1e-12)
    assert "--behaviour own_parts:cell" in jaxsd("run --like parts.nc --out again.nc")[2]


def test_a_run_as_tracks(ensemble, jaxsd):
    units = sd.Units(radius=5, speed=100)
    unwrapped, seen = (ensemble.to_tracks(units, edges=edges) for edges in (False, True))
    steps = np.linalg.norm(np.diff(ensemble.position, axis=1), axis=-1)
    assert unwrapped.summary() == pytest.approx(
        {"tracks": 80, "points": 3280, "steps": 3200, "mean_speed": 100 * steps.mean()}
    )
    assert seen.frame_interval == 0.05 and seen.position.min() >= 0 and seen.position.max() < 5 * ensemble.domain.box[0]
    assert seen.summary()["tracks"] > 150 and np.linalg.norm(seen.velocity, axis=1).max() <= 100 * steps.max() + 1e-9
    assert np.std(ensemble.to_tracks(units, noise=0.3).position - seen.position) == pytest.approx(0.3, rel=0.03)
    sd.save_run(ensemble, "run.nc")
    assert jaxsd("export run.nc --to a.csv --radius 5 --speed 100")[0] == jaxsd("export run.nc --to b.csv")[0] == 0
    read = sd.read_tracks("a.csv")
    np.testing.assert_allclose(read.position, seen.position[seen.frame < 41])
    assert read.summary() == pytest.approx(sd.read_tracks("b.csv", pixel_size=5, frame_interval=0.05).summary())
    with pytest.raises(sd.InputError, match="lengths are in 'radii'"):
        sd.read_tracks("b.csv")
