"""The cores and the memory that this process may use."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import jax
import psutil

from jaxsd.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def cores() -> int:
    """The number of cores within this process's affinity and CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_in_cgroups("", "cpu.max"), *_in_cgroups("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([allowed, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def host_memory() -> int:
    """Free bytes, within the limit of a container, a batch job or `ulimit`."""
    limits = [*_in_cgroups("", "memory.max"), *_in_cgroups("", "memory.high")]
    limits += _in_cgroups("memory", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().available, *(limit for (limit,) in limits), *_room_under_ulimit()])


def _room_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    for limit, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        with suppress(AttributeError):  # only some systems have these
            if (most := process.rlimit(getattr(psutil, limit))[0]) != psutil.RLIM_INFINITY:
                yield max(most - getattr(process.memory_info(), used), 0)


def _in_cgroups(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for this process's cgroup and for each above it. Slurm's limits lie deep down."""
    innermost = Path()
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                innermost = Path(path.lstrip("/"))
    for group in (innermost, *innermost.parents):
        with suppress(OSError, ValueError):
            yield [int(word) for name in names for word in (CGROUPS / controller / group / name).read_text().split()]


def device_memory() -> int:
    """Free bytes on each local device, at most: another process may hold some of a GPU."""
    devices = jax.local_devices()
    stats = devices[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return host_memory() // len(devices)


def check_memory(what: str, needed: float, remedies: Sequence[str], on_device: bool = False) -> None:
    if needed > (free := device_memory() if on_device else host_memory()):
        raise InputError(
            f"{what} needs about {readable_bytes(needed)} of memory, and {readable_bytes(free)} is free. "
            f"Use {', or '.join(remedies)}."
        )


def readable_bytes(count: float) -> str:
    from humanize import naturalsize  # a run that fits needs no message

    return naturalsize(count, format="%.3g")
