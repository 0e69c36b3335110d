"""Generalised least squares between the data's features and the ladder's, as a profile in ln λ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from jaxsd.fit.boxes import MEMBERS
from jaxsd.fit.plain.ladder import Rung
from jaxsd.fit.plain.problem import PlainFit

_RIDGE = 0.02  # of each variance, so that no fine balance between features is trusted
_POINTS_BETWEEN_RUNGS = 90


class BestFit(NamedTuple):
    nuisance: Float[np.ndarray, " nuisance"]
    chi_square: float
    residual: Float[np.ndarray, " feature"]


class Profile(NamedTuple):
    """`accepted` marks the 95% interval on the grid `log_lam`, and `speed_margin` is its half-width in ln speed."""

    log_lam: Float[np.ndarray, " grid"]
    solutions: list[BestFit]
    best: int
    accepted: np.ndarray
    speed_margin: float
    freedom: float


class _Curves(NamedTuple):
    """Each member's rungs, joined by splines."""

    log_lam: Float[np.ndarray, " grid"]
    offset: Float[np.ndarray, "grid member feature"]
    slopes: Float[np.ndarray, "grid member feature nuisance"]

    @classmethod
    def through(cls, rungs: dict[float, Rung]) -> "_Curves":
        places = np.array(sorted(rungs))
        offset, slopes = (np.array([rungs[place][part] for place in places]) for part in (0, 1))
        if len(places) == 1:
            return cls(places, offset, slopes)
        grid = np.linspace(places[0], places[-1], _POINTS_BETWEEN_RUNGS * (len(places) - 1) + 1)
        return cls(grid, CubicSpline(places, offset)(grid), CubicSpline(places, slopes)(grid))


class Comparison:
    """`covariance` is that of the differences between data and model.

    With `match_speed` the mean step is matched exactly: the one thing to hold to when the rest fits poorly.
    """

    def __init__(self, problem: PlainFit, covariance: Float[np.ndarray, "feature feature"], match_speed: bool = False):
        self.observations = [experiment.observation for experiment in problem.experiments]
        self.target = np.concatenate([each.mean for each in self.observations])
        self.starts = np.cumsum([0] + [len(each.mean) for each in self.observations])
        self.covariance, self.match_speed = covariance, match_speed
        self.whiten = self._whitening()
        limits = np.column_stack([np.square(problem.spread_limits), problem.noise_limits**2])
        self.limits = np.column_stack([[-np.inf, np.inf], limits])
        self.free = self.limits[1] > self.limits[0]

    def _whitening(self) -> Float[np.ndarray, "feature feature"]:
        # The data's variance keeps a feature that hardly varies in the model from outweighing all others.
        variance = np.concatenate([np.diag(each.covariance()) for each in self.observations])
        variance = (variance + np.diag(self.covariance)) / 2 + 1e-12
        if self.match_speed:
            covariance = np.diag(variance)
            covariance[self.starts[:-1], self.starts[:-1]] *= 1e-4
        else:
            covariance = self.covariance + _RIDGE * np.diag(variance)
        return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(variance)), lower=True)

    def solve(self, offset: np.ndarray, slopes: np.ndarray) -> BestFit:
        nuisance = np.where(self.free, 0, self.limits[0])
        design = self.whiten @ slopes[:, self.free]
        scale = np.linalg.norm(design, axis=0) + 1e-30
        wanted = self.whiten @ (self.target - offset - slopes @ nuisance)
        nuisance[self.free] = lsq_linear(design / scale, wanted, self.limits[:, self.free] * scale, "bvls").x / scale
        residual = offset + slopes @ nuisance - self.target
        return BestFit(nuisance, float(np.sum((self.whiten @ residual) ** 2)), residual)

    def profile(self, rungs: dict[float, Rung]) -> Profile:
        """With one rung λ is not varied, and only the speed's margin has meaning."""
        curves = _Curves.through(rungs)
        solutions = self._along(curves, np.arange(MEMBERS))
        chi_square = np.array([solution.chi_square for solution in solutions])
        best = int(chi_square.argmin())

        jacobian = curves.slopes[best].mean(axis=0)[:, self.free]
        if len(rungs) > 1:
            model = curves.offset + curves.slopes @ solutions[best].nuisance
            jacobian = np.column_stack([jacobian, np.gradient(model.mean(axis=1), curves.log_lam, axis=0)[best]])
        # How errors in the features become errors in ln speed and, last, in ln λ.
        design = self.whiten @ jacobian
        scale = np.linalg.norm(design, axis=0) + 1e-30
        inverse = (np.linalg.pinv(design / scale) / scale[:, None])[[0, -1]]
        estimator, nominal = inverse @ self.whiten, np.sum(inverse**2, axis=1)

        # The ridge discounts features that repeat others, so they count for less than one each.
        freedom = max(np.trace(self.whiten @ self.covariance @ self.whiten.T) - jacobian.shape[1], 1)
        expected = np.diag(estimator @ self.covariance @ estimator.T)
        excess = 1 if self.match_speed else max(1, chi_square[best] / freedom)
        variance = np.maximum(self._sampling_variance(estimator) + self._simulation_variance(curves), excess * expected)
        quantile = stats.t.ppf(0.975, max(min(each.independent for each in self.observations) - 1, 2))
        accepted = chi_square - chi_square[best] <= quantile**2 * variance[1] / nominal[1]
        return Profile(curves.log_lam, solutions, best, accepted, float(quantile * np.sqrt(variance[0])), freedom)

    def _along(self, curves: _Curves, members: Int[np.ndarray, " member"]) -> list[BestFit]:
        models = zip(curves.offset[:, members].mean(axis=1), curves.slopes[:, members].mean(axis=1), strict=True)
        return [self.solve(*model) for model in models]

    def _sampling_variance(self, estimator: Float[np.ndarray, "2 feature"]) -> Float[np.ndarray, "2"]:
        """As the data itself shows it."""
        parts = zip(self.observations, np.split(estimator, self.starts[1:-1], axis=1), strict=True)
        return np.sum([np.diag(each.covariance(each.residuals @ own.T)) for each, own in parts], axis=0)

    def _simulation_variance(self, curves: _Curves) -> Float[np.ndarray, "2"]:
        """By the jackknife over members, which counts the noise in the ladder's slopes as well as in its values."""
        estimates = []
        for left_out in range(MEMBERS):
            solutions = self._along(curves, np.delete(np.arange(MEMBERS), left_out))
            best = np.argmin([solution.chi_square for solution in solutions])
            estimates.append((solutions[best].nuisance[0], curves.log_lam[best]))
        return (MEMBERS - 1) * np.var(estimates, axis=0)
