"""From a model's name for its solver to the solver, sized for the model."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule
from jaxsd.kernels.far.product import Sizes
from jaxsd.kernels.modes import Modes
from jaxsd.model.checks import known_beads
from jaxsd.model.domain import Domain
from jaxsd.model.model import USUAL_TOLERANCE, Model
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.repulsion import has_usual_law
from jaxsd.model.state import State
from jaxsd.numerics.static import thawed
from jaxsd.numerics.tracing import concrete_or_none, replaced, to_numpy_if_concrete
from jaxsd.solvers.base import Solver
from jaxsd.solvers.default import solver_name
from jaxsd.solvers.dilute.solver import Dilute
from jaxsd.solvers.fast import Fast
from jaxsd.solvers.iterative.plan import CLOSE_REACH, SystemSize, fitted, plan
from jaxsd.solvers.iterative.solver import Iterative
from jaxsd.solvers.paper import Paper

_TRIED_GAPS = np.arange(1, 101) / 2  # at which a repulsion of a user's own law is looked at


def _iterative(model: Model, n: int, tilts: bool) -> Solver:
    reach = 0.0 if model.pair_force is None else concrete_or_none(reach_of(model.pair_force))
    shape = model.beads(n)
    with jax.ensure_compile_time_eval():
        radii = shape.radii(n)
    sizes = np.ones(1) if radii is None else concrete_or_none(radii)
    if sizes is None or reach is None or (domain := model.domain.known()) is None:
        raise InputError(
            "The iterative solver sizes its lists by the radii, the walls and a pair force's reach, so they cannot be "
            "an argument of jit or vmap. Close over the model, or use solver='fast'."
        )
    # Rounding keeps radii that differ a little from each compiling anew.
    largest = 2 ** (math.ceil(4 * math.log2(sizes.max()) - 1e-6) / 4)
    fraction = model.domain.fraction(n, model.shape)
    fraction = round(fraction, 9 if model.shape.radius is None else 2)
    smallest = _rounded_down(sizes.min())
    bounds = Sizes(smallest if domain.wall else 0.0, largest)
    if domain.wall and shape.rolls and model.tolerance >= USUAL_TOLERANCE:
        # A grid for the thinnest beads would be many times finer, and they bear little of a body's drag.
        area, volume = (shape.grouping.summed(sizes[None] ** power) for power in (2, 3))
        bounds = bounds._replace(resolved=_rounded_down(np.min(volume / area)))
    fixed = shape.grouping.fixed
    thinnest = smallest if shape.rolls or fixed else 1.0
    size = SystemSize(n + fixed, shape.grouping.total(n), shape.count, fraction, bounds, fixed, thinnest)
    planned = _planned(domain, tilts, size, model.tolerance, _reach(model), math.ceil(2 * reach) / 2)
    return planned.with_room(model.room)


def _rounded_down(radius: float) -> float:
    return 2 ** (math.floor(4 * math.log2(radius) + 1e-6) / 4)


def _dilute(model: Model, n: int, tilts: bool) -> Solver:
    if tilts or model.domain.box is None:
        raise InputError("The dilute solver needs an upright box. Use a state without a strain, or solver='auto'.")
    return Dilute.of(model.domain.box, n, model.shape.count, model.tolerance)


SOLVERS: dict[str, Callable[[Model, int, bool], Solver]] = {
    "fast": lambda model, n, tilts: Fast(),
    "paper": lambda model, n, tilts: Paper(),
    "iterative": _iterative,
    "dilute": _dilute,
}


def usual_solver(model: Model, n: int, tilts: bool) -> Solver:
    """The solver for `n` bodies, sized for a uniform suspension."""
    if not isinstance(model.solver, str):
        return model.solver
    return SOLVERS[solver_name(model, n)](model.solid(), n - model.shape.grouping.tracer_count, tilts)


def solver_for(model: Model, state: State) -> Solver:
    """The same with room for the pairs of this state, where it is known."""
    solver = usual_solver(model, state.n, state.strain is not None)
    if isinstance(solver, Iterative) and (beads := known_beads(model, state)):
        return fitted(
            solver, beads.space, beads.centres, beads.shape.radii(state.n - model.shape.grouping.tracer_count)
        )
    return solver


def solver_rules(model: Model, solver: Solver) -> Iterator[Rule]:
    """Forces whose ranges were not known when the lists were planned must end within them."""
    if isinstance(solver, Iterative) and model.repulsion is not None:
        yield Rule(
            to_numpy_if_concrete(model.repulsion.decay) * (solver.search.reach - 2) >= _ranges(model) - 1e-3,
            lambda: "The repulsion reaches past the iterative solver's lists. Use solver='fast'.",
        )
    if isinstance(solver, Iterative) and model.pair_force is not None:
        widest = 2 * to_numpy_if_concrete(model.shape.bead_radius).max() + to_numpy_if_concrete(
            reach_of(model.pair_force)
        )
        yield Rule(
            widest <= solver.search.wider_reach * (1 + 1e-6),
            lambda: "The pair force reaches past the iterative solver's lists. Use solver='fast'.",
        )


def _ranges(model: Model) -> float:
    """The number of ranges of the repulsion, past which it is negligible."""
    return 2 - math.log(model.tolerance)


def _reach(model: Model) -> float:
    decay = None if model.repulsion is None else concrete_or_none(model.repulsion.decay)
    # Half radii keep a scan over the range from compiling for each value.
    needed = 0 if decay is None else math.ceil(2 * (2 + _ranges(model) / decay.min())) / 2
    if model.repulsion is not None and not has_usual_law(model.repulsion):
        with jax.ensure_compile_time_eval():
            law = replaced(thawed(model.repulsion), strength=jnp.ones(()))
            if (force := concrete_or_none(force_across(law, jnp.asarray(_TRIED_GAPS, float)))) is None:
                raise InputError(
                    "Under jit or vmap, the iterative solver cannot find this repulsion's range. Use solver='fast'."
                )
        needed = max(needed, 2.5 + _TRIED_GAPS[abs(force) > 0.1 * model.tolerance].max(initial=0))
    return max(CLOSE_REACH, needed)


@lru_cache(maxsize=64)
def _planned(
    domain: Domain, tilts: bool, size: SystemSize, tolerance: float, reach: float, widest_gap: float
) -> Iterative:
    space = domain.space(np.zeros(()) if tilts else None)
    return plan(space, Modes(domain.planar), size, tolerance, reach, widest_gap)
