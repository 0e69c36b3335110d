"""The terms of the cell's own behaviour in the laboratory's units, each with its interval or else as unknown."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.fit.camera import Camera
from jaxsd.fit.intervals import Uncertainty
from jaxsd.fit.least_squares import Vector
from jaxsd.fit.life import CellParameters, CellScores, relative_speeds
from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.result import as_pair
from jaxsd.fit.statistics.course import SPAN
from jaxsd.fit.terms import Cells

_RATES = ("rotational_diffusion", "tumble_rate")
_CELLS = CellScores.deal(np.random.default_rng(0), 512)
_WIDEST = 10.0  # the ratio of the ends of an interval that says anything
_MOST_FROM_PRIOR = 0.6  # of an interval's width
_TIME_SCALES = ("flutter_time", "wobble_frequency")  # which mean nothing if the size of their term is unknown
_MAY_BE_ZERO = ("spread", "slowest_tenth_below", "median_speed", "steady_turning", *_RATES)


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


class _Term(NamedTuple):
    """`switch` is the parameter without which it is off. Tracks show this `power` of it, whose error is normal.

    A power of 0 stands for the logarithm.
    """

    switch: str
    value: float
    unit: str = ""
    power: int = 1
    least: float = 0.0
    most: float = math.inf

    @property
    def shown(self) -> float:
        return self.value**self.power if self.power else math.log(self.value)

    def interval(self, centre: float, margin: float) -> tuple[float, float]:
        """From the centre and the margin of what is `shown`. It holds the value itself."""
        ends = centre + margin * np.array([-1, 1])
        ends = np.maximum(ends, self.least) ** (1 / self.power) if self.power else np.exp(ends.clip(-99, 99))
        return as_pair([min(ends[0], self.value), max(min(ends[1], self.most), self.value)])


def cell_terms(problem: FitProblem, estimate: Estimate, errors: Uncertainty) -> CellTerms:
    limits = problem.parameters
    request = problem.request
    of_cell = np.s_[len(estimate.driven) :]

    def terms(vector: Vector) -> dict[str, _Term]:
        interval = problem.data_sets[0].course.interval
        return _in_laboratory(*limits.unpack(vector), request.radius, request.geometry.planar, interval)

    def powers(vectors: Sequence[Vector] | np.ndarray) -> Float[np.ndarray, "vector term"]:
        return np.array([[term.shown for term in terms(vector).values()] for vector in vectors])

    slopes = limits.secants(powers, estimate.vector, limits.movable) / limits.scale
    margins, by_prior = (
        1.96 * np.sqrt(np.abs(np.vecdot(slopes @ each[of_cell, of_cell], slopes)))
        for each in (errors.covariance, errors.unknown)
    )
    found = CellTerms({}, (), {})
    spreads = problem.own is None and problem.cells is not Cells.PASSIVE
    terms_now = terms(estimate.vector)
    rows = zip(terms_now.items(), powers([errors.centre])[0], margins, by_prior, strict=True)
    for (name, term), centre, margin, prior_margin in rows:
        if name == "flutter_time" and "flutter" in found.known:
            # It shows in proportion to the flutter's variance, which may be as low as its own interval goes (Fieller).
            margin *= (terms_now["flutter"].value / found.known["flutter"]["interval"][0]) ** 2
        low, high = interval = term.interval(centre, margin)
        is_kept = (term.value and estimate.free[limits.names == term.switch].any()) or (name == "spread" and spreads)
        is_vague = (name not in _MAY_BE_ZERO and high > _WIDEST * low) or prior_margin > _MOST_FROM_PRIOR * margin
        is_vague |= any(terms_now[other].switch == term.switch for other in found.unknown) and name in _TIME_SCALES
        if name in _RATES and problem.lives:
            found.rates.update(
                {name: None if is_kept and is_vague else float(term.value), f"{name}_interval": interval}
            )
        if is_kept and is_vague:
            found = found._replace(unknown=(*found.unknown, name))
        elif is_kept:
            found.known[name] = {"value": float(term.value), "interval": interval, "unit": term.unit}
    return found._replace(known=with_slow_flutter(found.known, SPAN * problem.data_sets[0].course.interval))


def with_slow_flutter(known: dict[str, dict[str, Any]], window: float) -> dict[str, dict[str, Any]]:
    """The part of a flutter that outlasts the longest `window` of the statistics may as well be a spread."""
    if "flutter" not in known or "spread" not in known:
        return known
    flutter = known["flutter"]
    spread = known["spread"]
    slowest = known["flutter_time"]["interval"][1] if "flutter_time" in known else math.inf
    lasting = flutter["value"] ** 2 * math.exp(-window / slowest)
    return known | {
        "spread": spread | {"interval": (spread["interval"][0], math.sqrt(spread["interval"][1] ** 2 + lasting))},
        "flutter": flutter
        | {"interval": (math.sqrt(max(flutter["interval"][0] ** 2 - lasting, 0)), flutter["interval"][1])},
    }


def spread_of(life: CellParameters) -> float:
    """The coefficient of variation of the cells' speeds."""
    return float(np.std(relative_speeds(life, _CELLS)))


def _in_laboratory(
    life: CellParameters, cameras: Sequence[Camera], radius: float, planar: bool, interval: float
) -> dict[str, _Term]:
    speeds = np.asarray(relative_speeds(life, _CELLS))
    slow, median, fast = radius * math.exp(life.log_speed) * np.quantile(speeds, [0.1, 0.5, 0.9])
    swing = np.exp(life.flutter * _CELLS.speed * (1 - life.flutter_skew * _CELLS.speed / np.hypot(1, _CELLS.speed)))
    return {
        "spread": _Term("", speeds.std(), power=2),
        "slowest_tenth_below": _Term("speed_rises", slow, "µm/s"),
        "median_speed": _Term("speed_rises", median, "µm/s"),
        "fastest_tenth_above": _Term("speed_rises", fast, "µm/s"),
        "still_share": _Term("still", life.still, most=1),
        "flutter": _Term("flutter", swing.std() / swing.mean(), power=2),
        "flutter_time": _Term("flutter", life.flutter_time, "s", 0),
        "rotational_diffusion": _Term("turning", life.turning**2, "rad²/s"),
        "spread_of_turning": _Term("turning_spread", math.hypot(life.turning_spread, life.slow_turning), "in ln", 2),
        "steady_turning": _Term("spin", life.spin, "rad/s", least=-math.inf),
        "spread_of_steady_turning": _Term("spin", life.spin_spread, "rad/s", 2),
        "tumble_rate": _Term("tumble_rate", life.tumble_rate, "1/s"),
        "tumble_angle": _Term("tumble_size", 90 * life.tumble_size, "°", most=90),
        "tumble_pause": _Term("pause", life.pause, "s"),
        "wobble" if planar else "helix_radius": _Term("wobble", radius * life.wobble, "µm", 2),
        "wobble_frequency": _Term("wobble", life.wobble_rate / (2 * math.pi), "Hz"),
        "brownian_diffusivity": _Term("jiggle", (radius * life.jiggle) ** 2, "µm²/s"),
        "exposure": _Term("exposure", cameras[0].exposure * interval, "s", most=interval),
        "tracker_lag": _Term("lag", cameras[0].lag or 0.0, most=1),
        "drift": _Term("drift_x", radius * max(math.hypot(each.drift_x, each.drift_y) for each in cameras), "µm/s"),
    }
