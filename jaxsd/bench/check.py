"""`jaxsd bench --check`: whether this machine's device agrees with its CPU, and repeats and resumes a seed."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import jaxsd as sd
from jaxsd.bench.speed import dilute_rods, ensemble, mean_speed, suspension
from jaxsd.bench.timing import cpu_process, seconds_of

_DURATION = 1.0  # too short for chaos to part two runs
_SECONDS = 240  # after which no larger batch is timed
# Of the rms difference. Two matrix-free solves may end an iteration apart, and so differ by their tolerance.
_LIMITS = {"float64": 1e-7, "float32": 3e-3}
_MATRIX_FREE_LIMIT = 3e-3


class Finding(NamedTuple):
    what: str
    precision: str
    difference: float
    limit: float

    @property
    def holds(self) -> bool:
        return self.difference <= self.limit

    def __str__(self) -> str:
        verdict = "ok" if self.holds else "**DISAGREES**"
        return f"| {self.what} | {self.precision} | {self.difference:.1e} | {self.limit:.0e} | {verdict} |"


def _paper(is_small: bool) -> sd.Run:
    model, state = _noisy_paper(is_small)
    return sd.simulate_ensemble(model, state, _DURATION, key=1)


def _noisy_paper(is_small: bool) -> tuple[sd.Model, sd.State]:
    domain = sd.Domain.monolayer(20, 0.1)
    state = sd.random_state(0, domain, 20, members=2 if is_small else 32)
    return sd.Model(domain, sd.Swimmer(rotational_diffusion=0.01)), state


def _chamber(is_small: bool) -> sd.Run:
    domain = sd.Domain.monolayer(20, 0.1, ceiling=4.0)
    return sd.simulate_ensemble(sd.Model(domain), sd.random_state(0, domain, 20, members=2), _DURATION)


def _matrix_free(is_small: bool) -> sd.Run:
    return sd.simulate(*suspension(40 if is_small else 1000, solver="iterative"), _DURATION)


def _dilute(is_small: bool) -> sd.Run:
    return sd.simulate(*dilute_rods(1000 if is_small else 30_000), _DURATION, key=1)


def _gradient(is_small: bool) -> jax.Array:
    model, state = suspension(20)
    return jax.grad(mean_speed)(1.0, state, model.domain, _DURATION, 0.2)


_CASES: dict[str, Callable[[bool], sd.Run | jax.Array]] = {
    "the paper's ensemble": _paper,
    "a chamber": _chamber,
    "the matrix-free solver": _matrix_free,
    "the dilute solver": _dilute,
    "a gradient": _gradient,
}


def _result(name: str, precision: str, is_small: bool) -> np.ndarray:
    """All velocities, or the gradient. Each precision draws other numbers, so only like is compared with like."""
    with jax.enable_x64(precision == "float64"):
        result = _CASES[name](is_small)
        return np.asarray(result.velocity if isinstance(result, sd.Run) else result, float)


def findings() -> Iterator[Finding]:
    """The CPU works in a process of its own meanwhile. Without a GPU the cases are small."""
    is_small = jax.default_backend() == "cpu"
    with cpu_process() as cpu:
        wanted = [(name, precision) for precision in _LIMITS for name in _CASES]
        # From the other end, so that without a GPU each process finds half of its code in the compilation cache.
        expected = {case: cpu.submit(_result, *case, is_small) for case in reversed(wanted)}
        results = {case: _result(*case, is_small) for case in wanted}
        for (name, precision), result in results.items():
            limit = max(_LIMITS[precision], _MATRIX_FREE_LIMIT * (_CASES[name] is _matrix_free))
            difference = _difference(result, expected[name, precision].result())
            yield Finding(f"{name}, against the CPU", precision, difference, limit)
            if precision == "float32":
                yield Finding(
                    f"{name}, repeated", precision, _difference(_result(name, precision, is_small), result), 0
                )
    for precision, limit in _LIMITS.items():
        with jax.enable_x64(precision == "float64"):
            yield Finding("the paper's ensemble, resumed", precision, _of_resuming(is_small), limit)


def _of_resuming(is_small: bool) -> float:
    model, state = _noisy_paper(is_small)
    half = sd.simulate_ensemble(model, state, _DURATION, key=1).final
    in_parts = sd.simulate_ensemble(model, half, _DURATION, key=1)
    whole = sd.simulate_ensemble(model, state, 2 * _DURATION, key=1)
    return _difference(np.asarray(in_parts.velocity[:, -1]), np.asarray(whole.velocity[:, -1]))


def _difference(result: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(result - expected) / np.linalg.norm(expected))


def throughputs(batch_sizes: Sequence[int], began: float) -> Iterator[str]:
    """Rows of a table: time units of the paper's case in a second, over all members. `began` is when the check did."""
    for members in batch_sizes:
        if time.monotonic() - began > _SECONDS:
            yield f"| {members} | not timed, for want of time: run jaxsd bench --batch {members} |"
            continue
        ensemble(members, 1.0).work()
        task = ensemble(members, 100.0)
        yield f"| {members} | {task.units / seconds_of(task.work):,.0f} |"
