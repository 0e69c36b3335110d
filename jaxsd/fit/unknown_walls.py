"""Intervals that hold in any chamber, for a fit that was told nothing of walls.

Walls slow a cell and screen its flow. The fit is made in open fluid, and its response is then measured again against
the flow in a chamber.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.fit.data import measured
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.pair_table import lone_speed, pair_table
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.result import Fit, Parameter, as_pair
from jaxsd.fit.statistics.response import EDGES, rough_strength

_CEILINGS = (4.0, 6.0)  # in radii: where a cell is slowest, and about where λ moves most
_SPEED_FIRST = np.array([1e3, 1])  # tracks show the speed far better than S₀
Factors = Float[np.ndarray, " chamber"]
_ADVICE = (
    "No geometry was given, so the values are for open fluid and the intervals cover any chamber from four radii high. "
    "To narrow them, give --chamber, --height or --open-fluid."
)


def for_any_chamber(problem: FitProblem, fit: Fit) -> Fit:
    request = problem.request
    geometry = request.geometry
    if request.open_fluid or geometry.has_walls or not geometry.planar or not fit.swims:
        return fit
    chambers = [geometry._replace(ceiling=ceiling) for ceiling in _CEILINGS]
    changes: dict[str, Any] = {"in_chamber": _ADVICE}
    # With no λ to show, a chamber would only raise its lower bound.
    if not fit.identifiable and fit.b1 is None and problem.own is None:
        return dataclasses.replace(fit, **changes)

    drive = lone_speed(geometry) / np.array([lone_speed(chamber) for chamber in chambers])  # λ|S₀|
    lam = drive if request.s0 is not None else np.array([_screening(problem, chamber) for chamber in chambers])
    if problem.own is not None:
        changes["parameters"], lam, drive = _of_own_model(problem, fit.parameters, lam, drive)
    for name, factors in {"lam": lam, "s0": drive / lam, "b1": drive, "beta": 1 / lam}.items():
        if (interval := getattr(fit, f"{name}_interval")) is not None:
            changes[f"{name}_interval"] = _widened(interval, factors)
    return dataclasses.replace(fit, lam_lower_bound=fit.lam_lower_bound * min(1, *lam), **changes)


def _of_own_model(
    problem: FitProblem, parameters: Mapping[str, Parameter], lam: Factors, drive: Factors
) -> tuple[dict[str, Parameter], Factors, Factors]:
    """The parameters, with intervals that reach to where they change λ and λ|S₀| by these factors.

    A model may hold either fixed, so the factors that it does reach are returned too.
    """
    own = problem.own
    scene = problem.scenes[0]
    assert own is not None and scene is not None
    rows = np.hstack([np.reshape([each.value, *each.interval], (3, -1)) for each in parameters.values()])
    size = problem.size(rows[0])

    def swimming(driven: Float[Array, " driven"]) -> Float[Array, "2"]:
        swimmer = own.model(driven, scene.domain).swimmer
        return jnp.array([swimmer.speed.mean(), abs(swimmer.s0).mean()]) + 1e-12

    def in_chamber(start: Float[Array, " driven"], factors: Float[Array, "2"]) -> tuple[Array, Array]:
        def misfit(driven: Float[Array, " driven"]) -> Float[Array, "2"]:
            return _SPEED_FIRST * jnp.log(swimming(driven) / swimming(start) / factors)

        def nearer(_: int, driven: Float[Array, " driven"]) -> Float[Array, " driven"]:
            slopes = jnp.nan_to_num(jax.jacfwd(misfit)(driven)) * size
            return driven - size * jnp.clip(jnp.linalg.lstsq(slopes, misfit(driven))[0], -0.5, 0.5)

        driven = jax.lax.fori_loop(0, 20, nearer, start)
        return driven, swimming(driven) / swimming(start)

    moved, reached = jax.jit(jax.vmap(jax.vmap(in_chamber, (None, 0)), (0, None)))(rows, np.c_[drive, drive / lam])
    every = np.vstack([rows, *np.asarray(moved)])
    low, high = own.unpack(np.nanmin(every, axis=0)), own.unpack(np.nanmax(every, axis=0))
    widened = {
        name: each._replace(interval=(low[name].tolist(), high[name].tolist())) for name, each in parameters.items()
    }
    drive, s0 = np.asarray(reached[0]).T
    return widened, drive / s0, drive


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


def _widened(interval: tuple[float, float], factors: Factors) -> tuple[float, float]:
    ends = np.outer(np.r_[1, factors], interval)
    return as_pair([ends.min(), ends.max()])
