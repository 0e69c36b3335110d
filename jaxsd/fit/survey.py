"""Steady runs at and around a fit's estimate. They lie, and give their slopes, as those of `steady_average` do."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import takewhile
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsd.errors import SimulationError
from jaxsd.fit.ensemble import run
from jaxsd.fit.loss import REPLICAS, Linearisation, joined
from jaxsd.fit.problem import FitProblem
from jaxsd.machine import cores
from jaxsd.steady.designs import Estimate, OnAxes

BLOCKS = 8
Series = Float[np.ndarray, "stretch feature"]
_SNAPSHOTS = 24


def design_for(driven: int) -> OnAxes:
    """Each member of the design is one `Ensemble` for each data set."""
    return OnAxes(driven, replicas=1, centres=REPLICAS)


class Survey(NamedTuple):
    """The features of each member of the design, in blocks of time. The outermost members lie a `span` away."""

    span: Float[np.ndarray, " driven"]
    blocks: Float[np.ndarray, "member block feature"]

    @classmethod
    def of(cls, span: Float[np.ndarray, " driven"], members: list[Series]) -> "Survey":
        return cls(span, np.array([[part.mean(axis=0) for part in np.array_split(each, BLOCKS)] for each in members]))

    @property
    def at_centre(self) -> Float[np.ndarray, "sample feature"]:
        return np.concatenate(self.blocks[: design_for(len(self.span)).centres])

    def beside_centre(self, step: Float[np.ndarray, " driven"]) -> Float[np.ndarray, "sample feature"]:
        """Samples of the features one step away, whose scatter holds the error of the slopes too."""
        design = design_for(len(self.span))
        change = np.tensordot(step / self.span @ np.linalg.pinv(design.offsets), self.blocks, 1)
        mean = change.mean(axis=0)
        # The centres share these blocks, which must not count as more for that.
        return self.at_centre + np.tile(mean + np.sqrt(design.centres) * (change - mean), (design.centres, 1))

    def slopes(self, blocks: slice = np.s_[:]) -> Float[np.ndarray, "feature driven"]:
        return self._slope(self.blocks[:, blocks]).value.T / self.span

    def slope_errors(self, gains: Float[np.ndarray, "driven feature"]) -> Float[np.ndarray, " driven"]:
        """For each parameter, the standard error of the slope of its own sum of the features."""
        return np.diag(self._slope(self.blocks @ gains.T).error) / self.span

    def _slope(self, blocks: Float[np.ndarray, "member block output"]) -> Estimate:
        design = design_for(len(self.span))
        if len(blocks) == design.centres:
            return Estimate(*np.zeros((2, len(self.span), blocks.shape[-1])))
        return design.slope(blocks)


class Crowds:
    """Members that keep running, each at its own driven parameters. Their results do not depend on the cores."""

    def __init__(self, problem: FitProblem, anchor: Linearisation, driven: np.ndarray, stage: int):
        self._problem = problem
        self._anchor = anchor
        self._snapshots: list[list[Any]] = [[] for _ in range(REPLICAS)]
        self._ensembles = together(
            partial(problem.begin, anchor.settings, at, problem.random(stage, member))
            for member, at in enumerate(driven)
        )

    def run(
        self, driven: Float[np.ndarray, "member driven"], stretches: Iterable[int], after_each: Callable[[], None]
    ) -> list[Series]:
        """Each member's features in its next stretches."""
        interrupted = Event()

        def series(member: int, count: int) -> Series:
            rows = []
            for stretch in takewhile(lambda _: not interrupted.is_set(), range(count)):
                rows.append(self._advance(member, driven[member]))
                if member < REPLICAS and not stretch % max(REPLICAS * count // _SNAPSHOTS, 1):
                    self._snapshots[member].append(self._ensembles[member])
                after_each()
            return np.array(rows)

        return together((partial(series, *job) for job in enumerate(stretches)), at_end=interrupted.set)

    def pushes(self, data_set: int) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, "tick sample push"]]:
        """The rank in speed of cells at the centre of the design, and what their neighbours did to them."""
        latest = [each[data_set] for member in self._snapshots for each in member[-_SNAPSHOTS // REPLICAS :]]
        ranks = np.ravel([each.traits.rank for each in latest])
        pushes = np.moveaxis(np.array([each.pushes for each in latest]), 2, 0)
        return ranks, pushes.reshape(len(pushes), len(ranks), -1)

    def _advance(self, member: int, driven: np.ndarray) -> Float[np.ndarray, " feature"]:
        parts = zip(self._problem.scenes, self._anchor.settings, self._ensembles[member], strict=True)
        seen, self._ensembles[member] = zip(
            *(run(scene, setting, driven, old) if scene else (None, None) for scene, setting, old in parts), strict=True
        )
        features = joined(self._anchor, jax.device_get(seen)).mean(axis=0)
        if not np.isfinite(features).all():
            raise SimulationError(
                "Every simulated suspension of the fit failed. With a model of your own, check that it runs at your "
                "guess and near it, and fit the logarithm of a parameter that must stay positive."
            )
        return features


def together(jobs: Iterable[Callable[[], Any]], at_end: Callable[[], None] = lambda: None) -> list[Any]:
    """The jobs' results, from every core. After an interruption, `at_end` can stop those that have begun."""
    precision = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(job: Callable[[], Any]) -> Any:
        with jax.enable_x64(precision):
            return jax.block_until_ready(job())

    with ThreadPoolExecutor(cores()) as threads:
        try:
            return list(threads.map(in_thread, jobs))
        finally:
            at_end()
