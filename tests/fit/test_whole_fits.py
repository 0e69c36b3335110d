import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.stats import ks_2samp

import jaxsd as sd
from jaxsd.fit.ensemble import begin
from jaxsd.fit.optimise import Optimiser
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.request import Request
from jaxsd.fit.terms import Cells
from tests.fit.movies import blurred, helices, lagging_beads, shuffled, straight_tracks, tracks_of
from tests.support import DATA, public_tracks


@pytest.mark.slow
def test_a_small_fit_in_a_chamber_finds_the_cells_and_gives_their_whole_model():
    fit = sd.fit_swimmer(blurred(8.0, 0.4, 0.0), radius=2, chamber=8, s0=1.0, kind="pusher", exposure=0.1)
    alone = sd.Model(sd.Domain(planar=True, ceiling=4)), sd.State([[0, 0, 2]], [[1, 0, 0]])
    slowed = float(sd.motion(*alone).velocity[0, 0])
    assert fit.swim_speed == pytest.approx(8, rel=0.02) and fit.rotational_diffusion == pytest.approx(0.4, rel=0.15)
    assert fit.lam == pytest.approx(8 * 6e-3 * np.pi * 4 / slowed, rel=0.02) and fit.identifiable and fit.good_fit
    assert "chamber 8 µm high" in json.loads(json.dumps(fit.to_dict()))["geometry"] in str(fit)
    model = fit.model(5)
    assert model.domain.ceiling == 4 and model.swimmer.speed.mean() == pytest.approx(1 / slowed)


@pytest.mark.slow
def test_blurred_beads_do_not_swim():
    fit = sd.fit_swimmer(blurred(0.0, 0.0, 0.2), radius=1.5)
    assert not fit.swims and fit.swim_speed_interval[0] == 0 and "Nothing shows" in fit.warnings[0] and fit.good_fit
    assert fit.cell["brownian_diffusivity"]["value"] == pytest.approx(0.2, rel=0.1)
    assert fit.cell["exposure"]["value"] == pytest.approx(0.1, rel=0.3) and "none that shows" in str(fit).split("\n")[0]


@pytest.mark.slow
def test_beads_behind_a_lagging_tracker_have_their_diffusivity():
    fit = sd.fit_swimmer(lagging_beads([0.6], [1, -0.4]), radius=1.5)
    assert not fit.swims and fit.good_fit and fit.cell["brownian_diffusivity"]["value"] == pytest.approx(0.1, rel=0.1)


@pytest.mark.slow
def test_a_slow_helix_is_found_and_simulated_in_the_cameras_frames():
    tracks = helices(period=70)
    fit = sd.fit_swimmer(tracks, radius=5)
    assert fit.cell["helix_radius"]["value"] == pytest.approx(3, rel=0.1)
    assert fit.cell["wobble_frequency"]["value"] == pytest.approx(1 / 7, rel=0.05)
    simulated = fit.simulate(50)
    assert simulated.frame_interval == pytest.approx(0.1)
    assert simulated.summary()["mean_speed"] == pytest.approx(fit.measured_speed[0], rel=0.05)
    assert sum("from the side" in ax.get_title() for ax in sd.plot.fit(fit).axes) == 2


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def pushers():
    return sd.read_tracks(public_tracks("lively_pushers.csv"), pixel_size=1, frame_interval=0.025)


@pytest.mark.slow
def test_lively_pushers_are_found_against_the_users_word_and_after_an_interruption(pushers, tmp_path, monkeypatch):
    options = {"radius": 1, "kind": "puller", "effort": 0.3, "checkpoint_folder": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Optimiser, "_by_newton", interrupt)
        sd.fit_swimmer(pushers, **options)
    monkeypatch.setattr(Optimiser, "_pilot", lambda *_: pytest.fail("a pilot ran again"))
    fit = sd.fit_swimmer(pushers, **options)
    assert fit.kind == "pusher" and fit.identifiable and "the data contradicts" in fit.warnings[0]
    assert fit.lam == pytest.approx(0.5, rel=0.1) and fit.s0 == pytest.approx(0.754, rel=0.12)
    assert fit.rotational_diffusion + fit.tumble_rate == pytest.approx(3, rel=0.2) and not list(tmp_path.iterdir())
    assert "open fluid" in fit.geometry and "four radii high" in fit.in_chamber
    model = fit.model(30)
    assert isinstance(model.behaviour, sd.behaviours.Lively)
    assert model.domain.fraction(30) == pytest.approx(0.05, rel=0.03) and (model.swimmer.s0 < 0).all()
    assert model.swimmer.speed.mean() == pytest.approx(1) and fit.units.speed == pytest.approx(20, rel=0.04)


