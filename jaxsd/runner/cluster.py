"""Chunks on a Dask cluster. A chunk carries all that it needs, so workers share no files, and little is ever lost."""

import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any

import jax

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.integrate.loops import Chunk
from jaxsd.runner import devices
from jaxsd.runner.pool import Pool, PoolLost, WorkerLost

_CONNECT_SECONDS = 10
_PATIENCE = 600  # seconds without a worker, after which that is said


@contextmanager
def cluster_pool(scheduler: Any) -> Iterator[Pool]:
    """A pool of Dask's workers. `scheduler` is an address or a `distributed.Client`, which is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs an extra. In jaxsd's folder: pip install '.[cluster]'.") from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            try:
                client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}: {error}. Check the address.") from None
        yield ClusterPool(client)


class ClusterPool(Pool):
    tasks_for_worker = 2  # one runs while the next travels

    def __init__(self, client: Any):
        super().__init__()
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._last_worker = time.monotonic()

    def submit(self, chunks: Sequence[Chunk]) -> Future:
        with self._watching():
            return self._executor.submit(RemoteCall(_run_chunks, chunks))

    def result(self, future: Future) -> Any:
        with self._watching():
            backend, results = future.result()
        self.backends.add(backend)
        return results

    def workers(self, chunk: Chunk) -> int:
        with self._watching():
            threads = sum(self._client.nthreads().values())
        if threads:
            self._last_worker = time.monotonic()
        return max(1, threads)

    def idle(self) -> None:
        if time.monotonic() - self._last_worker > _PATIENCE:
            with self._watching():
                self._last_worker = time.monotonic()
                workers = self._client.nthreads()
            if not workers:
                warnings.warn(
                    "The Dask cluster has no worker, and the sweep waits for one. Jobs of a queue that have expired "
                    "are replaced only in a cluster that adapts: cluster.adapt(minimum_jobs=N, maximum_jobs=N).",
                    JaxsdWarning,
                    stacklevel=2,
                )

    def batch_limit(self, chunk: Chunk) -> int:
        # Until a queue starts the first worker there is none to ask, and a chunk that fails says why by itself.
        with suppress(InputError, WorkerLost), self._watching():
            return (
                self._executor.submit(RemoteCall(devices.batch_limit, chunk)).result() if self._client.nthreads() else 1
            )
        return 1

    @contextmanager
    def _watching(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker:
            raise WorkerLost(
                "Every Dask worker that took up this run ended. If they ran out of memory, give them more."
            ) from None
        except Exception as error:
            if isinstance(error, CancelledError | CommClosedError) or self._client.status != "running":
                raise PoolLost(
                    "The connection to the Dask scheduler was lost, or it cancelled the work. What was simulated is "
                    "kept: start the scheduler again, and run the same command."
                ) from None
            raise


def _run_chunks(chunks: Sequence[Chunk]) -> tuple[str, Any]:
    return jax.default_backend(), devices.run_chunks(chunks)


class RemoteCall:
    """A call whose argument travels as bytes. Only a worker unpacks it, so the scheduler needs no user's module.

    A worker unpacks each structure once. A user's function would otherwise be a new one each time, and compile again.
    """

    def __init__(self, function: Callable[[Any], Any], argument: Any):
        from distributed.protocol.pickle import dumps

        leaves, structure = jax.tree.flatten(argument)
        self.structure = _pickled(structure)
        self.packed = dumps((function, leaves))

    def __call__(self) -> Any:
        try:
            function, leaves = pickle.loads(self.packed)
            argument = _unpickled(self.structure).unflatten(leaves)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"A Dask worker cannot import what this run uses: {error}. Put the module of the load or of your other "
                "code on every worker's PYTHONPATH, or send it with Client.upload_file, and use the same jaxsd "
                "everywhere."
            ) from None
        return function(argument)


@lru_cache(maxsize=64)
def _pickled(structure: Any) -> bytes:
    from distributed.protocol.pickle import dumps

    # As a tree, since Equinox keeps marks in a structure that pickling would copy, and then not know again.
    return dumps(structure.unflatten([0] * structure.num_leaves))


@lru_cache(maxsize=64)
def _unpickled(packed: bytes) -> Any:
    return jax.tree.structure(pickle.loads(packed))
