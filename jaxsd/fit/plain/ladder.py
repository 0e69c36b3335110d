"""Steady states at a few values of λ, and the features that a camera would see in them.

Speed and noise change only how a recording is filmed, so they cost no further simulation. Each λ needs a rung of its
own, and the spread needs one more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxsd.fit.boxes import MEMBERS
from jaxsd.fit.journal import Journal
from jaxsd.fit.plain.features import features
from jaxsd.fit.plain.problem import Experiment, Guess, PlainFit
from jaxsd.fit.plain.recording import SteadyRun
from jaxsd.fit.plain.suspension import Cells

_BURN_IN = 12.0
_BLOCKS = 4  # of each member, for the simulation's own noise
_RUNG_SECONDS = (2.0, 9.0)  # of one core, at least and at most, at an effort of 1


class Rung(NamedTuple):
    """All experiments' features near one λ, as `offset + slopes @ nuisance`. See `nuisance_of`."""

    offset: Float[np.ndarray, "member feature"]
    slopes: Float[np.ndarray, "member feature nuisance"]
    covariance: Float[np.ndarray, "feature feature"]


def nuisance_of(guess: Guess) -> Float[np.ndarray, " nuisance"]:
    """ln speed, spread², and each noise²: what the features are nearly linear in."""
    return np.r_[guess.log_speed, guess.spread**2, guess.noise**2]


def guess_of(log_lam: float, nuisance: Float[np.ndarray, " nuisance"]) -> Guess:
    roots = np.sqrt(np.maximum(nuisance[1:], 0))
    return Guess(float(nuisance[0]), log_lam, float(roots[0]), roots[1:])


@dataclass(frozen=True)
class Ladder:
    """At an `effort` of 1, a rung simulates about as much swimming as the data holds."""

    problem: PlainFit
    journal: Journal
    effort: float
    advance: Callable[[float], None]

    def settle(self, cells: Cells) -> None:
        """Let the suspensions forget the parameters that they last ran at."""
        for _, suspensions in self.problem.experiments:
            relaxed = partial(suspensions.relaxed, cells, 2 * _BURN_IN)
            suspensions.cursors = self.journal.remember(relaxed, suspensions.cursors)

    def record(self, cells: Cells, log_speed: float) -> list[SteadyRun]:
        recordings = [self._record(experiment, cells, log_speed) for experiment in self.problem.experiments]
        self.advance(self.effort)
        return recordings

    def _record(self, experiment: Experiment, cells: Cells, log_speed: float) -> SteadyRun:
        observation, suspensions, lag = experiment.observation, experiment.suspensions, experiment.lag(log_speed)
        span = 1.3 * lag * max(max(probe.lags) for probe in observation.probes)  # with room for a faster speed
        measured = observation.steps * max(lag, 0.5) / suspensions.n
        least, most = np.array(_RUNG_SECONDS) / suspensions.step_seconds / len(self.problem.experiments)
        steps = self.effort * np.clip(measured / cells.dt, least, most) / MEMBERS
        steps = math.ceil(max(steps, _BLOCKS * max(lag, 1) / cells.dt) + span / cells.dt)

        def simulate() -> np.ndarray:
            settled = suspensions.relaxed(cells, _BURN_IN)
            return suspensions.advance(cells, steps, settled, cells.dt)[1][..., : observation.dimensions]

        usable = steps * cells.dt - span
        origins = np.linspace(0, usable, _BLOCKS * math.ceil(usable / 0.5 / _BLOCKS))
        return SteadyRun(self.journal.remember(simulate, np.zeros(0)), cells.dt, origins)

    def blocks(self, recordings: list[SteadyRun], guess: Guess) -> list[Float[np.ndarray, "block feature"]]:
        """For each experiment, the features of each stretch of each member."""
        results = []
        for experiment, recording, noise in zip(self.problem.experiments, recordings, guess.noise, strict=True):
            probes = experiment.observation.probes
            points = recording.film(
                {lag for probe in probes for lag in probe.lags}, experiment.lag(guess.log_speed), noise
            )
            shares = np.asarray(features(probes, points))
            results.append(shares.reshape(MEMBERS * _BLOCKS, -1, shares.shape[-1]).mean(axis=1))
        return results

    def by_member(self, recordings: list[SteadyRun], guess: Guess) -> Float[np.ndarray, "member feature"]:
        return _by_member(self.blocks(recordings, guess))

    def linearise(
        self, recordings: list[SteadyRun], guess: Guess, spread_slope: Float[np.ndarray, "member feature"]
    ) -> Rung:
        """About `guess`, whose spread must be the one that was simulated."""
        blocks = self.blocks(recordings, guess)
        value = _by_member(blocks)
        faster = self.by_member(recordings, guess._replace(log_speed=guess.log_speed + 0.005))
        more = 0.1 * guess.noise**2 + (0.02 * self.problem.noise_limits[1]) ** 2 + 1e-12
        noisier = self.by_member(recordings, guess._replace(noise=np.sqrt(guess.noise**2 + more)))
        owner = block_diag(*(np.ones((part.shape[1], 1)) for part in blocks))
        slopes = np.dstack([(faster - value) / 0.005, spread_slope, (noisier - value)[..., None] * owner / more])
        covariance = block_diag(*(np.cov(part.T) / len(part) for part in blocks))
        return Rung(value - slopes @ nuisance_of(guess), slopes, covariance)


def _by_member(blocks: list[Float[np.ndarray, "block feature"]]) -> Float[np.ndarray, "member feature"]:
    return np.hstack(blocks).reshape(MEMBERS, _BLOCKS, -1).mean(axis=1)
