"""The table of `jaxsd bench`. It times public functions alone, as a user's `jax.jit` runs them.

The cases are monolayers at an area fraction of 0.1, and cubes or chambers at that volume fraction.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jaxsd as sd
from jaxsd.bench.timing import Row, Task, measure, one_core, peak_memory

STEP = 0.2
_MEETING_STEPS = 15  # after which swimmers have met. Contacts cost iterations


def speeds(batch_sizes: Sequence[int], quick: bool, large: bool) -> Iterator[Row]:
    rounds, duration = (3, 10.0) if quick else (15, 100.0)
    with one_core() as alone:
        for n in (20,) if quick else (20, 40, 100):
            yield alone(_motion, n, rounds)
        yield (lone := alone(_time_unit, duration, rounds))
        for n in () if quick else (100, 300):
            yield alone(default_step, "a monolayer", n, 7)
    for where, n in (
        [("a monolayer", 10_000), ("a cube", 1000), ("a cube", 10_000), ("a chamber", 2000)] if large else ()
    ):
        with one_core() as alone:  # a process each, for its peak memory
            yield alone(default_step, where, n, 3)
    for n in () if quick else (100_000, 1_000_000) if large else (100_000,):
        with one_core() as alone:
            yield alone(dilute_step, n)
    for members in batch_sizes:
        what = f"one time unit of one member in {members}, a plain call on all cores"
        row = measure(what, rounds, ensemble(members, duration))
        yield row._replace(remark=f"{lone.yardsticks / row.yardsticks:.2f} × the throughput of one core")


def suspension(n: int, where: str = "a monolayer", **options: Any) -> tuple[sd.Model, sd.State]:
    if where == "a monolayer":
        domain = sd.Domain.monolayer(n, 0.1)
    else:
        domain = sd.Domain.bulk(n, 0.1, ceiling=8.0 if where == "a chamber" else None)
    return sd.Model(domain, **options), sd.random_state(0, domain, n)


def dilute_rods(n: int) -> tuple[sd.Model, sd.State]:
    rod = sd.Rod(3)
    swimmer = sd.Swimmer(0.15, -2, tumble_rate=0.005)
    model = sd.Model(sd.Domain.bulk(n, 0.02, shape=rod), swimmer, shape=rod, solver="dilute")
    return model, sd.random_state(0, model.domain, n, shape=rod)


def steps_under_jit(model: sd.Model, state: sd.State, steps: int, dt: float = STEP, settle: int = 0) -> Task:
    """The time of a step after `settle` steps or more. A run solves once more than it has steps."""
    run = jax.jit(lambda state: sd.simulate(model, state, steps * dt, steps * dt, dt, key=0))
    for _ in range(-(-settle // steps)):
        state = run(state).check().final
    return Task(partial(run, state), steps + 1, f"N = {state.n:,}")


def ensemble(members: int, duration: float) -> Task:
    """The throughput of the paper's case, in time units of one member."""
    model, state = suspension(20)
    return Task(partial(sd.simulate_ensemble, model, members * [state], duration), members * duration)


def _motion(n: int, rounds: int) -> Row:
    work = partial(jax.jit(sd.motion), *suspension(n, solver="fast"))
    return measure(f"motion with the dense solver, N = {n}", rounds, Task(work))


def _time_unit(duration: float, rounds: int) -> Row:
    model, state = suspension(20)
    run = jax.jit(lambda state: sd.simulate(model, state, duration))
    return measure("one time unit, N = 20", rounds, Task(partial(run, state), duration))


def default_step(where: str, n: int, rounds: int) -> Row:
    task = steps_under_jit(*suspension(n, where), max(3000 // n, 2), settle=_MEETING_STEPS)
    row = measure(f"one default step in {where}, N = {n:,}", rounds, task)
    return row._replace(remark=peak_memory()) if n >= 1000 else row


def dilute_step(n: int) -> Row:
    with jax.enable_x64(False):
        task = steps_under_jit(*dilute_rods(n), 4, 1.0, settle=1)
        memory = peak_memory()
        smaller = steps_under_jit(*dilute_rods(n // 10), 4, 1.0) if n > 100_000 else None
        row = measure(f"one dilute step of rods in float32, {task.name}", 5, task, smaller)
    return row._replace(remark="; ".join(filter(None, [memory, row.remark])))


def mean_speed(lam: Any, state: sd.State, domain: sd.Domain, duration: float, dt: float | None = None) -> jax.Array:
    """A function to transform."""
    run = sd.simulate(sd.Model(domain, sd.Swimmer(lam)), state, duration, dt=dt)
    return jnp.linalg.norm(run.velocity, axis=-1).mean()
