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
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxsd.driver.devices import run_legs
from jaxsd.driver.member import Member
from jaxsd.driver.pool import one_blas_thread
from jaxsd.driver.resources import readable_bytes
from jaxsd.driver.simulate import simulate, simulate_ensemble
from jaxsd.driver.starts import random_state
from jaxsd.dynamics.start import Start, begin
from jaxsd.hydro.motion import motion
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.rod import Rod
from jaxsd.model.shape import Sphere
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.state import State
from jaxsd.model.swimmer import Swimmer

_MATRIX = np.asfortranarray(np.eye(120) + 0.5)
_ROUND_SECONDS = 0.05
_SHEAR_RATE = 0.1  # the fastest that leaves the step as it is
_STEP, _MEETING_TIME = 0.2, 3.0
_LONG = 1e6  # time units
_BEADS, _FINE_STEPS, _FINE_STEP = 24, 100, 0.01
_VARIANTS: dict[str, Callable[[], dict[str, Any]]] = {
    "squirmers": lambda: {"swimmer": Squirmer(1.5, 1.5)},
    "rods of three": lambda: {"shape": Rod(3)},
    "unequal sizes": lambda: {"shape": Sphere(np.linspace(0.5, 1.4, _BEADS))},
    "heat": lambda: {"thermal_energy": 0.1},
    "a wall, open in 3D": lambda: {"domain": Domain(None, wall=True)},
}
_LAYERS: dict[str, dict[str, Any]] = {"midway, H = 4": {"ceiling": 4}, "1.4 over one wall": {"height": 1.4}}
_CEILING = 8.0


class Row(NamedTuple):
    what: str
    seconds: float
    yardsticks: float
    remark: str = ""


class Task(NamedTuple):
    """A call of `work` does so many `units` of what is measured."""

    work: Callable[[], Any]
    units: float = 1
    name: str = ""


def yardstick() -> float:
    """In seconds."""
    with one_blas_thread():
        return _seconds(lambda: lapack.dpotri(lapack.dpotrf(_MATRIX)[0]), 40)


def benchmark(batch_sizes: Sequence[int], quick: bool, large: bool) -> Iterator[Row]:
    """Monolayers at an area fraction of 0.1, and cubes at that volume fraction."""
    rounds, duration = (3, 10.0) if quick else (15, 100.0)
    sizes = ((20, True),) if quick else ((20, True), (40, True), (100, True), (200, True), (64, False))
    with _one_core() as alone:
        for n, planar in sizes:
            yield from alone(_evaluation, n, planar, rounds)
        lone, *sheared = alone(_time_units, duration, rounds, not quick)
        yield from (lone, *sheared)
        if not quick:
            yield alone(_gradient, rounds)
            yield from (alone(_other_bodies, name, rounds) for name in _VARIANTS)
            yield from (alone(_held_layer, name, rounds) for name in _LAYERS)
            yield from (alone(_default_step, n, rounds) for n in (100, 300))
    yield from () if quick else _iterative_steps(large)
    for n in () if quick else (100_000, *large * [1_000_000]):
        with _one_core() as alone:
            yield alone(_dilute_step, n)
    model, state = _suspension(20)
    for members in batch_sizes:
        work = partial(simulate_ensemble, model, members * [state], duration)
        row = _measure(f"one time unit of one member in {members}, all cores", rounds, Task(work, members * duration))
        yield row._replace(remark=f"{lone.yardsticks / row.yardsticks:.2f} × the throughput of one core")


def _evaluation(n: int, planar: bool, rounds: int) -> list[Row]:
    case, name = _suspension(n, planar), f"N = {n}{'' if planar else ' in 3D'}"
    compiled = Task(partial(jax.jit(motion), *case), name="under jit")
    rows = [_measure(f"motion under jit, {name}", rounds, compiled)]
    if n == 20:
        rows.append(_measure(f"motion with its input checks, {name}", rounds, Task(partial(motion, *case)), compiled))
    return rows


def _time_units(duration: float, rounds: int, in_shear_too: bool) -> list[Row]:
    model, state = _suspension(20)
    still = Task(partial(simulate, model, state, duration), duration, "without")
    rows = [_measure("one time unit, N = 20", rounds, still)]
    if in_shear_too:
        sheared = Model(model.domain, flow=_SHEAR_RATE * np.outer([1, 0, 0], [0, 1, 0]))
        flowing = Task(partial(simulate, sheared, state, duration), duration)
        rows.append(_measure("one time unit, N = 20, in shear", rounds, flowing, still))
    return rows


