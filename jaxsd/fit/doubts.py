"""What a reader of a fit must be told beside its numbers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsd.fit.data import DILUTE, DataSet
from jaxsd.fit.intervals import Uncertainty
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.request import LAM_RANGE
from jaxsd.fit.result import Fit, Kind
from jaxsd.fit.terms import Cells
from jaxsd.tracks.tracks import Tracks, Velocities

KINDS: dict[int, Kind | None] = {1: "puller", -1: "pusher", 0: None}
_FEW_TRACKS = 20
_UNLIKELY = 0.002


class SignTest(NamedTuple):
    """κ with its margin of 95%, the sign that the data shows or 0, and whether the fit is poor."""

    strength: float
    margin: float
    sign: int
    poor: bool


def doubts(problem: FitProblem, fit: Fit, errors: Uncertainty, verdict: SignTest) -> Iterator[str]:
    request = problem.request
    plain = problem.cells is Cells.PLAIN
    if not fit.swims:
        yield (
            "Nothing shows that these cells swim: no course lasts from one move to the next, and diffusion, blur and "
            f"noise account for the tracks. Their speed is below {fit.swim_speed_interval[1]:.2g} µm/s."
        )
    if verdict.sign and request.sign == -verdict.sign:
        yield (
            f"You said that the cells are {KINDS[-verdict.sign]}s, but the data contradicts that: they move their "
            f"neighbours as {KINDS[verdict.sign]}s do. The fit follows the data."
        )
    if verdict.poor:
        yield f"The best fit is poor: distributions differ by up to {errors.gap:.0%}. " + (
            "The cells may turn or change speed by themselves, or the radius, concentration or sign may be wrong."
            if plain
            else "The cells do something that the model lacks, or the tracks have errors. Look at the figure, and at "
            "--remove-drift."
        )
    if errors.disagreement < _UNLIKELY and request.s0 is None:
        yield (
            "The cells' response to their neighbours does not change with distance as the model's does, so the "
            "geometry may be wrong. Look at the figure, and check --chamber, --height, --length and --radius."
        )
    if not fit.converged:
        yield "The fit has not converged. Start from its result (--start, or guess=), or raise --effort."
    yield from _of_data(problem.data_sets)
    if plain and problem.own is None:
        if request.s0 is None and any(isinstance(each, Tracks) for each in request.data):
            yield (
                "The data shows few of the cells' neighbours, so λ comes from how cells turn and change speed. "
                "If they also do that by themselves, it is too low."
            )
        if not problem.sign:
            yield "This data cannot tell pullers from pushers, and pullers were fitted. Say --puller or --pusher."
    if fit.swims and problem.own is None:
        yield from _of_lam(problem, fit, errors, verdict)


def _of_data(sets: Sequence[DataSet]) -> Iterator[str]:
    for each in sets:
        if isinstance(each.data, Velocities):
            yield (
                "A list does not say which speeds share a track. Neighbouring rows are taken to, and distant ones not."
                if each.data.kind == "list"
                else f"The histogram is taken to hold {each.course.steps} independent measurements. Say how many it "
                "does with --count."
            )
        elif len(each.view.tracks) < 5:
            yield "A few tracks cannot tell a spread between cells from slow changes within one."
        if each.never_met:
            yield (
                "The cells pass through each other, or all tracks begin at once and none later. So they were filmed "
                "one at a time or at different depths, or --radius is too large, and neighbours say nothing of λ."
            )
        if each.view.depth is None and each.view.fraction >= DILUTE and each.overlapping > 0.02:
            yield (
                f"{each.overlapping:.0%} of the cells lie well inside another. The radius may be too large, the cells "
                "may be at different depths (--volume-fraction), or the tracks may come from different movies."
            )
    if (clusters := sum(each.course.clusters for each in sets)) < _FEW_TRACKS:
        yield f"The data holds only {clusters} independent tracks or stretches, so intervals may be too narrow."


def _of_lam(problem: FitProblem, fit: Fit, errors: Uncertainty, verdict: SignTest) -> Iterator[str]:
    if problem.request.s0 is not None:
        if not LAM_RANGE[0] <= fit.lam <= LAM_RANGE[1]:
            yield f"λ lies outside the simulated range, {LAM_RANGE[0]:g} to {LAM_RANGE[1]:g}. Check the units of S₀."
        elif verdict.sign and errors.disagreement < _UNLIKELY:
            weights = np.nan_to_num(errors.slopes.ravel()) / problem.response_errors**2
            ratio = weights @ np.nan_to_num(errors.slopes.ravel()) / (weights @ problem.target[-len(weights) :])
            yield (
                f"The cells move their neighbours as if λ were {abs(ratio) * fit.lam:.2g}. The geometry may be wrong "
                "(--chamber, --height, --length). Check S₀ too."
            )
        if not fit.identifiable:
            yield "λ is not identifiable, because the speed itself is too uncertain. More tracks would help."
    elif not fit.identifiable and problem.cells is Cells.PLAIN:
        why = "the model does not account for the data" if verdict.poor else "many values fit"
        yield (
            f"λ is not identifiable: {why}. Without S₀, λ shows only in how cells disturb one another"
            + (", and at this concentration they hardly do" if max(fit.concentration) < 2 * DILUTE else "")
            + ". It would help to give S₀ (--s0), or to measure denser suspensions, with more and longer tracks and "
            "less noise."
        )
    elif not fit.identifiable:
        yield _how_to_do_better(problem.data_sets, verdict.margin, verdict.sign, fit.lam_lower_bound)


def _how_to_do_better(sets: Sequence[DataSet], margin: float, sign: int, bound: float) -> str:
    """The error of κ falls with the root of the number of encounters."""
    cause = "the cells' response to their neighbours is " + ("too uncertain" if sign else "zero within its error")
    if not np.isfinite(margin) or bound <= 1e-3:
        return (
            "λ is not identifiable: the movie shows too little of how cells move each other. It would help to give S₀ "
            "(--s0), or to film a denser monolayer: at an area fraction of 0.05, 10,000 points show a λ of up to 2."
        )
    wanted = max(2, 2 * bound)
    more = (2.5 * wanted * margin) ** 2
    fraction = max(each.view.fraction for each in sets)
    # In one field of view, encounters grow with the square of the concentration.
    denser = fraction * math.sqrt(more)
    return (
        f"λ is not identifiable: {cause}, so λ is at least {bound:.2g}. It would help to give S₀ (--s0). To measure a "
        f"λ of up to {wanted:.2g}, the movie would have to be {max(more, 1.5):,.{int(more < 10)}f} times as long"
        + (
            f", or as dense as a fraction of {denser:.2g}."
            if fraction < denser < 0.3
            else (", or far denser." if more > 1 else "")
        )
    ).removesuffix(".") + "."
