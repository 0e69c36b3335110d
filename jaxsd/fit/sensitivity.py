"""How errors of the features move a fit's parameters.

The search ends where Aᵀr = 0, for the weighted residuals r and the derivatives A that it followed. Errors of the
features then move the parameters by (AᵀG)⁻¹Aᵀ, where G has the true derivatives, from steady runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsd.fit.problem import Estimate, FitProblem

Steady = Float[np.ndarray, "step feature driven"]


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
        if problem.own is not None:
            # Newton's steps end that search. With one half for A and one for G, noise does not pass for information.
            first, steady = np.array_split(steady, 2)
            followed = first.mean(axis=0)
        weight = problem.weight(estimate)
        count = len(estimate.driven)
        cell = np.pad(estimate.slopes, ((0, len(weight) - len(estimate.slopes)), (0, 0)))
        used = np.r_[count * [problem.drives], estimate.free]
        followed, true = (weight @ np.c_[each, cell][:, used] for each in (followed, steady.mean(axis=0)))
        prior = np.diag(np.r_[count * [1e-9], problem.learner.prior][used] ** 2)
        inverse = np.linalg.pinv(followed.T @ true + prior, 1e-14)
        return cls(used, weight, steady, true, inverse @ followed.T, inverse @ prior)

    def newton_step(self, residual: Float[np.ndarray, " feature"]) -> Float[np.ndarray, " driven"]:
        """The change of the driven parameters that would take the residual away."""
        return -(self.estimator @ self.weight @ residual)[: self.steady.shape[-1]]
