"""The search: Adam descends the objective in stages, and between them the cell's behaviour is fitted anew to the crowd.

Two sets of suspensions run side by side, each on a thread. Every stage starts fresh ones from its own seed, so its
result does not depend on whether the fit was interrupted before it.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxsd.errors import SimulationError
from jaxsd.fit.ensemble import MEMBERS, Ensemble, compiled, run
from jaxsd.fit.journal import Journal
from jaxsd.fit.least_squares import FLOOR
from jaxsd.fit.loss import REPLICAS, Linearisation, Objective, joined, loss, new_replica
from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.sensitivity import Sensitivity, Steady
from jaxsd.fit.terms import Cells

# What each stage takes of the progress bar. The later approaches may not be needed.
_FIRST, _PILOT, _LAST, _STEADY = 1.0, 1.0, 4.0, 2.0
_APPROACHES = (1.5, 1.0, 0.3, 0.15, 0.05)
# Adam's rates.
_APPROACHING = 0.1125
_SETTLING = 0.045
_ARRIVED = 1.125  # the travel of an approach after which no other is needed
_SIMULATED_FOR_EACH_MEASURED = 6
_SNAPSHOTS = 24
_MOST_NEWTON_STEPS = 5
_STEADY_SPAN = 0.525  # how far the steady runs lie to each side, in the objective's units
_LEAST_SPAN = 0.45  # of κ, where no response shows: between closer runs the slope would drown in their noise
_DESCENDING = jax.value_and_grad(loss, argnums=2, has_aux=True)


class Stage(NamedTuple):
    """Where a stage ended, and what it saw at each step once it had settled.

    Attributes:
        features: At the estimate with which it ended.
        slopes: Their mean derivatives in the driven parameters, as the descent had them.
        history: The loss, λ and the speed at every step.
        travel: How far the driven parameters moved, in the objective's units.
    """

    estimate: Estimate
    features: Float[np.ndarray, "step feature"]
    slopes: Float[np.ndarray, "feature driven"]
    history: Float[np.ndarray, "step 3"]
    travel: Float[np.ndarray, ""]


_LIKE_A_STAGE = Stage(Estimate(*6 * [0]), *4 * [0])  # type: ignore[arg-type]


class OptimiserResult(NamedTuple):
    """What the optimiser found.

    `steady` has how the features of steady runs change with each driven parameter, at every step.
    """

    last: Stage
    steady: Steady
    history: Float[np.ndarray, "step 3"]


def work_of(problem: FitProblem, only_guess: bool = False) -> float:
    """How far the `Optimiser` advances its progress bar."""
    guess = _FIRST + 2 * _PILOT * problem.simulates
    return guess if only_guess else guess + (sum(_APPROACHES) + _LAST) * problem.simulates + _STEADY * problem.drives


def steady_span(problem: FitProblem, estimate: Estimate) -> Float[np.ndarray, " driven"]:
    """How far the steady runs of a user's model lie to each side. Their slopes hold within that."""
    return np.asarray(Linearisation.at(problem, estimate).moved(_STEADY_SPAN) - estimate.driven)


