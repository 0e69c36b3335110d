"""Keeping workers busy with legs until every member is done."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

from jaxsd.driver import devices, resources
from jaxsd.driver.member import Member
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.frames import Frame
from jaxsd.dynamics.loops import Leg
from jaxsd.errors import SimulationError

_POLL_SECONDS = 0.2
_MOST_LOSSES = 5  # of one leg in a row, past which it is taken to be what ends its workers


class PoolLost(SimulationError):
    """Nothing more can run, so this is no failure of one member."""


class WorkerLost(SimulationError):
    """The workers that held a leg ended. That may be no fault of the leg, which is tried again a few times."""


class Pool(ABC):
    """Where legs run. `backends` are those of JAX that have run any."""

    tasks_for_worker = 1

    def __init__(self) -> None:
        self.backends: set[str] = set()

    @abstractmethod
    def submit(self, legs: Sequence[Leg]) -> Future: ...

    @abstractmethod
    def result(self, future: Future) -> list[tuple[Cursor, Frame]]: ...

    @abstractmethod
    def workers(self, leg: Leg) -> int:
        """How many tasks of such legs can run at once."""

    @abstractmethod
    def batch_limit(self, leg: Leg) -> int:
        """The most such legs in one task."""

    def idle(self) -> None:  # noqa: B027
        """Called while no leg comes back."""


class LocalPool(Pool):
    """This machine's devices. XLA releases Python's lock, so threads use every core."""

    def __init__(self) -> None:
        super().__init__()
        self._threads, self._memory = 1 if devices.is_batched() else resources.cores(), resources.host_memory()
        self.executor = ThreadPoolExecutor(self._threads)

    def submit(self, legs: Sequence[Leg]) -> Future:
        return self.executor.submit(devices.run_legs, legs)

    def result(self, future: Future) -> list[tuple[Cursor, Frame]]:
        self.backends.add(jax.default_backend())
        return future.result()

    def workers(self, leg: Leg) -> int:
        return max(1, min(self._threads, self._memory // devices.leg_bytes(leg)))

    def batch_limit(self, leg: Leg) -> int:
        return devices.batch_limit(leg)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which LAPACK keeps to the calling thread. Its own threads only fight over matrices this small."""
    return _libraries().limit(limits=1, user_api="blas")


@contextmanager
def local_pool() -> Iterator[Pool]:
    pool = LocalPool()
    try:
        with one_blas_thread():
            yield pool
    finally:  # an interruption does not wait for a leg
        pool.executor.shutdown(wait=False, cancel_futures=True)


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
    losses = Counter[Member]()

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
        if compiling or len(running) >= pool.tasks_for_worker * (workers := pool.workers(leg)):
            return False
        if shape not in limits:
            limits[shape] = pool.batch_limit(leg)
        busy = sum(len(batch) for batch in running.values() if batch[0].shape == shape)
        while (
            limits[shape] > 1 and busy + len(ready) < workers * limits[shape] and ready[-1].shape == shape and take_up()
        ):
            pass
        # Each worker gets an equal share of the members, so that none idles beside a full one.
        size = min(limits[shape], -(-(busy + len(ready)) // workers))
        batch = [ready.popleft()]
        while ready and len(batch) < size and ready[0].shape == shape:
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
            results = pool.result(future)
        except Exception as error:
            losses.update(batch)
            if isinstance(error, WorkerLost) and losses[batch[0]] < _MOST_LOSSES:
                ready.extendleft(batch)
                return
            if fail is None or isinstance(error, PoolLost):
                raise
            for member in batch:
                fail(member, error)
            return
        for member, (cursor, frames) in zip(batch, results, strict=True):
            del losses[member]
            if member.abandoned:
                continue
            before = member.steps_left
            member.reach(cursor)
            receive(member, frames, before - member.steps_left)
            if member.steps_left:
                ready.append(member)

    try:
        while not should_stop():
            while submit_one():
                pass
            if not running:
                return
            if not (done := wait(running, _POLL_SECONDS, FIRST_COMPLETED).done):
                pool.idle()
            for future in done:
                collect(future)
    finally:
        for future in running:
            future.cancel()
