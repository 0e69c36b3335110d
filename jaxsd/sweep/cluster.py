"""Legs on a Dask cluster. A leg carries all that it needs, so workers share no files, and a lost one costs a leg."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxsd.driver import devices
from jaxsd.driver.pool import Pool, one_blas_thread
from jaxsd.dynamics.loops import Leg
from jaxsd.errors import InputError

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 2  # one runs while the next travels


@contextmanager
def cluster_pool(scheduler: Any) -> Iterator[Pool]:
    """`scheduler` is an address or a `distributed.Client`, which is left open."""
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

        def slots(leg: Leg) -> int:
            return _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))

        def batch_limit(leg: Leg) -> int:
            # Until a queue starts the first worker, there is none to ask.
            return executor.submit(Errand(devices.batch_limit, leg)).result() if client.nthreads() else 1

        executor = client.get_executor(pure=False)
        yield Pool(lambda legs: executor.submit(Errand(devices.run_legs, legs)), slots, batch_limit)


class Errand:
    """A call with its argument. Dask would take the argument apart, in search of tasks of its own."""

    def __init__(self, function: Callable[[Any], Any], argument: Any):
        self.function, self.argument = function, argument

    def __call__(self) -> Any:
        one_blas_thread()  # for good, since a worker's threads would undo one another's limits
        return self.function(self.argument)
