"""What a run needs, in time and memory, and what this machine has."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil
from dask.system import cpu_count

from jaxsd.errors import InputError
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import Solver, Work
from jaxsd.hydro.solve.choice import usual_solver
from jaxsd.model.auto_solver import TALLEST, solver_name, suits_a_grid
from jaxsd.model.grouping import Grouping
from jaxsd.model.model import Model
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
    return cpu_count()


def host_memory() -> int:
    """Free bytes, within the limit of a container, a batch job or `ulimit`."""
    return min([psutil.virtual_memory().available, *_memory_limits(), *_room_under_ulimit()])


def _room_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    for limit, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        with suppress(AttributeError):  # only some systems have these
            if (most := process.rlimit(getattr(psutil, limit))[0]) != psutil.RLIM_INFINITY:
                yield max(most - getattr(process.memory_info(), used), 0)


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


def check_memory(what: str, needed: float, remedies: Sequence[str], on_device: bool = False) -> None:
    if needed > (free := device_memory() if on_device else host_memory()):
        raise InputError(
            f"{what} needs about {readable_bytes(needed)} of memory, and {readable_bytes(free)} is free. "
            f"Use {', or '.join(remedies)}."
        )


def check_step_fits(model: Model, n: int) -> None:
    """It advises only what the model can take, and what would then fit."""
    itemsize, beads = jnp.result_type(float).itemsize, model.shape.grouping.total(n)
    needed, free = itemsize * step_work(model, n).numbers, device_memory()
    remedies = ["fewer bodies (n)", *["float32"] * (itemsize == 8 and needed / 2 <= free)]
    remedies += ["a greater tolerance, for a coarser grid"] * (model.solver == "dilute")
    possible = suits_a_grid(model.domain, model.own_images)
    if model.domain.box is not None and not possible and not model.own_images:
        remedies += [f"a box that is at most {TALLEST} high (depth), for which the solver 'auto' is matrix-free"]
    if (
        needed > free
        and possible
        and solver_name(model.solver, beads, model.domain, model.own_images) in ("fast", "paper")
    ):
        fits = itemsize * step_work(replaced(model, solver="iterative"), n).numbers <= free
        remedies += ["solver='iterative'"] * fits
    check_memory("One step", needed, remedies, on_device=True)


def readable_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
