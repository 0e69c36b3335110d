"""What a run needs, in time and memory, and what this machine has."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil

from jaxsd.errors import InputError
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import Solver, Work
from jaxsd.hydro.solve.choice import usual_solver
from jaxsd.model.grouping import Grouping
from jaxsd.model.model import Model
from jaxsd.model.solver_choice import TALLEST, solver_name, suits_a_grid
from jaxsd.model.values import replaced

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def step_work(model: Model, n: int) -> Work:
    domain, tilts = model.domain, model.flow_gradient is not None and model.domain.has_volume
    summed = domain.box is not None and not domain.is_layer and (not domain.has_volume or (tilts and not domain.planar))
    return work_of(model, usual_solver(model, n, tilts), model.shape.grouping, n, summed)


def work_of(model: Model, solver: Solver, grouping: Grouping, n: int, summed: bool) -> Work:
    modes, beads, solves = Modes(model.domain.planar), grouping.total(n), 1 if model.thermal_energy is None else 2
    seconds, numbers = solver.work(modes, beads, summed)
    return Work(
        solves * seconds + (3e-8 + 8e-7 * summed) * modes.count**2 * grouping.tracer_count * beads, solves * numbers
    )


def frame_bytes(n: int, itemsize: int) -> int:
    """With the wrapped positions of float32."""
    return (9 if itemsize == 8 else 12) * n * itemsize


def cores() -> int:
    """Within this process's affinity and CPU quota."""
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
    own = Path()
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    for group in (own, *own.parents):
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


def check_step_fits(model: Model, n: int) -> None:
    """It advises only what the model can take, and what would then fit."""
    itemsize = jnp.result_type(float).itemsize
    needed, free = itemsize * step_work(model, n).numbers, device_memory()
    remedies = ["fewer bodies (n)", *["float32"] * (itemsize == 8 and needed / 2 <= free)]
    remedies += ["a greater tolerance, for a coarser grid"] * (model.solver == "dilute")
    possible = suits_a_grid(model.domain, model.own_images)
    if model.domain.box is not None and not possible and not model.own_images:
        remedies += [f"a box that is at most {TALLEST} high (depth), for which the solver 'auto' is matrix-free"]
    if needed > free and possible and solver_name(model, n) in ("fast", "paper"):
        fits = itemsize * step_work(replaced(model, solver="iterative"), n).numbers <= free
        remedies += ["solver='iterative'"] * fits
    check_memory("One step", needed, remedies, on_device=True)


def readable_bytes(count: float) -> str:
    from humanize import naturalsize  # a run that fits needs no message

    return naturalsize(count, format="%.3g")
