"""The one function that fits swimmers to data."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

import jax
import numpy as np

from jaxsd.analysis.tracks import Tracks, Velocities
from jaxsd.driver.pool import local_pool
from jaxsd.driver.progress import progress_bar
from jaxsd.errors import InputError
from jaxsd.fit.descent import STEPS_PER_STAGE, descend, step_count
from jaxsd.fit.journal import Journal
from jaxsd.fit.ladder import Ladder
from jaxsd.fit.observation import Observation, observe
from jaxsd.fit.problem import LAM_RANGE, WIDEST_SPREAD, Experiment, Guess, Problem
from jaxsd.fit.refine import planned_work, refine
from jaxsd.fit.result import Fit, conclude
from jaxsd.fit.suspension import Suspensions, concentration, sign_of
from jaxsd.fit.units import log_spread, speed_per_stresslet
from jaxsd.io.files import PathLike, check_output, exclusive
from jaxsd.model.values import positive_number, whole_number
from jaxsd.version import __version__

Data = Tracks | Velocities


def fit_swimmer(
    data: Data | Sequence[Data],
    *,
    radius: float,
    kind: Literal["puller", "pusher"],
    area_fraction: float | Sequence[float] | None = None,
    volume_fraction: float | Sequence[float] | None = None,
    s0: float | None = None,
    viscosity: float = 1.0,
    spread: float | None = None,
    noise: float | None = None,
    start: float = 1.0,
    effort: float = 1.0,
    seed: int = 0,
    checkpoint_folder: PathLike | None = None,
    progress: bool = False,
) -> Fit:
    """Fit λ, and |S₀| unless it is given, to what `read_tracks` read. It works in float64, whatever JAX is set to.

    Args:
        data: One data set, or several of the same cells.
        radius: In µm.
        kind: The sign of S₀, which the data can hardly tell.
        area_fraction, volume_fraction: Give one: for a monolayer, or for three dimensions. One value for each data set.
        s0: The mean |S₀|, in pN·µm.
        viscosity: In mPa·s.
        spread: The coefficient of variation of S₀ between cells. By default it is fitted.
        noise: The standard deviation of a measured coordinate, in µm. By default it is fitted to tracks.
        start: The λ to start from, without `s0`.
        effort: Scales the length of the steady-state runs. More narrows the simulation's share of the interval.
        checkpoint_folder: Where to keep checkpoints, so that the same call takes up a fit that was interrupted.
    """
    radius, effort = positive_number("radius", radius), positive_number("effort", effort)
    per_stresslet = speed_per_stresslet(radius, positive_number("viscosity", viscosity))
    log_drive = None if s0 is None else math.log(positive_number("s0, a magnitude,", s0) * per_stresslet / radius)
    if not LAM_RANGE[0] <= positive_number("start", start) <= LAM_RANGE[1]:
        raise InputError(f"start must lie between {LAM_RANGE[0]:g} and {LAM_RANGE[1]:g}, not {start:g}.")
    sign, seed = sign_of(kind), whole_number("seed", seed, minimum=0)
    observations = [
        observe(each, radius) for each in (data if isinstance(data, Sequence) and not isinstance(data, str) else [data])
    ]
    given, planar = concentration(area_fraction, volume_fraction)
    fractions = _fractions(given, planar, observations)
    spread_limits, noise_limits = _limits(spread, noise, radius, observations)

    with ExitStack() as stack:
        inputs = (__version__, radius, sign, fractions, planar, log_drive, spread, noise, start, effort, seed)
        journal = _journal(stack, checkpoint_folder, inputs, observations)
        stack.enter_context(jax.enable_x64(True))
        pool = stack.enter_context(local_pool())
        experiments = [
            Experiment(observation, Suspensions(fraction, planar, sign, np.random.SeedSequence([seed, index]), pool))
            for index, (observation, fraction) in enumerate(zip(observations, fractions, strict=True))
        ]
        problem = Problem(experiments, log_drive, spread_limits, noise_limits, seed)
        with progress_bar("Descending", step_count(problem) / STEPS_PER_STAGE, progress) as advance:
            guess, history = descend(problem, _first_guess(problem, start), journal, advance)
        with progress_bar("Steady states", effort * planned_work(problem), progress) as advance:
            estimate = refine(Ladder(problem, journal, effort, advance), guess)
        fit = conclude(problem, estimate, history, radius, per_stresslet)
        journal.close()
    return fit


def _fractions(given: float | Sequence[float], planar: bool, observations: list[Observation]) -> list[float]:
    name, densest = ("area_fraction", 0.7) if planar else ("volume_fraction", 0.5)
    fractions = [positive_number(name, value) for value in np.ravel(given)]
    if len(fractions) not in (1, len(observations)) or not observations:
        raise InputError(
            f"There are {len(observations)} data sets and {len(fractions)} values of {name}. Give one for each."
        )
    if max(fractions) > densest:
        raise InputError(
            f"{name} = {max(fractions):g} is too dense: a fit reaches {densest}. It is a fraction, not per cent."
        )
    if planar and any(observation.dimensions == 3 for observation in observations):
        raise InputError("The data is three-dimensional. Give --volume-fraction, not --area-fraction.")
    return fractions * (len(observations) // len(fractions))


def _limits(
    spread: float | None, noise: float | None, radius: float, observations: list[Observation]
) -> tuple[tuple[float, float], np.ndarray]:
    for name, value, most in (("spread", spread, 1.3), ("noise", noise, 10 * radius)):
        if value is not None and not 0 <= value <= most:
            raise InputError(f"{name} must lie between 0 and {most:g}, not {value:g}.")
    limits = [(0.0, each.noise_limit) if noise is None else (noise / radius, noise / radius) for each in observations]
    return (0.0, WIDEST_SPREAD) if spread is None else (log_spread(spread), log_spread(spread)), np.transpose(limits)


def _first_guess(problem: Problem, start: float) -> Guess:
    speeds = []
    for observation, suspensions in problem.experiments:
        # What a projection leaves of a speed, by the number of axes seen; and roughly what crowding does.
        seen = {1: 2 / math.pi, 2: 1.0} if suspensions.domain.planar else {1: 0.5, 2: math.pi / 4, 3: 1.0}
        slowing = 1 - 0.8 * suspensions.domain.fraction(suspensions.n)
        speeds.append(observation.mean[0] / observation.interval / seen[observation.dimensions] / slowing)
    spread = np.mean([experiment.observation.spread for experiment in problem.experiments])
    return Guess(np.log(speeds).mean(), math.log(start), spread, 0.5 * problem.noise_limits[1])


def _journal(stack: ExitStack, folder: PathLike | None, inputs: tuple, observations: list[Observation]) -> Journal:
    """Checkpoints are named for all that went in, so two fits never take each other's."""
    if folder is None:
        return Journal(None)
    seen = [(each.mean.tolist(), each.interval, each.steps) for each in observations]
    path = Path(folder) / f"fit-{hashlib.sha256(repr((inputs, seen)).encode()).hexdigest()[:12]}.checkpoint"
    lock = path.with_name(f".{path.name}.lock")
    check_output(lock)
    stack.enter_context(exclusive(lock, path))
    return Journal(path)
