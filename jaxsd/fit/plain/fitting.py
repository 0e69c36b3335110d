"""The plain fit, from observations to its result."""

import math
from collections.abc import Sequence

import numpy as np

from jaxsd.driver.pool import local_pool
from jaxsd.driver.progress import progress_bar
from jaxsd.fit.journal import Journal
from jaxsd.fit.plain.conclusion import conclude
from jaxsd.fit.plain.descent import STEPS_PER_STAGE, descend, step_count
from jaxsd.fit.plain.ladder import Ladder
from jaxsd.fit.plain.observation import Observation
from jaxsd.fit.plain.problem import WIDEST_SPREAD, Experiment, Guess, PlainFit, log_spread
from jaxsd.fit.plain.refine import planned_work, refine
from jaxsd.fit.plain.suspension import Suspensions
from jaxsd.fit.request import Request
from jaxsd.fit.result import Fit


def fit_plain(request: Request, observations: Sequence[Observation], fractions: list[float], journal: Journal) -> Fit:
    sign, effort, progress = request.sign or 1, request.effort, request.progress
    with local_pool() as pool:
        experiments = [
            Experiment(seen, Suspensions(fraction, request.planar, sign, request.seeds(index), pool, request.squirms))
            for index, (seen, fraction) in enumerate(zip(observations, fractions, strict=True))
        ]
        problem = PlainFit(experiments, request.log_drive, *_limits(request, observations), request.seed)
        with progress_bar("Descending", step_count(problem) / STEPS_PER_STAGE, progress) as advance:
            guess, history = descend(problem, _first_guess(problem, request.start), journal, advance)
        with progress_bar("Steady states", effort * planned_work(problem), progress) as advance:
            estimate = refine(Ladder(problem, journal, effort, advance), guess)
    return conclude(problem, estimate, history, request.radius, request.speed_per_stresslet)


def _limits(request: Request, observations: Sequence[Observation]) -> tuple[tuple[float, float], np.ndarray]:
    spread, noise = request.spread, request.noise_in_radii
    limits = [(0.0, each.noise_limit) if noise is None else (noise, noise) for each in observations]
    return (0.0, WIDEST_SPREAD) if spread is None else (log_spread(spread), log_spread(spread)), np.transpose(limits)


def _first_guess(problem: PlainFit, start: float) -> Guess:
    speeds = []
    for observation, suspensions in problem.experiments:
        # What a projection leaves of a speed, by the number of axes seen; and roughly what crowding does.
        seen = {1: 2 / math.pi, 2: 1.0} if suspensions.domain.planar else {1: 0.5, 2: math.pi / 4, 3: 1.0}
        slowing = 1 - 0.8 * suspensions.domain.fraction(suspensions.n)
        speeds.append(observation.mean[0] / observation.interval / seen[observation.dimensions] / slowing)
    spread = np.mean([experiment.observation.spread for experiment in problem.experiments])
    return Guess(np.log(speeds).mean(), math.log(start), spread, 0.5 * problem.noise_limits[1])
