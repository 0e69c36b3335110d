"""Intervals that hold in any chamber, for a fit that was told nothing of walls.

Walls slow a cell and screen its flow. The fit is made in open fluid, and its response is then measured again against
the flow in a chamber.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.fit.data import measured
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.pair_table import lone_speed, pair_table
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.result import Fit, as_pair
from jaxsd.fit.statistics.response import EDGES, rough_strength

_CEILINGS = (4.0, 6.0)  # in radii: where a cell is slowest, and about where λ moves most
_ADVICE = (
    "No geometry was given, so the values are for open fluid and the intervals cover any chamber from four radii high. "
    "To narrow them, give --chamber, --height or --open-fluid."
)


def for_any_chamber(problem: FitProblem, fit: Fit) -> Fit:
    request = problem.request
    geometry = request.geometry
    if request.open_fluid or geometry.has_walls or not geometry.planar or not fit.swims or problem.own is not None:
        return fit
    chambers = [geometry._replace(ceiling=ceiling) for ceiling in _CEILINGS]
    changes: dict[str, Any] = {"in_chamber": _ADVICE}
    # With no λ to show, a chamber would only raise its lower bound.
    if not fit.identifiable and fit.b1 is None:
        return dataclasses.replace(fit, **changes)

    drive = lone_speed(geometry) / np.array([lone_speed(chamber) for chamber in chambers])  # λ|S₀|
    lam = drive if request.s0 is not None else np.array([_screening(problem, chamber) for chamber in chambers])
    for name, factors in {"lam": lam, "s0": drive / lam, "b1": drive, "beta": 1 / lam}.items():
        if (interval := getattr(fit, f"{name}_interval")) is not None:
            changes[f"{name}_interval"] = _widened(interval, factors)
    return dataclasses.replace(fit, lam_lower_bound=fit.lam_lower_bound * min(1, *lam), **changes)


def _screening(problem: FitProblem, chamber: Geometry) -> float:
    """By how much λ would be greater in the chamber, where the same λ gives a greater flow for each unit of speed."""
    request = problem.request
    if not problem.seen_sign:
        return _flow(chamber) / _flow(request.geometry)
    pairs = zip(request.data, request.fractions, strict=True)
    responses = [measured(each, request.radius, fraction, chamber).response for each, fraction in pairs]
    return problem.rough[0] / rough_strength(responses)[0]


def _flow(geometry: Geometry) -> float:
    """The root mean square of what a stresslet does to its neighbours."""
    return float(np.linalg.norm(pair_table(geometry).at(np.array(EDGES))[:4]))


def _widened(interval: tuple[float, float], factors: Float[np.ndarray, " chamber"]) -> tuple[float, float]:
    ends = np.outer(np.r_[1, factors], interval)
    return as_pair([ends.min(), ends.max()])
