"""What can be asked of one configuration: its motion, its stress, the fluid's velocity and the grand mobility."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.errors import InputError, SimulationError
from jaxsd.inputs.values import real_array
from jaxsd.integrate.assembly import assemble
from jaxsd.integrate.configuration import configuration_of
from jaxsd.integrate.disturbance import Disturbance
from jaxsd.integrate.solved import Motion, Solved, in_laboratory
from jaxsd.integrate.stress import Stress, check_has_stress, stress_of
from jaxsd.integrate.validation import validate, with_constant_loads
from jaxsd.kernels.pairs import all_pairs
from jaxsd.model.checks import check_apart
from jaxsd.model.flow import Linear, velocity_at
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.status import Status, first_of
from jaxsd.numerics.batches import map_in_batches
from jaxsd.numerics.compiling import keep_lapack_to_one_thread
from jaxsd.numerics.lapack import invert
from jaxsd.numerics.products import matmul
from jaxsd.numerics.tracing import concrete_or_none
from jaxsd.solvers.dilute.grid import GridFlow
from jaxsd.solvers.matrices import matrices
from jaxsd.solvers.paper import full_mobility
from jaxsd.solvers.system import System

Result = TypeVar("Result")
_PAIRS_AT_ONCE = 1024
_ASIDE = np.array([1, 1, 0], np.int8)
_FEW = 100  # bodies, among which finding overlaps costs about as much as the solve


def motion(model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None) -> Motion:
    """How the bodies move at this instant, with the repulsion at their present gaps and no Brownian motion.

    Args:
        force, torque: External, of shape (n, 3) or (3,), on top of the model's gravity and loads.

    Bad input, such as spheres that overlap, is refused; under `jit` or `vmap` the result is NaN instead.
    """
    return _answer(_motion, with_constant_loads(model, force, torque), state)


def bulk_stress(model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None) -> Stress:
    """The stress at this instant. Along a run use `simulate(..., stress=True)`, which has the step's contact forces."""
    if isinstance(model, Model):
        check_has_stress(model)
    return _answer(_bulk_stress, with_constant_loads(model, force, torque), state)


def fluid_velocity(
    model: Model, state: State, points: ArrayLike, force: ArrayLike | None = None, torque: ArrayLike | None = None
) -> Float[Array, "*point 3"]:
    """The velocity at `points`, of shape (..., 3), on or off a monolayer's plane. In a sphere it is the sphere's.

    The dilute solver gives its smoothed flow everywhere.
    """
    points = real_array("points", points)
    if points.shape[-1:] != (3,):
        raise InputError(f"points must have shape (..., 3), not {points.shape}.")
    model = with_constant_loads(model, force, torque)
    return _answer(_fluid_velocity, model, state, points.reshape(-1, 3)).reshape(points.shape)


def grand_mobility(model: Model, state: State) -> Float[Array, "m m"]:
    """The symmetric, positive definite matrix M, body after body. Tracers have no part in it, and obstacles are held.

    A body has 11 rows: force, torque, and stresslet on the fluid in the orthonormal basis
    (2zz − xx − yy)/√6, (xx − yy)/√2, xy, xz, yz. In a monolayer it has 6: F_x, F_y, T_z and the first three stresslets.
    """
    if isinstance(model, Model) and model.solver == "dilute":
        raise InputError("The dilute solver has no grand mobility. Use solver='fast'.")
    return _answer(_grand_mobility, model, state)


def _answer(compute: Callable[..., tuple[Result, Array]], model: Model, state: State, *more: Any) -> Result:
    # A few bodies that overlap show in the status, and only then need be named.
    few = isinstance(model, Model) and isinstance(state, State) and state.n <= _FEW and not model.domain.wall
    keep_lapack_to_one_thread()
    result, status = compute(*validate(model, state, find_overlaps=not few), *more)
    if code := concrete_or_none(status):
        check_apart(model, state)
        kind = InputError if code >= Status.LOAD else SimulationError
        raise kind(f"There is no result: {Status(int(code)).cause(model.users_parts())}.")
    return result