@dataclass
class Optimiser:
    """The stages of a fit, in their order. `advance` is told of every share of a stage that is done."""

    problem: FitProblem
    journal: Journal
    advance: Callable[[float], Any] = lambda _: None
    stages: int = 0
    _share: float = 0.0  # of the present stage
    _left: float = 0.0  # of that share

    def guess(self) -> Stage:
        """The behaviour of lone cells, corrected twice for what a crowd adds to it.

        That crowd has the κ that the response suggests, whatever the start, since a wrong κ would bend it.
        """
        problem = self.problem
        stage = self._stage(_FIRST, lambda: _without_runs(problem, problem.first_estimate(self._after_round)))
        for _ in range(2 * problem.simulates):
            stage = self._stage(_PILOT, partial(self._pilot, stage.estimate))
        if problem.request.start == 1 or not problem.drives:
            return stage
        driven = np.copysign(1 / problem.request.start, problem.sign or stage.estimate.driven) * np.ones(1)
        return stage._replace(estimate=stage.estimate._replace(driven=driven))

    def run(self) -> OptimiserResult:
        problem = self.problem
        stage = self.guess()
        history = []
        steady = np.zeros((1, *stage.slopes.shape))
        if problem.simulates:
            for approach, share in enumerate(_APPROACHES):
                descent = partial(self._descent, stage.estimate, 40, _APPROACHING, simplify=approach == 1)
                stage = self._stage(share, descent)
                history.append(stage.history)
                if approach and stage.travel < _ARRIVED:
                    break
            self.advance(sum(_APPROACHES[approach + 1 :]))
            stage = self._stage(_LAST, lambda: self._descent(stage.estimate, self._long_run(), _SETTLING, True, 5))
        if problem.drives:
            steady = self._stage(_STEADY, lambda: self._steady_slopes(stage.estimate), like=0)
        history.append(stage.history)
        if problem.own is not None:
            stage, steady = self._by_newton(stage, steady)
        return OptimiserResult(stage, steady, np.concatenate(history))

    def _by_newton(self, stage: Stage, steady: Steady) -> tuple[Stage, Steady]:
        """Go on with the steady slopes. Adam's see only a few radii, and so miss what shows over a longer course."""
        problem = self.problem
        for _ in range(_MOST_NEWTON_STEPS):
            estimate = stage.estimate
            residual = stage.features.mean(axis=0) - problem.target
            step = Sensitivity.of(problem, estimate, stage.slopes, steady).newton_step(residual)
            span = steady_span(problem, estimate)
            if (abs(step) < span / 2).all():
                break
            moved = estimate._replace(driven=estimate.driven + np.clip(step, -3 * span, 3 * span))
            stage = self._stage(0, partial(self._at_rest, stage._replace(estimate=moved)))
            steady = self._stage(0, partial(self._steady_slopes, stage.estimate), like=0)
        return stage, steady

    def _at_rest(self, stage: Stage) -> Stage:
        """The stage with the features of a steady run at its estimate."""
        estimate = stage.estimate
        series, pushes = self._steady(Linearisation.at(self.problem, estimate), estimate.driven, self._long_run(), 0, 0)
        features = series.mean(axis=0)
        later = self._refitted(estimate, estimate.driven, features, pushes, False)
        series[:, : len(later.features)] += later.features - features[: len(later.features)]
        return stage._replace(estimate=later, features=series)

    def _stage(self, share: float, compute: Callable[[], Any], like: Any = _LIKE_A_STAGE) -> Any:
        """Compute one stage, or read it back. `like` has the structure of its result."""
        self.stages += 1
        self._share = self._left = share
        result = self.journal.remember(compute, like)
        self.advance(self._left)
        return result

    def _after(self, fraction: float) -> None:
        """Advance the bar by this fraction of the present stage."""
        amount = min(fraction * self._share, self._left)
        self._left -= amount
        self.advance(amount)

    def _after_round(self) -> None:
        """Nothing says how many rounds of least squares there will be, so each takes a part of what is left."""
        self._after(0.1 * self._left / self._share)

    def _long_run(self) -> int:
        problem = self.problem
        pairs = zip(problem.data_sets, problem.scenes, strict=True)
        wanted = max(
            each.course.steps / (REPLICAS * MEMBERS * scene.n * scene.frames) for each, scene in pairs if scene
        )
        return max(round(problem.request.effort * np.clip(_SIMULATED_FOR_EACH_MEASURED * wanted, 80, 200)), 24)

    def _pilot(self, estimate: Estimate) -> Stage:
        problem = self.problem
        anchor = Linearisation.at(self.problem, estimate)
        features, pushes = self._steady(anchor, estimate.driven, 20, 0, 0.7)
        driven = estimate.driven
        slopes = np.s_[len(problem.learner.target) :]
        if problem.drives and problem.own is None and problem.seen_sign:
            # The response is nearly proportional to κ, which gives the descent a good start.
            seen, wanted = (
                problem.response_errors**-2 @ each[slopes] for each in (features.mean(axis=0), problem.target)
            )
            driven = driven * np.clip(wanted / seen, 0.7, 1.4)
        return _without_runs(problem, self._refitted(estimate, driven, features.mean(axis=0), pushes, False))

    def _descent(self, estimate: Estimate, steps: int, rate: float, simplify: bool, settling: int = 2) -> Stage:
        """So many `steps` of Adam. Of those, one part in `settling` is left out of the mean."""
        problem = self.problem
        objective = Objective(self.problem, estimate)
        optimiser = optax.adam(rate)
        anchor = Linearisation.at(problem, estimate)
        params = objective.guess
        rows = []
        pushes = []
        replicas = _together(
            lambda replica: new_replica(problem, anchor, params, problem.random(self.stages, replica)), range(REPLICAS)
        )
        moments = optimiser.init(params)
        update = jax.jit(optimiser.update)
        for _ in range(steps):
            results = _together(partial(compiled(_DESCENDING), problem.scenes, anchor, params), replicas)
            replicas = [replica for (_, replica), _ in results]
            value, gradient, features, slopes = _mean(
                [(each, slope, replica.features, replica.slopes) for (each, replica), slope in results]
            )
            _check(features)
            rows.append((params, value, features, slopes))
            pushes.append([replica.ensembles for replica in replicas])
            change, moments = update(gradient, moments)
            params = optax.apply_updates(params, change)
            self._after(0.9 / steps)

        settled = rows[steps // settling :]
        params, _, features, slopes = _mean(settled)
        change = anchor.within_limits(params.get("model", np.zeros(len(estimate.driven))))
        later = self._refitted(estimate, np.asarray(anchor.moved(change), float), features, pushes, simplify)
        series = np.array([row[2] for row in settled])
        series[:, : len(later.features)] += later.features - features[: len(later.features)]
        history = np.array([[row[1], *_shown(objective.values(row[0]))] for row in rows], float)
        unit = np.diagonal(jax.jacfwd(anchor.moved)(change))
        return Stage(later, series, slopes / unit, history, np.abs(change).max())

    def _steady_slopes(self, estimate: Estimate) -> Steady:
        """The steady features' slopes, from a run on each side.

        The descent's own derivatives are too small, since they see a few radii alone.
        """
        anchor = Linearisation.at(self.problem, estimate)
        count = len(estimate.driven)
        slopes = []
        lively = self.problem.cells is Cells.LIVELY and self.problem.own is None
        for index, change in enumerate(np.eye(count) * (1.2 if lively else _STEADY_SPAN)):
            ends = [np.asarray(anchor.moved(side * change), float) for side in (-1, 1)]
            if lively and not self.problem.seen_sign:
                ends = [
                    np.minimum(ends[0], estimate.driven - _LEAST_SPAN),
                    np.maximum(ends[1], estimate.driven + _LEAST_SPAN),
                ]
            steps = max(self._long_run() // (2 * count), 16)
            low, high = (
                self._steady(anchor, end, steps, 2 * index + side, 1 / (2 * count))[0] for side, end in enumerate(ends)
            )
            slopes.append((high - low) / (ends[1] - ends[0])[index])
        return np.stack(slopes, axis=-1)

    def _steady(
        self, anchor: Linearisation, driven: np.ndarray, steps: int, number: int, fraction: float
    ) -> tuple[np.ndarray, list[Any]]:
        problem = self.problem

        def one_replica(replica: int) -> list[tuple[np.ndarray, Any]]:
            ensembles = problem.begin(anchor.settings, driven, problem.random(self.stages, replica, number))
            rows = []
            for _ in range(steps):
                parts = zip(problem.scenes, anchor.settings, ensembles, strict=True)
                seen, ensembles = zip(
                    *(run(scene, setting, driven, old) if scene else (None, None) for scene, setting, old in parts),
                    strict=True,
                )
                rows.append((_check(np.mean(joined(anchor, list(seen)), axis=0)), ensembles))
                if not replica:
                    self._after(fraction / steps)
            return rows

        by_step = list(zip(*_together(one_replica, range(REPLICAS)), strict=True))
        return np.mean([[row[0] for row in step] for step in by_step], axis=1), [
            [row[1] for row in step] for step in by_step
        ]

    def _refitted(
        self, estimate: Estimate, driven: np.ndarray, features: np.ndarray, runs: list[Any], simplify: bool
    ) -> Estimate:
        """Lone paths, pushed as the crowd's cells were, show how its `features` would change with the behaviour."""
        problem = self.problem
        snapshots = [replica for step in runs[:: max(REPLICAS * len(runs) // _SNAPSHOTS, 1)] for replica in step]
        paths = [
            lone_paths if scene is None else lone_paths.among(*_pushes([each[index] for each in snapshots]))
            for index, (scene, lone_paths) in enumerate(zip(problem.scenes, problem.learner.paths, strict=True))
        ]
        features = features[: len(estimate.features)]
        crowding = estimate.crowding
        if problem.cells is Cells.LIVELY and problem.own is None:
            crowding = features - problem.learner.features(estimate.vector)
        learner = replace(problem.learner, paths=paths, crowding=crowding)
        learner = replace(learner, offset=features - learner.features(estimate.vector))
        slopes = learner.slopes(estimate.vector, estimate.free)
        free = estimate.free
        vector = learner.improve(estimate.vector, free, 3, slopes)
        vector, free = learner.simplified(vector, free, slopes) if simplify else (vector, free)
        return problem.estimate(learner, driven, vector, free, slopes)


def _without_runs(problem: FitProblem, estimate: Estimate) -> Stage:
    features = np.r_[estimate.features, problem.target[len(estimate.features) :]]
    history = np.array([[np.nan, *_shown((objective := Objective(problem, estimate)).values(objective.guess))]], float)
    history[0, 0] = np.sum((problem.weight(estimate) @ (features - problem.target)) ** 2) / FLOOR**2
    return Stage(estimate, features[None], np.zeros((len(features), len(estimate.driven))), history, np.zeros(()))


def _shown(values: dict[str, Any]) -> list[Any]:
    return [np.mean(values.get(name, np.nan)) for name in ("lam", "swim_speed")]


def _pushes(ensembles: list[Ensemble]) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, "tick sample push"]]:
    ranks = np.ravel([each.traits.rank for each in ensembles])
    pushes = np.moveaxis(np.array([each.pushes for each in ensembles]), 2, 0)
    return ranks, pushes.reshape(len(pushes), len(ranks), -1)


def _check(features: Any) -> np.ndarray:
    if not np.isfinite(features := np.asarray(features)).all():
        raise SimulationError(
            "Every simulated suspension of the fit failed. With a model of your own, check that it runs at your guess "
            "and near it, and fit the logarithm of a parameter that must stay positive."
        )
    return features


def _mean(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), *trees)


def _together(function: Callable[[Any], Any], replicas: Iterable[Any]) -> list[Any]:
    precision = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(replica: Any) -> Any:
        with jax.enable_x64(precision):
            return jax.block_until_ready(function(replica))

    with ThreadPoolExecutor(REPLICAS) as threads:
        return list(threads.map(in_thread, replicas))
