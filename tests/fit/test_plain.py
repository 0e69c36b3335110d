import dataclasses
import json
import shutil

import numpy as np
import pytest
from jaxsd.fit.plain import fitting
from jaxsd.fit.plain.features import features, squared
from jaxsd.fit.plain.observation import observe
from jaxsd.fit.plain.recording import SteadyRun
from jaxsd.fit.plain.suspension import Suspensions
from jaxsd.fit.plain.weights import expected_covariance
from PIL import Image
from scipy.signal import lfilter

import jaxsd as sd
from jaxsd.cli.main import main
from jaxsd.fit.journal import Journal
from tests.support import DATA, directions, public_tracks


def straight_tracks(seed=0, movies=50, noise=0.0, shared=0.0, dimensions=2):
    """Twenty cells a movie, with a spread of speeds. `shared` scales a whole movie's."""
    random = np.random.default_rng(seed)
    speed = np.exp(0.2 * random.normal(size=(movies, 20)) + shared * random.normal(size=(movies, 1)))
    velocity = (0.5 * speed[..., None] * directions(random, speed.shape, dimensions)).reshape(-1, 1, 3)
    position = (velocity * np.arange(12)[:, None]).reshape(movies, 20, 12, 3)[..., :dimensions]
    return tracks_of((position + noise * random.normal(size=position.shape)).swapaxes(1, 2))


