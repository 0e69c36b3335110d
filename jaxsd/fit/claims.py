"""From what the search found to what may be claimed, in the laboratory's units."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxsd.fit.camera import Camera
from jaxsd.fit.doubts import KINDS, SignTest, doubts
from jaxsd.fit.ensemble import DataSetNumbers
from jaxsd.fit.intervals import Uncertainty, uncertainty
from jaxsd.fit.life import CellParameters, CellScores, relative_speeds
from jaxsd.fit.movies import Subject
from jaxsd.fit.optimise import OptimiserResult
from jaxsd.fit.pair_table import lone_speed
from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.request import LAM_RANGE
from jaxsd.fit.result import Fit, Parameter, as_pair
from jaxsd.fit.terms import Cells
from jaxsd.fit.unknown_walls import for_any_chamber
from jaxsd.model.units import Units

_POOR_CHI_SQUARE = 3.0
_POOR_GAP = 0.05
_POOR_GAP_OF_PLAIN = 0.03
_WIDEST_USEFUL = 3.0  # the ratio of an interval's ends
_SATURATING = 1.5  # a strength past which pullers stick, and respond no more than weaker ones
_CELLS = CellScores.deal(np.random.default_rng(0), 512)
_ENDS = np.array([-1.0, 1.0])


def build_result(problem: FitProblem, optimum: OptimiserResult) -> Fit:
    request = problem.request
    errors = uncertainty(problem, optimum)
    estimate = optimum.last.estimate._replace(driven=errors.driven)
    plain = problem.cells is Cells.PLAIN
    cameras = problem.parameters.unpack(estimate.vector)[1]
    poor = errors.reduced_chi_square > _POOR_CHI_SQUARE and errors.gap > (_POOR_GAP_OF_PLAIN if plain else _POOR_GAP)
    verdict = _verdict(problem, estimate, errors, poor)
    cell = _cell(problem, estimate, errors)
    numbers = (
        _of_own_model(problem, estimate, errors) if problem.own else _of_swimming(problem, estimate, errors, verdict)
    )
    for name in ("rotational_diffusion", "tumble_rate"):
        if name in cell:
            numbers |= {name: cell[name]["value"], f"{name}_interval": cell[name]["interval"]}
    spread = cell["spread"]["value"] if "spread" in cell else 0.0
    columns = dict(zip(("loss", "lam", "swim_speed"), optimum.history.T, strict=True))
    signed = bool(verdict.sign or problem.sign)
    parts = zip(problem.settings(estimate.vector), problem.data_sets, problem.scenes, strict=True)
    fit = Fit(
        **numbers,
        spread=spread,
        measured_speed=tuple(float(each.summary()["mean_speed"]) for each in request.data),
        noise=tuple(float(request.radius * camera.noise) for camera in cameras),
        good_fit=not poor,
        converged=errors.converged,
        reduced_chi_square=errors.reduced_chi_square,
        warnings=(),
        history=xr.Dataset({k: ("step", v) for k, v in columns.items()}, {"step": 1 + np.arange(len(optimum.history))}),
        curves=(),
        kind=KINDS[verdict.sign],
        cell=cell,
        concentration=tuple(float(each.view.fraction) for each in problem.data_sets),
        subjects=tuple(
            Subject(_in_frames(setting, each.lag), each.view, request.geometry, scene, estimate.driven, signed, slopes)
            for (setting, each, scene), slopes in zip(parts, errors.slopes, strict=True)
        ),
        geometry=request.geometry.sentence(request.radius),
        swims=problem.cells is not Cells.PASSIVE,
    )
    fit = dataclasses.replace(fit, warnings=tuple(doubts(problem, fit, errors, verdict)))
    if request.geometry.squirms:
        measured = problem.cells is Cells.LIVELY and request.s0 is None and np.isfinite(verdict.margin)
        fit = _as_squirmers(fit, (verdict.strength, verdict.margin) if measured else None)
    return for_any_chamber(problem, fit)


def _in_frames(setting: DataSetNumbers, lag: int) -> DataSetNumbers:
    """The numbers for the camera's own frames, of which the statistics took `lag` as one interval."""
    camera = setting.camera._replace(exposure=setting.camera.exposure * lag)
    return setting._replace(camera=camera, lens=setting.lens._replace(interval=setting.lens.interval / lag))


