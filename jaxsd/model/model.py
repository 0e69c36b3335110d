"""Everything that stays fixed during a run."""

from collections.abc import Sequence
from typing import Literal, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.model.domain import Domain
from jaxsd.model.loads import Function, Load
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.summary import summary_table
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.values import known, real_array

Solver = Literal["fast", "paper"]
Part = TypeVar("Part")


class Model(eqx.Module):
    """Swimmers in a domain, and the choices of how they interact.

    Args:
        domain: Open space or a periodic box.
        swimmer: The particles' parameters.
        near_field: Whether to add exact two-sphere resistances, with lubrication, to the far field.
        own_images: Whether a swimmer's periodic images feel its virtual force, as a literal reading of the paper has.
        repulsion: The contact force: `Repulsion()` by default, or None.
        flow: The traceless velocity gradient G of an imposed flow u∞ = G x.
        gravity: The unit vector g that points down.
        loads: Functions from a `State` to a (force, torque) pair.
        solver: "fast", or "paper" for the paper's two equations as written. They agree to rounding.
    """

    domain: Domain
    swimmer: Swimmer
    near_field: bool = eqx.field(static=True)
    own_images: bool = eqx.field(static=True)
    repulsion: Repulsion | None
    flow: Float[Array, "3 3"] | None
    gravity: Float[Array, "3"] | None
    loads: tuple[Load, ...]
    solver: Solver = eqx.field(static=True)

    def __init__(
        self,
        domain: Domain,
        swimmer: Swimmer | None = None,
        *,
        near_field: bool = True,
        own_images: bool = False,
        # The default is built late, in the precision that JAX is in by then.
        repulsion: Repulsion | Literal["default"] | None = "default",
        flow: ArrayLike | Sequence[Sequence[float]] | None = None,
        gravity: ArrayLike | Sequence[float] | None = None,
        loads: Load | Sequence[Load] = (),
        solver: Solver = "fast",
    ):
        self.domain = _instance("domain", domain, Domain)
        self.swimmer = Swimmer() if swimmer is None else _instance("swimmer", swimmer, Swimmer)
        self.near_field = bool(near_field)
        self.own_images = bool(own_images)
        if isinstance(repulsion, str) and repulsion == "default":
            repulsion = Repulsion()
        self.repulsion = None if repulsion is None else _instance("repulsion", repulsion, Repulsion)
        self.flow = None if flow is None else _checked_flow(real_array("flow", flow), domain)
        self.gravity = None if gravity is None else _checked_gravity(real_array("gravity", gravity), domain)
        self.loads = tuple(_as_load(load) for load in (loads if isinstance(loads, Sequence) else [loads]))
        if solver not in ("fast", "paper"):
            raise InputError(f"solver must be 'fast' or 'paper', not {solver!r}.")
        self.solver = solver
        for name in ("weight", "bottom_heaviness"):
            if gravity is None and getattr(self.swimmer, name) is not None:
                raise InputError(f"{name} needs a direction. Give gravity, a unit vector such as (0, -1, 0).")

    def _repr_html_(self) -> str:
        return summary_table("Model", self.describe())

    def describe(self) -> dict[str, object]:
        """The settings that are in force, by name."""
        rows = {
            "domain": ("monolayer" if self.domain.planar else "three dimensions")
            + (", open" if self.domain.box is None else ", periodic"),
            "box": self.domain.box,
            **self.swimmer.parameters(),
            "hydrodynamics": "far and near field" if self.near_field else "far field only",
            "own images": self.own_images or None,
            "repulsion range": "none" if self.repulsion is None else 1 / self.repulsion.decay,
            "flow": self.flow,
            "gravity": self.gravity,
            "loads": len(self.loads) or None,
            "solver": self.solver,
        }
        return {name: value for name, value in rows.items() if value is not None}


def _instance(name: str, value: object, kind: type[Part]) -> Part:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a jaxsd.{kind.__name__}, not {value!r}.")
    return value


def _as_load(load: Load) -> Load:
    if not callable(load):
        raise InputError(f"Each of loads must be a function of the state, not {load!r}.")
    return Function(load) if jax.tree_util.all_leaves([load]) else load


def _checked_flow(flow: Array, domain: Domain) -> Float[Array, "3 3"]:
    if flow.shape != (3, 3):
        raise InputError(f"flow must be the 3 × 3 velocity gradient G of u = G x, not of shape {flow.shape}.")
    gradient = known(flow)
    if gradient is not None:
        if abs(np.trace(gradient)) > 1e-6 * np.abs(gradient).max():
            raise InputError(f"flow must be divergence-free, but its trace is {np.trace(gradient):g}. Make it 0.")
        if domain.planar and (gradient[2, :2].any() or gradient[:2, 2].any()):
            raise InputError("flow would move or turn spheres out of the monolayer. Zero its xz, yz, zx and zy parts.")
    return flow


def _checked_gravity(gravity: Array, domain: Domain) -> Float[Array, "3"]:
    if gravity.shape != (3,):
        raise InputError(f"gravity must be a unit vector of three components, not of shape {gravity.shape}.")
    down = known(gravity)
    if down is not None:
        if abs(np.linalg.norm(down) - 1) > 1e-3:
            raise InputError(
                f"gravity must be a unit vector, but its length is {np.linalg.norm(down):g}. "
                "Its strength goes in weight and bottom_heaviness."
            )
        if domain.planar and down[2] != 0:
            raise InputError(f"gravity has z = {down[2]:g}, out of the monolayer's plane. Use x and y, or 3D.")
    return gravity