def _other_bodies(name: str, rounds: int) -> Row:
    variant, tasks, duration = _VARIANTS[name](), [], _FINE_STEPS * _FINE_STEP
    domain = Domain(None) if "domain" in variant else Domain.monolayer(_BEADS, 0.1)
    options: dict[str, Any] = {"domain": domain} | variant
    for model in (Model(**options), Model(domain)):
        state = random_state(0, model.domain, _BEADS // model.shape.count, shape=model.shape)
        run = partial(simulate, model, state, duration, duration, _FINE_STEP, key=0)
        tasks.append(Task(run, _FINE_STEPS, "plain spheres"))
    return _measure(f"one step of {_BEADS} beads, {name}", rounds, *tasks)


def _held_layer(name: str, rounds: int) -> Row:
    tasks, duration = [], _FINE_STEPS * _STEP
    for domain in (Domain.monolayer(20, 0.1, **_LAYERS[name]), Domain.monolayer(20, 0.1)):
        run = partial(simulate, Model(domain), random_state(0, domain, 20), duration, duration, _STEP)
        tasks.append(Task(run, _FINE_STEPS, "a free monolayer"))
    return _measure(f"one step of a layer of 20, {name}", rounds, *tasks)


def _iterative_steps(large: bool) -> Iterator[Row]:
    sizes = {"": [200, *large * [1000, 10_000]], " in 3D": [1000, *large * [10_000]]}
    for where, counts in (sizes | {" in a chamber": large * [2000, 20_000]}).items():
        for n in counts:
            with _one_core() as alone:  # a process each, for its peak memory
                yield alone(_iterative_step, n, where)


def _iterative_step(n: int, where: str) -> Row:
    task, first = _once_met(n, where)
    memory, smaller = _peak_memory(), [_once_met(n // 10, where)[0]] if n >= 10_000 else []
    row = _measure(f"one iterative step, {task.name}{where}", 3 if smaller else 7, task, *smaller)
    remarks = [f"ready in {first - 2 * row.seconds:.0f} s", memory, row.remark]
    return row._replace(remark="; ".join(filter(None, remarks)))


def _once_met(n: int, where: str) -> tuple[Task, float]:
    """Steps of swimmers that have had time to meet, since contacts cost iterations; and the first step's seconds."""
    domain = (
        Domain.bulk(n, 0.1, ceiling=_CEILING if "chamber" in where else None) if where else Domain.monolayer(n, 0.1)
    )
    run, state = partial(simulate, Model(domain, solver="iterative"), dt=_STEP), random_state(0, domain, n)
    first, steps = _seconds(partial(run, state, _STEP), 1), max(2, 2000 // n)
    return Task(partial(run, run(state, _MEETING_TIME).final, steps * _STEP), steps + 1, f"N = {n:,}"), first


def _default_step(n: int, rounds: int) -> Row:
    """In a run that is long enough to repay any compilation."""
    model, state = _suspension(n)
    start = begin(model, state, _LONG, _LONG, _STEP)
    return _measure(f"one default step, N = {n}", rounds, _steps_of(start, round(_MEETING_TIME / _STEP)))


def _dilute_step(n: int) -> Row:
    def steps(n: int) -> Task:
        rod = Rod(3)
        model = Model(Domain.bulk(n, 0.02, shape=rod), Swimmer(0.15, -2, tumble_rate=0.005), shape=rod, solver="dilute")
        start = begin(model, random_state(0, model.domain, n, shape=rod), _LONG, _LONG, 1.0, key=0)
        return _steps_of(start, 2)._replace(name=f"N = {n:,}")

    with jax.enable_x64(False):
        task = steps(n)
        memory, smaller = _peak_memory(), [steps(n // 10)] if n > 100_000 else []
        row = _measure(f"one dilute step of rods in float32, {task.name}", 5, task, *smaller)
    return row._replace(remark="; ".join(filter(None, [memory, row.remark])))


def _steps_of(start: Start, count: int) -> Task:
    """As a run takes them, leg by leg, after as many have passed."""
    member = Member(*start[:3])

    def work() -> None:
        end = member.cursor.clock.steps + count
        while (left := end - member.cursor.clock.steps) > 0:
            leg = member.next_leg()
            member.reach(run_legs([leg._replace(length=np.minimum(leg.length, left))])[0][0])

    with one_blas_thread():
        work()
    return Task(work, count)


def _peak_memory() -> str:
    with suppress(OSError, IndexError):
        return readable_bytes(1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
    return "memory unknown"


def _gradient(rounds: int) -> Row:
    model, state = _suspension(20)

    def mean_speed(lam: jax.Array) -> jax.Array:
        run = simulate(Model(model.domain, Swimmer(lam)), state, 2.0, dt=0.05)
        return jnp.linalg.norm(run.velocity, axis=-1).mean()

    plain = Task(partial(jax.jit(mean_speed), 1.0), name="the run alone")
    both = Task(partial(jax.jit(jax.value_and_grad(mean_speed)), 1.0))
    return _measure("value and gradient of 40 steps", rounds, both, plain)


def _suspension(n: int, planar: bool = True) -> tuple[Model, State]:
    domain = Domain.monolayer(n, 0.1) if planar else Domain.bulk(n, 0.1)
    return Model(domain), random_state(jax.random.key(0), domain, n)


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def _timer(task: Task) -> Callable[[], float]:
    """Compiles, and gives a way to time one unit."""

    def finished() -> None:
        jax.block_until_ready(task.work())

    finished()
    repeats = max(1, int(_ROUND_SECONDS / _seconds(finished, 1)))
    return lambda: _seconds(finished, repeats) / task.units


def _measure(what: str, rounds: int, task: Task, other: Task | None = None) -> Row:
    timers = [_timer(task), yardstick, *([_timer(other)] if other else [])]
    own, *others = np.transpose([[timer() for timer in timers] for _ in range(rounds)])
    ratios = np.median(own / others, axis=1)
    return Row(what, float(np.median(own)), float(ratios[0]), f"{ratios[1]:.2f} × {other.name}" if other else "")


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