def _as_squirmers(fit: Fit, measured: tuple[float, float] | None) -> Fit:
    """The fit with B₁ and β, from λ unless β and its margin were `measured`, which they can be even where β is 0."""
    subject = fit.subjects[0]
    b1 = 1.5 / lone_speed(subject.geometry) * np.array([fit.swim_speed, *fit.swim_speed_interval])
    figures: dict[str, Any] = {"b1": float(b1[0]), "b1_interval": as_pair(b1[1:])}
    if measured is not None:
        figures |= {"beta": measured[0], "beta_interval": as_pair(measured[0] + measured[1] * _ENDS)}
    elif fit.identifiable and subject.signed:
        sign = fit._sign()
        figures |= {"beta": sign / fit.lam, "beta_interval": as_pair(np.sort(sign / np.array(fit.lam_interval)))}
    return dataclasses.replace(fit, **figures)


def _verdict(problem: FitProblem, estimate: Estimate, errors: Uncertainty, poor: bool) -> SignTest:
    """A sign needs both the descent and the plain slopes of the response."""
    rough, rough_margin = problem.rough
    if problem.cells is Cells.PASSIVE:
        return SignTest(0.0, np.inf, 0, poor)
    if problem.own is not None or not problem.drives:
        return SignTest(rough, rough_margin, problem.seen_sign, poor)
    strength = float(estimate.driven[0])
    margin = errors.margin(0)
    agreed = problem.cells is Cells.LIVELY and abs(strength) > 1.3 * margin and np.sign(strength) * rough > rough_margin
    return SignTest(strength, margin, int(np.sign(strength)) if agreed else problem.seen_sign, poor)


def _of_swimming(problem: FitProblem, estimate: Estimate, errors: Uncertainty, verdict: SignTest) -> dict[str, Any]:
    request = problem.request
    speed = math.exp(estimate.vector[0])
    speed_margin = errors.margin(1)
    speeds = speed * np.exp(speed_margin * _ENDS)
    drive = speed / request.speed_per_stresslet  # λ|S₀|
    if request.s0 is None:
        lam, lams, identifiable = _lam(verdict, problem.cells is Cells.PLAIN and problem.drives)
        margins = np.hypot(np.log(lams / lam)[::-1], speed_margin) * _ENDS
    else:
        lam = drive / request.s0
        lams = speeds / speed * drive / request.s0
        margins = np.zeros(2)
        identifiable = bool(lams[1] < _WIDEST_USEFUL * lams[0])
    units = Units(request.radius, request.radius * speed, request.viscosity)
    if problem.cells is Cells.PASSIVE:
        speed = 0.0
        speeds = np.array([0, max(each.speed_limit or 0 for each in problem.data_sets)])
        lam = LAM_RANGE[1]
        lams = np.array([1e-3, LAM_RANGE[1]])
        drive = 0.0
        identifiable = False
        units = Units(request.radius, request.radius, request.viscosity)
    return {
        "lam": lam,
        "lam_interval": as_pair(lams),
        "lam_lower_bound": float(lams[0]) * bool(identifiable or lams[0] > 1e-3),
        "s0": drive / lam,
        "s0_interval": as_pair(drive / lam * np.exp(margins)),
        "swim_speed": request.radius * speed,
        "swim_speed_interval": as_pair(request.radius * speeds),
        "identifiable": identifiable,
        "units": units,
    }


def _lam(verdict: SignTest, by_course: bool) -> tuple[float, np.ndarray, bool]:
    """λ, its interval, and whether that is of use. Without a sign the interval runs to the end of the range."""
    size = abs(verdict.strength)
    margin = verdict.margin
    low = size - margin
    high = size + margin
    if by_course:  # changes of course grow with κ², whatever its sign
        low, high = np.sqrt(np.maximum(size**2 + 2 * size * margin * _ENDS, 0))
    if low > 0 and (verdict.sign or by_course) and not (by_course and verdict.poor):
        return 1 / size, 1 / np.array([high, low]), bool(high < _WIDEST_USEFUL * low)
    lowest = 1 / high if high < _SATURATING and not (by_course and verdict.poor) else 1e-3
    highest = max(LAM_RANGE[1], 10 * lowest)
    return float(np.clip(1 / max(size, 1e-9), lowest, highest)), np.array([lowest, highest]), False


