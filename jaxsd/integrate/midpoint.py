"""The middle of a step, which is where the step solves the hydrodynamics and takes its loads and its flow.

Solved at the start, a pair that parts would feel its lubrication for a whole step too long, and a body would spiral out
of a closed orbit. The middle is predicted from how each body would move alone, and from what the others did to it in
the step before. The step then needs no second solve, and is of second order in all that is smooth.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration, PairForces, Places
from jaxsd.integrate.drift import Displacement, Drift, by_action, by_flow, by_gait, displaced, is_continuous, sensed
from jaxsd.integrate.solved import Motion
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.model import Model
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.pose import Pose
from jaxsd.model.space.base import Space
from jaxsd.model.terms import contributions, has_varying_terms
from jaxsd.numerics.products import matmul
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.base import OnPairs

# Of those tried, these shares brought the default step closest to one that is twenty times finer. They rise to 1 as a
# swimmer's stride falls from `_FULL_STRIDE` radii to none.
_SWIMMING = 0.95
_CARRYING = 0.75
_FULL_STRIDE = 0.1
_YIELDING = 0.25  # of a predicted overlap, for each of its spheres
_LONGEST_STRIDE = 0.3  # radii; further than that, a straight course predicts little
_GREATEST_STRAIN = 0.1  # likewise
_TOUCHING = 0.01  # a gap that the repulsion holds, and that is brought no closer
_MOST_CLOSING = 0.8  # of the rest of a gap, since a pair that meets within the step was apart for some of it


class Midpoint(NamedTuple):
    """What a step is solved for.

    Attributes:
        half_step: How the bodies, and how the tracers, came here from the start.
        continuous: Whether the behaviour was asked here, and not at the start.
        pair_stiffness: For each pair law, the step over the time in which each gap relaxes.
    """

    configuration: Configuration
    pairs: Pairs
    pose: Pose
    half_step: tuple[Displacement, Displacement]
    continuous: Any
    pair_stiffness: tuple[OnPairs, ...]

    def interaction_velocity(self, motion: Motion) -> Float[Array, "2 n 3"]:
        """The part of the step's velocity and rotation that the bodies would not have had alone."""
        configuration = self.configuration
        model = configuration.system.model
        bodies = configuration.bodies
        tracers = configuration.tracers
        if model.flow_gradient is not None:  # a motion has a linear flow's velocity at the start of its step
            bodies = bodies._replace(halfway=0.0)
            tracers = tracers._replace(halfway=0.0)
        swimming = configuration.speed[..., None] * configuration.orientation
        alone = by_action(configuration).plus(Drift(swimming, _swimmers_spin(model, self.pose.orientation)))
        alone = alone.plus(by_flow(configuration, bodies)[0]).plus(by_gait(configuration, self.pose))
        velocity, turning = map(configuration.system.grouping.joined, alone, by_flow(configuration, tracers)[0])
        return jnp.stack([motion.velocity, motion.angular_velocity]) - jnp.stack([velocity, turning])


def predict_midpoint(
    start: Configuration, previous_velocity: Float[Array, "2 n 3"], dt: Float[Array, ""], moves_pairs: bool = True
) -> Midpoint:
    """The configuration half a step after the `start`.

    Args:
        previous_velocity: The `interaction_velocity` of the step before.
        moves_pairs: Whether the hydrodynamics are those of the middle too, and not of the start.
    """
    model = start.system.model
    grouping = start.system.grouping
    continuous = is_continuous(start)
    previous = Drift(*previous_velocity)
    carried = grouping.solid(previous).plus(by_action(start, continuous))
    carried = carried.plus(by_gait(start, start.pose._replace(time=start.pose.time + dt / 4)))
    swimming = Drift(start.speed[..., None] * start.orientation, _swimmers_spin(model, start.orientation))
    with_flow, _ = by_flow(start, start.bodies)
    bodies = carried.plus(swimming).plus(with_flow)
    tracers = grouping.tracers(previous).plus(by_flow(start, start.tracers)[0])
    half_step = (
        _half_step(start.space, start.bodies, 0.0 if model.shape.rolls else model.shape.bead_radius, bodies, dt),
        _half_step(start.space, start.tracers, 0.0, tracers, dt),
    )
    middle = displaced(start, *half_step, dt / 2)
    state = middle.state
    # A behaviour that is not continuous keeps the action that it chose at the start.
    if has_varying_terms(replaced(model, behaviour=None) if continuous is False else model):
        middle = middle.acted_on(contributions(model, state, sensed(start, state, continuous, dt / 2)))

    pose = grouping.solid(state.pose)
    pair_stiffness = tuple(_pair_stiffness(start, forces, dt) for forces in start.pair_forces)
    if not moves_pairs:
        pose = pose if model.shape.is_plain else start.pose
        return Midpoint(middle.immersed(pose), start.pairs, pose, half_step, continuous, pair_stiffness)

    strain = _strain(start, dt)
    shift = _shift(start, dt, swimming.velocity, carried.velocity, pose)
    if model.flow_field is not None:
        shift += start.beads.grouping.repeated(dt * with_flow.velocity).T
    if strain is not None and start.beads.arm is not None:  # it would stretch a body, and carry an obstacle
        shift -= matmul(strain, start.beads.arm.T)
    if strain is not None and start.space.strain is not None:
        middle = middle._replace(space=start.space.tilted(start.space.strain + start.space.tilting(strain) / 2))
    pairs = _pairs_midway(start, shift, strain, pose)
    middle = middle.with_pair_forces(
        (forces.law, _nearer_if_stiff(forces.pairs, pairs.all_found, stiffness))
        for forces, stiffness in zip(start.pair_forces, pair_stiffness, strict=True)
    )
    return Midpoint(middle.immersed(pose), pairs, pose, half_step, continuous, pair_stiffness)


