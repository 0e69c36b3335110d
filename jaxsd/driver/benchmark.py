"""Speed, as ratios within one run.

The unit is the yardstick Y: LAPACK's factorisation and inversion of one 120 × 120 matrix, on one thread. Each figure
is the median ratio over rounds that time the work and Y in turn, so a machine that changes pace affects both alike.
"""

import multiprocessing
import operator
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxsd.driver.pool import one_blas_thread
from jaxsd.driver.simulate import simulate, simulate_ensemble
from jaxsd.hydro.motion import motion
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.placement import random_state
from jaxsd.model.state import State
from jaxsd.model.swimmer import Swimmer

_MATRIX = np.asfortranarray(np.eye(120) + 0.5)
_ROUND_SECONDS = 0.05


class Row(NamedTuple):
    what: str
    seconds: float
    yardsticks: float
    remark: str = ""


def yardstick() -> float:
    """In seconds."""
    with one_blas_thread():
        return _seconds(lambda: lapack.dpotri(lapack.dpotrf(_MATRIX)[0]), 40)


def benchmark(batch_sizes: Sequence[int], quick: bool) -> Iterator[Row]:
    """Monolayers at an area fraction of 0.1, and a cube at that volume fraction."""
    rounds, duration = (3, 10.0) if quick else (15, 100.0)
    sizes = ((20, True),) if quick else ((20, True), (40, True), (100, True), (200, True), (64, False))
    with _one_core() as alone:
        for n, planar in sizes:
            yield from alone(_evaluation, n, planar, rounds)
        lone = alone(_time_unit, duration, rounds)
        yield lone
        if not quick:
            yield alone(_gradient, rounds)
    model, state = _suspension(20)
    for members in batch_sizes:
        work = partial(simulate_ensemble, model, members * [state], duration)
        row = _measure(f"one time unit of one member in {members}, all cores", work, rounds, members * duration)
        yield row._replace(remark=f"{lone.yardsticks / row.yardsticks:.2f} × the throughput of one core")


def _evaluation(n: int, planar: bool, rounds: int) -> list[Row]:
    case, name = _suspension(n, planar), f"N = {n}{'' if planar else ' in 3D'}"
    rows = [_measure(f"motion under jit, {name}", partial(jax.jit(motion), *case), rounds)]
    if n == 20:
        rows.append(_measure(f"motion with its input checks, {name}", partial(motion, *case), rounds))
    return rows


def _time_unit(duration: float, rounds: int) -> Row:
    return _measure("one time unit, N = 20", partial(simulate, *_suspension(20), duration), rounds, duration)


def _gradient(rounds: int) -> Row:
    model, state = _suspension(20)

    def mean_speed(lam: jax.Array) -> jax.Array:
        run = simulate(Model(model.domain, Swimmer(lam)), state, 2.0, dt=0.05)
        return jnp.linalg.norm(run.velocity, axis=-1).mean()

    plain = _measure("a run of 40 steps", partial(jax.jit(mean_speed), 1.0), rounds)
    both = _measure("value and gradient of 40 steps", partial(jax.jit(jax.value_and_grad(mean_speed)), 1.0), rounds)
    return both._replace(remark=f"{both.yardsticks / plain.yardsticks:.1f} × the run alone")


def _suspension(n: int, planar: bool = True) -> tuple[Model, State]:
    domain = Domain.monolayer(n, 0.1) if planar else Domain.bulk(n, 0.1)
    return Model(domain), random_state(jax.random.key(0), domain, n)


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def _measure(what: str, work: Callable[[], Any], rounds: int, units: float = 1) -> Row:
    def finished() -> None:
        jax.block_until_ready(work())

    finished()  # compiles
    repeats = max(1, int(_ROUND_SECONDS / _seconds(finished, 1)))
    times = np.array([(_seconds(finished, repeats) / units, yardstick()) for _ in range(rounds)])
    return Row(what, float(np.median(times[:, 0])), float(np.median(times[:, 0] / times[:, 1])))


@contextmanager
def _one_core() -> Iterator[Callable[..., Any]]:
    """Gives a way to call functions in a process that has one core from its start, where the system allows it.

    Pinning this process would not do: XLA has made a thread for each core, and the idle ones spin on the one left.
    """
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        with one_blas_thread():
            yield operator.call
        return
    every = os.sched_getaffinity(0)
    settings = {name: jax.config.values[name] for name in ("jax_enable_x64", "jax_compilation_cache_dir")}
    os.sched_setaffinity(0, {min(every)})  # for the child to inherit
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _configure, (settings,)) as child:
            yield lambda function, *arguments: child.submit(function, *arguments).result()
    finally:
        os.sched_setaffinity(0, every)


def _configure(settings: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # end quietly, since the parent reports Ctrl-C
    for name, value in settings.items():
        jax.config.update(name, value)
