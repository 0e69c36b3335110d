"""From the findings of a fit to tracks, to what may be claimed from them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from jaxsd.fit.boxes import LAM_RANGE, WIDEST_USEFUL
from jaxsd.fit.cell.camera import Camera
from jaxsd.fit.cell.life import Life, flutter_variation, relative_speeds
from jaxsd.fit.crowd.scene import DILUTE, DataSet
from jaxsd.fit.crowd.strength import Strength
from jaxsd.fit.lively import Findings, LivelyFit
from jaxsd.fit.movies import Subject
from jaxsd.fit.result import Fit, Kind, as_pair
from jaxsd.model.units import Units

KINDS: dict[int, Kind | None] = {1: "puller", -1: "pusher", 0: None}
_POOR_CHI_SQUARE, _POOR_GAP = 3.0, 0.05
_FEW_TRACKS = 20
_SATURATING = 1.5  # a strength past which pullers stick, and respond no more than weaker ones
# Collisions can pass for a cell's own turning. These standard errors come from simulated crowds, and are per
# collision rate φU/a and per the fitted value.
_CROWD_ERRORS = {"tumble_rate": (0.25, 0.3), "rotational_diffusion": (0.14, 0.05)}
_PROJECTED_COLLISIONS, _PROJECTED_SPEED_ERROR = 3.0, 0.04
_RANKS = (np.arange(400) + 0.5) / 400


def claim(fitting: LivelyFit, found: Findings, radius: float, viscosity: float) -> Fit:
    learned, (life, cameras) = found.learned, fitting.parameters.unpack(found.learned.vector)
    units = Units(radius, radius * math.exp(life.log_speed), viscosity)
    clusters = sum(course.clusters for course in fitting.courses)
    quantile = stats.t.ppf(0.975, max(clusters - 1, 2))
    crowds = [scene.view for scene, crowded in zip(fitting.scenes, found.crowded, strict=True) if crowded]
    projected = any(view.depth is not None for view in crowds)
    speed_margin = quantile * math.sqrt(learned.covariance[0, 0] + projected * _PROJECTED_SPEED_ERROR**2)
    drag = units.to_physical(1, "stresslet")  # λ|S₀|

    if fitting.drive is None:
        lam, lams, identifiable = _lam(found)
        margins = np.hypot(np.log(lams / lam)[::-1], speed_margin) * [-1, 1]
    else:
        lam = math.exp(life.log_speed) / fitting.drive
        lams, margins = lam * np.exp([-speed_margin, speed_margin]), np.zeros(2)
        identifiable = bool(lams[1] < WIDEST_USEFUL * lams[0])
    cell = _cell(fitting, found, radius, quantile)
    collisions = max((view.fraction for view in crowds), default=0) * math.exp(life.log_speed)
    collisions *= _PROJECTED_COLLISIONS if projected else 1
    turning, tumbling = (_among_others(cell, name, collisions) for name in ("rotational_diffusion", "tumble_rate"))
    poor = bool(learned.reduced_chi_square > _POOR_CHI_SQUARE and learned.gap > _POOR_GAP)
    columns = {"loss": found.history[:, 0], "lam": 1 / np.abs(found.history[:, 1])}
    columns |= {"swim_speed": np.full(len(found.history), units.speed)}
    columns |= {"spread": np.full(len(found.history), cell["spread"]["value"])}
    fit = Fit(
        lam=lam,
        lam_interval=as_pair(lams),
        s0=drag / lam,
        s0_interval=as_pair(drag / lam * np.exp(margins)),
        swim_speed=units.speed,
        swim_speed_interval=as_pair(units.speed * np.exp([-speed_margin, speed_margin])),
        spread=cell["spread"]["value"],
        noise=tuple(float(radius * camera.noise) for camera in cameras),
        identifiable=identifiable,
        good_fit=not poor,
        converged=found.converged,
        reduced_chi_square=float(learned.reduced_chi_square),
        warnings=tuple(_doubts(fitting, found, lam, float(lams[0]), identifiable, poor, clusters)),
        history=xr.Dataset({k: ("step", v) for k, v in columns.items()}, {"step": 1 + np.arange(len(found.history))}),
        curves=(),
        kind=KINDS[found.sign],
        lam_lower_bound=float(lams[0]),
        rotational_diffusion=turning["value"],
        rotational_diffusion_interval=turning["interval"],
        tumble_rate=tumbling["value"],
        tumble_rate_interval=tumbling["interval"],
        cell=cell,
        concentration=tuple(float(scene.view.fraction) for scene in fitting.scenes),
        units=units,
        subjects=tuple(
            Subject(life, found.strengths, crowded, camera, course.grid, scene.view, scene.squirms)
            for crowded, camera, course, scene in zip(
                found.crowded, cameras, fitting.courses, fitting.scenes, strict=True
            )
        ),
    )
    if not fitting.squirms:
        return fit
    measured = fitting.drive is None and np.isfinite(found.strength.margin)
    return fit.as_squirmers((found.strength.value, found.strength.margin) if measured else None)


def _among_others(cell: dict[str, dict[str, Any]], name: str, collisions: float) -> dict[str, Any]:
    """The term of that name, with its interval widened for a crowd. A term that was dropped may hide in one too."""
    term = cell.get(name, {"value": 0.0, "interval": (0.0, 0.0)})
    if collisions:
        value, (low, high) = term["value"], term["interval"]
        margin = 2 * math.hypot(*np.multiply(_CROWD_ERRORS[name], (collisions, value)))
        low, high = value - math.hypot(value - low, margin), value + math.hypot(high - value, margin)
        term["interval"] = as_pair([max(low, 0), high])
    return term


def _lam(found: Findings) -> tuple[float, np.ndarray, bool]:
    """λ, its interval, and whether that is of use. Without a sign the interval runs to the end of the range."""
    size, margin = abs(found.strength.value), found.strength.margin
    lowest = max(1 / (size + margin), 1e-3)
    if not (found.sign and found.strength.sign):
        lowest = lowest if size + margin < _SATURATING else 1e-3
        highest = max(LAM_RANGE[1], 10 * lowest)
        return float(np.clip(1 / max(size, 1e-9), lowest, highest)), np.array([lowest, highest]), False
    return 1 / size, np.array([lowest, 1 / (size - margin)]), size + margin < WIDEST_USEFUL * (size - margin)


def _in_laboratory(
    life: Life, cameras: Sequence[Camera], radius: float, planar: bool
) -> dict[str, tuple[str, float, str]]:
    """By name: the parameter without which a term is off, its value and its unit."""
    speeds = np.asarray(relative_speeds(life, _RANKS))
    slow, median, fast = radius * math.exp(life.log_speed) * np.quantile(speeds, [0.1, 0.5, 0.9])
    return {
        "spread": ("log_speed", speeds.std(), ""),
        "slowest_tenth_below": ("speed_rises", slow, "µm/s"),
        "median_speed": ("speed_rises", median, "µm/s"),
        "fastest_tenth_above": ("speed_rises", fast, "µm/s"),
        "still_share": ("still", life.still, ""),
        "flutter": ("flutter", flutter_variation(life), ""),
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
        "drift": ("drift_x", radius * max(math.hypot(each.drift_x, each.drift_y) for each in cameras), "µm/s"),
    }


def _cell(fitting: LivelyFit, found: Findings, radius: float, quantile: float) -> dict[str, dict[str, Any]]:
    """Intervals come from parameters that are drawn with the fit's covariance."""
    parameters, learned, planar = fitting.parameters, found.learned, fitting.scenes[0].view.planar
    scatter = learned.covariance * (quantile / 1.96) ** 2
    drawn = np.random.default_rng(0).multivariate_normal(learned.vector, scatter, 400, check_valid="ignore")
    best, *others = (
        _in_laboratory(*parameters.unpack(vector), radius, planar)
        for vector in [learned.vector, *np.clip(drawn, parameters.low, parameters.high)]
    )
    cell = {}
    for name, (switch, value, unit) in best.items():
        if learned.free[parameters.names == switch].any() and (value or name == "spread"):
            low, high = np.quantile([other[name][1] for other in others], [0.025, 0.975])
            cell[name] = {"value": float(value), "interval": as_pair([min(low, value), max(high, value)]), "unit": unit}
    return cell


