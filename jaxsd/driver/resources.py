"""What a run needs, in time and memory, and what this machine has."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax
import psutil
from dask.system import cpu_count

from jaxsd.errors import InputError
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import Solver, Work
from jaxsd.hydro.solve.choice import usual_solver
from jaxsd.model.model import Model

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def step_work(model: Model, n: int) -> Work:
    domain, tilts = model.domain, model.flow is not None and model.domain.has_volume
    summed = domain.box is not None and (domain.wall or (tilts and not domain.planar))
    return work_of(model, usual_solver(model, n, tilts), n, summed)


def work_of(model: Model, solver: Solver, n: int, summed: bool) -> Work:
    work = solver.work(Modes(model.domain.planar), n * model.shape.count, summed)
    return work if model.thermal_energy is None else Work(2 * work.seconds, 2 * work.numbers)


def frame_bytes(n: int, itemsize: int) -> int:
    return 9 * n * itemsize


def cores() -> int:
    """Within this process's affinity and CPU quota."""
    return cpu_count()


def host_memory() -> int:
    """Free bytes, within the limit of a container or a batch job."""
    return min([psutil.virtual_memory().available, *_memory_limits()])


def _memory_limits() -> Iterator[int]:
    """Of this process's cgroup and of all above it. Dask reads only the root's, and Slurm's lie deeper."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, names in (("", ("memory.max", "memory.high")), ("memory", ("memory.limit_in_bytes",))):
        own = Path(groups[controller].lstrip("/"))
        for group, name in itertools.product((own, *own.parents), names):
            with suppress(OSError, ValueError):
                yield int((CGROUPS / controller / group / name).read_text())


def device_memory() -> int:
    """Free bytes on each local device."""
    devices = jax.local_devices()
    stats = devices[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return host_memory() // len(devices)


def check_memory(solver: float, saved: int = 0) -> None:
    """Refuse a run whose matrices, or whose saved frames, cannot fit."""
    if solver > (free := device_memory()):
        raise InputError(
            f"One step needs about {readable_bytes(solver)} of memory, and {readable_bytes(free)} is free. "
            "Use fewer spheres (n), float32, or solver='iterative'."
        )
    if saved > (free := host_memory()):
        raise InputError(
            f"The saved frames need about {readable_bytes(saved)} of memory, and {readable_bytes(free)} is free. "
            "Raise sample_every, shorten the run, or use `jaxsd run`, which streams to disk."
        )


def readable_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
