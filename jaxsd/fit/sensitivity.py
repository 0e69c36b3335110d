"""How errors of the features move a fit's parameters.

The search ends where Aᵀr = 0, for the weighted residuals r. G has their slopes, and A is G without those that are not
informative. Errors of the features then move the parameters by (AᵀG)⁻¹Aᵀ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsd.fit.problem import Estimate, FitProblem
from jaxsd.fit.survey import BLOCKS, Survey


class Sensitivity(NamedTuple):
    """For the driven parameters and then the others, of which those that are `used` count.

    Attributes:
        true: G.
        estimator: (AᵀG)⁻¹Aᵀ.
        unknown: What the prior alone leaves of each parameter's error.
        signal: For each driven parameter, the share of AᵀG that is not the square of the slopes' noise.
        doubt: The relative margin of AᵀG. Where that reaches the signal, a parameter is unbounded (Fieller).
    """

    used: Bool[np.ndarray, " parameter"]
    weight: Float[np.ndarray, "feature feature"]
    true: Float[np.ndarray, "feature used"]
    estimator: Float[np.ndarray, "used feature"]
    unknown: Float[np.ndarray, "used used"]
    signal: Float[np.ndarray, " driven"]
    doubt: Float[np.ndarray, " driven"]

    @classmethod
    def of(cls, problem: FitProblem, estimate: Estimate, survey: Survey) -> "Sensitivity":
        weight = problem.weight(estimate)
        count = len(estimate.driven)
        slopes = survey.slopes()
        used = np.r_[count * [problem.drives], estimate.free | problem.rivals]
        followed, true = (
            weight @ np.c_[each, problem.padded(estimate.slopes)][:, used]
            for each in (problem.informative(slopes), slopes)
        )
        prior = np.diag(np.r_[count * [1e-9], problem.learner.prior][used] ** 2)
        inverse = np.linalg.pinv(followed.T @ true + prior, 1e-14)
        estimator = inverse @ followed.T
        if not problem.drives:
            return cls(used, weight, true, estimator, inverse @ prior, np.ones(count), np.zeros(count))

        halves = survey.slopes(np.s_[: BLOCKS // 2]) - survey.slopes(np.s_[BLOCKS // 2 :])
        noise = weight @ problem.informative(halves) / 2
        noise -= true @ estimator @ noise
        signal = 1 - np.diag(inverse)[:count] * np.sum(noise**2, axis=0)
        doubt = 1.96 * survey.slope_errors(estimator[:count] @ weight)
        return cls(used, weight, true, estimator, inverse @ prior, signal, doubt)

    @property
    def widening(self) -> Float[np.ndarray, " driven"]:
        """What the noise of the slopes multiplies the error of each driven parameter by."""
        return 1 / np.sqrt(np.maximum(np.maximum(self.signal, 0) ** 2 - self.doubt**2, 1e-4))

    def newton_step(self, residual: Float[np.ndarray, " feature"]) -> Float[np.ndarray, " driven"]:
        """The change of the driven parameters that would take the residual away.

        One that is unbounded stays where it is. Its steps would be noise, and would drag the others along.
        """
        step = -(self.estimator @ self.weight @ residual)[: len(self.signal)] / np.maximum(self.signal, 0.5)
        return step * (self.signal > self.doubt)
