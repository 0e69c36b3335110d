"""Keeping workers busy with legs until every member is done."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

import jax

from jaxsd.driver import devices, resources
from jaxsd.driver.member import Member
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.frames import Frame
from jaxsd.dynamics.loops import Leg
from jaxsd.errors import SimulationError

_POLL_SECONDS = 0.2
_LOOK_AHEAD = 4  # how many times as many members as a batch needs are opened to find those that fit it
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


@contextmanager
def local_pool() -> Iterator[Pool]:
    pool = LocalPool()
    try:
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
    waiting = iter(groups)
    ready: dict[Hashable, deque[Member]] = {}  # by their batch keys, which take turns
    running: dict[Future, tuple[Hashable, list[Member]]] = {}
    limits: dict[Hashable, int] = {}
    proven: set[Hashable] = set()
    losses = Counter[Member]()

    def enqueue(member: Member) -> None:
        if member.steps_left:
            ready.setdefault(member.batch_key, deque()).append(member)

    def take_up() -> bool:
        group = None if should_stop() else next(waiting, None)
        for member in group or ():
            enqueue(member)
        return group is not None

    def submit_one() -> bool:
        while not ready and take_up():
            pass
        if not ready:
            return False
        key, queue = next(iter(ready.items()))
        leg, busy = queue[0].next_leg(), sum(len(batch) for other, batch in running.values() if other == key)
        # The first leg of a kind goes alone, so that it is compiled once. It is brief, since the others wait for it.
        if (busy and key not in proven) or len(running) >= pool.tasks_for_worker * (workers := pool.workers(leg)):
            return False
        if key not in limits:
            limits[key] = pool.batch_limit(leg)
        wanted = workers * limits[key] if limits[key] > 1 else 0
        while busy + len(queue) < wanted and sum(map(len, ready.values())) < _LOOK_AHEAD * wanted and take_up():
            pass
        # Each worker gets an equal share of the members, so that none idles beside a full one.
        size = min(limits[key], -(-(busy + len(queue)) // workers), len(queue))
        batch = [member for member in (queue.popleft() for _ in range(size)) if member.steps_left]
        if ready.pop(key):
            ready[key] = queue
        if batch:
            running[pool.submit([member.next_leg(brief=key not in proven) for member in batch])] = key, batch
        return True

    def collect(future: Future) -> None:
        key, batch = running.pop(future)
        if key not in proven:
            proven.add(key)
            del limits[key]  # a cluster may have had no worker to ask
        try:
            results = pool.result(future)
        except Exception as error:
            losses.update(batch)
            if isinstance(error, WorkerLost) and losses[batch[0]] < _MOST_LOSSES:
                ready.setdefault(key, deque()).extendleft(batch)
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
            enqueue(member)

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
