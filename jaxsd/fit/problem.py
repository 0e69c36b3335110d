"""What is fitted to what: which cells, which data sets need a suspension, and where the search stands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from jaxsd.fit.camera import Camera
from jaxsd.fit.data import DILUTE, DataSet
from jaxsd.fit.ensemble import DataSetNumbers, OwnModel, Suspension, begin, pace
from jaxsd.fit.geometry import DENSEST
from jaxsd.fit.least_squares import FLOOR, LeastSquares, Slopes, Vector
from jaxsd.fit.life import CellScores
from jaxsd.fit.lone import PATHS, Paths
from jaxsd.fit.pair_table import PairTable, lone_speed, pair_table
from jaxsd.fit.request import LAM_RANGE, Request
from jaxsd.fit.statistics.course import SPAN
from jaxsd.fit.statistics.response import TYPICAL_FACTOR, rough_strength
from jaxsd.fit.terms import REFINEMENTS, Cells, Parameters
from jaxsd.tracks.tracks import Velocities

STRONGEST = 1 / LAM_RANGE[0]
_HOPELESS = 3.0  # a margin of κ at which no descent is worth its time
_ROUNDS = 10  # of least squares
_ROUGH_ROUNDS = 3  # where a crowd will correct them
_ROUNDING = 1.06  # between two concentrations that are simulated
_SIDESTEP = 0.25  # radii; a smaller wobble may be only a cell's way round its neighbours, and must earn its place
_SPARSEST = 1e-3  # that is simulated
_SPAN = 0.3  # how far steady runs lie to each side, over a parameter's size
_LEAST_SPAN = 0.45  # of the κ of lively cells, whose response is a straight line through 0


class Estimate(NamedTuple):
    """A fit's parameters at one stage.

    `driven` is κ, or the parameters of the user's model. The last three are the `LeastSquares`'s at `vector`.
    """

    driven: Float[np.ndarray, " driven"]
    vector: Vector
    free: Bool[np.ndarray, " parameter"]
    slopes: Slopes
    features: Float[np.ndarray, " feature"]
    crowding: Any


def likely_cells(request: Request) -> Cells:
    """The kind of cell to fit first.

    Without neighbours in view, only cells that have no behaviour of their own show λ, by how they change course.
    """
    sets = request.data_sets
    if any(isinstance(each.data, Velocities) for each in sets):
        return Cells.PLAIN
    if all(each.speed_limit is not None for each in sets):
        return Cells.PASSIVE
    told = request.sign and None not in request.fractions
    hidden = all(not each.shows_neighbours and (told or each.view.disperses) for each in sets)
    return Cells.PLAIN if hidden and request.model is None else Cells.LIVELY


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Features are those of every data set's course, and then the slopes of every data set's response."""

    request: Request
    cells: Cells

    @property
    def data_sets(self) -> list[DataSet]:
        return self.request.data_sets

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.request, self.cells)

    @cached_property
    def own(self) -> OwnModel | None:
        build = self.request.model
        guess = self.request.guess or {}
        return None if build is None else OwnModel(build, tuple((name, value.shape) for name, value in guess.items()))

    @property
    def guessed(self) -> Float[np.ndarray, " driven"]:
        """The user's first parameters, as one vector."""
        return np.concatenate([np.ravel(value) for value in (self.request.guess or {"none": 1.0}).values()])

    @cached_property
    def rough(self) -> tuple[float, float]:
        return rough_strength([each.response for each in self.data_sets])

    @property
    def seen_sign(self) -> int:
        """Where the response leaves no doubt."""
        return int(np.sign(self.rough[0])) * (
            abs(self.rough[0]) > 1.6 * self.rough[1] and self.cells is not Cells.PASSIVE
        )

    @property
    def sign(self) -> int:
        return self.seen_sign or self.request.sign

    @cached_property
    def scenes(self) -> tuple[Suspension | None, ...]:
        """Each data set's suspension, or None for a data set whose cells are as good as alone."""

        def scene(each: DataSet, given: float | None) -> Suspension | None:
            # Where neighbours are hidden, those that show may be false, and would dilute what the course tells.
            trusted = self.cells is Cells.LIVELY or (self.cells is Cells.PLAIN and each.shows_neighbours)
            responds = trusted and bool(np.isfinite(each.response.error))
            # Cells that are merely many in a view, and never seen to meet, may well lie at different depths.
            fraction = 0.0 if each.never_met and given is None else each.view.fraction
            crowded = fraction >= DILUTE and (given is not None or self._may_show_strength)
            meets = crowded or (responds and self.seen_sign)
            if self.own is None and (not meets or self.cells is Cells.PASSIVE):
                return None
            geometry = self.request.geometry
            # A dilute box has too few encounters for a response, and a fuller one would bend a course that is fitted.
            meets = meets and (self.lives or crowded)
            fraction = max(fraction, DILUTE if meets else _SPARSEST)
            # A cell is not its own neighbour, so a small box must be a little fuller than a wide chamber.
            cells = each.view.cells if each.view.disperses else np.inf
            fraction = min(
                fraction * (1 - 1 / cells) / (1 - 1 / geometry.cells_in_box(fraction)), DENSEST[geometry.planar]
            )
            if given is None:  # tracks give it only roughly, and like movies can then share their programs
                fraction = float(_ROUNDING ** np.round(np.log(fraction) / np.log(_ROUNDING)))
            course = each.course
            stride = each.stride * bool(responds and meets)
            frames, substeps = pace(course.step, fraction)
            speed = lone_speed(geometry)
            return Suspension(geometry, fraction, speed, frames, substeps, course.axes, stride, self.lives, self.own)

        return tuple(map(scene, self.data_sets, self.request.fractions))

    @property
    def simulates(self) -> bool:
        return any(scene is not None for scene in self.scenes)

    @property
    def drives(self) -> bool:
        """Whether the suspensions have parameters to fit. With S₀ given, the speed gives κ."""
        return self.own is not None or (self.simulates and self.request.s0 is None and self._may_show_strength)

    @property
    def lives(self) -> bool:
        """Whether the cells have a behaviour of their own, which is fitted."""
        return self.cells is Cells.LIVELY and self.own is None

    @cached_property
    def rivals(self) -> Bool[np.ndarray, " parameter"]:
        """Tumbles can stand in for Dᵣ, and flutter for a spread, so they count in the errors even where off."""
        return np.isin(self.parameters.names, ("turning", "tumble_rate", "flutter", "flutter_time")) & self.lives

    def informative(self, slopes: Float[np.ndarray, "feature driven"]) -> Float[np.ndarray, "feature driven"]:
        """A cell's own life can imitate all that neighbours do to its course, and only the response then shows κ."""
        return slopes * ((np.arange(len(slopes)) >= len(self.learner.target)) | (not self.lives))[:, None]

    def padded(self, of_course: Float[np.ndarray, "course ..."]) -> Float[np.ndarray, "feature ..."]:
        """With zeros for the response."""
        return np.concatenate([of_course, np.zeros((len(self.target) - len(of_course), *of_course.shape[1:]))])

    def size(self, driven: Float[np.ndarray, " driven"]) -> Float[np.ndarray, " driven"]:
        """A typical size of each of the user's parameters."""
        return np.maximum(abs(driven), np.where(self.guessed == 0, 1, abs(self.guessed)))

    def span(self, driven: Float[np.ndarray, " driven"]) -> Float[np.ndarray, " driven"]:
        """How far the runs that give the slopes lie to each side."""
        if self.own is not None:
            return _SPAN * self.size(driven)
        return np.maximum(_SPAN * abs(driven), _LEAST_SPAN * self.lives)

    def within_range(self, driven: Float[np.ndarray, " driven"]) -> Float[np.ndarray, " driven"]:
        if self.own is not None:
            return driven
        return np.copysign(np.clip(abs(driven), (not self.lives) / LAM_RANGE[1], STRONGEST), driven)

    def values(self, driven: Float[Any, " driven"], speed: Any) -> dict[str, Any]:
        """The parameters of the user's model, or else `lam`, the signed `s0` and `swim_speed`."""
        request = self.request
        if self.own is not None:
            return self.own.unpack(driven)
        drive = speed / request.speed_per_stresslet
        s0 = driven[0] * drive if request.s0 is None else driven[0] / abs(driven[0]) * request.s0
        return {"lam": drive / (abs(s0) + 1e-300), "s0": s0, "swim_speed": request.radius * speed}

    @property
    def _may_show_strength(self) -> bool:
        return self.cells is Cells.PLAIN or self.rough[1] < _HOPELESS

    @cached_property
    def learner(self) -> LeastSquares:
        """The fit of the cell's own parameters.

        In a crowd, a cell's own doing is a small part of its course, and takes more paths to see.
        """
        if not self.simulates:
            return self._learner(PATHS, False)
        return replace(self._learner(4 * PATHS, True), steers=self.own is not None)

    def _learner(self, count: int, decorrelated: bool) -> LeastSquares:
        random = self.random(0)
        dimensions = self.request.geometry.dimensions
        paths = [
            Paths.draw(random, CellScores.deal(random, count), SPAN + 1, dimensions, each.course.axes)
            for each in self.data_sets
        ]
        return LeastSquares(self.parameters, self.data_sets, paths, decorrelated)

    @cached_property
    def target(self) -> Float[np.ndarray, " feature"]:
        return np.concatenate([self.learner.target, *(each.response.slopes.ravel() for each in self.data_sets)])

    @cached_property
    def response_errors(self) -> Float[np.ndarray, " slope"]:
        """Infinite where no suspension gives the slope."""
        pairs = zip(self.data_sets, self.scenes, strict=True)
        return np.concatenate(
            [np.where(bool(scene and scene.stride), each.response.errors.ravel(), np.inf) for each, scene in pairs]
        )

    def learner_at(self, estimate: Estimate, for_tangents: bool = False) -> LeastSquares:
        return replace(self.learner, crowding=estimate.crowding, differentiated=for_tangents and not self.lives)

    def weight(self, estimate: Estimate, for_tangents: bool = False) -> Float[np.ndarray, "feature feature"]:
        """A weighted feature has an error of about `FLOOR`."""
        return block_diag(self.learner_at(estimate, for_tangents).weight, np.diag(FLOOR / self.response_errors))

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.request.seed, *purpose])

    def first_estimate(self, after_round: Callable[[], None] = lambda: None) -> Estimate:
        """An estimate from cells that are alone."""
        learner = replace(self._learner(PATHS, False), after_round=after_round)
        limits = self.parameters
        in_crowd = self.simulates and self.lives
        # The speeds' law is log-normal until a crowd shows otherwise. Lone cells show its shape directly.
        later = (limits.names == "speed_spread") & (self.cells is not Cells.PLAIN)
        free = limits.movable & ~(limits.of_terms(REFINEMENTS) if in_crowd else later)
        vector = learner.first_guess(free, _ROUGH_ROUNDS if self.simulates else _ROUNDS)
        if in_crowd and limits.unpack(vector)[0].wobble < _SIDESTEP:
            vector = limits.without(vector, limits.of_term("wobble"))
            free &= ~limits.of_term("wobble")
        request = self.request
        if not self.simulates or self.own is not None:
            vector, free = learner.simplified(vector, free)
        if self.own is not None:  # our own cell stays only to show how the camera's parameters act
            driven = self.guessed
            # A current would take the place of all that steers the user's cells one way.
            vector = np.where(np.isin(self.parameters.names, ("drift_x", "drift_y", "lingering")), 0, vector)
            free = free & np.isin(self.parameters.names, ("noise", "noise_spread", "exposure"))
        elif self.drives and self.cells is Cells.LIVELY:
            driven = np.clip([self.rough[0]], -3, 3)
        elif self.drives and self.seen_sign:  # cells that do nothing by themselves respond almost in full
            driven = np.clip([TYPICAL_FACTOR * self.rough[0]], -3, 3)
        else:
            driven = np.array([(self.sign or 1) / request.start])
        return self.estimate(learner, driven, vector, free, learner.slopes(vector, free | self.rivals))

    def estimate(
        self, learner: LeastSquares, driven: np.ndarray, vector: Vector, free: np.ndarray, slopes: Slopes
    ) -> Estimate:
        if self.request.s0 is not None:
            strength = self.request.s0 * self.request.speed_per_stresslet / np.exp(vector[0])
            driven = np.array([(self.sign or 1) * min(strength, STRONGEST)])
        slopes = slopes * (free | self.rivals)
        return Estimate(driven, vector, free, slopes, learner.features(vector), learner.crowding)

    def settings(self, vector: Vector) -> tuple[DataSetNumbers, ...]:
        life, cameras = self.parameters.unpack(vector)

        def setting(each: DataSet, scene: Suspension | None, camera: Camera) -> DataSetNumbers:
            table = pair_table(scene.geometry) if scene and scene.stride else PairTable(np.zeros((1, 7)))
            thinning = min(scene.side / each.lens.depth, 1) if scene and np.isfinite(each.lens.depth) else 1
            response = each.response
            parts = DataSetNumbers(
                life, camera, each.lens, each.course.scales, table, response.regression, response.stiffness, thinning
            )
            return jax.tree.map(lambda part: np.asarray(part, float), parts)

        return tuple(map(setting, self.data_sets, self.scenes, cameras))

    def begin(self, settings: tuple[DataSetNumbers, ...], driven: Any, random: np.random.Generator) -> tuple[Any, ...]:
        return tuple(
            scene and begin(scene, setting, driven, random)
            for scene, setting in zip(self.scenes, settings, strict=True)
        )
