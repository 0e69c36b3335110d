import dataclasses
import json
import re
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from jaxsd.fit.cell.life import (
    TICKS,
    Life,
    RandomDraws,
    Traits,
    live,
    log_normal_rises,
    random_axes,
    relative_speeds,
    swim,
)
from jaxsd.fit.crowd import suspension
from jaxsd.fit.crowd.response import encounters_of, respond
from jaxsd.fit.view import view_of
from PIL import Image
from scipy.stats import ks_2samp

import jaxsd as sd
from jaxsd.fit import lively
from tests.support import DATA, public_tracks

STEADY = Life(0.0, np.zeros(8))


def lone_paths(life, dimensions, frames=8, cells=20_000, interval=0.25):
    random = np.random.default_rng(0)
    own_motion = live(
        life, Traits.deal(random, cells), RandomDraws.draw(random, TICKS * frames, cells, dimensions), interval / TICKS
    )
    return swim(own_motion, random_axes(random, cells, dimensions), interval / TICKS)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_cell_forgets_its_course_at_the_right_rate_and_tumbles_have_a_gradient(dimensions):
    def kept(tumble_rate, turning=0.0):
        ahead = lone_paths(STEADY._replace(tumble_rate=tumble_rate, turning=turning), dimensions)[1][:, :, 0]
        return (ahead[0] * ahead[-1]).sum(axis=-1).mean()

    value, slope = jax.value_and_grad(kept)(0.4)
    assert value == pytest.approx(np.exp(-0.8), abs=0.025) and slope == pytest.approx(-2 * np.exp(-0.8), rel=0.15)
    assert kept(0.0, np.sqrt(0.2)) == pytest.approx(np.exp(-(dimensions - 1) * 0.4), abs=0.015)


def test_the_mean_speed_stays_whatever_the_spread_flutter_and_still_share():
    life = Life(np.log(3), log_normal_rises(0.4), still=0.2, flutter=0.5, flutter_skew=0.5)
    assert np.linalg.norm(lone_paths(life, 2)[0][-1], axis=-1).mean() == pytest.approx(6, rel=0.01)
    assert relative_speeds(life._replace(still=0), (np.arange(999) + 0.5) / 999).std() == pytest.approx(0.4, rel=0.01)


def shuffled(tracks, seed):
    """Each track at a random place and time."""
    random, count = np.random.default_rng(seed), tracks.track.max() + 1
    middle = pd.DataFrame(tracks.position).groupby(tracks.track).transform("mean").to_numpy()
    position = tracks.position - middle + random.uniform(0, tracks.position.max(), (count, 2))[tracks.track]
    first = pd.Series(tracks.frame).groupby(tracks.track).transform("min").to_numpy()
    start = random.integers(tracks.frame.max() + 2 - np.bincount(tracks.track))
    return dataclasses.replace(tracks, position=position, frame=tracks.frame - first + start[tracks.track])


@pytest.fixture(scope="module")
def pushers():
    return sd.read_tracks(public_tracks("lively_pushers.csv"), pixel_size=1, frame_interval=0.025)


@pytest.mark.slow
def test_the_response_has_the_right_sign_and_an_honest_error(pushers):
    pullers = sd.read_tracks(public_tracks("lively_pullers.csv"), pixel_size=0.2, frame_interval=0.05)
    for tracks, sign, fraction in ((pushers, -1, 0.05), (pullers, 1, 0.1)):
        found = respond(encounters_of(tracks, 1.0, 2, 7.0).apart())
        assert sign * found.slope > 20 * found.error
        assert view_of(tracks, 1.0, None, True).fraction == pytest.approx(fraction, rel=0.03)
    nulls = [respond(encounters_of(shuffled(pushers, seed), 1.0, 2, 7.0).apart()) for seed in range(20)]
    scores = np.array([each.slope / each.error for each in nulls])
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.4


