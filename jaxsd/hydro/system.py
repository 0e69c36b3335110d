"""A model in the form that compiled code takes, and the checks on the way there."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsd.errors import SimulationError
from jaxsd.hydro.far.field import FarField, far_field_of
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import UNSOLVED, Solver
from jaxsd.hydro.solve.choice import solver_for, solver_rules
from jaxsd.model.checks import check_apart, check_shapes, in_plane, side_rules, state_rules
from jaxsd.model.domain import Domain
from jaxsd.model.loads import Constant, Load, total_load
from jaxsd.model.model import Model
from jaxsd.model.rules import Rule, at_least, enforce
from jaxsd.model.space.base import Space
from jaxsd.model.state import State
from jaxsd.model.values import is_traced, known, real_array, replaced, unit

Result = TypeVar("Result")
_UNBOUNDED = {planar: Domain(None, planar) for planar in (False, True)}


class System(eqx.Module):
    """Models that differ only in concentration, or in values such as λ, give systems that share one compilation.

    Attributes:
        model: With its box and its solver taken out, and with gravity and constant forces among its loads.
        valid: Whether the inputs that could not be checked at once meet their rules; None if all could be.
        rod_speed: In a run of rods, each one's speed when alone.
    """

    model: Model
    space: Space
    far: FarField
    solver: Solver = eqx.field(static=True)
    valid: Bool[Array, ""] | None = None
    rod_speed: Float[Array, " n"] | None = None

    @property
    def modes(self) -> Modes:
        return Modes(self.model.domain.planar)


def prepare(
    model: Model,
    state: State,
    force: ArrayLike | None = None,
    torque: ArrayLike | None = None,
    rules: Iterable[Rule] = (),
) -> tuple[System, State]:
    """Check the inputs of a public function, and bring them into the precision that JAX is in."""
    check_shapes(model, state)
    fits = enforce(side_rules(model.domain, model.shape, state.n, model.near_field))
    check_apart(model, state)
    loads = model.all_loads()
    if force is not None or torque is not None:
        force = None if force is None else real_array("force", force)
        loads += (Constant(force, None if torque is None else real_array("torque", torque)),)
    rules = [*rules, *state_rules(model.domain, state), *load_rules(loads, state, model.domain)]
    rules += [*solver_rules(model, state.n), *([] if fits is None else [Rule(fits, str)])]
    valid = enforce([*rules, *(model.rules() if is_traced(model) else ())])

    bare = replaced(model, domain=_UNBOUNDED[model.domain.planar], gravity=None, loads=loads, solver=None)
    curved = model.swimmer.slips or model.shape.size is not None
    space, far = _surroundings(model.domain, state.strain is not None, curved, jnp.result_type(float))
    return _in_precision((System(bare, space, far, solver_for(model, state), valid), state))


def _in_precision(tree: Result) -> Result:
    dtype = jnp.result_type(float)

    def differs(leaf: Array) -> bool:
        return getattr(leaf, "dtype", dtype) != dtype and eqx.is_inexact_array(leaf)

    if not any(map(differs, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if differs(leaf) else leaf, tree)


class Recent:
    """The last system that was prepared, where no more than a state's form went into it."""

    _kept: tuple[Model, object, System] | None = None

    def keep(self, model: Model, state: State, system: System) -> None:
        if not (system.model.loads or system.solver.room or is_traced(system)):
            self._kept = (model, self._form(state), system)

    def recall(self, model: Model, state: State) -> System | None:
        """With every check made but that for overlaps."""
        kept = self._kept
        if kept is None or kept[0] is not model or not isinstance(state, State) or is_traced(state):
            return None
        return kept[2] if kept[1] == self._form(state) and enforce(state_rules(model.domain, state)) is None else None

    @staticmethod
    def _form(state: State) -> object:
        return jax.dtypes.canonicalize_dtype(float), state.position.shape, state.position.dtype, state.strain is None


def solved(result: Result, system: System) -> Result:
    """What an iteration could not find is refused, where that is known."""
    parts = map(known, jax.tree.leaves(result)) if system.solver.room and system.valid is None else ()
    if any(part is not None and not np.isfinite(part).all() for part in parts):
        raise SimulationError(f"There is no result: {UNSOLVED}.")
    return result


def applied(loads: tuple[Load, ...], state: State) -> tuple[Array, Array]:
    """The force and torque at the start. They stay known inside a caller's `jit` if they can."""
    with jax.ensure_compile_time_eval():
        loads, state = _in_precision((loads, state))
        return total_load(loads, replaced(state, orientation=unit(state.orientation)))


def load_rules(loads: tuple[Load, ...], state: State, domain: Domain) -> Iterator[Rule]:
    if loads:
        force, torque = applied(loads, state)
        yield from (at_least("force", force), at_least("torque", torque))
        yield from (in_plane("force", force, [2]), in_plane("torque", torque, [0, 1])) if domain.planar else ()


@lru_cache(maxsize=64)
def _surroundings(domain: Domain, tilts: bool, curved: bool, dtype: np.dtype) -> tuple[Space, FarField]:
    space = domain.space(np.zeros(()) if tilts else None)
    with jax.ensure_compile_time_eval():
        parts = (space, far_field_of(space, Modes(domain.planar), curved))
        return jax.tree.map(lambda leaf: jax.device_put(leaf.astype(dtype)), parts)
