"""Generalised least squares between the data's features and the ladder's, as a profile in ln λ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import lsq_linear

from jaxsd.fit.ladder import Rung
from jaxsd.fit.problem import Problem

_SHRINKAGE = 0.05  # of the covariance towards its diagonal, since it is estimated from few samples
_FOLDS = 10


class Solution(NamedTuple):
    nuisance: Float[np.ndarray, " nuisance"]
    chi_square: float
    residual: Float[np.ndarray, " feature"]


class Profile(NamedTuple):
    """`accepted` marks the 95% interval on the grid `log_lam`, and `speed_margin` is its half-width in ln speed."""

    log_lam: Float[np.ndarray, " grid"]
    solutions: list[Solution]
    best: int
    accepted: np.ndarray
    speed_margin: float
    freedom: int


class Comparison:
    """With `match_speed` the mean step is matched exactly: the one thing to hold to when the rest fits poorly."""

    def __init__(self, problem: Problem, simulation_covariance: np.ndarray, match_speed: bool = False):
        self.observations = [experiment.observation for experiment in problem.experiments]
        self.target = np.concatenate([each.mean for each in self.observations])
        self.starts = np.cumsum([0] + [len(each.mean) for each in self.observations])
        self.simulation_covariance, self.match_speed = simulation_covariance, match_speed
        self.whiten = self._whitening([each.covariance() for each in self.observations])
        limits = np.column_stack([np.square(problem.spread_limits), problem.noise_limits**2])
        self.limits = np.column_stack([[-np.inf, np.inf], limits])
        self.free = self.limits[1] > self.limits[0]

    def _whitening(self, covariances: list[np.ndarray]) -> Float[np.ndarray, "feature feature"]:
        covariance = block_diag(*covariances) + self.simulation_covariance
        variance = np.diag(covariance) + 1e-12
        if self.match_speed:
            covariance = np.diag(variance)
            covariance[self.starts[:-1], self.starts[:-1]] *= 1e-4
        else:
            covariance = (1 - _SHRINKAGE) * covariance + _SHRINKAGE * np.diag(variance)
        return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(variance)), lower=True)

    def solve(self, offset: np.ndarray, slopes: np.ndarray) -> Solution:
        nuisance = np.where(self.free, 0, self.limits[0])
        design = self.whiten @ slopes[:, self.free]
        scale = np.linalg.norm(design, axis=0) + 1e-30
        wanted = self.whiten @ (self.target - offset - slopes @ nuisance)
        nuisance[self.free] = lsq_linear(design / scale, wanted, self.limits[:, self.free] * scale, "bvls").x / scale
        residual = offset + slopes @ nuisance - self.target
        return Solution(nuisance, float(np.sum((self.whiten @ residual) ** 2)), residual)

    def profile(self, rungs: dict[float, Rung]) -> Profile:
        """With one rung λ is not varied, and only the speed's margin has meaning."""
        places = sorted(rungs)
        if len(places) == 1:
            grid, models = np.array(places), [rungs[places[0]][:2]]
        else:
            grid = np.linspace(places[0], places[-1], 90 * (len(places) - 1) + 1)
            offset, slopes = (CubicSpline(places, [rungs[place][part] for place in places]) for part in (0, 1))
            models = list(zip(offset(grid), slopes(grid), strict=True))
        solutions = [self.solve(*model) for model in models]
        chi_square = np.array([solution.chi_square for solution in solutions])
        best = int(chi_square.argmin())

        jacobian = models[best][1][:, self.free]
        if len(places) > 1:
            along_lam = offset(grid[best], 1) + slopes(grid[best], 1) @ solutions[best].nuisance
            jacobian = np.column_stack([jacobian, along_lam])
        freedom = max(len(self.target) - jacobian.shape[1], 1)
        variance = self._honest_variance(jacobian)
        nominal = np.sum(_estimator(self.whiten, jacobian, whitened=True) ** 2, axis=1)
        excess = 1 if self.match_speed else max(1, chi_square[best] / freedom)
        quantile = stats.t.ppf(0.975, max(min(each.independent for each in self.observations) - 1, 2))
        threshold = quantile**2 * max(variance[-1] / nominal[-1], excess)
        margin = quantile * np.sqrt(max(variance[0], excess * nominal[0]))
        return Profile(grid, solutions, best, chi_square - chi_square[best] <= threshold, float(margin), freedom)

    def _honest_variance(self, jacobian: np.ndarray) -> Float[np.ndarray, " parameter"]:
        """Weights flatter the data that they were estimated from. So each fold is judged with the others' weights."""
        influence = [np.zeros((len(each.residuals), jacobian.shape[1])) for each in self.observations]
        folds = [np.unique(each.block, return_inverse=True)[1] % _FOLDS for each in self.observations]
        for fold in range(_FOLDS):
            rest = [each.covariance(cells=own != fold) for each, own in zip(self.observations, folds, strict=True)]
            estimator = _estimator(self._whitening(rest), jacobian)
            for each, own, effect, start in zip(self.observations, folds, influence, self.starts, strict=False):
                effect[own == fold] = each.residuals[own == fold] @ estimator[:, start : start + len(each.mean)].T
        estimator = _estimator(self.whiten, jacobian)
        measured = sum(each.covariance(effect) for each, effect in zip(self.observations, influence, strict=True))
        return np.diag(measured + estimator @ self.simulation_covariance @ estimator.T)


def _estimator(
    whiten: np.ndarray, jacobian: np.ndarray, whitened: bool = False
) -> Float[np.ndarray, "parameter feature"]:
    """How errors in the features become errors in the parameters."""
    design = whiten @ jacobian
    scale = np.linalg.norm(design, axis=0) + 1e-30
    inverse = np.linalg.pinv(design / scale) / scale[:, None]
    return inverse if whitened else inverse @ whiten