@pytest.mark.slow
def test_lively_pushers_are_found_against_the_users_word_and_after_an_interruption(pushers, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = {"radius": 1, "kind": "puller", "effort": 0.3, "checkpoint_folder": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(lively, "measure_strength", interrupt)
        sd.fit_swimmer(pushers, **options)
    monkeypatch.setattr(lively, "descend", lambda *_: pytest.fail("the descent ran again"))
    fit = sd.fit_swimmer(pushers, **options)
    assert fit.kind == "pusher" and fit.identifiable and "the data contradicts" in fit.warnings[0]
    assert fit.lam == pytest.approx(0.5, rel=0.1) and fit.s0 == pytest.approx(0.754, rel=0.12)
    assert fit.rotational_diffusion + fit.tumble_rate == pytest.approx(3, rel=0.2) and not list(tmp_path.iterdir())
    model = fit.model(30)
    assert model.domain.fraction(30) == pytest.approx(0.05, rel=0.03) and (model.swimmer.s0 < 0).all()
    assert model.swimmer.speed.mean() == pytest.approx(1) and fit.units.speed == pytest.approx(20, rel=0.04)


@pytest.mark.slow
def test_squirmers_give_their_two_modes():
    units = sd.Units(radius=2.0, speed=20.0)
    truth = {"lam": 0.5, "s0": units.to_physical(2, "stresslet"), "kind": "pusher", "rotational_diffusion": 1}
    movies = {"area_fraction": 0.1, "frame_interval": 0.05, "movies": 4, "frames": 100, "settling": 10, "edges": True}
    tracks = sd.synthetic_tracks(swimmer="squirmer", radius=2, **truth, **movies)
    fit = sd.fit_swimmer(tracks, radius=2, swimmer="squirmer", effort=0.2)
    assert fit.b1 == pytest.approx(30, rel=0.05) and fit.beta == pytest.approx(-2, rel=0.25)
    swimmer = fit.model().swimmer
    np.testing.assert_allclose(swimmer.b2 / swimmer.b1, fit.beta)


@pytest.mark.slow
def test_neighbours_that_mean_nothing_give_no_discovery(pushers):
    fit = sd.fit_swimmer(shuffled(pushers, 0), radius=1, effort=0.3)
    assert fit.kind is None and not fit.identifiable and fit.lam_lower_bound > 2
    assert "times as long" in fit.warnings[-1]
    with pytest.raises(sd.InputError, match="does not give lam"):
        fit.model()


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
        ("ecoli_trackmate7_spots.csv", 0.656, 0.05, 1),
        ("sperm_trackmate7_spots.csv", 1, 1 / 30, 2.5),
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
        < 0.06
    )


@pytest.mark.slow
def test_an_interrupted_fit_of_format_1_says_what_it_has_to_redo(jaxsd, tmp_path):
    shutil.copytree(DATA / "format_1" / "fit", tmp_path, dirs_exist_ok=True)
    status, out, error = jaxsd(
        "fit cells.csv --frame-interval 0.1 --radius 2 --area-fraction 0.0005 --pusher --s0 1 --effort 0.1 --json"
    )
    assert status == 0 and "the whole fit has to be redone" in error
    found = json.loads(out)
    # These cells swim at about 20 µm/s, and turn by 0.2 rad in a frame.
    assert found["lam"] == pytest.approx(20.4 * 6e-3 * np.pi * 4, rel=0.05)
    assert found["rotational_diffusion"] == pytest.approx(0.2, rel=0.4)


@pytest.mark.parametrize("function", [suspension.advance, suspension.advance_with_slope])
def test_the_fits_step_is_batched_and_lowers_for_cuda_without_the_host(function, monkeypatch):
    crowd, calls = suspension.Crowd(0.1, True, np.random.SeedSequence(0)), []

    def lower(function, steps):
        def instead(*stacked):
            calls.append(jax.export.export(real(function, steps), platforms=["cuda"])(*stacked).mlir_module())
            raise StopIteration

        return instead

    real = suspension.batched
    monkeypatch.setattr(suspension, "batched", lower)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.raises(StopIteration):
        crowd.record(STEADY, 1.0, 0.5, 4, np.random.default_rng(0), slope=function is not suspension.advance)
    (text,) = calls
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))
    assert not re.search(r"callback|lapack|infeed|outfeed", re.sub(r'#loc.*|"0x\w+"', "", text))
    factorisations = [line for line in text.splitlines() if re.search(r"stablehlo.cholesky|@cusolver_potrf", line)]
    assert factorisations and all("tensor<8x" in line for line in factorisations)


@pytest.mark.slow
def test_a_gpus_batch_records_what_single_members_do(monkeypatch):
    def record():
        crowd = suspension.Crowd(0.1, True, np.random.SeedSequence(0))
        return crowd.record(STEADY._replace(turning=0.3), -1.0, 0.2, 4, np.random.default_rng(0)).position

    singly = record()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(record(), singly, atol=1e-8)


@pytest.mark.slow
def test_cells_with_no_life_of_their_own_are_fitted():
    table = pd.read_csv(public_tracks("synthetic_dense_pullers.csv.gz"))
    tracks = sd.read_tracks(table, pixel_size=1, frame_interval=0.01)
    fit = sd.fit_swimmer(tracks, radius=4.0, kind="puller", area_fraction=0.3, s0=40.0)
    assert fit.lam == pytest.approx(0.8, rel=0.06)