def _solved(system: System, state: State) -> Solved:
    configuration = configuration_of(system, state)
    problem = assemble(configuration, configuration.pairs, configuration.pose)
    return in_laboratory(configuration, problem, system.solver.solve(system, problem), state.position)


@jax.jit
def _motion(system: System, state: State) -> tuple[Motion, Int[Array, ""]]:
    solved = _solved(system, state)
    return solved.or_nan(solved.motion)


@jax.jit
def _bulk_stress(system: System, state: State) -> tuple[Stress, Int[Array, ""]]:
    solved = _solved(system, state)
    return solved.or_nan(stress_of(solved))


@jax.jit
def _fluid_velocity(system: System, state: State, points: Float[Array, "point 3"]) -> tuple[Array, Int[Array, ""]]:
    solved = _solved(system, state)
    model = system.model
    space = solved.problem.space
    beads = solved.problem.beads
    flow = solved.solution.flow

    def imposed(point: Float[Array, "3"]) -> Float[Array, "3"]:
        return jnp.zeros_like(point) if model.flow_field is None else velocity_at(model.flow_field, point, state.time)

    if isinstance(flow, GridFlow):
        return solved.or_nan(flow.velocity(points) + jax.vmap(imposed)(points))

    disturbance = Disturbance.of(system, solved.problem, flow)
    gradient = jnp.zeros((3, 3), points.dtype) if model.flow_gradient is None else model.flow_gradient
    sliding = (model.flow.gradient if isinstance(model.flow, Linear) else gradient)[:, 2]  # of a wall at unit height
    centres = model.shape.centres(system.grouping.solid(state.position), solved.configuration.pose)
    velocity, spin = map(beads.grouping.repeated, system.modes.unpack_rigid(solved.solution.velocity))
    is_fixed = beads.grouping.is_fixed(len(centres))[:, None]
    radius = 1 if beads.radius is None else beads.radius[:, None]

    def at(point: Float[Array, "3"]) -> Float[Array, "3"]:
        offset = space.nearest(point - centres)
        inside = jnp.sum(offset**2, axis=-1, keepdims=True) < (1 - 1e-6) * radius**2
        # Any place off the singularity serves for a value that is not used.
        height = jnp.where(inside.any(), centres[0, 2], point[2])
        fluid = disturbance.anywhere(height, jnp.where(inside.any(), _ASIDE, offset).T) + imposed(point)
        arm = offset if beads.arm is None else offset + beads.arm
        rigid = velocity + jnp.cross(spin, arm) - matmul(arm, gradient + gradient.T) / 2
        rigid += 0 if beads.gait is None else beads.gait[0] + jnp.cross(beads.gait[1], offset)
        rigid = jnp.where(is_fixed, -matmul(gradient, point), rigid)
        result = jnp.where(inside.any(), jnp.sum(inside * rigid, axis=0), fluid) + matmul(gradient, point)
        for wall in space.walls:
            result = jnp.where(wall.distance(point) < 0, sliding * wall.level, result)
        return result

    status = solved.status(velocity)
    at_points = map_in_batches(at, points, _PAIRS_AT_ONCE / len(centres)) if len(points) else points
    return jnp.where(status == Status.OK, at_points, jnp.nan), status


@jax.jit
def _grand_mobility(system: System, state: State) -> tuple[Float[Array, "m m"], Int[Array, ""]]:
    configuration = configuration_of(system, state)
    space = configuration.space
    beads = configuration.beads
    pairs = all_pairs(space, system.model.shape, *configuration.bead_places())
    mobility = full_mobility(matrices(system, space, pairs, beads))
    if not beads.is_plain:
        mobility = invert(beads.reduced(invert(mobility)))
    shape = system.modes.count, len(configuration.orientation)
    by_body = mobility.reshape(2 * shape).transpose(1, 0, 3, 2).reshape(mobility.shape)
    status = first_of(configuration.faults)
    return jnp.where(status == Status.OK, (by_body + by_body.T) / 2, jnp.nan), status
