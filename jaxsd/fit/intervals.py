"""How far a fit's parameters can be trusted, and how well they account for the data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.linalg import block_diag

from jaxsd.analysis.samples import student_factor
from jaxsd.fit.least_squares import FLOOR
from jaxsd.fit.optimise import OptimiserResult, steady_span
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.sensitivity import Sensitivity, scatter_of_mean
from jaxsd.fit.statistics.response import BANDS


class Uncertainty(NamedTuple):
    """
    Attributes:
        covariance: Of the driven parameters and then the others, widened so that 1.96 deviations hold 95%.
        driven: Where the descent ended. For a model of the user's, Newton's step from there.
        gap: The widest between two cumulative distributions.
        slopes: The model's response to neighbours, for each data set, and `disagreement` the chance of its gap.
    """

    covariance: Float[np.ndarray, "parameter parameter"]
    driven: Float[np.ndarray, " driven"]
    converged: bool
    reduced_chi_square: float
    gap: float
    slopes: Float[np.ndarray, "data_set 2 band"]
    disagreement: float

    def margin(self, index: int) -> float:
        return float(1.96 * np.sqrt(self.covariance[index, index]))


def uncertainty(problem: FitProblem, optimum: OptimiserResult) -> Uncertainty:
    estimate, series, followed = optimum.last[:3]
    driven = estimate.driven
    learner = problem.learner_at(estimate)
    count = len(driven)
    feature_count = len(learner.target)
    sensitivity = Sensitivity.of(problem, estimate, followed, optimum.steady)
    used, weight, _, true, estimator, unknown = sensitivity
    residual = series.mean(axis=0) - problem.target

    scatter = block_diag(*(each.response.scatter for each in problem.data_sets)) * FLOOR / problem.response_errors
    simulated = scatter_of_mean(series) @ weight.T
    noise = block_diag(learner.covariance, scatter.T @ scatter) + simulated.T @ simulated
    left = (np.eye(len(weight)) - true @ estimator)[:feature_count]
    reduced = float(np.sum((weight @ residual)[:feature_count] ** 2) / np.trace(left @ noise @ left.T))
    noise[:feature_count, :feature_count] *= max(reduced, 1)
    covariance = np.zeros(2 * [len(used)])
    covariance[np.ix_(used, used)] = estimator @ noise @ estimator.T + unknown @ unknown.T

    clusters = sum(each.course.clusters for each in problem.data_sets)
    widths = np.r_[np.ones(count), problem.parameters.scale] * student_factor(clusters - 1)
    converged = True
    if problem.drives:
        freedom = sum(each.response.freedom for each in problem.data_sets)
        widths[:count] = student_factor(
            freedom if any(scene and scene.lives for scene in problem.scenes) else clusters - 1
        )
        widths[:count] /= np.sqrt(np.maximum(1 - sensitivity.doubt, 1e-4))
        remaining = sensitivity.newton_step(residual)
        near = 2 * np.sqrt(np.diag(covariance)[:count]) * widths[:count]
        if problem.own is not None:
            span = steady_span(problem, estimate)
            near = np.maximum(near, span)
            driven = driven + np.clip(remaining, -span, span)
        converged = bool(np.all(abs(remaining) < near))

    seen = np.isfinite(problem.response_errors)
    disagreement = _disagreement(
        problem, residual[feature_count:] / problem.response_errors, noise[feature_count:, feature_count:] / FLOOR**2
    )
    return Uncertainty(
        covariance * np.outer(widths, widths),
        driven,
        converged,
        reduced,
        float(np.abs(residual[:feature_count][learner.main]).max()),
        np.where(seen, series.mean(axis=0)[feature_count:], np.nan).reshape(len(problem.data_sets), 2, -1),
        disagreement,
    )


def _disagreement(
    problem: FitProblem, gaps: Float[np.ndarray, " slope"], noise: Float[np.ndarray, "slope slope"]
) -> float:
    """The chance of such gaps between the responses, in their own errors, or of their trend with distance."""
    seen = np.isfinite(problem.response_errors)
    freedom = max(sum(each.response.freedom for each in problem.data_sets), 1)
    bands = max(seen.sum() - problem.drives, 1)
    chances = [stats.f.sf(np.sum(gaps[seen] ** 2 / np.diag(noise)[seen]) / bands, bands, freedom)]
    # Walls change the furthest band against the nearer ones.
    precision = 1 / problem.response_errors
    far = np.arange(len(gaps)) % BANDS == BANDS - 1
    if (seen & far).any() and (seen & ~far).any():
        trend = precision * (far / np.sum(precision[far] ** 2) - ~far / np.sum(precision[~far] ** 2))
        chances.append(stats.f.sf((trend @ gaps) ** 2 / (trend @ noise @ trend), 1, freedom))
    return float(len(chances) * min(chances))
