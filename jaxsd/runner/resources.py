"""What a run needs, in time and memory."""

import jax.numpy as jnp

from jaxsd.kernels.modes import Modes
from jaxsd.machine import check_memory, device_memory
from jaxsd.model.grouping import Grouping
from jaxsd.model.model import Model
from jaxsd.numerics.tracing import replaced
from jaxsd.solvers.base import Solver, Work
from jaxsd.solvers.default import TALLEST, solver_name, suits_a_grid
from jaxsd.solvers.sizing import usual_solver


def step_work(model: Model, n: int) -> Work:
    domain = model.domain
    tilts = model.flow_gradient is not None and model.domain.has_volume
    summed = domain.box is not None and not domain.is_layer and (not domain.has_volume or (tilts and not domain.planar))
    return work_of(model, usual_solver(model, n, tilts), model.shape.grouping, n, summed)


def work_of(model: Model, solver: Solver, grouping: Grouping, n: int, summed: bool) -> Work:
    modes = Modes(model.domain.planar)
    beads = model.bead_count(n - grouping.tracer_count)
    solves = 1 if model.thermal_energy is None else 2
    seconds, numbers = solver.work(modes, beads, summed)
    return Work(
        solves * seconds + (3e-8 + 8e-7 * summed) * modes.count**2 * grouping.tracer_count * beads, solves * numbers
    )


def frame_bytes(model: Model, n: int, itemsize: int) -> int:
    """The size of a frame, with the wrapped positions of float32, and at most a normal and every bead."""
    return ((9 if itemsize == 8 else 12) + 3 * (1 + model.shape.count) * model.shape.rolls) * n * itemsize


def check_step_fits(model: Model, n: int) -> None:
    """Refuse a step that is too large for the memory.

    It advises only what the model can take, and what would then fit.
    """
    itemsize = jnp.result_type(float).itemsize
    needed = itemsize * step_work(model, n).numbers
    free = device_memory()
    remedies = ["fewer bodies (n)", *(["float32"] if itemsize == 8 and needed / 2 <= free else [])]
    if model.solver == "dilute":
        remedies.append("a greater tolerance, for a coarser grid")
    possible = suits_a_grid(model.domain, model.own_images)
    if model.domain.box is not None and not possible and not model.own_images:
        remedies += [f"a box that is at most {TALLEST} high (depth), for which the solver 'auto' is matrix-free"]
    if needed > free and possible and solver_name(model, n) in ("fast", "paper"):
        fits = itemsize * step_work(replaced(model, solver="iterative"), n).numbers <= free
        if fits:
            remedies.append("solver='iterative'")
    check_memory("One step", needed, remedies, on_device=True)
