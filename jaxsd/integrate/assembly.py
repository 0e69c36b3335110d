"""From a configuration to the `Problem` that a solver takes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.flow import rotation_of
from jaxsd.model.model import Model
from jaxsd.model.pose import Pose
from jaxsd.numerics.products import matmul
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import length
from jaxsd.solvers.base import Problem, Rigid, Step
from jaxsd.solvers.drive import Drive, drive_of
from jaxsd.solvers.operator import with_contact

_THERMAL_PUSH = 0.2  # of kT/a. The repulsion then keeps Brownian spheres out of only a seventh of its range


def assemble(configuration: Configuration, pairs: Pairs, pose: Pose, step: Step | None = None) -> Problem:
    """The problem of the configuration's bodies, for these pairs and this pose."""
    action = configuration.action
    model = configuration.model
    modes = configuration.system.modes
    orientation = pose.orientation
    beads = RigidBeads.of(modes, model.shape, pose)
    propulsion = of_beads = model.swimmer.propulsion(orientation)
    if (axes := model.shape.bead_axes(pose)) is not None:
        of_beads = jax.vmap(model.swimmer.propulsion, 1)(axes)
    drive = drive_of(model, beads, of_beads, configuration.activity)

    load = modes.pack_rigid(action.force, action.torque)
    for forces in configuration.pair_forces:
        load = with_contact(forces.pairs, configuration.beads, load, forces.force)

    drift: Rigid | float = 0.0
    for spin in (propulsion.spin, action.turning):
        if spin is not None:
            drift += modes.pack_rigid(jnp.zeros_like(spin), spin)
    if action.sliding is not None:
        drift += modes.pack_rigid(action.sliding, jnp.zeros_like(action.sliding))
    if (flow := configuration.local_flow) is not None:
        drift += flow.motion
        drive = drive._replace(strain_rate=flow.strain_rate, uneven_flow=flow.uneven, crossing_flow=flow.crossing)
    if (own := _own_motion(model, beads)) is not None:
        drive = drive.past_beads(-own)

    can_touch = len(orientation) > 1 or beads.is_plain or beads.grouping.fixed or configuration.space.walls_in_reach
    repulsion = model.repulsion if can_touch else None
    if repulsion is not None and repulsion.strength is None:
        repulsion = replaced(repulsion, strength=_repulsion_strength(configuration, drive))
    return Problem(
        configuration.space, pairs, beads, orientation, drive, load, configuration.activity, drift, repulsion, step
    )


def _own_motion(model: Model, beads: RigidBeads) -> Moments | None:
    """How beads move that do not just go with their bodies: in a gait, or as obstacles against a linear flow."""
    modes = beads.modes
    parts = []
    if beads.gait is not None:
        parts.append(jnp.pad(modes.pack_rigid(*beads.gait), ((0, modes.count - modes.rigid), (0, 0))))
    if beads.arm is not None and beads.grouping.fixed and (gradient := model.flow_gradient) is not None:
        each = jnp.ones_like(beads.arm[:, :1])
        rigid = modes.pack_rigid(matmul(beads.arm, gradient.T), each * rotation_of(gradient))
        flow = jnp.concatenate([rigid, (each * modes.pack_tensor(gradient)).T])
        parts.append(-flow * beads.grouping.is_fixed(len(each)))
    return sum(parts[1:], parts[0]) if parts else None


def _repulsion_strength(configuration: Configuration, drive: Drive) -> Float[Array, ""]:
    """F₀, as half of the hardest that a body may press on another."""
    model = configuration.model
    action = configuration.action
    swimmer = model.swimmer
    shape = model.shape
    size = model.shape.bead_radius
    thrust = (abs(swimmer.speed) + abs(swimmer.s0)) * abs(swimmer.scaling(shape.radius, configuration.activity).force)
    push = thrust * shape.total_weight + length(action.force) + length(action.torque) / size
    if model.flow is not None:
        # A strain rate E presses a touching pair together with a force of about 4|E|.
        push += 4 * length(drive.strain_rate.T) * (shape.grouping.sizes * size) ** 2
    if drive.uneven_flow is not None and (shape.rolls or shape.obstacles is not None):
        # A gait, or a flow past an obstacle, may have to be held off with a body's whole drag.
        push += length(drive.uneven_flow[: configuration.system.modes.dimensions].T).max() * size
    if model.thermal_energy is not None:
        push += _THERMAL_PUSH * model.thermal_energy / size
    for forces in configuration.pair_forces:
        attraction = jnp.maximum(-forces.force, 0)[None]
        push += configuration.beads.summed(forces.pairs.gather(attraction, attraction))[0]

    # A weighted mean stands in for the maximum, which has no derivative where spheres are alike.
    strongest = push.max()
    weight = jnp.where(strongest > 0, push / jnp.where(strongest > 0, strongest, 1), 1) ** 8
    return jnp.sum(weight * push) / jnp.sum(weight) / 2
