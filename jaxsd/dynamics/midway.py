"""The pairs and orientations as they will be halfway through a step, which is where the step solves the hydrodynamics.

Solved at the start, a pair that parts would feel its lubrication for a whole step too long, and a swimmer that turns
would keep its old course. The middle is foretold from the swimming and from the `trend`: how the step before carried
each sphere, and how the others turned it. The step then needs no second solve. A lone sphere takes Euler's steps.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.configuration import Configuration, Motion
from jaxsd.hydro.instant import Instant
from jaxsd.hydro.pairs import Pairs

Vectors = Float[Array, "n 3"]

# Of those tried, these brought trajectories closest to the ones that a step twenty times finer gives.
_SWIMMING, _CARRYING = 0.95, 0.75
_SLOWING = 0.8  # the mobility of a sphere beside another, for a step that keeps no trend
_YIELDING = 0.25  # of a foretold overlap, for each of its spheres
_LONGEST_STRIDE = 0.3  # radii; further than that, a straight course foretells little
_TOUCHING = 0.01  # a gap that the repulsion holds, and that is brought no closer
_MOST_CLOSING = 0.8  # of the rest of a gap, since a pair that meets within the step was apart for some of it


def midway(instant: Instant, trend: Sequence[Vectors] | None, dt: Float[Array, ""]) -> tuple[Pairs, Vectors]:
    pairs, shape, speed, orientation = instant.pairs, instant.system.model.shape, instant.speed, instant.orientation
    swimming = speed * orientation.T
    shift = dt * (_SLOWING * swimming if trend is None else _SWIMMING * swimming + _CARRYING * trend[0].T)
    course = orientation if trend is None else rotate(orientation, dt / 2 * trend[1])
    shift, radii = shape.centres(shift.T, 2 * (course - orientation)).T, shape.radii(len(orientation))
    longest = _LONGEST_STRIDE * (1 if radii is None else radii)
    shift *= longest / jnp.sqrt(jnp.maximum(jnp.sum(shift**2, axis=0), longest**2))
    overlap = jnp.maximum(-pairs.gap - jnp.sum(pairs.direction * pairs.difference(shift), axis=0), 0)
    shift += pairs.total(_YIELDING * overlap * pairs.direction)
    middle, end = pairs.moved(shift / 2), pairs.moved(shift)

    change = (end.distance - pairs.distance) / 2
    closing = jnp.minimum(change, 0)
    room = _MOST_CLOSING * jnp.maximum(pairs.gap - _TOUCHING, 0)
    distance = pairs.distance + jnp.maximum(change, 0) + closing * room / jnp.sqrt(room**2 + closing**2 + 1e-12)
    if shape.count > 1:
        distance = jnp.where(shape.joined(*pairs.ends), pairs.distance, distance)
    return replace(middle, separation=distance * middle.direction, distance=distance), course


def trend_of(configuration: Configuration, relative: Motion) -> tuple[Vectors, Vectors]:
    """A motion without each body's own swimming and turning, and without the imposed flow."""
    instant = configuration.instant
    velocity = relative.velocity - instant.speed[..., None] * instant.orientation
    velocity -= 0 if instant.action.sliding is None else instant.action.sliding
    turning = relative.angular_velocity - instant.drift(instant.action)[1]
    turning -= 0 if configuration.spin is None else configuration.spin
    if instant.ambient is None:
        return velocity, turning
    carried, spun = instant.system.modes.unpack_rigid(instant.ambient.motion)
    return velocity - carried, turning - spun