def _swimmers_spin(model: Model, orientation: Vectors) -> Vectors:
    spin = model.swimmer.propulsion(orientation).spin
    return jnp.zeros_like(orientation) if spin is None else spin


def _nearer_if_stiff(start: Pairs, middle: Pairs, stiffness: OnPairs) -> Pairs:
    """A predicted gap would make a steep force unstable sooner, so such a force is taken nearer to the start."""
    weight = jnp.maximum(1 - 4 * stiffness**2, 0)
    return _at_distance(middle, start.distance + weight * (middle.distance - start.distance))


def _half_step(space: Space, places: Places, radius: Any, drift: Drift, dt: Float[Array, ""]) -> Displacement:
    """Half a step of the drift, but never into a wall, where a user's code may have no value."""
    shift = dt / 2 * drift.velocity
    for wall in space.walls_in_reach:
        gap = jnp.maximum(wall.distance(places.in_flow(space)) - radius, 0)
        beyond = jnp.maximum(-wall.side * shift[:, 2] - _MOST_CLOSING * gap, 0)
        shift = shift.at[:, 2].add(wall.side * beyond)
    return Displacement(shift, dt / 2 * drift.turning)


def _strain(start: Configuration, dt: Float[Array, ""]) -> Float[Array, "3 3"] | None:
    """The strain of a linear flow, over the whole step."""
    if (gradient := start.system.model.flow_gradient) is None:
        return None
    return dt * gradient * _GREATEST_STRAIN / jnp.maximum(dt * jnp.abs(gradient).max(), _GREATEST_STRAIN)


def _shift(
    start: Configuration, dt: Float[Array, ""], swimming: Vectors, carried: Vectors, pose: Pose
) -> Float[Array, "3 bead"]:
    """How far each bead moves in the whole step, without the imposed flow."""
    shape = start.system.model.shape
    fullness = jnp.minimum(dt * abs(start.speed) / (_FULL_STRIDE * shape.bead_radius), 1)[..., None]
    shift = dt * ((1 - (1 - _SWIMMING) * fullness) * swimming + (1 - (1 - _CARRYING) * fullness) * carried)
    turned = pose._replace(time=start.pose.time)
    size = 1 if shape.radius is None else shape.grouping.repeated(shape.radius + jnp.zeros_like(shift[:, 0]))
    longest = _LONGEST_STRIDE * size + 1e-9 * bool(shape.grouping.fixed)
    in_gait = 2 * shape.shifts(jnp.zeros_like(shift), turned, pose).T if shape.rolls else 0
    shift = 2 * shape.shifts(shift / 2, start.pose, turned).T
    return shift * longest / jnp.sqrt(jnp.maximum(jnp.sum(shift**2, axis=0), longest**2)) + in_gait


def _pairs_midway(
    start: Configuration, shift: Float[Array, "3 bead"], strain: Float[Array, "3 3"] | None, pose: Pose
) -> Pairs:
    """The pairs halfway along the `shift` and the `strain`, but never in contact. A body's own follow its `pose`."""
    pairs = start.pairs
    shape = start.system.model.shape

    def after(share: float, shift: Array) -> Pairs:
        return (pairs if strain is None else pairs.deformed(share * strain)).moved(share * shift)

    approach = pairs.difference(shift)
    if strain is not None:
        approach += pairs.deformed(strain).separation - pairs.separation
    overlap = jnp.maximum(-pairs.gap - jnp.sum(pairs.direction * approach, axis=0), 0)
    shift += pairs.total(_YIELDING * overlap * pairs.direction)

    change = (after(1, shift).distance - pairs.distance) / 2
    closing = jnp.minimum(change, 0)
    room = _MOST_CLOSING * jnp.maximum(pairs.gap - _TOUCHING, 0)
    distance = pairs.distance + jnp.maximum(change, 0) + closing * room / jnp.sqrt(room**2 + closing**2 + 1e-12)
    middle = _at_distance(after(0.5, shift), distance)
    if start.beads.arm is None:
        return middle
    within = pairs.separation + pairs.difference((shape.bead_arms(pose) - start.beads.arm).T)
    return middle.with_separation(jnp.where(shape.joined(*pairs.ends), within, middle.separation))


def _at_distance(pairs: Pairs, distance: Float[Array, " pair"]) -> Pairs:
    return replace(pairs, separation=distance * pairs.direction, distance=distance)


def _pair_stiffness(start: Configuration, forces: PairForces, dt: Float[Array, ""]) -> OnPairs:
    law, pairs, gap, acts, force = forces
    narrower = jnp.maximum(gap - 1e-3 * reach_of(law), gap / 2)
    slope = jnp.where(acts, (force_across(law, narrower) - force) / (gap - narrower), 0)
    mobility = start.beads.compliance(pairs)
    if start.system.model.near_field:
        # Lubrication slows a close pair: two unit spheres part at four times their gap for each unit of force.
        mobility = 1 / (1 / mobility + start.beads.mean_radius(pairs) ** 2 / (4 * gap))
    return dt * slope * mobility
