"""From the plain fit's estimate to what may be claimed from it."""

import math

import numpy as np
import xarray as xr

from jaxsd.fit.boxes import LAM_RANGE, WIDEST_USEFUL
from jaxsd.fit.plain.features import squared
from jaxsd.fit.plain.problem import PlainFit, variation
from jaxsd.fit.plain.refine import Estimate
from jaxsd.fit.result import Curve, Fit, as_pair


def conclude(problem: PlainFit, estimate: Estimate, history: np.ndarray, radius: float, per_stresslet: float) -> Fit:
    """`per_stresslet` is the speed in µm/s that λ|S₀| = 1 pN·µm gives."""
    guess, profile = estimate.guess, estimate.profile
    speed = radius * math.exp(guess.log_speed)
    margins = np.exp([-profile.speed_margin, profile.speed_margin])
    warnings = [warning for experiment in problem.experiments for warning in experiment.observation.warnings]
    if problem.log_drive is not None:
        s0 = radius * math.exp(problem.log_drive) / per_stresslet
        lam = speed / (per_stresslet * s0)
        lams, strengths, bounded = lam * margins, np.array([s0, s0]), True
        if not LAM_RANGE[0] <= lam <= LAM_RANGE[1]:
            warnings.append(
                f"λ lies outside the simulated range, {LAM_RANGE[0]:g} to {LAM_RANGE[1]:g}. Check the units of S₀."
            )
    else:
        lam = math.exp(guess.log_lam)
        s0 = speed / (per_stresslet * lam)
        inside = np.flatnonzero(profile.accepted)[[0, -1]]
        is_open = profile.accepted[[0, -1]]
        lams = np.where(is_open, [min(LAM_RANGE[0], lam), max(LAM_RANGE[1], lam)], np.exp(profile.log_lam[inside]))
        speeds = radius * np.exp([profile.solutions[end].nuisance[0] for end in inside])
        strengths, bounded = (speeds / (per_stresslet * lams))[::-1], not is_open.any()
    identifiable = bool(
        bounded and lams[1] < WIDEST_USEFUL * lams[0] and (problem.log_drive is not None or not estimate.poor)
    )
    warnings += _doubts(problem, estimate, identifiable, lams)
    return Fit(
        lam=lam,
        lam_interval=as_pair(lams),
        s0=s0,
        s0_interval=as_pair(strengths),
        swim_speed=speed,
        swim_speed_interval=as_pair(speed * margins),
        spread=variation(guess.spread),
        noise=tuple((radius * guess.noise).tolist()),
        identifiable=identifiable,
        good_fit=not estimate.poor,
        converged=estimate.converged,
        reduced_chi_square=estimate.reduced_chi_square,
        warnings=tuple(dict.fromkeys(warnings)),
        history=_history(problem, history, radius),
        curves=_curves(problem, estimate, radius),
        lam_lower_bound=float(lams[0]) if identifiable or not (estimate.poor or lams[0] <= LAM_RANGE[0]) else 0.0,
    )


def _doubts(problem: PlainFit, estimate: Estimate, identifiable: bool, lams: np.ndarray) -> list[str]:
    doubts = []
    if estimate.poor:
        doubts.append(
            f"The best fit is poor: distributions differ by up to {estimate.largest_gap:.0%}. The cells may turn or "
            "change speed by themselves, or the radius, concentration or sign may be wrong. "
            "The swimming speed was set to match the mean measured speed."
        )
    if not estimate.converged:
        doubts.append("The fit has not converged. Start from its result (--start), or raise --effort.")
    if identifiable:
        return doubts
    if problem.log_drive is not None:
        return [*doubts, "λ is not identifiable, because the speed itself is too uncertain. More tracks would help."]
    why = (
        "the model does not account for the data"
        if estimate.poor
        else "any value from {:.2g} to {:.2g} fits".format(*lams)
    )
    dilute = max(each.suspensions.domain.fraction(each.suspensions.n) for each in problem.experiments) < 0.02
    advice = "Without S₀, λ shows only in how cells disturb one another" + (
        ", and at this concentration they hardly do" if dilute else ""
    )
    return [
        *doubts,
        f"λ is not identifiable: {why}. {advice}. It would help to give S₀ (--s0), or to measure denser "
        "suspensions, with more and longer tracks and less noise.",
    ]


def _history(problem: PlainFit, rows: np.ndarray, radius: float) -> xr.Dataset:
    columns = {
        "loss": rows[:, 0],
        "swim_speed": radius * np.exp(rows[:, 1]),
        "lam": np.exp(rows[:, 2] if problem.log_drive is None else rows[:, 1] - problem.log_drive),
        "spread": [variation(spread) for spread in rows[:, 3]],
    }
    return xr.Dataset({name: ("step", values) for name, values in columns.items()}, {"step": 1 + np.arange(len(rows))})


def _curves(problem: PlainFit, estimate: Estimate, radius: float) -> tuple[Curve, ...]:
    curves = []
    for index, (experiment, recording) in enumerate(zip(problem.experiments, estimate.recordings, strict=True)):
        seen, guess = experiment.observation, estimate.guess
        points = recording.film({0, 1, 2}, experiment.lag(guess.log_speed), guess.noise[index])
        for probe, values in zip(seen.probes, seen.values, strict=True):
            if probe.lag == 1:
                model = np.sqrt(np.maximum(squared(probe.quantity, 1, points), 0)).ravel()
                scale = radius / seen.interval
                curves.append(Curve(index, probe.quantity, scale * values, seen.weight, scale * model))
    return tuple(curves)