def _doubts(
    fitting: LivelyFit, found: Findings, lam: float, bound: float, identifiable: bool, poor: bool, clusters: int
) -> list[str]:
    doubts = []
    if found.sign and fitting.sign == -found.sign:
        doubts.append(contradiction(found.sign))
    if poor:
        doubts.append(
            f"The best fit is poor: distributions differ by up to {found.learned.gap:.0%}. The cells do something "
            "that the model lacks, or the tracks have errors. Look at the figure, and at --remove-drift."
        )
    if not found.converged:
        doubts.append("The fit has not converged. Start from its result (--start), or raise --effort.")
    if clusters < _FEW_TRACKS:
        doubts.append(
            f"The data holds only {clusters} independent tracks or stretches, so intervals may be too narrow."
        )
    if any(len(scene.view.tracks) < 5 for scene in fitting.scenes):
        doubts.append("A few tracks cannot tell a spread between cells from slow changes within one.")
    doubts += [message for scene in fitting.scenes if (message := _overlapping(scene))]
    if fitting.drive is None:
        return (
            doubts if identifiable else [*doubts, _how_to_do_better(fitting.scenes, found.strength, found.sign, bound)]
        )
    if not LAM_RANGE[0] <= lam <= LAM_RANGE[1]:
        doubts.append(
            f"λ lies outside the simulated range, {LAM_RANGE[0]:g} to {LAM_RANGE[1]:g}. Check the units of S₀."
        )
    elif found.sign and abs(abs(found.strength.value) - 1 / lam) > 2 * found.strength.margin + 0.2 / lam:
        doubts.append(f"The cells move their neighbours as if λ were {1 / abs(found.strength.value):.2g}. Check S₀.")
    if not identifiable:
        doubts.append("λ is not identifiable, because the speed itself is too uncertain. More tracks would help.")
    return doubts


