"""A cell's life from its tracks: least squares on the features, with only the terms that the data supports."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from jaxsd.driver.resources import cores
from jaxsd.fit.cell.course import TrackFeatures
from jaxsd.fit.cell.paths import Paths, features
from jaxsd.fit.cell.terms import TERMS, Parameters

_DIFFERENCE = 0.08  # of a parameter's scale; wide enough to see through rounded positions
_PRIOR = 0.002  # the misfit that a parameter adds when it is one scale from its start
_MODEL_ERROR = 0.003  # of a feature, from the few paths and the frozen neighbours
_SUPPORTED = 3.0  # standard errors
_CLOSE = 0.02  # a gap between two cumulative distributions that does not matter
_VISIBLE = 0.003  # a widening of a greater gap
Vector = Float[np.ndarray, " parameter"]


class Learned(NamedTuple):
    """`gap` is the widest between two cumulative distributions."""

    vector: Vector
    free: Bool[np.ndarray, " parameter"]
    covariance: Float[np.ndarray, "parameter parameter"]
    reduced_chi_square: float
    gap: float


class Learner:
    """Derivatives are differences along fixed random numbers. They cost what JAX's do, and compile nothing."""

    def __init__(self, parameters: Parameters, courses: Sequence[TrackFeatures], paths: Sequence[Paths]):
        self.parameters, self.courses, self.paths = parameters, courses, paths
        self.weight = np.concatenate([course.weight for course in courses])
        self.target = np.concatenate([course.mean for course in courses])
        # The simulated cells are a sample too.
        errors = block_diag(
            *(c.errors * np.sqrt(1 + c.steps / own.steps) for c, own in zip(courses, paths, strict=True))
        )
        errors *= self.weight
        self.main = np.concatenate([course.main for course in courses])
        self.covariance = errors.T @ errors + np.diag((_MODEL_ERROR * self.weight) ** 2)
        self.movable = parameters.high > parameters.low

    def first_guess(self) -> Vector:
        """The misfit has many minima in the wobble's rate, so that is searched for once the rest is roughly right."""
        names, scale = self.parameters.names, self.parameters.scale
        free = self.movable & ~self.parameters.of_term("wobble")
        vector = self.improve(self.parameters.start, free, 5)
        trials = np.tile(vector, (2, 9, 1))
        trials[..., names == "wobble"] = np.array([1, 2.5])[:, None, None] * scale[names == "wobble"]
        trials[..., names == "wobble_rate"] = np.geomspace(0.3, 2.9, 9)[:, None] / self.courses[0].interval
        trials, slopes = trials.reshape(-1, len(vector)), self._slopes(vector, free)
        misfits = [np.sum(_unexplained(slopes, residual) ** 2) for residual in self._residuals(trials)]
        return self.improve(trials[np.argmin(misfits)], self.movable, 10)

    def improve(self, vector: Vector, free: Bool[np.ndarray, " parameter"], rounds: int) -> Vector:
        """Levenberg and Marquardt's steps, within the limits."""
        limits, scale = self.parameters, self.parameters.scale[free]
        prior = _PRIOR * (limits.names[free] != "log_speed")

        def misfit(vector: Vector, residual: np.ndarray) -> float:
            return float(np.sum(residual**2) + np.sum((prior * (vector - limits.start)[free] / scale) ** 2))

        residual, damping = self._residual(vector), 0.03
        for _ in range(rounds):
            slopes, dampings = self._slopes(vector, free), damping * np.array([0.15, 0.4, 1, 3, 9, 27])
            wanted = np.r_[-residual, prior * (limits.start - vector)[free] / scale, 0 * scale]
            room = ((limits.low - vector)[free] / scale, (limits.high - vector)[free] / scale)
            trials = np.tile(vector, (len(dampings), 1))
            for trial, each in zip(trials, dampings, strict=True):
                design = np.vstack([slopes, np.diag(prior), each * np.eye(len(scale))])
                trial[free] += scale * lsq_linear(design, wanted, room, "bvls").x
            trials = np.clip(trials, limits.low, limits.high)
            residuals = self._residuals(trials)
            misfits = [misfit(*pair) for pair in zip(trials, residuals, strict=True)]
            best, before = int(np.argmin(misfits)), misfit(vector, residual)
            if misfits[best] < before:
                vector, residual, damping = trials[best], residuals[best], max(dampings[best], 0.003)
            if misfits[best] > 0.985 * before:
                break
        return vector

    def conclude(self, vector: Vector, free: Bool[np.ndarray, " parameter"]) -> Learned:
        """Switch off, weakest first, each term whose loss is neither significant nor visible."""
        for _ in range(3):
            kept = self._supported(vector, free)
            if (kept == free).all():
                break
            vector, free = np.where(kept | ~free, vector, self.parameters.off), kept
            vector = self.improve(vector, free, 5)

        slopes, residual, scale = self._slopes(vector, free), self._residual(vector), self.parameters.scale[free]
        estimator = np.linalg.solve(slopes.T @ slopes + _PRIOR**2 * np.eye(len(scale)), slopes.T)
        expected = np.trace(_unexplained(slopes, _unexplained(slopes, self.covariance).T))
        reduced = float(np.sum(residual**2) / expected)
        # What the data does not constrain keeps the width of the prior.
        unknown = np.eye(len(scale)) - estimator @ slopes
        scatter = max(reduced, 1) * estimator @ self.covariance @ estimator.T + unknown @ unknown.T
        covariance = np.zeros((len(vector), len(vector)))
        covariance[np.ix_(free, free)] = scatter * np.outer(scale, scale)
        return Learned(vector, free, covariance, reduced, float(np.abs(residual[self.main]).max()))

    def _supported(self, vector: Vector, free: Bool[np.ndarray, " parameter"]) -> Bool[np.ndarray, " parameter"]:
        """By the linearised model, in which the other terms make up for what is switched off."""
        terms = {term: own for term in TERMS if (own := self.parameters.of_term(term) & free).any()}
        slopes, residual, kept = self._slopes(vector, free), self._residual(vector), free.copy()
        without = self._residuals([np.where(own, self.parameters.off, vector) for own in terms.values()])
        changes = {term: own - residual for term, own in zip(terms, without, strict=True)}
        lost = np.zeros_like(residual)
        while terms:
            now, scores = _unexplained(slopes[:, kept[free]], residual + lost), {}
            for term, own in terms.items():
                change = _unexplained(slopes[:, (kept & ~own)[free]], residual + lost + changes[term]) - now
                size = change @ change / np.sqrt(change @ self.covariance @ change + 1e-30)
                before, after = (np.abs(each[self.main]).max() for each in (now, now + change))
                scores[term] = max(size / _SUPPORTED, (after - max(before, _CLOSE)) / _VISIBLE)
            weakest = min(scores, key=lambda term: scores[term])
            if scores[weakest] > 1:
                break
            kept &= ~terms[weakest]
            lost = lost + changes[weakest]
            # A term that shares parameters with this one is judged again after the next fit.
            terms = {term: own for term, own in terms.items() if not (own & terms[weakest]).any()}
        return kept

    def _features(self, vector: Vector) -> list[Float[np.ndarray, " feature"]]:
        life, cameras = self.parameters.unpack(vector)
        return [features(life, *own) for own in zip(cameras, self.paths, self.courses, strict=True)]

    def _residual(self, vector: Vector) -> Float[np.ndarray, " feature"]:
        return self.weight * (np.concatenate(self._features(vector)) - self.target)

    def _residuals(self, vectors: Sequence[Vector] | np.ndarray) -> list[Float[np.ndarray, " feature"]]:
        with ThreadPoolExecutor(cores()) as threads:
            return list(threads.map(self._residual, vectors))

    def _slopes(self, vector: Vector, free: Bool[np.ndarray, " parameter"]) -> Float[np.ndarray, "feature free"]:
        """For a change of one scale."""
        limits = self.parameters
        change = np.where(vector + _DIFFERENCE * limits.scale > limits.high, -_DIFFERENCE, _DIFFERENCE)
        here, *moved = self._residuals([vector, *(vector + np.diag(change * limits.scale)[free])])
        return (np.array(moved) - here).T / change[free]


def _unexplained(slopes: Float[np.ndarray, "feature free"], residual: np.ndarray) -> np.ndarray:
    """What no modest change of the parameters takes away."""
    ridge = (4 * _PRIOR) ** 2 * np.eye(slopes.shape[1])
    return residual - slopes @ np.linalg.solve(slopes.T @ slopes + ridge, slopes.T @ residual)
