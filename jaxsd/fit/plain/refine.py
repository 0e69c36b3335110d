"""From the optimiser's guess to an estimate: adding rungs until the interval lies inside the ladder."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxsd.fit.boxes import LAM_RANGE
from jaxsd.fit.plain.ladder import Ladder, Rung, guess_of
from jaxsd.fit.plain.problem import Guess, PlainFit
from jaxsd.fit.plain.profile import Comparison, Profile
from jaxsd.fit.plain.recording import SteadyRun
from jaxsd.fit.plain.weights import expected_covariance

_RUNG_SPACING = 0.45  # in ln λ
_SCOUTING, _FULL, _SPEED_ALONE = 0.7, 4.0, 1.3  # efforts
_SPREAD_STEP = 0.08
_POOR_CHI_SQUARE = 3.0  # for each degree of freedom
_POOR_GAP = 0.03  # between cumulative distributions; a smaller one does not matter, however sure it is


class Estimate(NamedTuple):
    """`recordings` are those of the rung nearest to `guess`."""

    guess: Guess
    profile: Profile
    recordings: list[SteadyRun]
    reduced_chi_square: float
    largest_gap: float
    poor: bool
    converged: bool


def planned_work(problem: PlainFit) -> float:
    """In rungs of effort 1, if no more than the fewest are needed."""
    extra = problem.spread_limits[0] < problem.spread_limits[1]
    return (3 + extra) * (_SCOUTING + _FULL) if problem.log_drive is None else (1 + extra) * _SPEED_ALONE


def refine(ladder: Ladder, guess: Guess) -> Estimate:
    """A rough ladder finds the place, and a fine one is centred there, so the result forgets the optimiser's start."""

    def climb(guess: Guess, effort: float, most_rungs: int) -> tuple[Estimate, bool]:
        """The estimate, and whether it stayed near enough for the features to be linear in the spread."""
        # A spread that cannot go below 0 hovers above it where there is none.
        start = ladder.problem.allowed(guess._replace(spread=guess.spread * (guess.spread > 0.04)))
        found = _climb(dataclasses.replace(ladder, effort=effort * ladder.effort), start, most_rungs)
        return found, abs(found.guess.spread - start.spread) < 0.06 and abs(
            found.guess.log_speed - start.log_speed
        ) < 0.1

    effort = _SPEED_ALONE
    if ladder.problem.log_drive is None:
        rough, effort = climb(guess, _SCOUTING, 8)[0], _FULL
        if rough.poor and rough.largest_gap > 3 * _POOR_GAP:
            return rough
        guess = rough.guess
        ladder.settle(ladder.problem.allowed(guess).cells)
    estimate, near = climb(guess, effort, 5)
    unbounded = ladder.problem.log_drive is None and estimate.profile.accepted[[0, -1]].any()
    if not (near or estimate.poor or unbounded):
        estimate, near = climb(estimate.guess, 0.7 * effort, 4)
        return estimate._replace(converged=estimate.converged and near)
    return estimate


def _climb(ladder: Ladder, start: Guess, most_rungs: int) -> Estimate:
    problem, lowest, highest = ladder.problem, *np.log(LAM_RANGE)
    recorded = {start.log_lam: ladder.record(start.cells, start.log_speed)}
    spread_slope, covariance = _survey(ladder, recorded[start.log_lam], start)
    centre = ladder.linearise(recorded[start.log_lam], start, spread_slope)
    comparison = Comparison(problem, covariance + centre.covariance)

    def settled(log_lam: float, rung: Rung | None = None) -> Rung:
        """Linearised where the speed and the noise fit best at this λ."""
        rung = rung or ladder.linearise(recorded[log_lam], start, spread_slope)
        for _ in range(2):
            best = guess_of(log_lam, comparison.solve(rung.offset.mean(axis=0), rung.slopes.mean(axis=0)).nuisance)
            speed = np.clip(best.log_speed, start.log_speed - 0.5, start.log_speed + 0.25)
            rung = ladder.linearise(
                recorded[log_lam], best._replace(spread=start.spread, log_speed=speed), spread_slope
            )
        return rung

    rungs = {start.log_lam: settled(start.log_lam, centre)}
    profile = comparison.profile(rungs)
    while problem.log_drive is None and len(rungs) < most_rungs:
        reached = np.ptp(profile.log_lam[profile.accepted])
        # An end is open if the interval runs into it. Three rungs are the fewest that show a curve.
        ends = [
            (profile.solutions[end].chi_square, profile.log_lam[end] + step, profile.accepted[end])
            for end, step in ((0, -_RUNG_SPACING), (-1, _RUNG_SPACING))
        ]
        wanted = [
            (misfit, place)
            for misfit, place, is_open in ends
            if (is_open or len(rungs) < 3) and lowest - 0.2 < place < highest + 0.2
        ]
        flat = profile.accepted.all() and reached > math.log(3)
        if not wanted or flat or (len(rungs) >= 3 and _judge(comparison, profile)[1] > 3 * _POOR_GAP):
            break
        place = float(min(wanted)[1])
        recorded[place] = ladder.record(start._replace(log_lam=place).cells, start.log_speed)
        rungs[place] = settled(place)
        profile = comparison.profile(rungs)

    reduced, gap = _judge(comparison, profile)
    poor = reduced > _POOR_CHI_SQUARE and gap > _POOR_GAP
    log_lam = float(profile.log_lam[profile.best])
    nearest = min(rungs, key=lambda place: abs(place - log_lam))
    if poor:
        comparison = Comparison(problem, comparison.covariance, match_speed=True)
        profile = comparison.profile({nearest: settled(nearest)})
    guess = guess_of(log_lam, profile.solutions[profile.best].nuisance)
    at_end = problem.log_drive is None and not poor and profile.best in (0, len(profile.log_lam) - 1)
    return Estimate(guess, profile, recorded[nearest], reduced, gap, poor, not (at_end and len(rungs) >= most_rungs))


def _survey(
    ladder: Ladder, centre: list[SteadyRun], start: Guess
) -> tuple[Float[np.ndarray, "member feature"], Float[np.ndarray, "feature feature"]]:
    """What all rungs share: the features' slope in spread², and the covariance to expect of the data's."""
    problem, here = ladder.problem, ladder.by_member(centre, start)
    slope, recorded = np.zeros_like(here), [centre]
    if problem.spread_limits[0] < problem.spread_limits[1]:
        wider = start._replace(spread=start.spread + _SPREAD_STEP)
        recorded.append(ladder.record(wider.cells, start.log_speed))
        slope = (ladder.by_member(recorded[1], start) - here) / (wider.spread**2 - start.spread**2)
    covariances = [
        expected_covariance(experiment.observation, own, experiment.lag(start.log_speed), noise)
        for experiment, own, noise in zip(problem.experiments, zip(*recorded, strict=True), start.noise, strict=True)
    ]
    return slope, block_diag(*covariances)


def _judge(comparison: Comparison, profile: Profile) -> tuple[float, float]:
    """χ² for each degree of freedom, and the widest gap between two cumulative distributions."""
    best = profile.solutions[profile.best]
    return best.chi_square / profile.freedom, float(np.abs(np.delete(best.residual, comparison.starts[:-1])).max())