def contradiction(sign: int) -> str:
    return (
        f"You said that the cells are {KINDS[-sign]}s, but the data contradicts that: they move their neighbours as "
        f"{KINDS[sign]}s do. The fit follows the data."
    )


def _overlapping(scene: DataSet) -> str | None:
    if scene.view.depth is None and scene.view.fraction >= DILUTE and scene.overlapping > 0.02:
        return (
            f"{scene.overlapping:.0%} of the cells lie well inside another. The radius may be too large, the cells may "
            "be at different depths (--volume-fraction), or the tracks may come from different movies."
        )
    return None


def _how_to_do_better(scenes: Sequence[DataSet], strength: Strength, sign: int, bound: float) -> str:
    """The error of κ falls with the root of the number of encounters."""
    cause = "the cells' response to their neighbours is " + ("too uncertain" if sign else "zero within its error")
    if not np.isfinite(strength.error) or bound <= 1e-3:
        return (
            "λ is not identifiable: the movie shows too little of how cells move each other. It would help to give S₀ "
            "(--s0), or to film a denser monolayer: at an area fraction of 0.05, 10,000 points show a λ of up to 2."
        )
    wanted = max(2, 2 * bound)
    more, fraction = (5 * wanted * strength.error) ** 2, max(scene.view.fraction for scene in scenes)
    # In one field of view, encounters grow with the square of the concentration.
    denser = fraction * math.sqrt(more)
    return (
        f"λ is not identifiable: {cause}, so λ is at least {bound:.2g}. It would help to give S₀ (--s0). To measure a "
        f"λ of up to {wanted:.2g}, the movie would have to be {max(more, 1.5):,.{int(more < 10)}f} times as long"
        + (
            f", or as dense as a fraction of {denser:.2g}."
            if fraction < denser < 0.3
            else ", or far denser." * (more > 1)
        )
    ).removesuffix(".") + "."
