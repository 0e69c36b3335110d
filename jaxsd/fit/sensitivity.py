"""How errors of the features move a fit's parameters.

The search ends where Aᵀr = 0, for the weighted residuals r and the derivatives A that it followed. Errors of the
features then move the parameters by (AᵀG)⁻¹Aᵀ, where G has the true derivatives, from steady runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsd.fit.problem import Estimate, FitProblem

Steady = Float[np.ndarray, "step feature driven"]
_BATCHES = 16
_DOUBTFUL = 0.5


class Sensitivity(NamedTuple):
    """For the driven parameters and then the others, of which the fit moved those that are `used`.

    Attributes:
        true: G, which is the mean of `steady` for the driven parameters.
        estimator: (AᵀG)⁻¹Aᵀ.
        unknown: What the prior alone leaves of each parameter's error.
    """

    used: Bool[np.ndarray, " parameter"]
    weight: Float[np.ndarray, "feature feature"]
    steady: Steady
    true: Float[np.ndarray, "feature used"]
    estimator: Float[np.ndarray, "used feature"]
    unknown: Float[np.ndarray, "used used"]

    @classmethod
    def of(
        cls, problem: FitProblem, estimate: Estimate, followed: Float[np.ndarray, "feature driven"], steady: Steady
    ) -> "Sensitivity":
        usual = cls._along(problem, estimate, followed, steady)
        if problem.own is None or usual.doubt.max() < _DOUBTFUL:
            return usual
        # Adam's derivatives miss what the parameters do, so the steady ones stand in for them. With one half for A and
        # one for G, less of their noise passes for information.
        first, second = np.array_split(steady, 2)
        return cls._along(problem, estimate, first.mean(axis=0), second)

    @classmethod
    def _along(
        cls, problem: FitProblem, estimate: Estimate, followed: Float[np.ndarray, "feature driven"], steady: Steady
    ) -> "Sensitivity":
        weight = problem.weight(estimate)
        count = len(estimate.driven)
        cell = np.pad(estimate.slopes, ((0, len(weight) - len(estimate.slopes)), (0, 0)))
        used = np.r_[count * [problem.drives], estimate.free]
        followed, true = (weight @ np.c_[each, cell][:, used] for each in (followed, steady.mean(axis=0)))
        prior = np.diag(np.r_[count * [1e-9], problem.learner.prior][used] ** 2)
        inverse = np.linalg.pinv(followed.T @ true + prior, 1e-14)
        return cls(used, weight, steady, true, inverse @ followed.T, inverse @ prior)

    @property
    def doubt(self) -> Float[np.ndarray, " driven"]:
        """The squared relative margin of AᵀG. At 1 it may be 0, which leaves a parameter unbounded (Fieller)."""
        gains = self.estimator[: self.steady.shape[-1]] @ self.weight
        return 1.96**2 * np.sum(np.einsum("df,bfd->bd", gains, scatter_of_mean(self.steady)) ** 2, axis=0)

    def newton_step(self, residual: Float[np.ndarray, " feature"]) -> Float[np.ndarray, " driven"]:
        """The change of the driven parameters that would take the residual away."""
        return -(self.estimator @ self.weight @ residual)[: self.steady.shape[-1]]


def scatter_of_mean(series: Float[np.ndarray, "step ..."]) -> Float[np.ndarray, "batch ..."]:
    """Deviations from the mean. Its squares add up to the variance of the mean."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(series, min(_BATCHES, len(series)))])
    return (means - means.mean(axis=0)) / np.sqrt(max(len(means) * (len(means) - 1), 1))
