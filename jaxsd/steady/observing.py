"""What is averaged: a user's functions of the state and the motion, and the statistics of `jaxsd.analysis`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxsd.analysis.by_frame import by_frame, is_statistic, needs_stress
from jaxsd.errors import InputError
from jaxsd.integrate.run import Run
from jaxsd.integrate.solved import Motion
from jaxsd.model.state import State


class _Each(eqx.Module):
    """A module, since equal ones share their compiled code, as two closures would not."""

    functions: list[Callable[[State, Motion], Any]]

    def __call__(self, state: State, motion: Motion) -> list[Any]:
        return [function(state, motion) for function in self.functions]


class Observer:
    """One observable, or a pytree of them.

    Attributes:
        record, stress: What a run must be asked for.
    """

    def __init__(self, observe: Any):
        self._observables, self._structure = jax.tree.flatten(observe, is_leaf=callable)
        if not self._observables or not all(map(callable, self._observables)):
            raise InputError(
                "observe must be a function of the state and the motion, a statistic such as jaxsd.analysis.order, or "
                f"a dict of those, not {observe!r}."
            )
        functions = [each for each in self._observables if not is_statistic(each)]
        self.record = _Each(functions) if functions else None
        self.stress = any(map(needs_stress, self._observables))

    def values(self, run: Run) -> Any:
        """A pytree of arrays, each with a first axis of the run's frames."""
        recorded = iter(run.recorded or ())
        values = [by_frame(each, run) if is_statistic(each) else next(recorded) for each in self._observables]
        return jax.tree.unflatten(self._structure, values)
