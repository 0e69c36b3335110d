"""Running legs on this machine's devices.

A CPU is fastest with one suspension to a core, so its legs run singly, each in a thread. With several devices, or
on a GPU, legs are stacked and sharded. A device then takes its share in turn if it is a CPU, and all at once if not.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsd.driver import resources
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.frames import Frame
from jaxsd.dynamics.loops import Leg, advance_leg
from jaxsd.errors import SimulationError
from jaxsd.hydro.solve.base import Work
from jaxsd.model.compiling import quick_compilation

_LEG_SECONDS = 0.3  # how long Ctrl-C and the progress bar may have to wait
_MOST_LEG_STEPS = 256
_LARGEST_BATCH = 4096  # on one device
_MOST_SHAPES = 24  # kept compiled. Each takes up to 1,800 memory maps, of the 65,530 that Linux gives a process


def is_batched() -> bool:
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def leg_capacity(leg: Leg) -> int:
    """The most steps in one leg. It follows from shapes alone, so it adds no compilation."""
    return int(np.clip(_LEG_SECONDS / _work(leg).seconds, 1, _MOST_LEG_STEPS))


def leg_bytes(leg: Leg) -> int:
    n, itemsize = len(leg.cursor.place.cells), leg.dt.dtype.itemsize
    return int(itemsize * _work(leg).numbers) + 2 * leg_capacity(leg) * resources.frame_bytes(n, itemsize)


def _work(leg: Leg) -> Work:
    system = leg.system
    return resources.work_of(
        system.model, system.solver, system.grouping, len(leg.cursor.place.cells), system.far.summed
    )


def batch_limit(leg: Leg) -> int:
    """How many legs like this one `run_legs` should get at once."""
    if jax.default_backend() == "cpu":
        return jax.local_device_count()
    return jax.local_device_count() * int(np.clip(resources.device_memory() // (2 * leg_bytes(leg)), 1, _LARGEST_BATCH))


def run_legs(legs: Sequence[Leg], lockstep: bool | None = None) -> list[tuple[Cursor, Frame]]:
    """Advance legs of one shape. It takes and gives NumPy arrays, and may be called in any thread or process."""
    capacity = leg_capacity(legs[0])
    with jax.enable_x64(legs[0].dt.dtype == np.float64), _explaining_memory():
        if is_batched() or lockstep:
            results = _run_sharded(legs, capacity, jax.default_backend() != "cpu" if lockstep is None else lockstep)
        else:
            results = [
                jax.device_get(_single(shape_of(leg), capacity, leg.system.solver.optimisation)(leg)) for leg in legs
            ]
    return [_without_padding(leg, *result) for leg, result in zip(legs, results, strict=True)]


@contextmanager
def _explaining_memory() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise SimulationError(
            "The device is out of memory. Another process may hold it: JAX takes 75% of a GPU at its start, unless "
            "XLA_PYTHON_CLIENT_PREALLOCATE=false. Stop that process, or use fewer members or float32."
        ) from None


def _without_padding(leg: Leg, cursor: Cursor, frames: Frame) -> tuple[Cursor, Frame]:
    reached = cursor.clock.steps // leg.every - leg.cursor.clock.steps // leg.every
    return jax.tree.map(np.array, (cursor, jax.tree.map(lambda saved: saved[:reached], frames)))


def _run_sharded(legs: Sequence[Leg], capacity: int, lockstep: bool) -> list[tuple[Cursor, Frame]]:
    devices = jax.local_device_count()
    each = _padded_size(-(-len(legs) // devices), _compiled_sizes(shape_of(legs[0]), lockstep))
    idle = legs[0]._replace(length=np.zeros_like(legs[0].length))
    padded = [*legs, *[idle] * (each * devices - len(legs))]
    sharding = NamedSharding(Mesh(np.array(jax.local_devices()), ("member",)), PartitionSpec("member"))
    stacked = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *padded), sharding)
    advance = _sharded(sharding, capacity, lockstep, legs[0].system.solver.optimisation)
    leaves, structure = jax.tree.flatten(jax.device_get(advance(stacked)))
    return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(len(legs))]


def shape_of(tree: Any) -> Hashable:
    """Legs of one shape share a compilation, and can share a batch."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)


@cache
def _compiled_sizes(shape: Hashable, lockstep: bool) -> set[int]:
    return set()


def _padded_size(size: int, compiled: set[int]) -> int:
    """Each size costs a compilation, so a batch that shrinks keeps the one that it had, down to a quarter."""
    grain = 1 << max(size.bit_length() - 4, 0)
    padded = min((each for each in compiled if size <= each <= 4 * size), default=-(-size // grain) * grain)
    compiled.add(padded)
    return padded


@cache
def _sharded(
    sharding: NamedSharding, capacity: int, lockstep: bool, optimisation: int | None
) -> Callable[[Leg], tuple[Cursor, Frame]]:
    one = partial(advance_leg, capacity=capacity, lockstep=lockstep)
    share = jax.vmap(one) if lockstep else partial(jax.lax.map, one)
    spread = jax.shard_map(share, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec, check_vma=False)
    return jax.jit(spread, compiler_options=quick_compilation(optimisation))


@lru_cache(maxsize=_MOST_SHAPES)
def _single(shape: Hashable, capacity: int, optimisation: int | None) -> Callable[[Leg], tuple[Cursor, Frame]]:
    return jax.jit(partial(advance_leg, capacity=capacity), compiler_options=quick_compilation(optimisation))
