"""Keeping workers busy with chunks until every member is done."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

import jax

from jaxsd import machine
from jaxsd.errors import SimulationError
from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.frames import Frame
from jaxsd.integrate.loops import Chunk
from jaxsd.runner import devices
from jaxsd.runner.member import Member

_POLL_SECONDS = 0.2
_LOOK_AHEAD = 4  # how many times as many members as a batch needs are opened to find those that fit it
_MOST_LOSSES = 5  # of one chunk in a row, past which it is taken to be what ends its workers


class PoolLost(SimulationError):
    """Nothing more can run, so this is no failure of one member."""


class WorkerLost(SimulationError):
    """The workers that held a chunk ended. That may be no fault of the chunk, which is tried again a few times."""


class Pool(ABC):
    """Where chunks run. `backends` are those of JAX that have run any."""

    tasks_for_worker = 1

    def __init__(self) -> None:
        self.backends: set[str] = set()

    @abstractmethod
    def submit(self, chunks: Sequence[Chunk]) -> Future: ...

    @abstractmethod
    def result(self, future: Future) -> list[tuple[Cursor, Frame]]: ...

    @abstractmethod
    def workers(self, chunk: Chunk) -> int:
        """How many tasks of such chunks can run at once."""

    @abstractmethod
    def batch_limit(self, chunk: Chunk) -> int:
        """The most such chunks in one task."""

    def idle(self) -> None:  # noqa: B027
        """Called while no chunk comes back."""


class LocalPool(Pool):
    """This machine's devices. XLA releases Python's lock, so threads use every core."""

    def __init__(self) -> None:
        super().__init__()
        self._threads = 1 if devices.is_batched() else machine.cores()
        self._memory = machine.host_memory()
        self.executor = ThreadPoolExecutor(self._threads)

    def submit(self, chunks: Sequence[Chunk]) -> Future:
        return self.executor.submit(devices.run_chunks, chunks)

    def result(self, future: Future) -> list[tuple[Cursor, Frame]]:
        self.backends.add(jax.default_backend())
        return future.result()

    def workers(self, chunk: Chunk) -> int:
        return max(1, min(self._threads, self._memory // devices.chunk_bytes(chunk)))

    def batch_limit(self, chunk: Chunk) -> int:
        return devices.batch_limit(chunk)


@contextmanager
def local_pool() -> Iterator[Pool]:
    pool = LocalPool()
    try:
        yield pool
    finally:  # an interruption does not wait for a chunk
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
        fail: Gets the exception of a chunk. Without it, that is raised.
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
        chunk = queue[0].next_chunk()
        busy = sum(len(batch) for other, batch in running.values() if other == key)
        # The first chunk of a kind goes alone, so that it is compiled once. It is brief, since the others wait for it.
        if (busy and key not in proven) or len(running) >= pool.tasks_for_worker * (workers := pool.workers(chunk)):
            return False
        if key not in limits:
            limits[key] = pool.batch_limit(chunk)
        wanted = workers * limits[key] if limits[key] > 1 else 0
        while busy + len(queue) < wanted and sum(map(len, ready.values())) < _LOOK_AHEAD * wanted and take_up():
            pass
        # Each worker gets an equal share of the members, so that none idles beside a full one.
        size = min(limits[key], -(-(busy + len(queue)) // workers), len(queue))
        batch = [member for member in (queue.popleft() for _ in range(size)) if member.steps_left]
        if ready.pop(key):
            ready[key] = queue
        if batch:
            running[pool.submit([member.next_chunk(brief=key not in proven) for member in batch])] = key, batch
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
