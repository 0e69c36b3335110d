"""Speed, as ratios within one run.

The unit is the yardstick Y: LAPACK's factorisation and inversion of one 120 × 120 matrix, on one thread. Each figure
is the median ratio over rounds that time the work and Y in turn, so a machine that changes pace affects both alike.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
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
    model, state = _suspension(Domain.monolayer(20, 0.1), 20)
    state = simulate(model, state, duration).final
    evaluate = jax.jit(motion)

    def mean_speed(lam: jax.Array) -> jax.Array:
        run = simulate(Model(model.domain, Swimmer(lam)), state, 2.0, dt=0.05)
        return jnp.linalg.norm(run.velocity, axis=-1).mean()

    with _one_core():
        yield _measure("motion under jit, N = 20", partial(evaluate, model, state), rounds)
        yield _measure("motion with its input checks, N = 20", partial(motion, model, state), rounds)
        for n, planar in () if quick else ((40, True), (100, True), (200, True), (64, False)):
            large = _suspension(Domain.monolayer(n, 0.1) if planar else Domain.bulk(n, 0.1), n)
            yield _measure(f"motion under jit, N = {n}{'' if planar else ' in 3D'}", partial(evaluate, *large), rounds)
        lone = _measure("one time unit, N = 20", partial(simulate, model, state, duration), rounds, duration)
        yield lone
        if not quick:
            plain = _measure("a run of 40 steps", partial(jax.jit(mean_speed), 1.0), rounds)
            both = _measure(
                "value and gradient of 40 steps", partial(jax.jit(jax.value_and_grad(mean_speed)), 1.0), rounds
            )
            yield both._replace(remark=f"{both.yardsticks / plain.yardsticks:.1f} × the run alone")
    for members in batch_sizes:
        work = partial(simulate_ensemble, model, members * [state], duration)
        row = _measure(f"one time unit of one member in {members}, all cores", work, min(rounds, 5), members * duration)
        yield row._replace(remark=f"{lone.yardsticks / row.yardsticks:.2f} × the throughput of one core")


def _suspension(domain: Domain, n: int) -> tuple[Model, State]:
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
def _one_core() -> Iterator[None]:
    """Pins every thread of this process, where the system allows it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    every = os.sched_getaffinity(0)

    def pin(cores: set[int]) -> None:
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    pin({min(every)})
    try:
        with one_blas_thread():
            yield
    finally:
        pin(every)
