import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.fit import lone
from jaxsd.fit.camera import Acquisition, Camera
from jaxsd.fit.cell_terms import cell_terms, with_slow_flutter
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.intervals import _disagreement
from jaxsd.fit.journal import journal_in
from jaxsd.fit.least_squares import FLOOR, LeastSquares
from jaxsd.fit.life import CellParameters, CellScores, relative_speeds
from jaxsd.fit.pair_table import pair_table
from jaxsd.fit.problem import Estimate, FitProblem, likely_cells
from jaxsd.fit.request import Request
from jaxsd.fit.result import Parameter
from jaxsd.fit.sensitivity import Sensitivity
from jaxsd.fit.statistics.course import course_of_tracks, measure, simulated_features
from jaxsd.fit.statistics.response import Encounters
from jaxsd.fit.survey import BLOCKS, Survey, design_for
from jaxsd.fit.terms import Cells
from jaxsd.fit.unknown_walls import _of_own_model
from tests.fit.movies import blurred, shuffled, straight_tracks
from tests.support import public_tracks

pytestmark = pytest.mark.usefixtures("unoptimised")
STEADY, EXACT = CellParameters(0.0, np.zeros(8)), Camera()


def paths_of(dimensions, frames):
    random = np.random.default_rng(0)
    return jax.tree.map(
        np.float64, lone.Paths.draw(random, CellScores.deal(random, 20_000), frames, dimensions, dimensions)
    )


@jax.jit
def filmed(life, paths, camera=EXACT, interval=0.25):
    return lone.filmed(life, camera, paths, Acquisition(interval))[0]


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_cell_forgets_its_course_at_the_right_rate_and_tumbles_have_a_gradient(dimensions):
    paths = paths_of(dimensions, 21)

    def spread(tumble_rate, turning):
        path = filmed(STEADY._replace(tumble_rate=tumble_rate, turning=turning), paths, interval=0.1)
        return ((path[-1] - path[0]) ** 2).sum(axis=-1).mean()

    def exact(rate):
        return 2 * (2 * rate + np.expm1(-2 * rate)) / rate**2

    value, slope = jax.jvp(spread, (0.4, 0.0), (1.0, 0.0))
    assert value == pytest.approx(exact(0.4), rel=0.02)
    assert slope == pytest.approx((exact(0.401) - exact(0.399)) / 0.002, rel=0.15)
    assert jax.jvp(spread, (0.0, 0.2**0.5), (1.0, 0.0))[0] == pytest.approx(exact((dimensions - 1) * 0.2), rel=0.01)


def test_the_mean_speed_stays_whatever_the_spread_flutter_and_still_share():
    life = CellParameters(np.log(3), np.full(8, 0.2), still=0.2, flutter=0.5, flutter_skew=0.5)
    path = filmed(life, paths_of(2, 9))
    assert np.linalg.norm(path[-1] - path[0], axis=-1).mean() == pytest.approx(6, rel=0.01)
    speeds = relative_speeds(STEADY._replace(speed_spread=0.4), CellScores.deal(np.random.default_rng(0), 4096))
    assert speeds.std() == pytest.approx(np.sqrt(np.expm1(0.16)), rel=0.01)


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_the_cameras_blur_is_that_of_savin_and_doyle(share):
    moves = np.diff(
        filmed(STEADY._replace(log_speed=-20.0, jiggle=1.0), paths_of(2, 9), Camera(exposure=share)), axis=0
    )
    assert np.mean(moves**2) == pytest.approx(2 * 0.25 * (1 - share / 3), rel=0.01)
    assert np.mean(moves[1:] * moves[:-1]) == pytest.approx(0.25 * share / 3, abs=0.004)


def test_a_change_of_speed_and_a_turn_are_told_apart():
    for end, change, chord in (([3.0, 0], 1 / 3, 0), ([1.0, 1], 0, np.sqrt(2))):
        points = [np.zeros(2), np.array([1.0, 0]), np.array(end)]
        assert [measure(name, points, 1.0)[0] for name in ("change", "turn")] == pytest.approx(
            [change, chord], abs=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.0, 0.2])
def test_sampling_error_counts_whole_tracks_and_whole_moments(shared):
    seen = [course_of_tracks(straight_tracks(seed, shared=shared), 1.0) for seed in range(30)]
    claimed = np.sqrt(np.mean([np.sum(each.errors[:, 0] ** 2) for each in seen]))
    assert 0.7 < claimed / np.std([np.log(each.step) for each in seen]) < 1.7


