"""Bringing a set of jobs to their end, through checkpoints, signals and failures."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxsd.errors import InputError, Interrupted, JaxsdError
from jaxsd.inputs.values import positive_number
from jaxsd.integrate.frames import Frame
from jaxsd.io.checkpoint import checkpointer
from jaxsd.runner.member import Member
from jaxsd.runner.pool import Pool, drive
from jaxsd.runner.progress import progress_bar
from jaxsd.runner.store import RunStore

_MOST_UNSAVED_BYTES = 64e6
_WORK_PER_SAVE = 60  # a save waits until it would be under a sixtieth of the time
_LONGEST_WAIT = 300


class JobRunner:
    """A job that fails gets its reason in `RunStore.failures`, and the rest go on."""

    def __init__(self, stores: Sequence[RunStore], checkpoint_every: float | None):
        self._stores = stores
        self._checkpoint_every = (
            None if checkpoint_every is None else positive_number("checkpoint_every", checkpoint_every)
        )
        self._owner: dict[Member, RunStore] = {}
        self._unfinished: dict[RunStore, int] = {}  # how many members each has left
        self._started = self._saved_at = time.monotonic()
        self._save_seconds = 0.0
        self._advance: Callable[[float], None] = lambda work: None
        self._importing = threading.Thread(target=checkpointer)

    def run(self, pool: Pool, progress: bool) -> None:
        total = sum(store.job.steps * store.job.step_seconds for store in self._stores)
        for store in self._stores:
            store.backends = pool.backends
        done = sum(store.steps_done * store.job.step_seconds for store in self._stores)
        with (
            _deferred_signals() as signals,
            progress_bar("Simulating", total, progress and done < total, done) as self._advance,
        ):
            try:
                drive(self._open_each(), pool, self._receive, self._fail, lambda: bool(signals))
            finally:
                self._save()
            if self._unfinished or (signals and not all(store.finished for store in self._stores)):
                for store in self._unfinished:
                    store.write_so_far()
                raise Interrupted(signals[0])

    def _open_each(self) -> Iterator[list[Member]]:
        for store in self._stores:
            if store.finished:
                store.discard_spent_checkpoints()
                continue
            try:
                members = [member for member in store.open() if member.steps_left]
            except InputError as error:
                store.failures = [str(error)]
                continue
            if members:
                self._owner |= dict.fromkeys(members, store)
                self._unfinished[store] = len(members)
                yield members
            else:
                store.finish()

    def _receive(self, member: Member, frames: Frame, steps: int) -> None:
        store = self._owner[member]
        store.receive(member, frames)
        self._advance(steps * store.job.step_seconds)
        if not member.steps_left:
            del self._owner[member]
            self._unfinished[store] -= 1
            if not self._unfinished[store]:
                store.finish()
                del self._unfinished[store]
        waited = time.monotonic() - self._saved_at
        unsaved = sum(open.unsaved_bytes for open in self._unfinished)
        if waited > self._interval() or unsaved > _MOST_UNSAVED_BYTES:
            self._save()
        elif waited > self._interval() - 3 and self._importing.ident is None:
            self._importing.start()  # Orbax then loads while the chunks run

    def _fail(self, member: Member, error: Exception) -> None:
        store = self._owner[member]
        if self._unfinished.pop(store, None) is not None:
            kind = "" if isinstance(error, JaxsdError) else f"{type(error).__name__}: "
            store.failures = [kind + str(error).partition("\n")[0]]
            store.checkpoint()
            for sibling in store.members:
                sibling.abandoned = True

    def _interval(self) -> float:
        if self._checkpoint_every is not None:
            return self._checkpoint_every
        # Longer runs save less often, so that their pieces stay few enough to read back quickly.
        return max(
            10, min((time.monotonic() - self._started) / 100, _LONGEST_WAIT), _WORK_PER_SAVE * self._save_seconds
        )

    def _save(self) -> None:
        if self._unfinished:
            checkpointer()
        began = time.monotonic()
        for store in self._unfinished:
            store.checkpoint()
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - began


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects the first Ctrl-C or SIGTERM, so that the work can be saved. A second one acts at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def note(number: int, frame: Any) -> None:
        received.append(number)
        restore()

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        restore()