@pytest.mark.validation
def test_squirmers_in_a_chamber_give_their_two_modes():
    units = sd.Units(radius=2.0, speed=20.0)
    truth = {"lam": 0.5, "s0": units.to_physical(2, "stresslet"), "kind": "pusher", "rotational_diffusion": 1}
    movies = {"area_fraction": 0.1, "frame_interval": 0.05, "movies": 4, "frames": 100, "settling": 10, "edges": True}
    tracks = sd.synthetic_tracks(swimmer="squirmer", radius=2, chamber=12, **truth, **movies)
    fit = sd.fit_swimmer(tracks, radius=2, chamber=12, swimmer="squirmer", effort=0.2)
    assert fit.b1 == pytest.approx(30, rel=0.05) and fit.beta == pytest.approx(-2, rel=0.25)
    swimmer = fit.model().swimmer
    np.testing.assert_allclose(swimmer.b2 / swimmer.b1, fit.beta)


@pytest.mark.validation
def test_neighbours_that_mean_nothing_give_no_discovery(pushers):
    fit = sd.fit_swimmer(shuffled(pushers, 0), radius=1, effort=0.3)
    assert fit.kind is None and not fit.identifiable and fit.lam_lower_bound == 0
    assert "pass through each other" in fit.warnings[0]
    with pytest.raises(sd.InputError, match="does not give lam"):
        fit.model()


@pytest.mark.validation
def test_cells_that_hardly_move_each_other_give_a_lower_bound():
    truth = {"lam": 25.0, "s0": 0.015, "kind": "pusher", "rotational_diffusion": 2, "noise": 0.03}
    movies = {"area_fraction": 0.05, "frame_interval": 0.025, "movies": 4, "frames": 100, "settling": 5, "edges": True}
    fit = sd.fit_swimmer(sd.synthetic_tracks(radius=1, **truth, **movies), radius=1, effort=0.3)
    assert not fit.identifiable and 2 < fit.lam_lower_bound < 25 and "times as long" in fit.warnings[-1]


@pytest.mark.validation
def test_with_no_geometry_the_intervals_hold_in_a_chamber():
    truth = {"lam": 1.0, "s0": 0.7, "kind": "puller", "rotational_diffusion": 1, "noise": 0.03}
    movies = {"area_fraction": 0.1, "frame_interval": 0.025, "movies": 4, "frames": 150, "settling": 10, "edges": True}
    fit = sd.fit_swimmer(sd.synthetic_tracks(radius=1, chamber=4, **truth, **movies), radius=1, effort=0.3)
    assert fit.lam < 0.9 and fit.lam_interval[0] < 1 < fit.lam_interval[1] and fit.identifiable
    assert fit.s0_interval[0] < 0.7 < fit.s0_interval[1] and "--open-fluid" in str(fit)


@pytest.mark.validation
def test_the_users_own_rate_of_circling_is_found():
    class Circling(sd.Behaviour):
        rate: jax.Array

        def act(self, state):
            return sd.Action(turning=self.rate * np.array([0, 0, 1]))

    def build(params, domain):
        return sd.Model(domain, sd.Swimmer(1.0, -8.0, rotational_diffusion=0.2), behaviour=Circling(params["rate"]))

    random = np.random.default_rng(0)
    angle = random.uniform(0, 2 * np.pi, 50) + np.cumsum(-0.012 + random.normal(0, 0.004**0.5, (1000, 50)), axis=0)
    place = (np.cumsum(0.16 * np.exp(1j * angle), axis=0) + random.uniform(0, 1e4, (50, 2)) @ [1, 1j])[::10]
    tracks = tracks_of((np.stack([place.real, place.imag], axis=-1) + random.normal(0, 0.05, (100, 50, 2)))[None])
    fit = sd.fit_swimmer(tracks, radius=2, model=build, guess={"rate": -0.5}, effort=0.5)
    rate, (low, high) = fit.parameters["rate"]
    assert rate == pytest.approx(-1.2, rel=0.1) and low < -1.2 < high < low + 0.4


