"""From what the search found to what may be claimed, in the laboratory's units."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxsd.fit.cell_terms import cell_terms, spread_of
from jaxsd.fit.doubts import KINDS, SignTest, doubts
from jaxsd.fit.ensemble import DataSetNumbers
from jaxsd.fit.intervals import Uncertainty, uncertainty
from jaxsd.fit.movies import Subject
from jaxsd.fit.optimise import Stage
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
_ENDS = np.array([-1.0, 1.0])


def build_result(problem: FitProblem, last: Stage) -> Fit:
    request = problem.request
    errors = uncertainty(problem, last)
    estimate = last.estimate
    plain = problem.cells is Cells.PLAIN
    life, cameras = problem.parameters.unpack(estimate.vector)
    poor = errors.reduced_chi_square > _POOR_CHI_SQUARE and errors.gap > (_POOR_GAP_OF_PLAIN if plain else _POOR_GAP)
    verdict = _verdict(problem, estimate, errors, poor)
    terms = cell_terms(problem, estimate, errors)
    numbers = (
        _of_own_model(problem, estimate, errors) if problem.own else _of_swimming(problem, estimate, errors, verdict)
    )
    columns = dict(zip(("loss", "lam", "swim_speed"), last.history.T, strict=True))
    signed = bool(verdict.sign or problem.sign)
    parts = zip(problem.settings(estimate.vector), problem.data_sets, problem.scenes, strict=True)
    fit = Fit(
        **numbers,
        **terms.rates,
        spread=spread_of(life) if "spread" in (*terms.known, *terms.unknown) else 0.0,
        measured_speed=tuple(float(each.summary()["mean_speed"]) for each in request.data),
        noise=tuple(float(request.radius * camera.noise) for camera in cameras),
        good_fit=not poor,
        converged=errors.converged,
        reduced_chi_square=errors.reduced_chi_square,
        warnings=(),
        history=xr.Dataset({k: ("step", v) for k, v in columns.items()}, {"step": 1 + np.arange(len(last.history))}),
        curves=(),
        kind=KINDS[verdict.sign],
        cell=terms.known,
        unknown=terms.unknown,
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
    """A sign needs both the fitted κ and the plain slopes of the response."""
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
