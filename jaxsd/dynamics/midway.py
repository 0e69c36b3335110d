"""The middle of a step, which is where the step solves the hydrodynamics and takes its loads and its flow.

Solved at the start, a pair that parts would feel its lubrication for a whole step too long, and a body would spiral out
of a closed orbit. The middle is foretold from how each body would move alone, and from the `trend`: what the others did
to it in the step before. The step then needs no second solve, and is of second order in all that is smooth.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.drift import by_action, by_flow, is_continuous, sensed
from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.configuration import Configuration, Motion
from jaxsd.hydro.instant import Instant, Vectors
from jaxsd.hydro.pairs import Pairs
from jaxsd.model.acting import contributions
from jaxsd.model.arrays import matmul
from jaxsd.model.loads import is_uniform
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.values import replaced

# Of those tried, these shares brought the default step closest to one that is twenty times finer. They rise to 1 as a
# swimmer's stride falls from `_FULL_STRIDE` radii to none.
_SWIMMING, _CARRYING = 0.95, 0.75
_FULL_STRIDE = 0.1
_YIELDING = 0.25  # of a foretold overlap, for each of its spheres
_LONGEST_STRIDE = 0.3  # radii; further than that, a straight course foretells little
_GREATEST_STRAIN = 0.1  # likewise
_TOUCHING = 0.01  # a gap that the repulsion holds, and that is brought no closer
_MOST_CLOSING = 0.8  # of the rest of a gap, since a pair that meets within the step was apart for some of it


class Midway(NamedTuple):
    """What a step is solved for.

    Attributes:
        course: The orientations of the bodies that are no tracers.
        turning: The foretold rate of turning of every body.
        continuous: Whether the behaviour was asked here, and not at the start.
        pair_stiffness: Of each pair under a pair force: the step over the time in which its gap relaxes.
    """

    instant: Instant
    pairs: Pairs
    course: Vectors
    turning: Vectors
    continuous: Any
    pair_stiffness: Float[Array, " pair"] | None

    def trend(self, configuration: Configuration, motion: Motion) -> Float[Array, "2 n 3"]:
        """The part of the step's `motion` that the bodies would not have had alone."""
        instant, grouping = self.instant, self.instant.system.grouping
        velocity, turning = by_action(instant)
        velocity += instant.speed[..., None] * instant.orientation
        turning += 0 if configuration.spin is None else configuration.spin
        alone = jnp.stack([grouping.joined(velocity), grouping.joined(turning)])
        # A motion has a linear flow's velocity at the start of its step.
        if carried := by_flow(instant if instant.system.model.flow_gradient is None else instant._replace(halfway=0.0)):
            alone += jnp.stack(carried[0])
        return jnp.stack([motion.velocity, motion.angular_velocity]) - alone


def midway(start: Instant, trend: Float[Array, "2 n 3"], dt: Float[Array, ""], moves_pairs: bool = True) -> Midway:
    """Unless it `moves_pairs`, the hydrodynamics are those of the start."""
    system, grouping = start.system, start.system.grouping
    continuous, flow = is_continuous(start), by_flow(start)
    pushed, turned = by_action(start, continuous)
    if (spin := system.model.swimmer.propulsion(start.orientation).spin) is not None:
        turned += spin
    swimming = start.speed[..., None] * start.orientation
    carried, turning = trend[0] + grouping.joined(pushed), trend[1] + grouping.joined(turned)
    velocity = carried + grouping.joined(swimming)
    if flow is not None:
        velocity += flow[0].velocity
        turning += flow[0].turning

    orientation = rotate(start.state.orientation, dt / 2 * turning)
    halfway = _clear_of_walls(start, dt / 2 * velocity)
    state = replaced(
        start.state, position=start.state.position + halfway, orientation=orientation, time=start.state.time + dt / 2
    )
    middle = start._replace(state=state, halfway=halfway)
    if not all(map(is_uniform, system.model.loads)) or (system.model.behaviour is not None and continuous is not False):
        middle = middle.acted_on(contributions(system.model, state, sensed(start, state, continuous, dt / 2)))

    pairs, course = start.pairs, grouping.solid(orientation)
    if moves_pairs:
        strain = _strain(start, dt)
        shift = _shift(start, dt, swimming, grouping.solid(carried), course)
        if system.model.flow_field is not None and flow is not None:
            shift += start.beads.grouping.repeated(dt * grouping.solid(flow[0].velocity)).T
        if strain is not None and start.beads.arm is not None:  # it would stretch a rod
            shift -= matmul(strain, start.beads.bead_arms.T)
        pairs = _pairs_midway(start, shift, strain)
        if strain is not None and start.space.strain is not None:
            middle = middle._replace(space=start.space.tilted(start.space.strain + start.space.tilting(strain) / 2))
    elif system.model.shape.count > 1:
        course = start.orientation

    pair_stiffness = None if start.pair_forces is None else _pair_stiffness(start, dt)
    if start.pair_forces is not None and pair_stiffness is not None and moves_pairs:
        # A foretold gap would make a steep force unstable sooner, so such a force is taken nearer to the start.
        before, after = start.pair_forces.pairs.distance, pairs.all_found
        distance = before + jnp.maximum(1 - 4 * pair_stiffness**2, 0) * (after.distance - before)
        middle = middle.with_pair_forces(_at_distance(after, distance))
    return Midway(middle.immersed(course), pairs, course, turning, continuous, pair_stiffness)


