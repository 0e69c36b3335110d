"""What can be asked of one configuration: its motion, its stress, the fluid's velocity and the grand mobility."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.errors import InputError, SimulationError
from jaxsd.hydro.batches import map_in_batches
from jaxsd.hydro.configuration import Configuration, Motion, configure
from jaxsd.hydro.instant import observe_state
from jaxsd.hydro.lapack import invert
from jaxsd.hydro.pairs import all_pairs
from jaxsd.hydro.solve.base import OnPairs
from jaxsd.hydro.solve.matrices import matrices
from jaxsd.hydro.solve.paper import full_mobility
from jaxsd.hydro.stress import Stress, check_has_volume, stress_of
from jaxsd.hydro.system import System, prepare, with_constant_loads
from jaxsd.model.arrays import matmul
from jaxsd.model.checks import check_apart
from jaxsd.model.compiling import keep_lapack_to_one_thread
from jaxsd.model.flow import Linear, velocity_at
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.status import Status, first_of
from jaxsd.model.values import known, real_array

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
        check_has_volume(model.domain)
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
    """The symmetric, positive definite matrix M, body after body. Point tracers have no part in it.

    A sphere or a rod has 11 rows: force, torque, and stresslet on the fluid in the orthonormal basis
    (2zz − xx − yy)/√6, (xx − yy)/√2, xy, xz, yz. In a monolayer it has 6: F_x, F_y, T_z and the first three stresslets.
    """
    if isinstance(model, Model) and model.solver == "dilute":
        raise InputError("The dilute solver has no grand mobility. Use solver='fast'.")
    return _answer(_grand_mobility, model, state)


def _answer(compute: Callable[..., tuple[Result, Array]], model: Model, state: State, *more: Any) -> Result:
    # A few bodies that overlap show in the status, and only then need be named.
    few = isinstance(model, Model) and isinstance(state, State) and state.n <= _FEW and not model.domain.wall
    keep_lapack_to_one_thread()
    result, status = compute(*prepare(model, state, find_overlaps=not few), *more)
    if code := known(status):
        check_apart(model, state)
        kind = InputError if code >= Status.LOAD else SimulationError
        raise kind(f"There is no result: {Status(int(code)).cause(model.users_parts())}.")
    return result


def solved_now(system: System, state: State) -> tuple[Configuration, OnPairs]:
    """With the repulsion at the present gaps."""
    configuration = configure(observe_state(system, state))
    contact = configuration.contact_now()
    return configuration.settled(contact), contact


@jax.jit
def _motion(system: System, state: State) -> tuple[Motion, Int[Array, ""]]:
    configuration, contact = solved_now(system, state)
    relative = configuration.relative_motion(contact)
    return configuration.or_nan(configuration.in_laboratory(relative, contact, state.position))


@jax.jit
def _bulk_stress(system: System, state: State) -> tuple[Stress, Int[Array, ""]]:
    configuration, contact = solved_now(system, state)
    return configuration.or_nan(stress_of(configuration, contact, configuration.relative_motion(contact).stresslet))


@jax.jit
def _fluid_velocity(system: System, state: State, points: Float[Array, "point 3"]) -> tuple[Array, Int[Array, ""]]:
    configuration, contact = solved_now(system, state)
    model, instant, beads = system.model, configuration.instant, configuration.beads
    relative = configuration.relative_motion(contact)
    if (smoothed := configuration.response.flow) is not None:
        imposed = model.flow_field and jax.vmap(lambda at: velocity_at(model.flow_field, at, state.time))(points)  # type: ignore[arg-type]
        return configuration.or_nan(smoothed(points) + (0 if imposed is None else imposed))
    disturbance = configuration.disturbance(contact)
    gradient = jnp.zeros((3, 3), points.dtype) if model.flow_gradient is None else model.flow_gradient
    sliding = (model.flow.gradient if isinstance(model.flow, Linear) else gradient)[:, 2]  # of a wall at unit height
    centres = model.shape.centres(system.grouping.solid(state.position), instant.orientation)
    velocity, spin = map(beads.grouping.repeated, (relative.velocity, relative.angular_velocity))
    radius = 1 if beads.radius is None else beads.radius[:, None]

    def at(point: Float[Array, "3"]) -> Float[Array, "3"]:
        offset = instant.space.nearest(point - centres)
        inside = jnp.sum(offset**2, axis=-1, keepdims=True) < (1 - 1e-6) * radius**2
        # Any place off the singularity serves for a value that is not used.
        fluid = disturbance.anywhere(
            jnp.where(inside.any(), centres[0, 2], point[2]), jnp.where(inside.any(), _ASIDE, offset).T
        )
        fluid += 0 if model.flow_field is None else velocity_at(model.flow_field, point, state.time)
        arm = offset if beads.arm is None else offset + beads.bead_arms
        rigid = velocity + jnp.cross(spin, arm) - matmul(arm, gradient + gradient.T) / 2
        moving = jnp.where(inside.any(), jnp.sum(inside * rigid, axis=0), fluid) + matmul(gradient, point)
        for wall in instant.space.walls:
            moving = jnp.where(wall.distance(point) < 0, sliding * wall.level, moving)
        return moving

    status = configuration.status(relative.velocity)
    found = map_in_batches(at, points, _PAIRS_AT_ONCE / len(centres)) if len(points) else points
    return jnp.where(status == Status.OK, found, jnp.nan), status


@jax.jit
def _grand_mobility(system: System, state: State) -> tuple[Float[Array, "m m"], Int[Array, ""]]:
    instant = observe_state(system, state)
    pairs, beads = all_pairs(instant.space, system.model.shape, *instant.on_beads()), instant.beads
    mobility = full_mobility(matrices(system, instant.space, pairs, beads))
    if beads.count > 1:
        mobility = invert(beads.reduced(invert(mobility)))
    shape, status = (system.modes.count, len(instant.orientation)), first_of(instant.faults)
    by_body = mobility.reshape(2 * shape).transpose(1, 0, 3, 2).reshape(mobility.shape)
    return jnp.where(status == Status.OK, (by_body + by_body.T) / 2, jnp.nan), status
