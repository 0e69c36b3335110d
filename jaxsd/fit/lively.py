"""The fit to tracks: the cell's own life, then κ from its neighbours, then its life again among them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxsd.fit.boxes import LAM_RANGE, MEMBERS
from jaxsd.fit.cell.course import SPAN, TrackFeatures
from jaxsd.fit.cell.learn import Learned, Learner, Vector
from jaxsd.fit.cell.paths import Paths
from jaxsd.fit.cell.terms import Parameters
from jaxsd.fit.crowd.descent import descend
from jaxsd.fit.crowd.scene import DILUTE, DataSet
from jaxsd.fit.crowd.strength import Strength, measure_strength, rough_strength
from jaxsd.fit.journal import Journal

Result = TypeVar("Result")
STAGES = 5
_SECONDS_AMONG_NEIGHBOURS = 16  # of one core, for the paths from which a cell's life is learned
_STRONGEST = 1 / LAM_RANGE[0]


class Findings(NamedTuple):
    """`strengths` is the κ that each member of a suspension is given, and `history` has the descent's loss and κ."""

    learned: Learned
    strength: Strength
    sign: int
    strengths: Float[np.ndarray, " member"]
    crowded: list[bool]
    converged: bool
    history: Float[np.ndarray, "step 2"]


@dataclass
class LivelyFit:
    """`drive` is speed/λ in radii per second where S₀ is given, and `sign` is the user's, or 0."""

    scenes: Sequence[DataSet]
    courses: Sequence[TrackFeatures]
    parameters: Parameters
    drive: float | None
    sign: int
    start: float
    effort: float
    seed: int
    journal: Journal
    advance: Callable[[float], None]

    @property
    def squirms(self) -> bool:
        """A squirmer's neighbours respond even at κ = 0, so only the simulated response can give its sign."""
        return self.scenes[0].squirms

    def run(self) -> Findings:
        self._stage = 0
        self._alone = [
            Paths.alone(np.random.default_rng([self.seed, index]), scene.view.dimensions, course.axes)
            for index, (scene, course) in enumerate(zip(self.scenes, self.courses, strict=True))
        ]
        vector = self._remember(lambda _: self._learner(self._alone).first_guess(), np.zeros(0))
        self.advance(1)
        rough, history = rough_strength(self.scenes), np.zeros((0, 2))
        if rough.sign and self.drive is None and not self.squirms:
            history = self._descend(vector, rough.sign / self.start)
            centre = rough.sign * math.exp(np.log(np.abs(history[-5:, 1])).mean())
        else:
            self.advance(1)
            centre = float(np.clip(rough.value, -_STRONGEST, _STRONGEST)) * abs(rough.sign)
        # Cells that only seem crowded, by their radius, and that do not respond to each other, are fitted as if alone.
        self._crowded = [each.view.fraction >= DILUTE and bool(rough.sign or each.view.given) for each in self.scenes]
        learned = self._relearn(
            vector, self.parameters.high > self.parameters.low, self._strengths(vector, centre, rough.sign)
        )
        self.advance(1)

        strength, converged = self._measure(learned.vector, rough, centre)
        sign = rough.sign if strength.sign == rough.sign else rough.plain_sign
        if self.squirms and strength is not rough:
            sign, centre = strength.sign, strength.value
        self.advance(1)
        strengths = self._strengths(learned.vector, strength.value if strength.sign and sign else centre, sign)
        if any(self._crowded):
            learned = self._relearn(learned.vector, learned.free, strengths)
        self.advance(1)
        return Findings(learned, strength, sign, strengths, self._crowded, converged, history)

    def _strengths(self, vector: Vector, measured: float, sign: int) -> Float[np.ndarray, " member"]:
        """Where nothing gives the sign, the members take both."""
        size = abs(measured) if self.drive is None else self.drive / math.exp(vector[0])
        signs = np.resize(sign or self.sign or [1, -1], MEMBERS)
        return signs * np.clip(size, 1 / LAM_RANGE[1], _STRONGEST)

    def _descend(self, vector: Vector, start: float) -> Float[np.ndarray, "step 2"]:
        life, cameras = self.parameters.unpack(vector)

        def compute(random: np.random.Generator) -> np.ndarray:
            for scene in self.scenes:
                scene.crowd.settle(life, start, 12, random)
            return descend(self.scenes, life, cameras, start, random, self.advance)

        return self._remember(compute, np.zeros(0), moves=True)

    def _relearn(self, vector: Vector, free: np.ndarray, strengths: np.ndarray) -> Learned:
        """What was taken for the cell's own doing may be partly its neighbours'."""
        crowded = any(self._crowded)

        def compute(random: np.random.Generator) -> Learned:
            learner = self._learner(self._paths(vector, strengths, random))
            return learner.conclude(learner.improve(vector, free, 8 * crowded), free)

        return self._remember(compute, Learned._make(Learned._fields), moves=crowded)

    def _measure(self, vector: Vector, rough: Strength, centre: float) -> tuple[Strength, bool]:
        """κ, and whether it lies near enough to the simulated values."""
        if not rough.sign and (self.drive is not None or rough.margin > _STRONGEST / 2):
            return rough, True
        life, cameras = self.parameters.unpack(vector)
        # Without a sign only a bound is wanted, and that needs little precision.
        seen = rough.sign or self.squirms
        effort = self.effort if seen and self.drive is None else min(self.effort, 0.4)
        for _ in range(3):
            reach = float(
                np.clip(max(0.3 * abs(centre), 2 * rough.error), 0.25 if rough.sign and not self.squirms else 1, 3)
            )
            ends = (centre - reach, centre + reach)
            strength = self._remember(
                lambda random, ends=ends: measure_strength(self.scenes, life, cameras, ends, effort, random),  # type: ignore[misc]
                rough,
                moves=True,
            )
            strength = Strength(*map(float, strength))
            if not (seen and strength.sign) or abs(strength.value - centre) < reach:
                return strength, True
            centre = float(np.clip(strength.value, -_STRONGEST, _STRONGEST))
        return strength, False

    def _paths(self, vector: Vector, strengths: np.ndarray, random: np.random.Generator) -> list[Paths]:
        """Among neighbours where they matter."""
        life, paths = self.parameters.unpack(vector)[0], list(self._alone)
        for index, scene in enumerate(self.scenes):
            if self._crowded[index]:
                crowd, interval = scene.crowd, scene.view.interval
                frames = crowd.frames_within(
                    self.effort * _SECONDS_AMONG_NEIGHBOURS / len(self.scenes), life, strengths, interval
                )
                crowd.settle(life, strengths, 15, random)
                recording = crowd.record(life, strengths, interval, int(np.clip(frames, 2 * SPAN, 16 * SPAN)), random)
                paths[index] = recording.paths(random, self.courses[index].axes, scene.view.depth)
        return paths

    def _learner(self, paths: Sequence[Paths]) -> Learner:
        return Learner(self.parameters, self.courses, paths)

    def _remember(self, compute: Callable[[np.random.Generator], Result], like: Result, moves: bool = False) -> Result:
        """Each stage has random numbers of its own. One that `moves` the suspensions stores them too."""
        self._stage += 1
        random, crowds = np.random.default_rng([self.seed, 0, self._stage]), [s.crowd for s in self.scenes if moves]
        result, states = self.journal.remember(
            lambda: (compute(random), [crowd.state for crowd in crowds]), (like, [crowd.state for crowd in crowds])
        )
        for crowd, state in zip(crowds, states, strict=True):
            crowd.state = state
        return result
