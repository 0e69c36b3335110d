"""Keeping workers busy with legs until every member is done."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

from jaxsd.driver import devices, resources
from jaxsd.driver.member import Member
from jaxsd.dynamics.loops import Leg
from jaxsd.dynamics.step import Frame

_POLL_SECONDS = 0.2


class Pool(NamedTuple):
    """Where legs run. `slots` says how many tasks to keep in flight, and `batch_limit` how many legs make a task."""

    submit: Callable[[Sequence[Leg]], Future]
    slots: Callable[[Leg], int]
    batch_limit: Callable[[Leg], int]


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which LAPACK keeps to the calling thread. Its own threads only fight over matrices this small."""
    return _libraries().limit(limits=1, user_api="blas")


@contextmanager
def local_pool() -> Iterator[Pool]:
    """This machine's devices. XLA releases Python's lock, so threads use every core."""
    workers = 1 if devices.is_batched() else resources.cores()
    memory = resources.host_memory()

    def slots(leg: Leg) -> int:
        return max(1, min(workers, memory // devices.leg_bytes(leg)))

    with one_blas_thread(), ThreadPoolExecutor(workers) as executor:
        yield Pool(lambda legs: executor.submit(devices.run_legs, legs), slots, devices.batch_limit)


def drive(
    groups: Iterable[Sequence[Member]],
    pool: Pool,
    receive: Callable[[Member, Frame, int], None],
    fail: Callable[[Member, Exception], None] | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> None:
    """Advance members in turn. A group is taken up only when a worker would otherwise idle, which bounds memory.

    Args:
        receive: Gets a member that has moved, the frames that it passed, and by how many steps it is nearer its end.
        fail: Gets the exception of a leg. Without it, that is raised.
    """
    waiting, ready = iter(groups), deque[Member]()
    running: dict[Future, list[Member]] = {}
    limits: dict[Hashable, int] = {}
    proven: set[Hashable] = set()

    def take_up() -> bool:
        group = None if should_stop() else next(waiting, None)
        ready.extend(member for member in group or () if member.steps_left)
        return group is not None

    def submit_one() -> bool:
        while not ready and take_up():
            pass
        if not ready:
            return False
        shape, leg = ready[0].shape, ready[0].next_leg()
        # The first leg of a shape goes alone, so that it is compiled once. It is brief, since the others wait for it.
        compiling = shape not in proven and any(batch[0].shape == shape for batch in running.values())
        if compiling or len(running) >= pool.slots(leg):
            return False
        if shape not in limits:
            limits[shape] = pool.batch_limit(leg)
        while len(ready) < limits[shape] and ready[-1].shape == shape and take_up():
            pass
        batch = [ready.popleft()]
        while ready and len(batch) < limits[shape] and ready[0].shape == shape:
            batch.append(ready.popleft())
        if batch := [member for member in batch if member.steps_left]:
            running[pool.submit([member.next_leg(brief=shape not in proven) for member in batch])] = batch
        return True

    def collect(future: Future) -> None:
        batch = running.pop(future)
        if batch[0].shape not in proven:
            proven.add(batch[0].shape)
            del limits[batch[0].shape]  # a cluster may have had no worker to ask
        try:
            results = future.result()
        except Exception as error:
            if fail is None:
                raise
            for member in batch:
                fail(member, error)
            return
        for member, (cursor, frames) in zip(batch, results, strict=True):
            if member.abandoned:
                continue
            before, member.cursor = member.steps_left, cursor
            receive(member, frames, before - member.steps_left)
            if member.steps_left:
                ready.append(member)

    try:
        while not should_stop():
            while submit_one():
                pass
            if not running:
                return
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                collect(future)
    finally:
        for future in running:
            future.cancel()
