"""Point tracers, which follow the fluid.

The paper's swimmer moves through the fluid without pushing it aside, and a step of finite length cuts corners. So a
tracer that would end a step inside a body or a wall is put back on its surface, along which it then slides.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration, Places
from jaxsd.integrate.disturbance import Disturbance
from jaxsd.model.flow import carrying, rotation_of
from jaxsd.numerics.batches import map_in_batches
from jaxsd.numerics.products import matmul
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.base import Problem, Solution
from jaxsd.solvers.dilute.grid import GridFlow

_PAIRS_AT_ONCE = 4096
_SKIN = 1.001  # in a bead's radii: as near as a tracer comes


def tracer_motion(configuration: Configuration, problem: Problem, solution: Solution) -> tuple[Vectors, Vectors]:
    """The tracers' velocity and rotation, less those of a linear flow. They turn only with the imposed flow."""
    system = configuration.system
    tracers = configuration.tracers
    if isinstance(solution.flow, GridFlow):  # nothing keeps a tracer out of a body there
        points = tracers.in_flow(configuration.space)
        imposed, spin = jax.vmap(partial(_imposed, configuration))(points)
        return solution.flow.velocity(points) + imposed, spin

    beads = configuration.beads
    gradient = system.model.flow_gradient
    step = problem.step
    disturbance = Disturbance.of(system, problem, solution.flow)
    strain = configuration.state.strain
    if strain is not None and step is not None and gradient is not None:  # the places are those of the step's start
        strain -= step.dt / 2 * system.space.tilting(gradient)
    space = system.space.tilted(strain)
    bead_wrapped, bead_cells = configuration.bead_places()
    radius = 1.0 if beads.radius is None else beads.radius[:, None]

    body_velocity, body_spin = system.modes.unpack_rigid(solution.velocity)
    bead_velocity = beads.grouping.repeated(body_velocity)
    bead_halfway = beads.grouping.repeated(configuration.bodies.halfway + jnp.zeros_like(body_velocity))
    if beads.arm is not None and problem.beads.arm is not None:
        bead_velocity += jnp.cross(beads.grouping.repeated(body_spin), beads.arm)
        bead_halfway += problem.beads.arm - beads.arm
        if gradient is not None:
            bead_velocity -= beads.grouping.is_fixed(len(beads.arm))[:, None] * matmul(beads.arm, gradient.T)

    def kept_outside(velocity: Array, origin: Array, offset: Vectors, dt: Float[Array, ""]) -> Float[Array, "3"]:
        relative = velocity - bead_velocity
        if gradient is not None:
            relative += matmul(offset, gradient.T)
        end = offset + dt * relative
        velocity += jnp.sum(_out_of(end, radius) - end, axis=0) / dt
        for wall in space.walls_in_reach:
            velocity -= jnp.minimum(wall.distance(origin + dt * velocity), 0) / dt * wall.normal.astype(velocity.dtype)
        return velocity

    def one(tracer: Places) -> tuple[Array, Array]:
        wrapped, cells, shift = tracer
        offset = space.separations(
            jnp.concatenate([wrapped[None], bead_wrapped]),
            jnp.concatenate([cells[None], bead_cells]),
            lambda values: values[0] - values[1:],
        )
        origin = space.in_flow(wrapped, cells)
        point = origin + shift
        middle_offset = offset + shift - bead_halfway
        if step is not None and gradient is not None:  # the images of a sheared box slide too
            to_image = offset - (origin - space.in_flow(bead_wrapped, bead_cells))
            middle_offset += step.dt / 2 * matmul(to_image, gradient.T)
        imposed, spin = _imposed(configuration, point)
        velocity = disturbance.among_bodies(point[2], _out_of(middle_offset, radius).T) + imposed
        if step is not None:
            velocity = kept_outside(velocity, origin, offset, step.dt)
        if system.modes.planar:
            return velocity.at[2].set(0), spin.at[:2].set(0)
        return velocity, spin

    tracers = tracers._replace(halfway=tracers.halfway + jnp.zeros_like(tracers.wrapped))
    return map_in_batches(one, tracers, _PAIRS_AT_ONCE / len(bead_velocity))


def _imposed(configuration: Configuration, point: Float[Array, "3"]) -> tuple[Float[Array, "3"], Float[Array, "3"]]:
    """The velocity and the rotation of a flow u(x, t), if there is one."""
    if (flow := configuration.system.model.flow_field) is None:
        return jnp.zeros_like(point), jnp.zeros_like(point)
    velocity, gradient = carrying(flow, point, configuration.state.time)
    return velocity, rotation_of(gradient)


def _out_of(offset: Float[Array, "bead 3"], radius: Array | float) -> Float[Array, "bead 3"]:
    distance = jnp.sqrt(jnp.sum(offset**2, axis=-1, keepdims=True) + 1e-12)
    return (offset + 1e-6 * (distance < 2e-6)) * jnp.maximum(_SKIN * radius / distance, 1)