def _of_own_model(problem: FitProblem, estimate: Estimate, errors: Uncertainty) -> dict[str, Any]:
    request = problem.request
    users_model = problem.own
    scene = problem.scenes[0]
    count = len(estimate.driven)
    assert users_model is not None and scene is not None

    def swimming(driven: Any) -> Any:
        swimmer = users_model.model(driven, scene.domain).swimmer
        s0 = scene.lone_speed * abs(swimmer.s0).mean() / request.speed_per_stresslet
        return jnp.array([swimmer.lam.mean(), s0, request.radius * scene.lone_speed * swimmer.speed.mean()])

    covariance = errors.covariance[:count, :count]
    slopes = np.nan_to_num(jax.jacfwd(swimming)(estimate.driven))
    margins = 1.96 * np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    numbers: dict[str, Any] = {"units": Units(request.radius, request.radius, request.viscosity)}
    for name, value, margin in zip(
        ("lam", "s0", "swim_speed"), np.array(swimming(estimate.driven)), margins, strict=True
    ):
        numbers |= {name: float(value), f"{name}_interval": as_pair(np.maximum(value + margin * _ENDS, 0))}
    low, high = numbers["lam_interval"]
    values, lows, highs = (
        users_model.unpack(estimate.driven + side * 1.96 * np.sqrt(np.diag(covariance))) for side in (0, -1, 1)
    )
    parameters = {
        name: Parameter(values[name].tolist(), (lows[name].tolist(), highs[name].tolist())) for name in values
    }
    return numbers | {"identifiable": high < _WIDEST_USEFUL * low, "lam_lower_bound": low, "parameters": parameters}


def _in_laboratory(
    life: CellParameters, cameras: Sequence[Camera], radius: float, planar: bool, interval: float
) -> dict[str, tuple[str, float, str]]:
    """The cell's terms by name: the parameter without which a term is off, its value and its unit."""
    speeds = np.asarray(relative_speeds(life, _CELLS))
    slow, median, fast = radius * math.exp(life.log_speed) * np.quantile(speeds, [0.1, 0.5, 0.9])
    swing = np.exp(life.flutter * _CELLS.speed * (1 - life.flutter_skew * _CELLS.speed / np.hypot(1, _CELLS.speed)))
    return {
        "spread": ("", speeds.std(), ""),
        "slowest_tenth_below": ("speed_rises", slow, "µm/s"),
        "median_speed": ("speed_rises", median, "µm/s"),
        "fastest_tenth_above": ("speed_rises", fast, "µm/s"),
        "still_share": ("still", life.still, ""),
        "flutter": ("flutter", swing.std() / swing.mean(), ""),
        "flutter_time": ("flutter", life.flutter_time, "s"),
        "rotational_diffusion": ("turning", life.turning**2, "rad²/s"),
        "spread_of_turning": ("turning_spread", math.hypot(life.turning_spread, life.slow_turning), "in ln"),
        "steady_turning": ("spin", life.spin, "rad/s"),
        "spread_of_steady_turning": ("spin", life.spin_spread, "rad/s"),
        "tumble_rate": ("tumble_rate", life.tumble_rate, "1/s"),
        "tumble_angle": ("tumble_size", 90 * life.tumble_size, "°"),
        "tumble_pause": ("pause", life.pause, "s"),
        "wobble" if planar else "helix_radius": ("wobble", radius * life.wobble, "µm"),
        "wobble_frequency": ("wobble", life.wobble_rate / (2 * math.pi), "Hz"),
        "brownian_diffusivity": ("jiggle", (radius * life.jiggle) ** 2, "µm²/s"),
        "exposure": ("exposure", cameras[0].exposure * interval, "s"),
        "tracker_lag": ("lag", cameras[0].lag or 0.0, ""),
        "drift": ("drift_x", radius * max(math.hypot(each.drift_x, each.drift_y) for each in cameras), "µm/s"),
    }


def _cell(problem: FitProblem, estimate: Estimate, errors: Uncertainty) -> dict[str, dict[str, Any]]:
    """Intervals come from parameters that are drawn with the fit's covariance."""
    limits = problem.parameters
    request = problem.request
    count = len(estimate.driven)
    drawn = problem.random(0).multivariate_normal(estimate.vector, errors.covariance[count:, count:], 400, "ignore")
    planar = request.geometry.planar
    interval = problem.data_sets[0].course.interval
    best, *others = (
        _in_laboratory(*limits.unpack(vector), request.radius, planar, interval)
        for vector in [estimate.vector, *np.clip(drawn, limits.low, limits.high)]
    )
    cell = {}
    spreads = problem.own is None and problem.cells is not Cells.PASSIVE
    for name, (switch, value, unit) in best.items():
        if (value and estimate.free[limits.names == switch].any()) or (name == "spread" and spreads):
            low, high = np.quantile([other[name][1] for other in others], [0.025, 0.975])
            cell[name] = {"value": float(value), "interval": as_pair([min(low, value), max(high, value)]), "unit": unit}
    return cell
