"""The search. Adam brings the driven parameters near, and Newton's steps finish. Both follow steady slopes.

After each stage the cell's behaviour is fitted anew to the crowd. Every stage starts fresh suspensions from its own
seed, so its result does not depend on whether the fit was interrupted before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from jaxsd.fit.ensemble import MEMBERS
from jaxsd.fit.journal import Journal
from jaxsd.fit.least_squares import FLOOR, unexplained
from jaxsd.fit.loss import REPLICAS, Linearisation
from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.sensitivity import Sensitivity
from jaxsd.fit.survey import BLOCKS, Crowds, Survey, design_for, together

# What a stage takes of the rest of the progress bar, since nothing says how many stages there will be.
_SHORT_STAGE = 0.14
_LONG_STAGE = 0.8
_PILOT_STRETCHES = 20
_SIMULATED_FOR_EACH_MEASURED = 6
_ADAM = optax.adam(0.12)
_ADAM_STEPS = 28
_REMEMBERED_SLOPES = 0.75  # from one of those steps to the next
_MOST_APPROACHES = 5
_MOST_NEWTON_STEPS = 5
_ARRIVED = 1.125  # the travel of an approach, in the objective's units, after which no other is needed
_LINEAR = 0.5  # spans; a longer step of Newton's is checked by another
_LONGEST_NEWTON_STEP = 2.0  # spans
_WIDEST_CHANGE = 0.15  # of a cumulative share over one span. Further out, its slope has flattened


class Stage(NamedTuple):
    """Where a stage ended.

    Attributes:
        features: Independent samples of those at the estimate.
        survey: The runs from which it came.
        narrowing: What the usual span of the next runs is multiplied by.
        history: The loss, λ and the speed at every step.
        travel: How far the driven parameters moved: under Adam in the objective's units, and else in spans.
    """

    estimate: Estimate
    features: Float[np.ndarray, "sample feature"]
    survey: Survey
    narrowing: Float[np.ndarray, " driven"]
    history: Float[np.ndarray, "step 3"]
    travel: Float[np.ndarray, ""]


_LIKE_A_STAGE = Stage(Estimate(*6 * [0]), 0, Survey(0, 0), 0, 0, 0)  # type: ignore[arg-type]


@dataclass
class Optimiser:
    """The stages of a fit, in their order. `advance` is told of their progress, which adds up to 1."""

    problem: FitProblem
    journal: Journal
    advance: Callable[[float], Any] = lambda _: None
    stages: int = 0
    _rest: float = 1.0  # of the bar, after the present stage
    _left: float = 0.0  # of the present stage

    def guess(self) -> Stage:
        """The behaviour of lone cells, corrected twice for what a crowd adds to it.

        That crowd has the κ that the response suggests, whatever the start, since a wrong κ would bend it.
        """
        problem = self.problem
        stage = self._stage(_SHORT_STAGE if problem.simulates else _LONG_STAGE, self._alone)
        for selects in (False, True) if problem.simulates else ():
            stage = self._stage(_SHORT_STAGE, partial(self._pilot, stage, selects))
        if problem.request.start == 1 or not problem.drives:
            return stage
        driven = np.copysign(1 / problem.request.start, problem.sign or stage.estimate.driven) * np.ones(1)
        return stage._replace(estimate=stage.estimate._replace(driven=driven))

    def run(self) -> Stage:
        """The last stage, with the history of all."""
        problem = self.problem
        stages = [self.guess()]
        # The response alone has brought lively cells near.
        is_near = not problem.drives or (problem.lives and problem.request.start == 1)
        for _ in range(0 if is_near else _MOST_APPROACHES):
            stages.append(self._stage(_SHORT_STAGE, partial(self._approach, stages[-1])))
            if stages[-1].travel < _ARRIVED:
                break
        for _ in range(_MOST_NEWTON_STEPS * problem.simulates):
            stages.append(self._stage(_LONG_STAGE, partial(self._by_newton, stages[-1])))
            if stages[-1].travel < _LINEAR:
                break
        return self.finished(stages[-1]._replace(history=np.concatenate([stage.history for stage in stages])))

    def finished(self, last: Stage) -> Stage:
        self.advance(self._rest)
        return last

    def _alone(self) -> Stage:
        problem = self.problem
        first = partial(problem.first_estimate, lambda: self._after(0.1 * self._left))
        # Compiling the suspensions takes one core, and so goes on meanwhile.
        compiling = partial(
            problem.begin, problem.settings(problem.parameters.start), problem.guessed, problem.random()
        )
        estimate = together([first, compiling])[0] if problem.simulates else first()
        features = np.r_[estimate.features, problem.target[len(estimate.features) :]]
        ones = np.ones(len(estimate.driven))
        survey = Survey(ones, np.tile(features, (design_for(len(ones)).centres, 1, 1)))
        return Stage(estimate, features[None], survey, ones, self._row(estimate, features), np.zeros(()))

    def _pilot(self, stage: Stage, selects: bool) -> Stage:
        problem = self.problem
        driven = stage.estimate.driven
        crowds, survey = self._survey(stage, design_for(len(driven)).centres * [_PILOT_STRETCHES])
        features = survey.at_centre
        if problem.drives and problem.own is None and problem.seen_sign and np.isfinite(problem.response_errors).any():
            # The response is nearly proportional to κ.
            slopes = np.s_[len(problem.learner.target) :]
            seen, wanted = (problem.response_errors**-2 @ each[slopes] for each in (features.mean(0), problem.target))
            driven = driven * np.clip(wanted / seen, 0.7, 1.4)
        return self._concluded(stage, crowds, survey, driven, features, selects)

    def _approach(self, stage: Stage) -> Stage:
        """Steps of Adam, with a stretch of every member in each. The second half gives the result."""
        problem = self.problem
        estimate = stage.estimate
        anchor = Linearisation.at(problem, estimate)
        design = design_for(len(estimate.driven))
        weight = problem.weight(estimate)
        of_cell = weight @ problem.padded(estimate.slopes * estimate.free)
        along_axes = np.linalg.pinv(design.offsets)

        def around(driven: np.ndarray) -> Float[np.ndarray, "member driven"]:
            return driven + design.offsets * stage.narrowing * problem.span(driven)

        crowds = Crowds(problem, anchor, around(estimate.driven), self.stages)
        after_each = self._counter(_ADAM_STEPS * len(design.offsets))
        change = np.zeros_like(estimate.driven)
        moments = _ADAM.init(change)
        slopes = np.zeros((len(problem.target), len(change)))
        path = []
        seen = []
        for _ in range(_ADAM_STEPS):
            path.append(np.asarray(anchor.moved(change)))
            seen.append(np.concatenate(crowds.run(around(path[-1]), len(design.offsets) * [1], after_each)))
            # The slopes and the residual come from different members, so their noise does not bias the gradient.
            slopes += (1 - _REMEMBERED_SLOPES) * ((along_axes @ seen[-1]).T - slopes)
            residual = unexplained(of_cell, weight @ (seen[-1][: design.centres].mean(axis=0) - problem.target))
            step, moments = _ADAM.update(residual @ weight @ problem.informative(slopes) / FLOOR**2, moments)
            change = np.asarray(anchor.within_limits(change + step))

        driven = np.mean(path[_ADAM_STEPS // 2 :], axis=0)
        settled = list(np.swapaxes(seen[_ADAM_STEPS // 2 :], 0, 1))
        survey = Survey.of(stage.narrowing * problem.span(driven), settled)
        later = self._concluded(stage, crowds, survey, driven, survey.at_centre, False)
        rows = [
            self._row(estimate._replace(driven=at), members[: design.centres].mean(axis=0), weight)
            for at, members in zip(path, seen, strict=True)
        ]
        return later._replace(history=np.concatenate([*rows, later.history]), travel=np.abs(change).max())

    def _by_newton(self, stage: Stage) -> Stage:
        problem = self.problem
        estimate = stage.estimate
        design = design_for(count := len(estimate.driven))
        at_centre = self._long_run()
        moved = problem.drives * (len(design.offsets) - design.centres)
        crowds, survey = self._survey(
            stage, design.centres * [at_centre] + moved * [max(at_centre // (3 * count), 2 * BLOCKS)]
        )
        features = survey.at_centre
        step = np.zeros(count)
        if problem.drives:
            step = Sensitivity.of(problem, estimate, survey).newton_step(features.mean(axis=0) - problem.target)
            step /= max(np.abs(step / survey.span).max() / _LONGEST_NEWTON_STEP, 1)
            step = problem.within_range(estimate.driven + step) - estimate.driven
            features = survey.beside_centre(step)
        later = self._concluded(stage, crowds, survey, estimate.driven + step, features, True)
        return later._replace(travel=np.abs(step / np.minimum(survey.span, self._span(later))).max())

    def _survey(self, stage: Stage, stretches: list[int]) -> tuple[Crowds, Survey]:
        """So many stretches of each of the design's first members."""
        estimate = stage.estimate
        span = self._span(stage)
        driven = estimate.driven + design_for(len(span)).offsets[: len(stretches)] * span
        crowds = Crowds(self.problem, Linearisation.at(self.problem, estimate), driven, self.stages)
        return crowds, Survey.of(span, crowds.run(driven, stretches, self._counter(sum(stretches))))

    def _span(self, stage: Stage) -> Float[np.ndarray, " driven"]:
        return stage.narrowing * self.problem.span(stage.estimate.driven)

    def _concluded(
        self, before: Stage, crowds: Crowds, survey: Survey, driven: np.ndarray, features: np.ndarray, selects: bool
    ) -> Stage:
        """The stage at which the cell's behaviour fits a crowd that has these `driven` parameters and `features`."""
        problem = self.problem
        of_course = np.s_[: len(problem.learner.target)]
        mean = features.mean(axis=0)
        estimate = self._refitted(before.estimate, driven, mean[of_course], crowds, selects)
        features = features + problem.padded(estimate.features - mean[of_course])
        narrowing = before.narrowing
        if problem.own is not None:
            change = np.abs(survey.slopes()[of_course][problem.learner.main]).max(axis=0) * survey.span
            narrowing = narrowing * _WIDEST_CHANGE / np.maximum(change, _WIDEST_CHANGE)
        return Stage(estimate, features, survey, narrowing, self._row(estimate, features.mean(axis=0)), np.zeros(()))

    def _refitted(
        self, estimate: Estimate, driven: np.ndarray, features: np.ndarray, crowds: Crowds, selects: bool
    ) -> Estimate:
        """Lone paths, pushed as the crowd's cells were, show how its `features` would change with the behaviour.

        If it `selects`, terms are also switched on and off.
        """
        problem = self.problem
        paths = [
            lone_paths if scene is None else lone_paths.among(*crowds.pushes(index))
            for index, (scene, lone_paths) in enumerate(zip(problem.scenes, problem.learner.paths, strict=True))
        ]
        crowding = features - problem.learner.features(estimate.vector) if problem.lives else estimate.crowding
        learner = replace(problem.learner, paths=paths, crowding=crowding)
        learner = replace(learner, offset=features - learner.features(estimate.vector))
        free = estimate.free | problem.rivals
        slopes = learner.slopes(estimate.vector, free)
        vector = learner.improve(estimate.vector, free, 3, slopes)
        if selects and problem.lives:
            slopes = learner.slopes(vector, problem.parameters.movable)
            added = learner.extended(vector, free, slopes) & ~free
            free = free | added
            if added.any():  # a term's time scale has no slope until the term is on
                vector = learner.improve(vector, free, 2, slopes)
                slopes = learner.slopes(vector, free)
            vector = learner.improve(vector, free, 3, slopes)
        if selects:
            vector, free = learner.simplified(vector, free, slopes)
        return problem.estimate(learner, driven, vector, free, slopes)

    def _row(self, estimate: Estimate, features: np.ndarray, weight: Any = None) -> Float[np.ndarray, "1 3"]:
        """One row of the history."""
        problem = self.problem
        weight = problem.weight(estimate) if weight is None else weight
        loss = np.sum((weight @ (features - problem.target)) ** 2) / FLOOR**2
        values = problem.values(estimate.driven, np.exp(estimate.vector[0]))
        return np.array([[loss, *(np.mean(values.get(name, np.nan)) for name in ("lam", "swim_speed"))]])

    def _long_run(self) -> int:
        problem = self.problem
        pairs = zip(problem.data_sets, problem.scenes, strict=True)
        wanted = max(
            each.course.steps / (REPLICAS * MEMBERS * scene.n * scene.frames) for each, scene in pairs if scene
        )
        return max(round(problem.request.effort * np.clip(_SIMULATED_FOR_EACH_MEASURED * wanted, 100, 200)), 3 * BLOCKS)

    def _stage(self, share: float, compute: Callable[[], Stage]) -> Stage:
        """Compute one stage, or read it back."""
        self.stages += 1
        self._left = share * self._rest
        self._rest -= self._left
        stage = self.journal.remember(compute, _LIKE_A_STAGE)
        self._after(self._left)
        return stage

    def _after(self, progress: float) -> None:
        self._left -= progress
        self.advance(progress)

    def _counter(self, stretches: int) -> Callable[[], None]:
        """What any thread calls after each stretch. The fit of the behaviour then takes the last tenth of the stage."""
        share = 0.9 * self._left / stretches
        lock = Lock()

        def count() -> None:
            with lock:
                self._after(share)

        return count
