"""Running legs on this machine's devices.

A CPU is fastest with one suspension to a core, so its legs run singly, each in a thread. With several devices, or
on a GPU, legs are stacked and sharded. A device then takes its share in turn if it is a CPU, and all at once if not.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsd.driver import resources
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.frames import Frame
from jaxsd.dynamics.loops import Leg, advance_leg, is_running
from jaxsd.errors import SimulationError
from jaxsd.hydro.solve.base import Work
from jaxsd.hydro.system import System
from jaxsd.model.compiling import keep_lapack_to_one_thread, quick_compilation
from jaxsd.model.values import replaced

Result = tuple[Cursor, Frame]

_LEG_SECONDS = 0.3  # on a CPU: how long Ctrl-C and the progress bar may have to wait
_GPU_LEG_SECONDS = 8.0  # most of the time between two checkpoints
_MOST_LEG_STEPS = 256  # of a leg that runs singly
_BATCH_FRAMES = 32  # that a device holds for each member of a batch, if they are small
_FRAME_BUFFER_BYTES = 2**24  # for each member
_LEG_FRAME_BYTES = 2**28  # of a whole batch, past which its leg ends early
_LARGE_TABLES = 2**18  # bytes of a far field that is never copied for each member
_LARGEST_BATCH = 4096  # on one device
_MOST_SHAPES = 24  # kept compiled. Each takes up to 1,800 memory maps, of the 65,530 that Linux gives a process

_halved: dict[Hashable, int] = {}  # the batch that is left to try, for shapes of which a larger one did not fit


def is_batched() -> bool:
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def shape_of(tree: Any) -> Hashable:
    """Legs of one shape share a compilation."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)


def batch_key(system: System, cursor: Cursor) -> Hashable:
    """Members with one key can share a batch. Large tables, such as a chamber's, must be the same for all."""
    return shape_of((system, cursor)), _space_of(system) if _bytes(system.far) > _LARGE_TABLES else None


def _space_of(system: System) -> Hashable:
    """The values from which the far field's tables follow."""
    return tuple(leaf.tobytes() for leaf in jax.tree.leaves(system.space))


