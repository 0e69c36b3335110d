"""The objective for a user's own descent: how far the statistics of simulated suspensions lie from the data's."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.fit.ensemble import MEMBERS, DataSetNumbers, Ensemble, Suspension, each_member, simulate_features
from jaxsd.fit.least_squares import FLOOR
from jaxsd.fit.problem import STRONGEST, Estimate, FitProblem
from jaxsd.fit.statistics.response import BANDS
from jaxsd.fit.terms import Cells
from jaxsd.numerics.products import matmul, namespace

Params = Mapping[str, Any]
Suspensions = tuple[Ensemble | None, ...]  # of each data set
REPLICAS = 2  # sets of suspensions, each with a loss of its own
_UNIT = 1 / 3  # the relative change of a driven parameter, for a change of 1 in `params`
_CELL_UNIT = 32 / 3  # in standard errors
_WIDEST_CELL_UNIT = 2 / 3  # in scales
_WEAK = 0.3  # the κ below which it moves evenly and so can change sign, where the response shows one


class Linearisation(NamedTuple):
    """The numbers of an objective, around one estimate. The cell's and the camera's parameters act linearly on the
    features, through `lift`, and the suspensions are run at the estimate's.

    The user's parameters move in shares of a `typical` size, and κ evenly only where it is `weak`.
    A small suspension of our cells may align, and heads any way `by_chance`. Those features are the cells' `alone`.
    """

    driven: Float[np.ndarray, " driven"]
    weak: Float[np.ndarray, ""] | None
    typical: Float[np.ndarray, " driven"]
    settings: tuple[DataSetNumbers, ...]
    alone: tuple[Float[np.ndarray, " feature"], ...]
    by_chance: tuple[Bool[np.ndarray, " feature"], ...]
    basis: Float[np.ndarray, "parameter cell"]
    lift: Float[np.ndarray, "feature cell"]
    prior: tuple[Float[np.ndarray, " parameter"], Float[np.ndarray, "parameter cell"]]
    weight: Float[np.ndarray, "feature feature"]
    target: Float[np.ndarray, " feature"]

    @classmethod
    def at(cls, problem: FitProblem, estimate: Estimate) -> "Linearisation":
        limits = problem.parameters
        learner = problem.learner_at(estimate, problem.drives)
        weighted = (learner.weight @ estimate.slopes * estimate.free)[:, limits.movable]
        prior = learner.prior * estimate.free
        # In this basis no two parameters stand in for each other, so that a step of one size suits them all.
        sizes, axes = np.linalg.eigh(weighted.T @ weighted / (_CELL_UNIT * FLOOR) ** 2)
        basis = np.diag(estimate.free)[:, limits.movable] @ (axes / np.sqrt(sizes + _WIDEST_CELL_UNIT**-2))
        lift = problem.padded(estimate.slopes @ basis)
        ends = np.cumsum([len(each.course.mean) for each in problem.data_sets])
        return cls(
            estimate.driven,
            None if problem.own else np.asarray(_WEAK if problem.cells is Cells.LIVELY else 1e-3),
            problem.size(estimate.driven),
            problem.settings(estimate.vector),
            tuple(np.split(estimate.features, ends[:-1])),
            tuple(each.course.of_laboratory & (problem.own is None) for each in problem.data_sets),
            limits.scale[:, None] * basis,
            lift,
            (prior * (estimate.vector - limits.start) / limits.scale, prior[:, None] * basis),
            problem.weight(estimate, problem.drives),
            problem.target,
        )

    def moved(self, change: Any) -> Float[Array, " driven"]:
        if self.weak is None:
            return self.driven + _UNIT * self.typical * change
        return self.weak * jnp.sinh(jnp.arcsinh(self.driven / self.weak) + _UNIT * change)

    def within_limits(self, change: Any) -> Any:
        """The change, cut off at the limits. Past them the features go on straight, so an optimiser can come back."""
        if self.weak is None:
            return change
        ends = jnp.arcsinh(np.array([[-STRONGEST], [STRONGEST]]) / self.weak) - jnp.arcsinh(self.driven / self.weak)
        return jnp.clip(change, *(ends / _UNIT))


def joined(anchor: Linearisation, sightings: Sequence[Any]) -> Float[Any, "member feature"]:
    """The features of all data sets. One without a suspension has None."""
    xp = namespace(*jax.tree.leaves(sightings))
    courses = [
        np.ones((MEMBERS, 1)) * alone if seen is None else xp.where(by_chance, alone, seen.course)
        for seen, alone, by_chance in zip(sightings, anchor.alone, anchor.by_chance, strict=True)
    ]
    responses = [np.zeros((MEMBERS, 2 * BANDS)) if seen is None else seen.response for seen in sightings]
    return xp.concatenate(courses + responses, axis=1)


def _loss(
    scenes: tuple[Suspension | None, ...], anchor: Linearisation, params: Params, before: Suspensions
) -> tuple[Array, Suspensions]:
    """A χ². Each member's residual is multiplied by the others' alone, so that their noise adds nothing to its mean."""

    def features_at(change: Any) -> tuple[Array, tuple[Array, Suspensions]]:
        parts = zip(scenes, anchor.settings, before, strict=True)
        stretches = [
            (None, None)
            if scene is None or old is None
            else simulate_features(scene, setting, anchor.moved(change), old)
            for scene, setting, old in parts
        ]
        features = joined(anchor, [seen for seen, _ in stretches])
        return features, (features, tuple(after for _, after in stretches))

    if "model" in params:
        # There are few such parameters, so their derivatives go forwards, and nothing of the stretch is stored.
        held = anchor.within_limits(jax.lax.stop_gradient(params["model"]))
        slopes, (features, ensembles) = jax.jacfwd(features_at, has_aux=True)(held)
        features = features + matmul(slopes, params["model"] - held)
    else:
        features, ensembles = features_at(0)[1]
    residual = matmul(features + matmul(anchor.lift, params["cell"]) - anchor.target, anchor.weight.T)
    misfit = (jnp.sum(residual.sum(axis=0) ** 2) - jnp.sum(residual**2)) / (MEMBERS * (MEMBERS - 1))
    misfit += jnp.sum((anchor.prior[0] + matmul(anchor.prior[1], params["cell"])) ** 2)
    return misfit / FLOOR**2, ensembles


class Objective:
    """What `jaxsd.fit.objective` returns. Calling it with `(params, ensemble)` gives `(loss, ensemble)`.

    Each call runs the suspensions on for a few radii, so the loss is noisy, and can be negative. Its mean is a χ².

    Attributes:
        guess: The first `params`. Its arrays are unconstrained, and a change of 1 is a modest one.
    """

    def __init__(self, problem: FitProblem, estimate: Estimate):
        self._problem = problem
        self._estimate = estimate
        self._anchor = Linearisation.at(problem, estimate)
        self.guess = {"cell": jnp.zeros(self._anchor.basis.shape[1])}
        if problem.drives:
            self.guess["model"] = jnp.zeros(len(estimate.driven))

    def start(self, params: Params, key: Any) -> Suspensions:
        """Suspensions in their steady state. Call it outside `jit`."""
        is_key = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        words = np.ravel(jax.random.key_data(key) if is_key else key).tolist()
        randoms = [np.random.default_rng([replica, *words]) for replica in range(REPLICAS)]
        driven = np.asarray(self._driven(params), float)
        replicas = [self._problem.begin(self._anchor.settings, driven, random) for random in randoms]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *replicas)

    def __call__(self, params: Params, ensemble: Suspensions) -> tuple[Float[Array, ""], Suspensions]:
        losses, later = each_member(partial(_loss, self._problem.scenes, self._anchor, params), ensemble)
        return losses.mean(), later

    def values(self, params: Params) -> dict[str, Any]:
        """What `params` stand for: those of your own model, or else `lam`, the signed `s0` and `swim_speed`."""
        speed = jnp.exp(self._estimate.vector[0] + matmul(self._anchor.basis[0], params["cell"]))
        return self._problem.values(self._driven(params), speed)

    def _driven(self, params: Params) -> Float[Array, " driven"]:
        return self._anchor.moved(self._anchor.within_limits(params.get("model", 0)))
