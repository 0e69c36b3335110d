"""From a model's name for its solver to the solver, sized for the model."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from jaxsd.errors import InputError
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import Solver
from jaxsd.hydro.solve.fast import Fast
from jaxsd.hydro.solve.iterative.plan import CLOSE_REACH, Census, fitted, plan
from jaxsd.hydro.solve.iterative.solver import Iterative
from jaxsd.hydro.solve.paper import Paper
from jaxsd.model.checks import known_beads
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.rules import Rule, seen
from jaxsd.model.settings import solver_name
from jaxsd.model.state import State
from jaxsd.model.values import known

DENSE: dict[str, Solver] = {"fast": Fast(), "paper": Paper()}


def _name(model: Model, n: int) -> Any:
    name = solver_name(model.solver, n * model.shape.count, model.domain.wall)
    # The paper has no equations for these.
    beyond = model.swimmer.slips or model.shape.count > 1 or model.thermal_energy is not None
    return "fast" if name == "paper" and beyond else name


def usual_solver(model: Model, n: int, tilts: bool) -> Solver:
    """For a uniform suspension of `n` bodies."""
    if (name := _name(model, n)) != "iterative":
        return DENSE[name] if isinstance(name, str) else name
    if (sizes := known(1.0 if model.shape.size is None else model.shape.size)) is None:
        raise InputError(
            "The iterative solver sizes its lists by the radii, so they cannot be an argument of jit or vmap. "
            "Close over the model, or use solver='fast'."
        )
    # Rounding keeps radii that differ a little from each compiling anew.
    largest, fraction = 2 ** (math.ceil(4 * math.log2(sizes.max()) - 1e-6) / 4), model.domain.fraction(n, model.shape)
    census = Census(n, model.shape.count, round(fraction, 9 if model.shape.size is None else 2), largest)
    return _planned(model.domain, tilts, census, model.tolerance, _reach(model)).with_room(model.room)


def solver_for(model: Model, state: State) -> Solver:
    """With room for the pairs of this state, where it is known."""
    solver = usual_solver(model, state.n, state.strain is not None)
    if isinstance(solver, Iterative) and (found := known_beads(model, state)):
        return fitted(solver, found.space, found.centres, found.shape.radii(state.n))
    return solver


def solver_rules(model: Model, n: int) -> Iterator[Rule]:
    """A repulsion whose range is not known must end within the usual lists."""
    if _name(model, n) == "iterative" and model.repulsion is not None:
        yield Rule(
            seen(model.repulsion.decay) * (_reach(model) - 2) >= _ranges(model) - 1e-3,
            lambda: "The repulsion reaches past the iterative solver's lists. Use solver='fast'.",
        )


def _ranges(model: Model) -> float:
    """Of the repulsion, past which it is negligible."""
    return 2 - math.log(model.tolerance)


def _reach(model: Model) -> float:
    decay = None if model.repulsion is None else known(model.repulsion.decay)
    # Half radii keep a scan over the range from compiling for each value.
    needed = 0 if decay is None else math.ceil(2 * (2 + _ranges(model) / decay.min())) / 2
    return max(CLOSE_REACH, needed)


@lru_cache(maxsize=64)
def _planned(domain: Domain, tilts: bool, census: Census, tolerance: float, reach: float) -> Iterative:
    return plan(domain.space(np.zeros(()) if tilts else None), Modes(domain.planar), census, tolerance, reach)