def tracks_of(movies):
    """From positions by movie, frame, cell and axis."""
    _, frames, cells, dimensions = movies.shape
    position = movies.swapaxes(1, 2).reshape(-1, dimensions)
    track, frame = np.divmod(np.arange(len(position)), frames)
    earlier = np.flatnonzero(frame < frames - 1)
    return sd.Tracks(track, frame + 2 * frames * (track // cells), position, np.c_[earlier, earlier + 1], 0.1)


def wandering(seed, movies, frames):
    """Twenty cells a movie, whose velocities have a short memory and a share in common."""
    random = np.random.default_rng(seed)
    kicks = random.normal(size=(movies, frames + 20, 20, 2)) + 0.5 * random.normal(size=(movies, frames + 20, 1, 2))
    return lfilter([0.5], [1, -0.6], kicks, axis=1)[:, 20:].cumsum(axis=1)


def test_a_change_of_speed_and_a_turn_are_told_apart():
    for end, along, across in (([3.0, 0], 1, 0), ([1.0, 1], 0, 2)):
        points = {0: np.zeros(2), 1: np.array([1.0, 0]), 2: np.array(end)}
        assert (squared("along", 1, points), squared("across", 1, points)) == pytest.approx((along, across))


@pytest.mark.parametrize("shared", [0.0, 0.2])
def test_sampling_error_counts_whole_tracks_and_whole_moments(shared):
    seen = [observe(straight_tracks(seed, shared=shared), 1.0) for seed in range(40)]
    claimed = np.sqrt(np.mean([each.covariance()[0, 0] for each in seen]))
    assert claimed == pytest.approx(np.std([each.mean[0] for each in seen]), rel=0.3)


@pytest.mark.parametrize(("movies", "frames", "blocks"), [(24, 12, 24), (3, 100, 21), (300, 4, 200)])
def test_blocks_of_time_follow_the_movies(movies, frames, blocks):
    seen = observe(tracks_of(wandering(0, movies, frames)), 1.15)
    assert seen.independent == blocks and not seen.warnings
    if movies <= blocks:
        assert len(set(zip(seen.block, seen.track // 20, strict=True))) == blocks


def test_one_short_movie_comes_with_a_warning():
    assert "too short to show how the suspension" in observe(tracks_of(wandering(0, 1, 30)), 1.0).warnings[0]


def test_the_expected_covariance_is_the_scatter_between_data_sets():
    seen = observe(tracks_of(wandering(0, 24, 13)), 1.0)
    expected = expected_covariance(seen, [SteadyRun(wandering(1, 8, 600), 1.0, np.zeros(1))], 1.0, 0.0)
    movies = wandering(2, 1000, 13)
    means = [
        features([probe], {lag: movies[:, lag : lag + 13 - max(probe.lags)] for lag in probe.lags}).mean(axis=(1, 2))
        for probe in seen.probes
    ]
    np.testing.assert_allclose(np.sqrt(np.diag(expected)), np.hstack(means).std(axis=0) / np.sqrt(24), rtol=0.15)


def test_noise_is_bounded_from_the_tracks():
    assert 0.05 < observe(straight_tracks(noise=0.05), 1.0).noise_limit < 0.065


def test_a_journal_gives_back_finished_stages(tmp_path):
    like = (np.zeros(0), [np.zeros(0)])
    Journal(tmp_path / "fit").remember(lambda: (np.float64(1.5), [np.arange(3)]), like)
    again = Journal(tmp_path / "fit")
    first, (second,) = again.remember(lambda: pytest.fail("computed twice"), like)
    assert (first, second.tolist(), again.remember(lambda: 7, 0)) == (1.5, [0, 1, 2], 7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": 0}, "radius must be"),
        ({"radius": 1e-4}, "Check --radius"),
        ({"kind": "swimmer"}, "kind must be"),
        ({"volume_fraction": 0.1}, "either --area-fraction or"),
        (
            {"area_fraction": None, "data": sd.Velocities(np.ones(200), np.full(200, 0.005), 2, "list", 200)},
            "Give either",
        ),
        ({"area_fraction": 19}, "not per cent"),
        ({"area_fraction": [0.1, 0.2]}, "one for each"),
        ({"s0": -1}, "a magnitude"),
        ({"data": straight_tracks(dimensions=3)}, "three-dimensional"),
        ({"data": dataclasses.replace(straight_tracks(), links=np.array([[0, 1]]))}, "a fit needs 100"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(change, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit_swimmer(**{"data": straight_tracks(), "radius": 1, "kind": "puller", "area_fraction": 0.1} | change)


@pytest.mark.slow
def test_the_command_finds_lam_in_noisy_tracks_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = [
        "fit",
        str(public_tracks("synthetic_pushers_noisy.csv")),
        "--pixel-size",
        "1",
        "--frame-interval",
        "0.02",
    ]
    command += ["--radius", "1", "--area-fraction", "0.1", "--pusher", "--s0", "1", "--effort", "0.5", "--json"]

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "refine", interrupt)
        assert main(command) == 130
    monkeypatch.setattr("jaxsd.fit.plain.suspension.Suspensions.film", lambda *_: pytest.fail("the descent ran again"))
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["lam"] == pytest.approx(0.7, rel=0.03) and found["identifiable"] and not found["warnings"]
    assert found["spread"] == pytest.approx(0.2, abs=0.03) and found["noise"][0] == pytest.approx(0.04, rel=0.1)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".png"]
    assert np.asarray(Image.open("synthetic_pushers_noisy_fit.png")).std() > 10


@pytest.mark.slow
def test_without_s0_dilute_speeds_give_only_the_swimming_speed():
    speeds = np.linalg.norm(straight_tracks(movies=20).velocity[::11], axis=1)
    data = sd.Velocities(speeds, np.full(400, 1 / 400), 2, "list", 400)
    fit = sd.fit_swimmer(data, radius=1, kind="puller", area_fraction=0.002, spread=0.2, start=3, effort=0.1)
    assert not fit.identifiable and "cannot be told" in str(fit) and "It would help" in fit.warnings[-1]
    assert fit.swim_speed_interval[0] < 5 * np.exp(0.02) < fit.swim_speed_interval[1] < 1.1 * fit.swim_speed


@pytest.mark.slow
def test_two_projected_suspensions_share_one_fit():
    cells = {"radius": 2.0, "kind": "pusher", "s0": 5.0}
    fractions = [0.03, 0.15]
    data = [
        sd.synthetic_tracks(lam=1.4, volume_fraction=each, frame_interval=0.01, movies=8, settling=10, seed=i, **cells)
        for i, each in enumerate(fractions)
    ]
    fit = sd.fit_swimmer(data, volume_fraction=fractions, spread=0, noise=0, effort=0.2, **cells)
    # A fit that ignored the projection would be low by a factor of π/4.
    assert fit.lam == pytest.approx(1.4, rel=0.05) and fit.identifiable and fit.good_fit


def test_an_interrupted_fit_of_format_1_goes_on(jaxsd, tmp_path, monkeypatch):
    shutil.copytree(DATA / "format_1" / "fit", tmp_path, dirs_exist_ok=True)
    film, films = Suspensions.film, []
    monkeypatch.setattr(Suspensions, "film", lambda *arguments: films.append(1) or film(*arguments))
    status, out, _ = jaxsd("fit speeds.csv --radius 2 --area-fraction 0.05 --puller --s0 1 --effort 0.1 --json")
    # The checkpoint holds ten of the descent's twenty steps.
    assert status == 0 and len(films) == 10 and len(list(tmp_path.glob("*.checkpoint"))) == 1
    assert json.loads(out)["lam"] == pytest.approx(1.05 * 20.4 * 6e-3 * np.pi * 4, rel=0.05)
