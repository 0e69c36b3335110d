"""Optax's descent, through short windows of running suspensions.

The motion is chaotic, so a derivative along a long run is useless. Each step here lets the suspensions run on at the
present guess, and then differentiates through two camera frames. That leaves out how the steady state itself
changes, but it vanishes where model and data agree.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxsd.fit.journal import Journal
from jaxsd.fit.plain.features import features
from jaxsd.fit.plain.observation import Observation
from jaxsd.fit.plain.problem import Experiment, Guess, PlainFit

_SETTLING_TIME = 60.0
_TIME_BETWEEN_WINDOWS = 1.0
STEPS_PER_STAGE = 10
_STEEPEST = 3.0  # lags; a near collision can give one sphere any derivative at all


def step_count(problem: PlainFit) -> int:
    return 40 if problem.log_drive is None else 20


def descend(
    problem: PlainFit, start: Guess, journal: Journal, advance: Callable[[float], None]
) -> tuple[Guess, np.ndarray]:
    """The mean guess of the last steps, and the history: rows of loss, ln speed, ln λ, spread and each noise."""
    steps = step_count(problem)
    rates = Guess(0.03, 0.3, 0.035, 0.1 * problem.noise_limits[1])
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, steps, alpha=0.1), b1=0.5, b2=0.7)
    gradients = [jax.jit(jax.value_and_grad(partial(_loss, each.observation))) for each in problem.experiments]

    def one_step(guess: Guess, moments: Any, index: int) -> tuple[Guess, Any, float]:
        loss, slope, noise_slopes = 0.0, np.zeros(3), []
        for experiment, gradient, noise in zip(problem.experiments, gradients, guess.noise, strict=True):
            suspensions = experiment.suspensions
            suspensions.cursors = suspensions.relaxed(guess.cells, _TIME_BETWEEN_WINDOWS if index else _SETTLING_TIME)
            value, slopes = _window(experiment, gradient, guess, noise, np.random.default_rng([problem.seed, index]))
            loss, slope = loss + value, slope + slopes[:3]
            noise_slopes.append(slopes[3])
        if problem.log_drive is not None:
            slope[0] += slope[1]
        updates, moments = update(Guess(*slope, np.array(noise_slopes)), moments)  # type: ignore[call-arg]
        moved = Guess(
            *(value + rate * np.asarray(step) for value, rate, step in zip(guess, rates, updates, strict=True))
        )
        return problem.allowed(moved), moments, loss

    def stage(first: int, guess: Guess, moments: Any) -> Any:
        history = []
        for index in range(first, first + STEPS_PER_STAGE):
            guess, moments, loss = one_step(guess, moments, index)
            history.append([loss, *guess[:3], *guess.noise])
        return guess, moments, [each.suspensions.cursors for each in problem.experiments], np.array(history)

    update = jax.jit(optimiser.update)
    guess, rows = problem.allowed(start), []
    moments = optimiser.init(jax.tree.map(np.float64, guess))
    for first in range(0, steps, STEPS_PER_STAGE):
        like = (guess, moments, [each.suspensions.cursors for each in problem.experiments], np.zeros(0))
        guess, moments, cursors, history = journal.remember(partial(stage, first, guess, moments), like)
        for experiment, own in zip(problem.experiments, cursors, strict=True):
            experiment.suspensions.cursors = own
        rows.append(history)
        advance(1)
    late = rows[-1].mean(axis=0)
    return problem.allowed(Guess(late[1], late[2], late[3], late[4:])), np.concatenate(rows)


def _window(
    experiment: Experiment, gradient: Callable, guess: Guess, noise: float, random: np.random.Generator
) -> tuple[float, Float[np.ndarray, "4"]]:
    lag = experiment.lag(guess.log_speed)
    frames, slopes = experiment.suspensions.film(guess.cells, lag)
    slopes = np.clip(np.nan_to_num(slopes), -_STEEPEST * lag, _STEEPEST * lag)
    value, slope = gradient(np.array([0, 0, 0, noise]), frames, slopes, random.normal(size=frames.shape))
    return float(value), np.asarray(slope)


def _loss(
    observation: Observation,
    change: Float[Array, "4"],
    frames: Float[Array, "member 3 n 3"],
    slopes: Float[Array, "member 3 n 3 3"],
    jitter: Float[Array, "member 3 n 3"],
) -> Float[Array, ""]:
    """The squared distance between the distributions of model and data.

    Only products of different members enter. A member's product with itself would add its own variance, and so bias
    the fit towards narrow distributions.
    """
    probes = [probe for probe in observation.probes if probe.lag == 1]
    moved = frames + slopes @ change[:3]
    seen = jnp.concatenate([moved + change[3] * jitter, moved - change[3] * jitter], axis=2)[
        ..., : observation.dimensions
    ]
    model = features(probes, {lag: seen[:, lag] for lag in range(3)}).mean(axis=1)
    members, size = model.shape
    # The weights are those of one window of the data, so the loss is about χ² for each.
    covariance = observation.steps * observation.covariance()[:size, :size]
    covariance += np.diag(0.1 * np.diag(covariance) + 1e-3 * observation.mean[:size] ** 2)
    misfit = (model - observation.mean[:size]) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    return jnp.sum(misfit.sum(axis=0) ** 2 - jnp.sum(misfit**2, axis=0)) / (members * (members - 1))