@pytest.mark.validation
def test_a_parameter_of_the_users_own_model_is_found():
    def build(params, domain):
        light = sd.behaviours.Phototaxis(gain=params["gain"])
        return sd.Model(domain, sd.Swimmer(1.0, params["s0"], rotational_diffusion=0.5), behaviour=light)

    model = build({"gain": 0.6, "s0": 4.0}, domain := sd.Domain.monolayer(20, 0.002))
    # With a quarter of these cells, the gain's standard error would be most of what is allowed below.
    starts = sd.random_state(0, domain, 20, members=16)
    settled = sd.simulate_ensemble(model, starts, 6, 6, 0.02, key=0).final
    run = sd.simulate_ensemble(model, settled, 20, 0.1, 0.02, key=1)
    tracks = run.to_tracks(sd.Units(radius=2.0, speed=2.0), noise=0.02)
    fit = sd.fit_swimmer(tracks, radius=2.0, model=build, guess={"gain": 0.0, "s0": 3.0}, effort=0.3)
    (gain, (low, high)), s0 = fit.parameters["gain"], fit.parameters["s0"].value
    assert gain == pytest.approx(0.6, rel=0.25) and 0.2 < low < 0.6 < high < 1.2 and s0 == pytest.approx(4, rel=0.03)
    assert fit.model().behaviour.gain == pytest.approx(gain) and jax.tree.leaves(fit.to_dict()["parameters"])


def steps_and_turns(tracks):
    found = [
        np.linalg.norm(np.diff(tracks.position[tracks.chains(k)[:, ::k]], axis=1), axis=-1)[:, 0] for k in (1, 5, 20)
    ]
    for k in (1, 5):
        first, second = (np.diff(tracks.position[tracks.chains(2 * k)[:, ::k]], axis=1) @ [1, 1j]).T
        found.append(np.abs(np.angle(second * first.conj()))[first * second != 0])
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pixel", "interval", "radius"),
    [
        ("chlamy_cc125_wellA08_btrack.csv", 1.3, 1 / 14.2, 5),
        pytest.param("ecoli_trackmate7_spots.csv", 0.656, 0.05, 1, marks=pytest.mark.validation),
        pytest.param("sperm_trackmate7_spots.csv", 1, 1 / 30, 2.5, marks=pytest.mark.validation),
    ],
)
def test_the_fitted_cells_move_like_real_ones(jaxsd, name, pixel, interval, radius):
    shutil.copy(public_tracks(name), "cells.csv")
    units = f"--pixel-size {pixel} --frame-interval {interval}"
    status, out, _ = jaxsd(f"fit cells.csv --radius {radius} {units} --simulate model.csv --out p0.3 --json")
    assert status == 0 and json.loads(out)["kind"] is None and np.asarray(Image.open("p0.3.png")).std() > 10
    real = sd.read_tracks("cells.csv", pixel_size=pixel, frame_interval=interval)
    model = sd.read_tracks("model.csv", pixel_size=1, frame_interval=interval)
    assert model.track.max() >= 2000 and np.bincount(model.track).mean() == pytest.approx(
        np.bincount(real.track).mean()
    )
    assert (
        max(ks_2samp(*pair).statistic for pair in zip(steps_and_turns(real), steps_and_turns(model), strict=True))
        < 0.05
    )


@pytest.mark.slow
def test_an_interrupted_fit_of_format_1_is_named_and_left_alone(jaxsd, tmp_path):
    shutil.copytree(DATA / "format_1" / "fit", tmp_path, dirs_exist_ok=True)
    status, out, error = jaxsd(
        "fit cells.csv --frame-interval 0.1 --radius 2 --area-fraction 0.0005 --pusher --s0 1 --effort 0.1 --json"
    )
    assert (
        status == 0 and "unfinished fit by an earlier method" in error and len(list(tmp_path.glob("*.checkpoint"))) == 2
    )
    found = json.loads(out)
    # These cells swim at about 20 µm/s, and turn by 0.2 rad in a frame.
    assert found["lam"] == pytest.approx(20.4 * 6e-3 * np.pi * 4, rel=0.05)
    assert found["rotational_diffusion"] == pytest.approx(0.2, rel=0.4)


@pytest.mark.validation
@pytest.mark.parametrize("s0", [40.0, None])
def test_cells_with_no_life_of_their_own_are_fitted(s0):
    table = pd.read_csv(public_tracks("synthetic_dense_pullers.csv.gz"))
    tracks = sd.read_tracks(table, pixel_size=1, frame_interval=0.01)
    fit = sd.fit_swimmer(tracks, radius=4.0, kind="puller", area_fraction=0.3, s0=s0, open_fluid=True)
    assert fit.lam == pytest.approx(0.8, rel=0.03 if s0 else 0.12)
    assert s0 or (0.6 < fit.lam_interval[0] < 0.8 < fit.lam_interval[1] < 1)


