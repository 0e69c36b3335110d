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

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MATRICES_AT_ONCE = 8


def matrix_size(n: int, planar: bool) -> int:
    return n * Modes(planar).count


def step_seconds(size: int, sheared: bool = False) -> float:
    """A rough cost of one step on one core, fitted to `jaxsd bench`."""
    return (1e-4 + 5e-8 * size**2 + 1.1e-10 * size**3) + (4e-7 * size**2 if sheared else 0)


def solver_bytes(size: int, itemsize: int, sheared: bool = False) -> int:
    """The working memory of one suspension's step."""
    return (8 if sheared else 1) * _MATRICES_AT_ONCE * size**2 * itemsize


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


def check_memory(solver: int, saved: int = 0) -> None:
    """Refuse a run whose matrices, or whose saved frames, cannot fit."""
    if solver > (free := device_memory()):
        raise InputError(
            f"One step needs about {readable_bytes(solver)} of memory, and {readable_bytes(free)} is free. "
            "Use fewer spheres (n), or float32."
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
