"""Running chunks on this machine's devices.

A CPU is fastest with one suspension to a core, so its chunks run singly, each in a thread. With several devices, or
on a GPU, chunks are stacked and sharded. A device then takes its share in turn if it is a CPU, and all at once if not.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsd import machine
from jaxsd.errors import SimulationError
from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.frames import Frame
from jaxsd.integrate.loops import Chunk, advance_chunk, is_running
from jaxsd.numerics.compiling import keep_lapack_to_one_thread, quick_compilation
from jaxsd.numerics.tracing import replaced
from jaxsd.runner import resources
from jaxsd.solvers.base import Work
from jaxsd.solvers.system import System

Result = tuple[Cursor, Frame]

_CHUNK_SECONDS = 0.3  # on a CPU: how long Ctrl-C and the progress bar may have to wait
_GPU_CHUNK_SECONDS = 8.0  # most of the time between two checkpoints
_MOST_CHUNK_STEPS = 256  # of a chunk that runs singly
_BATCH_FRAMES = 32  # that a device holds for each member of a batch, if they are small
_FRAME_BUFFER_BYTES = 2**24  # for each member
_CHUNK_FRAME_BYTES = 2**28  # of a whole batch, past which its chunk ends early
_LARGE_TABLES = 2**18  # bytes of a far field that is never copied for each member
_LARGEST_BATCH = 4096  # on one device
_MOST_SHAPES = 24  # kept compiled. Each takes up to 1,800 memory maps, of the 65,530 that Linux gives a process

_halved: dict[Hashable, int] = {}  # the batch that is left to try, for shapes of which a larger one did not fit


def is_batched() -> bool:
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def shape_of(tree: Any) -> Hashable:
    """Chunks of one shape share a compilation."""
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


def chunk_bytes(chunk: Chunk) -> int:
    """What one more member needs of a device."""
    frames = _batch_frames(chunk) if is_batched() else _single_steps(chunk)
    tables = min(_bytes(chunk.system.far), _LARGE_TABLES)
    return int(chunk.dt.dtype.itemsize * _work(chunk).numbers) + 2 * frames * _frame_bytes(chunk) + tables


def _work(chunk: Chunk) -> Work:
    system = chunk.system
    return resources.work_of(
        system.model, system.solver, system.grouping, len(chunk.cursor.coordinates.cells), system.far.summed
    )


def _frame_bytes(chunk: Chunk) -> int:
    return resources.frame_bytes(chunk.system.model, len(chunk.cursor.coordinates.cells), chunk.dt.dtype.itemsize)


def _single_steps(chunk: Chunk) -> int:
    """The most steps in a chunk that runs singly. It follows from shapes alone, so it adds no compilation."""
    return int(np.clip(_CHUNK_SECONDS / _work(chunk).seconds, 1, _MOST_CHUNK_STEPS))


def _batch_frames(chunk: Chunk) -> int:
    return int(np.clip(_FRAME_BUFFER_BYTES / _frame_bytes(chunk), 1, _BATCH_FRAMES))


def batch_limit(chunk: Chunk) -> int:
    """How many chunks like this one `run_chunks` should get at once."""
    if jax.default_backend() == "cpu":
        return jax.local_device_count()
    return jax.local_device_count() * int(
        np.clip(machine.device_memory() // (2 * chunk_bytes(chunk)), 1, _LARGEST_BATCH)
    )


def run_chunks(chunks: Sequence[Chunk], lockstep: bool | None = None) -> list[Result]:
    """Take chunks with one `batch_key` some way towards their ends.

    It takes and gives NumPy arrays, and may be called in any thread or process. A batch that does not fit is halved.
    """
    shape = shape_of(chunks[0])
    if len(chunks) > (most := _halved.get(shape, len(chunks))):
        return [
            result
            for first in range(0, len(chunks), most)
            for result in run_chunks(chunks[first : first + most], lockstep)
        ]
    keep_lapack_to_one_thread()
    try:
        with jax.enable_x64(chunks[0].dt.dtype == np.float64):
            if is_batched() or lockstep:
                return _run_batch(chunks, jax.default_backend() != "cpu" if lockstep is None else lockstep)
            return [_run_singly(chunk, shape) for chunk in chunks]
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
    if len(chunks) <= jax.local_device_count():
        raise SimulationError(
            "The device is out of memory for a single member. Another process may hold it: JAX takes 75% of a GPU at "
            "its start, unless XLA_PYTHON_CLIENT_PREALLOCATE=false. Stop that process, or use fewer bodies or float32."
        )
    _halved[shape] = -(-len(chunks) // 2)
    _compiled_sizes(shape).clear()
    return run_chunks(chunks, lockstep)


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _run_singly(chunk: Chunk, shape: Hashable) -> Result:
    steps = _single_steps(chunk)
    cursor, frames = jax.device_get(_single(shape, steps, chunk.system.solver.optimisation)(chunk))
    reached = cursor.clock.steps // chunk.every - chunk.cursor.clock.steps // chunk.every
    return jax.tree.map(np.array, (cursor, jax.tree.map(lambda saved: saved[:reached], frames)))


@lru_cache(maxsize=_MOST_SHAPES)
def _single(shape: Hashable, steps: int, optimisation: int | None) -> Callable[[Chunk], Result]:
    return jax.jit(
        partial(advance_chunk, steps=steps, capacity=steps), compiler_options=quick_compilation(optimisation)
    )


def _run_batch(chunks: Sequence[Chunk], lockstep: bool) -> list[Result]:
    """The batch goes to the devices once, and stays there while its frames come back a few at a time."""
    mesh = Mesh(np.array(jax.local_devices()), ("member",))
    capacity = _batch_frames(chunks[0])
    size = mesh.size * _padded_size(-(-len(chunks) // mesh.size), _compiled_sizes(shape_of(chunks[0])))
    batch, tables = _stacked(chunks, size)
    every, end, reached = map(np.asarray, (batch.every, batch.end, batch.cursor.clock.steps))
    # Once three quarters of it have ended, the rest go on in a smaller batch.
    steps_left = np.sort(end - reached)[-min(max(size // 4, 1), len(chunks))]
    batch = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("member")))
    tables = jax.device_put(tables, NamedSharding(mesh, PartitionSpec()))
    advance = _sharded(mesh, capacity, lockstep, chunks[0].system.solver.optimisation)

    deadline = time.monotonic() + (_CHUNK_SECONDS if jax.default_backend() == "cpu" else _GPU_CHUNK_SECONDS)
    steps = 1
    parts = []
    filled = []
    while steps > 0:
        began = time.monotonic()
        cursor, frames = advance(batch, tables, np.int32(steps))
        batch = batch._replace(cursor=cursor)
        before = reached
        reached = np.asarray(cursor.clock.steps)
        counts = reached // every - before // every
        most = counts.max()
        parts.append(jax.tree.map(lambda saved, most=most: np.asarray(saved)[:, :most].copy(), frames))
        filled.append(np.arange(most) < counts[:, None])
        steps_left -= steps
        if _bytes(parts) > _CHUNK_FRAME_BYTES or not is_running(reached, np.asarray(cursor.status), end).any():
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
        for member, kept in enumerate(np.concatenate(filled, axis=1)[: len(chunks)])
    ]


def _stacked(chunks: Sequence[Chunk], size: int) -> tuple[Chunk, Any]:
    """A batch that idle chunks fill to `size`, and the far field's tables if its members share them, or else None."""
    tables = chunks[0].system.far if len({_space_of(chunk.system) for chunk in chunks}) == 1 else None
    if tables is not None:
        chunks = [chunk._replace(system=replaced(chunk.system, far=None)) for chunk in chunks]
    idle = chunks[0]._replace(end=chunks[0].cursor.clock.steps)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chunks, *(size - len(chunks)) * [idle]), tables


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
    def share(batch: Chunk, tables: Any, steps: jax.Array) -> Result:
        def one(chunk: Chunk) -> Result:
            if tables is not None:
                chunk = chunk._replace(system=replaced(chunk.system, far=tables))
            return advance_chunk(chunk, steps, capacity, lockstep)

        return jax.vmap(one)(batch) if lockstep else jax.lax.map(one, batch)

    split = PartitionSpec("member")
    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False)
    return jax.jit(spread, compiler_options=quick_compilation(optimisation))
