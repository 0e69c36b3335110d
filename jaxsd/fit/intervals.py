"""How far a fit's parameters can be trusted, and how well they account for the data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.linalg import block_diag

from jaxsd.analysis.samples import student_factor
from jaxsd.fit.least_squares import FLOOR, Vector
from jaxsd.fit.optimise import Stage
from jaxsd.fit.problem import FitProblem
from jaxsd.fit.sensitivity import Sensitivity
from jaxsd.fit.statistics.response import BANDS


class Uncertainty(NamedTuple):
    """
    Attributes:
        covariance: Of the driven parameters and then the others, widened so that 1.96 deviations hold 95%.
        unknown: The part of it that the data leaves to the prior.
        centre: Of the intervals of the cell's parameters: their best values if no rival were switched off.
        gap: The widest between two cumulative distributions.
        slopes: The model's response to neighbours, for each data set, and `disagreement` the chance of its gap.
    """

    covariance: Float[np.ndarray, "parameter parameter"]
    unknown: Float[np.ndarray, "parameter parameter"]
    centre: Vector
    converged: bool
    reduced_chi_square: float
    gap: float
    slopes: Float[np.ndarray, "data_set 2 band"]
    disagreement: float

    def margin(self, index: int) -> float:
        return float(1.96 * np.sqrt(self.covariance[index, index]))


def uncertainty(problem: FitProblem, last: Stage) -> Uncertainty:
    estimate = last.estimate
    samples = last.features
    learner = problem.learner_at(estimate)
    count = len(estimate.driven)
    feature_count = len(learner.target)
    sensitivity = Sensitivity.of(problem, estimate, last.survey)
    used, weight, true, estimator = sensitivity[:4]
    residual = samples.mean(axis=0) - problem.target

    scatter = block_diag(*(each.response.scatter for each in problem.data_sets)) * FLOOR / problem.response_errors
    simulated = (samples - samples.mean(axis=0)) @ weight.T / np.sqrt(max(len(samples) * (len(samples) - 1), 1))
    noise = block_diag(learner.covariance, scatter.T @ scatter) + simulated.T @ simulated
    left = (np.eye(len(weight)) - true @ estimator)[:feature_count]
    reduced = float(np.sum((weight @ residual)[:feature_count] ** 2) / np.trace(left @ noise @ left.T))
    noise[:feature_count, :feature_count] *= max(reduced, 1)
    covariance, unknown = np.zeros((2, len(used), len(used)))
    unknown[np.ix_(used, used)] = sensitivity.unknown @ sensitivity.unknown.T
    covariance[np.ix_(used, used)] = estimator @ noise @ estimator.T
    covariance += unknown

    clusters = sum(each.course.clusters for each in problem.data_sets)
    widths = np.r_[np.ones(count), problem.parameters.scale] * student_factor(clusters - 1)
    converged = True
    if problem.drives:
        freedom = sum(each.response.freedom for each in problem.data_sets)
        widths[:count] = student_factor(freedom if problem.lives else clusters - 1) * sensitivity.widening
        near = np.maximum(2 * np.sqrt(np.diag(covariance)[:count]) * widths[:count], last.survey.span)
        converged = bool(np.all(last.travel * last.survey.span < near))

    free = used[count:]
    slopes = learner.weight @ estimate.slopes[:, free]
    centre = learner.stepped(estimate.vector, free, slopes, (weight @ residual)[:feature_count], 0)

    seen = np.isfinite(problem.response_errors)
    disagreement = _disagreement(
        problem, residual[feature_count:] / problem.response_errors, noise[feature_count:, feature_count:] / FLOOR**2
    )
    return Uncertainty(
        covariance * np.outer(widths, widths),
        unknown * np.outer(widths, widths),
        centre,
        converged,
        reduced,
        float(np.abs(residual[:feature_count][learner.main]).max()),
        np.where(seen, samples.mean(axis=0)[feature_count:], np.nan).reshape(len(problem.data_sets), 2, -1),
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
