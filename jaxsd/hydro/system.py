"""A model in the form that compiled code takes.

The size of the box and its table are arrays here, so that models which differ only in concentration, λ or S₀ share
one compilation.
"""

from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.hydro.ewald import EwaldPlan
from jaxsd.hydro.image_table import ImageTable, image_table
from jaxsd.hydro.modes import Modes
from jaxsd.model.checks import check_configuration, check_zero
from jaxsd.model.domain import Domain
from jaxsd.model.loads import Constant, Gravity, Load, total_load
from jaxsd.model.model import Model, Solver
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.state import State
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.values import real_array


class Geometry(eqx.Module):
    """A domain, with what is needed to sum over its images: a table where there is one, else the Ewald plan."""

    box: Float[Array, "3"] | None
    table: ImageTable | None
    plan: EwaldPlan | None = eqx.field(static=True)
    modes: Modes = eqx.field(static=True)


class System(eqx.Module):
    """See `Model`. Gravity and constant forces have joined the loads."""

    geometry: Geometry
    swimmer: Swimmer
    repulsion: Repulsion | None
    flow: Float[Array, "3 3"] | None
    loads: tuple[Load, ...]
    near_field: bool = eqx.field(static=True)
    own_images: bool = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    @property
    def modes(self) -> Modes:
        return self.geometry.modes


def prepare(
    model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None
) -> tuple[System, State]:
    """Check the inputs of a public function, and bring them into the precision that JAX is in."""
    check_configuration(model, state)
    loads = loads_of(model)
    if force is not None or torque is not None:
        force = None if force is None else real_array("force", force)
        loads += (Constant(force, None if torque is None else real_array("torque", torque)),)
    check_loads(loads, state, model.domain)

    dtype = jnp.result_type(float)
    geometry = _geometry(model.domain, state.strain is not None, dtype)
    system = System(
        geometry, model.swimmer, model.repulsion, model.flow, loads, model.near_field, model.own_images, model.solver
    )

    def differs(leaf: Array) -> bool:
        return getattr(leaf, "dtype", dtype) != dtype and eqx.is_inexact_array(leaf)

    if not any(map(differs, jax.tree.leaves((system, state)))):
        return system, state
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if differs(leaf) else leaf, (system, state))


def loads_of(model: Model) -> tuple[Load, ...]:
    if model.gravity is None:
        return model.loads
    return (*model.loads, Gravity(model.gravity, model.swimmer.weight, model.swimmer.bottom_heaviness))


def check_loads(loads: tuple[Load, ...], state: State, domain: Domain) -> None:
    if not loads:
        return
    with jax.ensure_compile_time_eval():
        force, torque = total_load(loads, state)
    real_array("force", force), real_array("torque", torque)
    if domain.planar:
        check_zero("force", force, "z")
        check_zero("torque", torque, "xy")


@lru_cache(maxsize=64)
def _geometry(domain: Domain, sheared: bool, dtype: np.dtype) -> Geometry:
    modes = Modes(domain.planar)
    if domain.box is None:
        return Geometry(None, None, None, modes)
    table = None if sheared else image_table(domain.box, domain.planar)
    plan = EwaldPlan.for_box(domain.box, domain.planar, sheared) if table is None else None
    geometry = Geometry(np.array(domain.box), table, plan, modes)  # type: ignore[arg-type]
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: jax.device_put(leaf.astype(dtype)), geometry)