@pytest.mark.validation
def test_the_command_finds_lam_in_noisy_tracks_and_resumes(jaxsd, tmp_path, monkeypatch):
    shutil.copy(public_tracks("synthetic_pushers_noisy.csv"), "cells.csv")
    command = "fit cells.csv --pixel-size 1 --frame-interval 0.02 --radius 1 --area-fraction 0.1 --pusher --s0 1 "
    with monkeypatch.context() as patch:
        patch.setattr(Optimiser, "_by_newton", interrupt)
        assert jaxsd(command + "--effort 0.5")[0] == 130
    monkeypatch.setattr(Optimiser, "_pilot", lambda *_: pytest.fail("the pilot ran again"))
    status, out, _ = jaxsd(command + "--effort 0.5 --json")
    found = json.loads(out)
    assert status == 0 and found["lam"] == pytest.approx(0.7, rel=0.03) and found["identifiable"]
    assert found["spread"] == pytest.approx(0.2, abs=0.03) and found["noise"][0] == pytest.approx(0.04, rel=0.1)
    assert not found["warnings"] and sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".json", ".png"]
    assert np.asarray(Image.open("cells_fit.png")).std() > 10


@pytest.mark.slow
def test_without_s0_dilute_speeds_give_only_the_swimming_speed():
    speeds = np.linalg.norm(straight_tracks(movies=20).velocity[::11], axis=1)
    data = sd.Velocities(speeds, np.full(400, 1 / 400), 2, "list", 400)
    fit = sd.fit_swimmer(data, radius=1, kind="puller", area_fraction=0.002, spread=0.2, start=3, effort=0.1)
    assert not fit.identifiable and "cannot be told" in str(fit) and "It would help" in fit.warnings[-1]
    assert fit.swim_speed_interval[0] < 5 * np.exp(0.02) < fit.swim_speed_interval[1] < 1.1 * fit.swim_speed


@pytest.mark.validation
def test_two_projected_suspensions_share_one_fit():
    cells = {"radius": 2.0, "kind": "pusher", "s0": 5.0, "spread": 0.2, "noise": 0.02}
    fractions = [0.002, 0.005]
    # Cells that never turn by themselves would show their neighbours' flow, which so dilute a fit leaves out.
    movies = {"lam": 1.4, "rotational_diffusion": 0.5, "frame_interval": 0.01, "movies": 8, "settling": 10}
    data = [sd.synthetic_tracks(volume_fraction=each, seed=i, **movies, **cells) for i, each in enumerate(fractions)]
    fit = sd.fit_swimmer(data, volume_fraction=fractions, effort=0.2, **cells)
    # A fit that ignored the projection would be low by a factor of π/4.
    assert fit.lam == pytest.approx(1.4, rel=0.05) and fit.identifiable and fit.good_fit


@pytest.mark.validation
@pytest.mark.parametrize("version", [1, 3])
def test_an_interrupted_fit_of_an_earlier_format_goes_on(jaxsd, tmp_path, version):
    shutil.copytree(DATA / f"format_{version}" / "fit", tmp_path, dirs_exist_ok=True)
    shutil.copy(DATA / "format_1" / "fit" / "speeds.csv", tmp_path)
    status, out, said = jaxsd("fit speeds.csv --radius 2 --area-fraction 0.05 --puller --s0 1 --effort 0.1 --json")
    assert status == 0 and "goes on from the λ that it had reached" in said
    assert json.loads(out)["lam"] == pytest.approx(1.05 * 20.4 * 6e-3 * np.pi * 4, rel=0.05)


@pytest.mark.validation
def test_a_crowd_of_rods_tells_lone_paths_when_their_turns_were_blocked():
    rods = {"radius": 1, "length": 6}
    truth = {"lam": 0.6, "s0": 0.3, "kind": "pusher", "rotational_diffusion": 1, "area_fraction": 0.1}
    tracks = sd.synthetic_tracks(**rods, **truth, frame_interval=0.04, movies=4, frames=100, settling=10, edges=True)
    problem = FitProblem(Request(tracks, **rods), Cells.LIVELY)
    (setting,), (scene,) = problem.settings(problem.parameters.start), problem.scenes
    crowded, dilute = (
        begin(scene._replace(fraction=fraction), setting, np.array([-1.7]), problem.random()).pushes[..., -1].mean()
        for fraction in (0.1, 1e-4)
    )
    assert crowded > 0.1 and dilute < 0.01