@pytest.mark.slow
def test_the_response_is_a_stresslets_in_open_fluid_and_screened_in_a_chamber():
    ahead = [sum(pair_table(Geometry(True, ceiling)).at(np.array(8.0))[:2]) for ceiling in (None, 4.0)]
    assert ahead[0] == pytest.approx(-1.5 / 64, rel=0.05) and 0 < ahead[1] / ahead[0] < 0.8


@pytest.mark.parametrize(("speed", "cells"), [(0.0, Cells.PASSIVE), (2.0, Cells.LIVELY)])
def test_blur_is_not_taken_for_swimming_and_slow_swimming_is_not_lost_in_it(speed, cells):
    assert all(likely_cells(Request(blurred(speed, 0.5, 0.5, seed=seed), 1.0)) is cells for seed in range(5))


def test_a_journal_gives_back_finished_stages(tmp_path):
    like = (0, [0])
    with pytest.raises(KeyboardInterrupt), journal_in(tmp_path, "inputs") as journal:
        journal.remember(lambda: (np.float64(1.5), [np.arange(3)]), like)
        raise KeyboardInterrupt
    with journal_in(tmp_path, "inputs") as again:
        first, (second,) = again.remember(lambda: pytest.fail("computed twice"), like)
        assert (first, second.tolist(), again.remember(lambda: 7, 0)) == (1.5, [0, 1, 2], 7)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_response_has_the_right_sign_and_an_honest_error():
    def measured(tracks):
        return FitProblem(Request(tracks, 1.0), Cells.LIVELY).data_sets[0]

    pullers = sd.read_tracks(public_tracks("lively_pullers.csv"), pixel_size=0.2, frame_interval=0.05)
    pushers = sd.read_tracks(public_tracks("lively_pushers.csv"), pixel_size=1, frame_interval=0.025)
    for tracks, sign, fraction in ((pushers, -1, 0.05), (pullers, 1, 0.1)):
        found = measured(tracks)
        assert sign * found.response.slope > 20 * found.response.error
        assert found.view.fraction == pytest.approx(fraction, rel=0.03)
    layer = Geometry(planar=True)
    stride = measured(pushers).stride
    encounters = (Encounters.of(shuffled(pushers, seed), 1.0, stride, 7.0) for seed in range(20))
    nulls = [each.response(layer, pair_table(layer), 7.0) for each in encounters]
    scores = np.array([each.slope / each.error for each in nulls])
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.4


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
        ({"chamber": 2}, "do not fit in a chamber"),
        ({"chamber": 6, "height": 5.5}, "below 5"),
        ({"area_fraction": None, "volume_fraction": 0.1, "height": 2}, "holds the cells in a layer"),
        ({"length": 3}, "length must lie between 4"),
        ({"exposure": 0.2}, "which is the frame interval"),
        ({"guess": {"gain": 0}}, "Give model=build"),
        ({"guess": {"gain": 0}, "model": lambda params, domain: None}, "Leave out kind"),
        ({"s0": -1}, "a magnitude"),
        ({"data": straight_tracks(dimensions=3)}, "three-dimensional"),
        ({"data": dataclasses.replace(straight_tracks(), links=np.array([[0, 1]]))}, "a fit needs 100"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(change, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit_swimmer(**{"data": straight_tracks(), "radius": 1, "kind": "puller", "area_fraction": 0.1} | change)


def test_a_response_that_falls_too_fast_with_distance_disagrees_and_chance_does_not():
    errors = np.array([0.042, 0.046, 0.051, 0.083, 0.082, 0.119])
    response = SimpleNamespace(response=SimpleNamespace(freedom=60))
    problem = SimpleNamespace(response_errors=errors, data_sets=[response], drives=True)
    # A movie in a chamber four radii high against a model in open fluid, with a quarter more variance for the model's.
    assert (
        _disagreement(problem, np.array([0.113, 0.123, -0.158, 0.065, 0.063, -0.058]) / errors, 1.25 * np.eye(6))
        < 0.002
    )
    chances = [_disagreement(problem, gaps, np.eye(6)) for gaps in np.random.default_rng(0).normal(size=(400, 6))]
    assert 0.02 < np.mean(np.less(chances, 0.05)) < 0.1


def in_a_view(side, speed=0.4):
    """Cells that turn at random, in radii, as a periodic view of this side shows them, and their whole paths."""
    random = np.random.default_rng(0)
    heading = random.uniform(0, 2 * np.pi, 400) + random.normal(0, 0.35, (150, 400)).cumsum(axis=0)
    path = speed * np.stack([np.cos(heading), np.sin(heading)], -1).cumsum(axis=0) + random.uniform(0, side, (400, 2))
    image, seen = np.divmod(path.swapaxes(0, 1).reshape(-1, 2), side)
    cell, frame = np.divmod(np.arange(len(seen)), 150)
    track = np.r_[0, np.diff(np.c_[cell, image], axis=0).any(axis=1).cumsum()]
    return sd.Tracks.in_order(track, frame, seen, 0.1, ()), path


def test_simulated_windows_count_by_their_chance_to_stay_in_view():
    tracks, path = in_a_view(15)
    course = course_of_tracks(tracks, 1.0)
    np.testing.assert_allclose(course.scales.exits, 1 / 15, rtol=0.05)

    def gap(scales):
        found = simulated_features(path, np.zeros(400), np.zeros((150, 400)), scales, newest=129)
        return np.abs(found - course.mean)[course.main].max()

    assert 3 * gap(course.scales) < gap(course.scales._replace(exits=np.zeros(2)))
    assert course_of_tracks(blurred(8.0, 0.4, 0.0), 2.0).scales.exits.max() < 1e-3


def test_a_current_shows_in_the_haste_and_alignment_does_not():
    angle = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    aligned = angle - 0.4 * np.sin(angle)
    for turned, current in ((angle, 0.1), (aligned, 0.0)):
        points = [np.zeros((1000, 2)), np.c_[np.cos(turned) + current, np.sin(turned)]]
        assert measure("heading x", points, 1.0)[0].mean() > 0.04
        assert measure("haste x", points, 1.0)[0].mean() == pytest.approx(current / 2, abs=1e-3)


def test_the_jackknife_gives_each_cluster_the_error_that_the_others_weights_would():
    problem = FitProblem(Request(straight_tracks(noise=0.01, movies=3), radius=1.0), Cells.LIVELY)
    learner = LeastSquares(problem.parameters, problem.data_sets, [], decorrelated=True)
    errors = learner.errors * np.diag(dataclasses.replace(learner, decorrelated=False).weight)
    whole = np.eye(errors.shape[1]) + errors.T @ errors / FLOOR**2
    influence = np.array([np.linalg.solve(whole - np.outer(each, each) / FLOOR**2, each) for each in errors])
    sizes = np.einsum("cf,fg,cg->", influence, whole, influence)
    floor = (0.75 * FLOOR) ** 2 * np.sum(learner.weight**2)
    assert np.trace(learner.covariance) == pytest.approx(sizes + floor, rel=1e-6)


def test_a_term_that_the_data_cannot_fix_is_unknown():
    problem = FitProblem(Request(straight_tracks(noise=0.01, movies=3), radius=1.0), Cells.LIVELY)
    limits = problem.parameters
    free = limits.of_terms(["flutter", "tumbles"])
    estimate = Estimate(np.ones(1), np.where(free, limits.start, limits.off), free, None, None, None)
    deviation = np.r_[0, limits.scale * np.where(limits.names == "flutter_time", 3, 0.01)]
    errors = SimpleNamespace(covariance=np.diag(deviation**2), unknown=np.diag(0 * deviation), centre=estimate.vector)
    terms = cell_terms(problem, estimate, errors)
    assert terms.unknown == ("flutter_time",) and "flutter_time" not in terms.known
    low, high = terms.known["tumble_rate"]["interval"]
    assert (low + high) / 2 == pytest.approx(0.15) and high - low == pytest.approx(2 * 1.96 * 0.003)


def test_a_flutter_that_outlasts_the_windows_may_be_a_spread():
    known = {"spread": {"value": 0.0, "interval": (0, 0.1)}, "flutter": {"value": 0.2, "interval": (0.15, 0.25)}}
    quick = with_slow_flutter(known | {"flutter_time": {"interval": (0.01, 0.05)}}, window=1.0)
    assert quick["spread"]["interval"] == pytest.approx((0, 0.1)) and quick["flutter"]["interval"][0] > 0.149
    slow = with_slow_flutter(known, window=1.0)
    assert slow["spread"]["interval"][1] == pytest.approx(np.hypot(0.1, 0.2)) and slow["flutter"]["interval"][0] == 0


@pytest.mark.parametrize("fits_lam", [False, True])
def test_unknown_walls_widen_the_parameters_that_set_the_users_swimmer(fits_lam):
    def build(params, domain):
        swimmer = sd.Swimmer(params.get("lam", 2.0), -jax.numpy.exp(params["log_s0"]))
        return sd.Model(domain, swimmer, behaviour=sd.behaviours.Phototaxis(gain=params["gain"].sum()))

    found = {"gain": Parameter([0.5, 0.0], ([0.4, -0.1], [0.6, 0.1])), "log_s0": Parameter(1.0, (0.9, 1.1))}
    found |= {"lam": Parameter(2.0, (1.5, 2.5))} if fits_lam else {}
    guess = {name: each.value for name, each in found.items()}
    problem = FitProblem(Request(straight_tracks(movies=3), radius=1.0, model=build, guess=guess), Cells.LIVELY)
    widened, lam, drive = _of_own_model(problem, found, np.array([1.3, 0.9]), np.array([1.8, 1.4]))
    assert widened["gain"] == found["gain"] and drive == pytest.approx([1.8, 1.4], rel=1e-5)
    assert lam == pytest.approx([1.3, 0.9] if fits_lam else 1)
    assert widened["log_s0"].interval == pytest.approx((0.9, 1.1 + np.log(1.4 / 0.9 if fits_lam else 1.8)), rel=1e-5)
    assert not fits_lam or widened["lam"].interval == pytest.approx((1.5 * 0.9, 2.5 * 1.3))


def test_a_spread_is_found_from_a_start_at_which_flutter_stands_in_for_it():
    problem = FitProblem(Request(straight_tracks(noise=0.01, movies=3), radius=1.0), Cells.LIVELY)
    learner, limits = problem.learner, problem.parameters
    names = ("speed_spread", "flutter", "flutter_time")
    free = np.isin(limits.names, names)

    def vector_of(*values):
        others = limits.values(np.where(limits.of_term("uneven speeds"), limits.off, limits.start))
        others[free] = values
        return limits.packed(others)

    learner = dataclasses.replace(learner, offset=learner.target - learner.features(vector_of(0.12, 0.12, 0.4)))
    start = vector_of(0, 0.17, 1.0)
    found = limits.values(learner.improve(start, free, 3, learner.slopes(start, free)))
    assert found[free][:2] == pytest.approx(0.12, abs=0.03)


def test_a_lone_path_does_not_turn_where_a_neighbour_blocked_it():
    paths = paths_of(2, 4)
    blocked = paths._replace(pushes=np.broadcast_to([0.0, 0, 0, 1], paths.pushes.shape))
    life = STEADY._replace(turning=1.0, tumble_rate=1.0)
    assert filmed(life, blocked) == pytest.approx(np.asarray(filmed(STEADY, paths)), abs=1e-6)


def test_features_one_step_away_carry_the_error_of_their_slopes():
    offsets = design_for(1).offsets
    blocks = 3 * offsets[:, :, None] + np.random.default_rng(0).normal(size=(len(offsets), BLOCKS, 20_000))
    samples = Survey(np.array([0.5]), blocks).beside_centre(np.array([1.0]))
    means = samples.mean(axis=0)
    assert means.mean() == pytest.approx(6, abs=0.02)
    assert np.sqrt(samples.var(axis=0, ddof=1).mean() / len(samples)) == pytest.approx(means.std(), rel=0.05)


def test_newtons_step_leaves_a_parameter_whose_slope_is_noise():
    one = np.eye(2)
    sensitivity = Sensitivity(None, one, one, one, None, signal=np.array([1, 0.6]), doubt=np.array([0.2, 0.7]))
    assert sensitivity.newton_step(np.array([0.3, 0.3])) == pytest.approx([-0.3, 0])


def test_a_current_is_guessed_only_where_chance_does_not_explain_it():
    few, many = straight_tracks(movies=1), straight_tracks(movies=50)
    carried = dataclasses.replace(many, position=many.position + np.outer(many.frame % 24, [0.3, 0]))
    assert Request(few, radius=1.0).data_sets[0].current == (0, 0)
    assert Request(carried, radius=1.0).data_sets[0].current == pytest.approx((3, 0), abs=0.6)
