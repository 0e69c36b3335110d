"""Speed, as ratios within one run.

The unit is the yardstick Y: LAPACK's factorisation and inversion of one 120 × 120 matrix, on one thread. Each figure
is the median ratio over rounds that time the work and Y in turn, so a machine that changes pace affects both alike.
Two cases that are compared take turns in the same way.
"""

import multiprocessing
import operator
import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import lapack

from jaxsd.machine import readable_bytes
from jaxsd.numerics.compiling import one_blas_thread

HEADER = "| What (under jit and on one core, unless stated) | ms | Y | |\n|---|--:|--:|---|"
_MATRIX = np.asfortranarray(np.eye(120) + 0.5)
_ROUND_SECONDS = 0.05


class Row(NamedTuple):
    what: str
    seconds: float
    yardsticks: float
    remark: str = ""

    def __str__(self) -> str:
        return f"| {self.what} | {1e3 * self.seconds:.2f} | {self.yardsticks:.1f} | {self.remark} |"


class Task(NamedTuple):
    """A call of `work` does so many `units` of what is measured."""

    work: Callable[[], Any]
    units: float = 1
    name: str = ""


def yardstick() -> float:
    """The yardstick's time, in seconds."""
    with one_blas_thread():
        return seconds_of(lambda: lapack.dpotri(lapack.dpotrf(_MATRIX)[0]), 40)


def seconds_of(work: Callable[[], Any], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(work())
    return (time.perf_counter() - began) / repeats


def measure(what: str, rounds: int, task: Task, other: Task | None = None) -> Row:
    """A task's time, with its ratio to an `other` task as the remark."""
    timers = [_timer(task), yardstick, *([_timer(other)] if other else [])]
    seconds_taken, *others = np.transpose([[timer() for timer in timers] for _ in range(rounds)])
    ratios = np.median(seconds_taken / others, axis=1)
    return Row(
        what, float(np.median(seconds_taken)), float(ratios[0]), f"{ratios[1]:.2f} × {other.name}" if other else ""
    )


def _timer(task: Task) -> Callable[[], float]:
    """Compiles, and gives a way to time one unit."""
    seconds_of(task.work)
    repeats = max(1, int(_ROUND_SECONDS / seconds_of(task.work)))
    return lambda: seconds_of(task.work, repeats) / task.units


def peak_memory() -> str:
    """The peak memory of this process so far."""
    with suppress(OSError, IndexError):
        return readable_bytes(1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
    return "memory unknown"


@contextmanager
def one_core() -> Iterator[Callable[..., Any]]:
    """Gives a way to call functions in a process that has one core from its start, where the system allows it.

    Pinning this process would not do: XLA has made a thread for each core, and the idle ones spin on the one left.
    """
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        yield operator.call
        return
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(every)})  # for the child to inherit
    try:
        with cpu_process() as child:
            yield lambda function, *arguments: child.submit(function, *arguments).result()
    finally:
        os.sched_setaffinity(0, every)


def cpu_process() -> ProcessPoolExecutor:
    """A new process whose JAX sees only the CPU, with this one's precision and cache."""
    settings = {name: jax.config.values[name] for name in ("jax_enable_x64", "jax_compilation_cache_dir")}
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _configure, (settings,))


def _configure(settings: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # end quietly, since the parent reports Ctrl-C
    for name, value in (settings | {"jax_platforms": "cpu"}).items():
        jax.config.update(name, value)
