"""The members of a steady average, which run on from where they are and keep only what is observed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsd import machine
from jaxsd.errors import InputError, SimulationError
from jaxsd.integrate.moving import turned_at_random
from jaxsd.integrate.run import Run
from jaxsd.integrate.start import Start, init_run
from jaxsd.model.memory import with_keys
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.numerics.compiling import quick_jit
from jaxsd.numerics.tracing import replaced
from jaxsd.runner import resources
from jaxsd.runner.ensemble import keys_of
from jaxsd.runner.simulate import is_transformed, run_all
from jaxsd.steady.observing import Observer
from jaxsd.steady.parameters import not_transformable

_BYTES_AT_ONCE = 2**27  # of frames, for all members
_NUDGE = 0.1  # radians, which part members that would otherwise be one run
_nudged = quick_jit(turned_at_random, brief=True)


class Members:
    """A run for each model. The first model sets the step of all, so that a step's error is no part of a slope.

    Attributes:
        series: Every number that was observed, with the shape (member, frame, output).
    """

    def __init__(
        self,
        models: list[Model],
        states: list[State],
        observer: Observer,
        key: PRNGKeyArray,
        sample_every: float,
        dt: float | None,
    ):
        self._models = models
        self._states = [states[index % len(states)] for index in range(len(models))]
        self._is_repeated = len(states) < len(models)
        self._observer = observer
        self._keys: list[Any] = keys_of(key, len(models))
        self._sample_every = sample_every
        self._dt = dt
        # One frame of one member shows the observables' shapes, and any fault in them at once.
        (run,) = _checked(run_all([self._start(models[0], states[0], self._keys[0], 1)], lambda _: None))
        self._one_frame = jax.tree.map(lambda leaf: np.asarray(leaf[0]), observer.values(run))
        leaves = jax.tree.leaves(self._one_frame)
        if not leaves or any(map(np.iscomplexobj, leaves)):
            raise InputError("observe must return real numbers. Give a complex one as its real and imaginary parts.")
        self.series = np.zeros((len(models), 0, 0))

    def run_until(self, end: int, advance_bar: Callable[[float], None]) -> None:
        """Go on until each member has `end` frames. The bar counts those."""
        members = len(self._models)
        outputs = sum(leaf.size for leaf in jax.tree.leaves(self._one_frame))
        machine.check_memory("Keeping what is observed", 32 * members * end * outputs, ["a greater sample_every"])
        at_once = max(_BYTES_AT_ONCE // (members * resources.frame_bytes(self._models[0], self._states[0].n, 8)), 1)
        while (done := self.series.shape[1]) < end:
            runs = self._runs(min(end - done, at_once), advance_bar)
            observed = np.stack([self._observed(run) for run in runs])
            self.series = np.concatenate([self.series, observed], axis=1) if done else observed
            self._states = [replaced(run.final, memory=with_keys(run.final.memory)) for run in runs]
            self._is_repeated = False

    @property
    def final(self) -> State:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._states)

    def nested(self, values: Float[np.ndarray, "output ..."], inner: Callable[[np.ndarray], Any]) -> Any:
        """The pytree that is observed, with `inner` of each leaf's part of the `values`."""
        leaves, structure = jax.tree.flatten(self._one_frame)
        parts = np.split(values, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
        shaped = (part.reshape(leaf.shape + part.shape[1:]) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(structure, list(map(inner, shaped)))

    def _runs(self, frames: int, advance_bar: Callable[[float], None]) -> list[Run]:
        starts = [self._start(*each, frames) for each in zip(self._models, self._states, self._keys, strict=True)]
        schedule = starts[0].schedule
        steps = len(starts) * (frames * int(schedule.steps) + 1)
        starts = [start._replace(schedule=schedule) for start in starts]
        return _checked(run_all(starts, lambda taken: advance_bar(frames * taken / steps)))

    def _start(self, model: Model, state: State, key: Any, frames: int) -> Start:
        every = self._sample_every
        start = init_run(
            model, state, frames * every, every, self._dt, key, self._observer.stress, self._observer.record
        )
        if is_transformed(start):
            raise not_transformable()
        if not self._is_repeated or state.n == 1:
            return start
        # A diffusion of ½ gives a turn whose variance is the time. No step's noise has this number.
        key = jax.random.fold_in(key, np.uint32(2**32 - 3))
        coordinates = _nudged(start.system, start.cursor.coordinates, key, _NUDGE**2, None, 0.5)
        return start._replace(cursor=start.cursor._replace(coordinates=coordinates))

    def _observed(self, run: Run) -> Float[np.ndarray, "frame output"]:
        """Without the last frame, which is the first of the next run."""
        leaves = jax.tree.leaves(self._observer.values(run))
        return np.concatenate([np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in leaves], axis=1)[:-1]


def _checked(runs: list[Run]) -> list[Run]:
    for run in runs:
        if failures := run.failures():
            raise SimulationError(f"There is no steady average. {failures[0]}")
    return runs
