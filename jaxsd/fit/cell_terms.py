"""The terms of the cell's own behaviour in the laboratory's units, each with its interval or else as unknown."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.fit.camera import Camera
from jaxsd.fit.intervals import Uncertainty
from jaxsd.fit.least_squares import WIDE, Vector
from jaxsd.fit.life import CellParameters, CellScores, relative_speeds
from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.result import as_pair
from jaxsd.fit.terms import BY_THEIR_SQUARES, Cells, Parameters

RATES = ("rotational_diffusion", "tumble_rate")
_CELLS = CellScores.deal(np.random.default_rng(0), 512)
_DRAWS = 600
_WIDEST = 10.0  # the ratio of the ends of an interval that says anything
_MOST_FROM_PRIOR = 0.6  # of an interval's width
_MAY_BE_ZERO = ("spread", "slowest_tenth_below", "median_speed", "steady_turning", *RATES)


class CellTerms(NamedTuple):
    """
    Attributes:
        known: The `value`, `interval` and `unit` of each term that was kept, and that the data fixes.
        unknown: The names of the others that were kept.
        rates: Dᵣ and the tumble rate under the names of `Fit`. One that is off still has an upper limit.
    """

    known: dict[str, dict[str, Any]]
    unknown: tuple[str, ...]
    rates: dict[str, Any]


def cell_terms(problem: FitProblem, estimate: Estimate, errors: Uncertainty) -> CellTerms:
    """Intervals come from parameters that are drawn with the fit's covariance."""
    limits = problem.parameters
    request = problem.request
    of_cell = np.s_[len(estimate.driven) :]

    def terms(vector: Vector) -> dict[str, tuple[str, float, str]]:
        interval = problem.data_sets[0].course.interval
        return _in_laboratory(*limits.unpack(vector), request.radius, request.geometry.planar, interval)

    def intervals(covariance: np.ndarray) -> Float[np.ndarray, "term 2"]:
        changes = problem.random(0).multivariate_normal(0 * limits.off, covariance[of_cell, of_cell], _DRAWS, "ignore")
        drawn = [terms(vector).values() for vector in _moved(limits, errors.centre, changes)]
        return np.quantile([[value for _, value, _ in each] for each in drawn], [0.025, 0.975], axis=0).T

    found = CellTerms({}, (), {})
    spreads = problem.own is None and problem.cells is not Cells.PASSIVE
    rows = zip(terms(estimate.vector).items(), intervals(errors.covariance), intervals(errors.unknown), strict=True)
    for (name, (switch, value, unit)), ends, by_prior in rows:
        low, high = interval = as_pair([min(ends[0], value), max(ends[1], value)])
        is_kept = bool(value and estimate.free[limits.names == switch].any()) or (name == "spread" and spreads)
        is_vague = (name not in _MAY_BE_ZERO and high > _WIDEST * low) or (
            np.ptp(by_prior) > _MOST_FROM_PRIOR * (high - low) + 1e-12
        )
        if name in RATES and problem.lives:
            found.rates.update({name: None if is_kept and is_vague else float(value), f"{name}_interval": interval})
        if is_kept and is_vague:
            found = found._replace(unknown=(*found.unknown, name))
        elif is_kept:
            found.known[name] = {"value": float(value), "interval": interval, "unit": unit}
    return found


def spread_of(life: CellParameters) -> float:
    """The coefficient of variation of the cells' speeds."""
    return float(np.std(relative_speeds(life, _CELLS)))


def _moved(
    limits: Parameters, vector: Vector, changes: Float[np.ndarray, "draw parameter"]
) -> Float[np.ndarray, "draw parameter"]:
    """Where the features follow a parameter's square, it is that whose error is normal."""
    secant = np.maximum(vector - WIDE * limits.scale, 0) + vector + WIDE * limits.scale
    by_square = np.sqrt(np.maximum(vector**2 + secant * changes, 0))
    moved = np.where(np.isin(limits.names, BY_THEIR_SQUARES), by_square, vector + changes)
    return np.clip(moved, limits.low, limits.high)


def _in_laboratory(
    life: CellParameters, cameras: Sequence[Camera], radius: float, planar: bool, interval: float
) -> dict[str, tuple[str, float, str]]:
    """The cell's terms by name: the parameter without which a term is off, its value and its unit."""
    speeds = np.asarray(relative_speeds(life, _CELLS))
    slow, median, fast = radius * math.exp(life.log_speed) * np.quantile(speeds, [0.1, 0.5, 0.9])
    swing = np.exp(life.flutter * _CELLS.speed * (1 - life.flutter_skew * _CELLS.speed / np.hypot(1, _CELLS.speed)))
    return {
        "spread": ("", spread_of(life), ""),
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
