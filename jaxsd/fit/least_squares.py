"""The cell's behaviour and the camera, by least squares on the features, with only the terms that the data supports."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from scipy.special import chdtri

from jaxsd.fit.data import DataSet
from jaxsd.fit.lone import Paths, features
from jaxsd.fit.terms import REFINEMENTS, TERMS, Parameters
from jaxsd.machine import cores

FLOOR = 0.004  # the least error of a feature, which also comes from the few cells that are simulated
PRIOR = 0.002  # the misfit that a parameter adds when it is one scale from its start
_RIDGE = 0.001  # the damping of a step that is only looked at
_NARROW = 0.08  # a difference, in scales, that is wide enough to see through rounded positions
_TRIED = np.array([0.15, 0.4, 1, 3, 9, 27])  # times the last damping
_SHORTER = 300
_PROGRESS = 0.985  # of the misfit, which a step must get below to be worth another
_CROWDING_ERROR = 0.15
_BY_CHANCE = 0.001  # that a term which the cells lack seems to be there
_CLOSE = 0.02  # a gap between two cumulative distributions that does not matter
_VISIBLE = 0.003  # a widening of a greater gap
Vector = Float[np.ndarray, " parameter"]
Slopes = Float[np.ndarray, "feature parameter"]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Derivatives are differences along fixed random numbers. They cost what JAX's do, and compile nothing.

    Attributes:
        decorrelated: Whether to weigh features by their errors. Otherwise the distributions themselves are matched,
            which is kinder to cells that do something the model lacks.
        steers: Whether the model can turn its cells one way. Ours cannot, so its fit ignores their mean heading.
        differentiated: Whether a descent follows the derivatives of these features through a suspension.
        offset: How far a suspension's features lie from those of the paths.
        crowding: What neighbours add to the features. A small box with a coarse step has that only roughly right, and
            so has a rough radius or concentration. So it counts as one more error, and does not pass for tumbles.
    """

    parameters: Parameters
    data_sets: Sequence[DataSet]
    paths: Sequence[Paths]
    decorrelated: bool = False
    steers: bool = False
    differentiated: bool = False
    offset: Any = 0.0
    crowding: Any = 0.0
    after_round: Callable[[], None] = lambda: None

    @cached_property
    def target(self) -> Float[np.ndarray, " feature"]:
        return np.concatenate([each.course.mean for each in self.data_sets])

    @cached_property
    def main(self) -> Bool[np.ndarray, " feature"]:
        return np.concatenate([each.course.main for each in self.data_sets])

    @property
    def errors(self) -> Float[np.ndarray, "cause feature"]:
        sampling = block_diag(*(each.course.errors for each in self.data_sets))
        return np.vstack([sampling, _CROWDING_ERROR * self.crowding * np.ones_like(self.target)])

    @cached_property
    def weight(self) -> Float[np.ndarray, "feature feature"]:
        courses = [each.course for each in self.data_sets]
        weight = np.concatenate(
            [each.weight * each.steadiness**self.differentiated * (self.steers | ~each.of_heading) for each in courses]
        )
        if not self.decorrelated:
            return np.diag(weight)
        errors = weight * self.errors
        sizes, axes = np.linalg.eigh(errors.T @ errors)
        return (axes / np.sqrt(1 + sizes / FLOOR**2)) @ axes.T * weight

    @cached_property
    def covariance(self) -> Float[np.ndarray, "feature feature"]:
        """The covariance of the weighted features.

        Weights that come from the clusters' own errors hide those errors. So each counts as it would under the weights
        of the other clusters, which is the jackknife.
        """
        errors = self.errors @ self.weight.T
        if self.decorrelated:
            errors[:-1] /= 1 - np.sum(errors[:-1] ** 2, axis=1, keepdims=True) / FLOOR**2
        return errors.T @ errors + (0.75 * FLOOR) ** 2 * self.weight @ self.weight.T

    @property
    def prior(self) -> Vector:
        return PRIOR * (self.parameters.names != "log_speed")

    def first_guess(self, movable: Bool[np.ndarray, " parameter"], rounds: int) -> Vector:
        """The misfit has many minima in the wobble's rate, so that is searched for once the rest is roughly right."""
        names = self.parameters.names
        scale = self.parameters.scale
        free = movable & ~self.parameters.of_term("wobble")
        start = self.parameters.start.copy()
        # From 0, the search may find a minimum in which slow cells jiggle instead of drifting.
        start[self.parameters.of_term("drift")] = np.ravel([each.current for each in self.data_sets])
        start = np.clip(start, self.parameters.low, self.parameters.high)
        starts = [np.where(movable, start, self.parameters.off)]
        if (slow_turning := free & (names == "slow_turning")).any():  # cells that turn the more, the slower they are
            starts.append(starts[0] + scale * (slow_turning + 2 * (names == "turning")))
        found = [self.improve(start, free, min(rounds, 5)) for start in starts]
        vector = found[np.argmin(np.sum(self._residuals(found) ** 2, axis=1))]
        if (free == movable).all():
            return self.improve(vector, movable, rounds)
        trials = np.tile(vector, (2, 9, 1))
        trials[..., names == "wobble"] = np.array([0.4, 1.7])[:, None, None] * scale[names == "wobble"]
        trials[..., names == "wobble_rate"] = np.geomspace(0.3, 2.9, 9)[:, None] / self.data_sets[0].course.interval
        trials = trials.reshape(-1, len(vector))
        slopes = self._slopes(vector, free)
        misfits = [np.sum(unexplained(slopes, residual) ** 2) for residual in self._residuals(trials)]
        return self.improve(trials[np.argmin(misfits)], movable, rounds)

    def improve(
        self, vector: Vector, free: Bool[np.ndarray, " parameter"], rounds: int, known: Slopes | None = None
    ) -> Vector:
        """Levenberg and Marquardt's steps, within the limits. Slopes that are `known` serve for all of them."""
        limits = self.parameters
        scale = self.parameters.scale[free]
        prior = self.prior[free]

        def misfit(vector: Vector, residual: np.ndarray) -> float:
            return float(np.sum(residual**2) + np.sum((prior * (vector - limits.start)[free] / scale) ** 2))

        def tried(slopes: Slopes, dampings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The vector after a step with each damping, with its residual and its misfit."""
            trials = np.array([self.stepped(vector, free, slopes, residual, damping) for damping in dampings])
            residuals = self._residuals(trials)
            return trials, residuals, np.array(list(map(misfit, trials, residuals)))

        residual = self._residual(vector)
        damping = 0.03 if known is None else 0.005
        for _ in range(rounds * bool(free.any())):
            slopes = self._slopes(vector, free) if known is None else self.weight @ known[:, free]
            before = misfit(vector, residual)
            dampings = damping * _TRIED
            trials, residuals, misfits = tried(slopes, dampings)
            if misfits.min() >= before:  # narrow distributions can make every one of those steps too long
                shorter = tried(slopes, _SHORTER * dampings)
                if shorter[2].min() <= _PROGRESS * before:
                    trials, residuals, misfits = shorter
                    dampings = _SHORTER * dampings
            self.after_round()
            best = misfits.argmin()
            if misfits[best] < before:
                vector = trials[best]
                residual = residuals[best]
                damping = max(dampings[best], 0.003)
            if misfits[best] > _PROGRESS * before:
                break
        return vector

    def stepped(
        self, vector: Vector, free: np.ndarray, slopes: Float[np.ndarray, "feature free"], residual: Any, damping: float
    ) -> Vector:
        """The best vector within the limits, by the linearised model. The slopes and the residual are weighted."""
        limits = self.parameters
        scale = limits.scale[free]
        prior = self.prior[free]
        design = np.vstack([slopes, np.diag(prior), damping * np.eye(len(scale))])
        wanted = np.r_[-residual, prior * (limits.start - vector)[free] / scale, 0 * scale]
        room = ((limits.low - vector)[free] / scale, (limits.high - vector)[free] / scale)
        moved = vector.copy()
        moved[free] += scale * lsq_linear(design, wanted, room, "bvls").x
        return np.clip(moved, limits.low, limits.high)

    def extended(self, vector: Vector, free: Bool[np.ndarray, " parameter"], slopes: Slopes) -> np.ndarray:
        """The parameters that are free, with each term that the linearised model finds worth having."""
        limits = self.parameters
        residual = self._residual(vector)
        acts = slopes.any(axis=0)
        slopes = self.weight @ slopes

        def left(free: np.ndarray) -> np.ndarray:
            step = self.stepped(vector, free, slopes[:, free], residual, _RIDGE) - vector
            return residual + slopes @ (step / limits.scale)

        # A term comes back without its refinements.
        refined = limits.of_terms(REFINEMENTS)
        candidates = [limits.of_terms([term]) & (~refined | (term in REFINEMENTS)) for term in TERMS]
        while terms := [of_term & ~free for of_term in candidates if (of_term & acts & ~free).any()]:
            lacking = left(free)
            scores = [self._worth(of_term, left(free | of_term), lacking) for of_term in terms]
            if max(scores) <= 1:
                break
            free = free | terms[np.argmax(scores)]
        return free

    def _worth(self, term: Bool[np.ndarray, " parameter"], having: np.ndarray, lacking: np.ndarray) -> float:
        """From the residuals with a term and without it: above 1 if its loss is significant, or visible."""
        change = lacking - having
        size = change @ change / np.sqrt((change @ self.covariance @ change + 1e-30) * chdtri(term.sum(), _BY_CHANCE))
        if self.decorrelated:  # these weights leave the gaps to chance
            return size
        return max(size, (self._gap(lacking) - max(self._gap(having), _CLOSE)) / _VISIBLE)

    def _gap(self, residual: np.ndarray) -> float:
        """The widest between two cumulative distributions."""
        return float(np.abs(self._unweighting @ residual).max())

    @cached_property
    def _unweighting(self) -> Float[np.ndarray, "main feature"]:
        return np.linalg.pinv(self.weight)[self.main]

    def simplified(
        self, vector: Vector, free: Bool[np.ndarray, " parameter"], known: Slopes | None = None
    ) -> tuple[Vector, np.ndarray]:
        """Switch off, weakest first, each term whose loss is neither significant nor visible."""
        widest = np.inf if self.decorrelated else max(self._gap(self._residual(vector)), _CLOSE) + _VISIBLE
        for _ in range(3):
            choices = self._supported(vector, free, self.slopes(vector, free) if known is None else known)
            # The linearised model may promise too much. Then only the weaker half of the terms goes.
            while choices:
                simpler = self.improve(self.parameters.without(vector, free & ~choices[-1]), choices[-1], 5, known)
                if self._gap(self._residual(simpler)) <= widest:
                    break
                choices = choices[: len(choices) // 2]
            if not choices:
                break
            vector = simpler
            free = choices[-1]
        return vector, free

    def _supported(
        self, vector: Vector, free: Bool[np.ndarray, " parameter"], slopes: Slopes
    ) -> list[Bool[np.ndarray, " parameter"]]:
        """What is left as each term goes that the data does not support.

        That is judged by the linearised model, in which the other terms make up for what is switched off.
        """
        terms = {term: of_term for term in TERMS if (of_term := self.parameters.of_term(term) & free).any()}
        if not free[self.parameters.names == "speed_spread"].any():
            terms.pop("uneven speeds", None)
        if not terms:
            return []
        slopes = self.weight @ slopes[:, free]
        residual = self._residual(vector)
        kept = free
        choices = []
        without = self._residuals([self.parameters.without(vector, of_term) for of_term in terms.values()])
        changes = {term: lacking - residual for term, lacking in zip(terms, without, strict=True)}
        lost = np.zeros_like(residual)
        while terms:
            now = unexplained(slopes[:, kept[free]], residual + lost)
            scores = {}
            for term, of_term in terms.items():
                lacking = unexplained(slopes[:, (kept & ~of_term)[free]], residual + lost + changes[term])
                scores[term] = self._worth(of_term, now, lacking)
            weakest = min(scores, key=lambda term: scores[term])
            if scores[weakest] > 1:
                break
            kept = kept & ~terms[weakest]
            choices.append(kept)
            lost = lost + changes[weakest]
            # A term that shares parameters with this one is judged again after the next fit.
            terms = {term: of_term for term, of_term in terms.items() if not (of_term & terms[weakest]).any()}
        return choices

    def features(self, vector: Vector) -> Float[np.ndarray, " feature"]:
        life, cameras = self.parameters.unpack(vector)
        sets = zip(cameras, self.paths, self.data_sets, strict=True)
        return self.offset + np.concatenate(
            [features(life, camera, paths, each.lens, each.course.scales) for camera, paths, each in sets]
        )

    def slopes(self, vector: Vector, free: Bool[np.ndarray, " parameter"]) -> Slopes:
        """The slopes of the features, for a change of one scale, and 0 where a parameter is not free.

        The differences are wide. Narrow ones hold the chance of a few tumbles, which would pass for information.
        """
        return self.parameters.secants(self._many, vector, free)

    def _many(self, vectors: Sequence[Vector] | np.ndarray) -> Float[np.ndarray, "vector feature"]:
        with ThreadPoolExecutor(cores()) as threads:
            return np.reshape(list(threads.map(self.features, vectors)), (-1, len(self.target)))

    def _residual(self, vector: Vector) -> Float[np.ndarray, " feature"]:
        return self.weight @ (self.features(vector) - self.target)

    def _residuals(self, vectors: Sequence[Vector] | np.ndarray) -> Float[np.ndarray, "vector feature"]:
        return (self._many(vectors) - self.target) @ self.weight.T

    def _slopes(self, vector: Vector, free: Bool[np.ndarray, " parameter"]) -> Float[np.ndarray, "feature free"]:
        limits = self.parameters
        change = np.where(vector + _NARROW * limits.scale > limits.high, -_NARROW, _NARROW)
        here, *moved = self._residuals([vector, *(vector + np.diag(change * limits.scale)[free])])
        return (np.array(moved) - here).T / change[free]


def unexplained(slopes: Float[np.ndarray, "feature free"], residual: np.ndarray) -> np.ndarray:
    """What no modest change of the parameters takes away."""
    ridge = (4 * PRIOR) ** 2 * np.eye(slopes.shape[1])
    return residual - slopes @ np.linalg.solve(slopes.T @ slopes + ridge, slopes.T @ residual)