def _clear_of_walls(start: Instant, shift: Vectors) -> Vectors:
    """A user's code may have no value inside a wall."""
    radius = start.system.grouping.joined(
        start.system.model.shape.bead_radius + jnp.zeros(len(start.orientation), shift.dtype)
    )
    for wall in start.space.walls_in_reach:
        gap = jnp.maximum(wall.distance(start.state.position) - radius, 0)
        beyond = jnp.maximum(-wall.side * shift[:, 2] - _MOST_CLOSING * gap, 0)
        shift = shift.at[:, 2].add(wall.side * beyond)
    return shift


def _strain(start: Instant, dt: Float[Array, ""]) -> Float[Array, "3 3"] | None:
    """That of a linear flow, over the whole step."""
    if (gradient := start.system.model.flow_gradient) is None:
        return None
    return dt * gradient * _GREATEST_STRAIN / jnp.maximum(dt * jnp.abs(gradient).max(), _GREATEST_STRAIN)


def _shift(
    start: Instant, dt: Float[Array, ""], swimming: Vectors, carried: Vectors, course: Vectors
) -> Float[Array, "3 bead"]:
    """Of each bead over the whole step, without the imposed flow."""
    shape = start.system.model.shape
    fullness = jnp.minimum(dt * abs(start.speed) / (_FULL_STRIDE * shape.bead_radius), 1)[..., None]
    shift = dt * ((1 - (1 - _SWIMMING) * fullness) * swimming + (1 - (1 - _CARRYING) * fullness) * carried)
    shift, radii = shape.centres(shift, 2 * (course - start.orientation)).T, shape.radii(len(course))
    longest = _LONGEST_STRIDE * (1 if radii is None else radii)
    return shift * longest / jnp.sqrt(jnp.maximum(jnp.sum(shift**2, axis=0), longest**2))


def _pairs_midway(start: Instant, shift: Float[Array, "3 bead"], strain: Float[Array, "3 3"] | None) -> Pairs:
    """Halfway along the `shift` and the `strain`, but never in contact."""
    pairs, shape = start.pairs, start.system.model.shape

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
    if shape.count > 1:
        distance = jnp.where(shape.joined(*pairs.ends), pairs.distance, distance)
    return _at_distance(after(0.5, shift), distance)


def _at_distance(pairs: Pairs, distance: Float[Array, " pair"]) -> Pairs:
    return replace(pairs, separation=distance * pairs.direction, distance=distance)


def _pair_stiffness(start: Instant, dt: Float[Array, ""]) -> Float[Array, " pair"]:
    law, found = start.system.model.pair_force, start.pair_forces
    assert law is not None and found is not None
    narrower = jnp.maximum(found.gap - 1e-3 * reach_of(law), found.gap / 2)
    slope = jnp.where(found.acts, (force_across(law, narrower) - found.force) / (found.gap - narrower), 0)
    # Lubrication slows a close pair: two unit spheres part at four times their gap for each unit of force.
    mobility = start.beads.compliance(found.pairs)
    if start.system.model.near_field:
        mobility = 1 / (1 / mobility + start.beads.mean_radius(found.pairs) ** 2 / (4 * found.gap))
    return dt * slope * mobility