def _bytes(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def leg_bytes(leg: Leg) -> int:
    """What one more member needs of a device."""
    frames = _batch_frames(leg) if is_batched() else _single_steps(leg)
    tables = min(_bytes(leg.system.far), _LARGE_TABLES)
    return int(leg.dt.dtype.itemsize * _work(leg).numbers) + 2 * frames * _frame_bytes(leg) + tables


def _work(leg: Leg) -> Work:
    system = leg.system
    return resources.work_of(
        system.model, system.solver, system.grouping, len(leg.cursor.place.cells), system.far.summed
    )


def _frame_bytes(leg: Leg) -> int:
    return resources.frame_bytes(len(leg.cursor.place.cells), leg.dt.dtype.itemsize)


def _single_steps(leg: Leg) -> int:
    """The most steps in a leg that runs singly. It follows from shapes alone, so it adds no compilation."""
    return int(np.clip(_LEG_SECONDS / _work(leg).seconds, 1, _MOST_LEG_STEPS))


def _batch_frames(leg: Leg) -> int:
    return int(np.clip(_FRAME_BUFFER_BYTES / _frame_bytes(leg), 1, _BATCH_FRAMES))


def batch_limit(leg: Leg) -> int:
    """How many legs like this one `run_legs` should get at once."""
    if jax.default_backend() == "cpu":
        return jax.local_device_count()
    return jax.local_device_count() * int(np.clip(resources.device_memory() // (2 * leg_bytes(leg)), 1, _LARGEST_BATCH))


def run_legs(legs: Sequence[Leg], lockstep: bool | None = None) -> list[Result]:
    """Take legs with one `batch_key` some way towards their ends.

    It takes and gives NumPy arrays, and may be called in any thread or process. A batch that does not fit is halved.
    """
    shape = shape_of(legs[0])
    if len(legs) > (most := _halved.get(shape, len(legs))):
        return [
            result for first in range(0, len(legs), most) for result in run_legs(legs[first : first + most], lockstep)
        ]
    keep_lapack_to_one_thread()
    try:
        with jax.enable_x64(legs[0].dt.dtype == np.float64):
            if is_batched() or lockstep:
                return _run_batch(legs, jax.default_backend() != "cpu" if lockstep is None else lockstep)
            return [_run_singly(leg, shape) for leg in legs]
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
    if len(legs) <= jax.local_device_count():
        raise SimulationError(
            "The device is out of memory for a single member. Another process may hold it: JAX takes 75% of a GPU at "
            "its start, unless XLA_PYTHON_CLIENT_PREALLOCATE=false. Stop that process, or use fewer bodies or float32."
        )
    _halved[shape] = -(-len(legs) // 2)
    _compiled_sizes(shape).clear()
    return run_legs(legs, lockstep)


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _run_singly(leg: Leg, shape: Hashable) -> Result:
    steps = _single_steps(leg)
    cursor, frames = jax.device_get(_single(shape, steps, leg.system.solver.optimisation)(leg))
    reached = cursor.clock.steps // leg.every - leg.cursor.clock.steps // leg.every
    return jax.tree.map(np.array, (cursor, jax.tree.map(lambda saved: saved[:reached], frames)))


@lru_cache(maxsize=_MOST_SHAPES)
def _single(shape: Hashable, steps: int, optimisation: int | None) -> Callable[[Leg], Result]:
    return jax.jit(partial(advance_leg, steps=steps, capacity=steps), compiler_options=quick_compilation(optimisation))


def _run_batch(legs: Sequence[Leg], lockstep: bool) -> list[Result]:
    """The batch goes to the devices once, and stays there while its frames come back a few at a time."""
    mesh, capacity = Mesh(np.array(jax.local_devices()), ("member",)), _batch_frames(legs[0])
    size = mesh.size * _padded_size(-(-len(legs) // mesh.size), _compiled_sizes(shape_of(legs[0])))
    batch, tables = _stacked(legs, size)
    every, end, reached = map(np.asarray, (batch.every, batch.end, batch.cursor.clock.steps))
    # Once three quarters of it have ended, the rest go on in a smaller batch.
    steps_left = np.sort(end - reached)[-min(max(size // 4, 1), len(legs))]
    batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("member")))
    tables = jax.device_put(tables, NamedSharding(mesh, PartitionSpec()))
    advance = _sharded(mesh, capacity, lockstep, legs[0].system.solver.optimisation)

    deadline = time.monotonic() + (_LEG_SECONDS if jax.default_backend() == "cpu" else _GPU_LEG_SECONDS)
    steps, parts, filled = 1, [], []
    while steps > 0:
        began = time.monotonic()
        cursor, frames = advance(batch, tables, np.int32(steps))
        batch, before, reached = batch._replace(cursor=cursor), reached, np.asarray(cursor.clock.steps)
        counts = reached // every - before // every
        most = counts.max()
        parts.append(jax.tree.map(lambda saved, most=most: np.asarray(saved)[:, :most].copy(), frames))
        filled.append(np.arange(most) < counts[:, None])
        steps_left -= steps
        if _bytes(parts) > _LEG_FRAME_BYTES or not is_running(reached, np.asarray(cursor.status), end).any():
            break
        in_time = steps * (deadline - time.monotonic()) / (time.monotonic() - began)
        steps = int(min(in_time, steps_left, (capacity - 1) * int(every.min()) + 1))

    cursors, cursor_structure = jax.tree.flatten(jax.device_get(batch.cursor))
    saved, frame_structure = jax.tree.flatten(jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts))
    return [
        (
            jax.tree.unflatten(cursor_structure, [np.array(leaf[member]) for leaf in cursors]),
            jax.tree.unflatten(frame_structure, [leaf[member, kept] for leaf in saved]),
        )
        for member, kept in enumerate(np.concatenate(filled, axis=1)[: len(legs)])
    ]


def _stacked(legs: Sequence[Leg], size: int) -> tuple[Leg, Any]:
    """A batch that idle legs fill to `size`, and the far field's tables if its members share them, or else None."""
    tables = legs[0].system.far if len({_space_of(leg.system) for leg in legs}) == 1 else None
    if tables is not None:
        legs = [leg._replace(system=replaced(leg.system, far=None)) for leg in legs]
    idle = legs[0]._replace(end=legs[0].cursor.clock.steps)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *legs, *(size - len(legs)) * [idle]), tables


@cache
def _compiled_sizes(shape: Hashable) -> set[int]:
    return set()


def _padded_size(size: int, compiled: set[int]) -> int:
    """Each size costs a compilation, so a batch that shrinks keeps the one that it had, down to a quarter."""
    grain = 1 << max(size.bit_length() - 4, 0)
    padded = min((each for each in compiled if size <= each <= 4 * size), default=-(-size // grain) * grain)
    compiled.add(padded)
    return padded


@cache
def _sharded(mesh: Mesh, capacity: int, lockstep: bool, optimisation: int | None) -> Callable[..., Result]:
    def share(batch: Leg, tables: Any, steps: jax.Array) -> Result:
        def one(leg: Leg) -> Result:
            if tables is not None:
                leg = leg._replace(system=replaced(leg.system, far=tables))
            return advance_leg(leg, steps, capacity, lockstep)

        return jax.vmap(one)(batch) if lockstep else jax.lax.map(one, batch)

    split, whole = PartitionSpec("member"), PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False)
    return jax.jit(spread, compiler_options=quick_compilation(optimisation))
