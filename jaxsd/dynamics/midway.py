"""The pairs as they will be halfway through a step, which is where the step solves the hydrodynamics.

Solved at the start, a pair that parts would feel its lubrication for a whole step too long, and one that slides would
be pushed along a line of centres that has turned. Both slow a suspension. Most of that motion is swimming, which
lubrication does not resist, so the orientations foretell it. The step then needs no second solve, and no memory of the
step before.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.pairs import Pairs

# Of those tried, these two brought trajectories closest to the ones that a step eight times finer gives.
_SLOWING = 0.8  # the mobility of a sphere beside another
_YIELDING = 0.25  # of a foretold overlap, for each of its spheres
_LONGEST_STRIDE = 0.25  # radii; further than that, a straight course foretells little
_TOUCHING = 0.01  # a gap that the repulsion holds, and that is brought no closer
_MOST_CLOSING = 0.8  # of the rest of a gap, since a pair that meets within the step was apart for some of it


def midway(pairs: Pairs, speed: Float[Array, "*#n"], orientation: Float[Array, "n 3"], dt: Float[Array, ""]) -> Pairs:
    stride = jnp.minimum(_SLOWING * speed * dt, _LONGEST_STRIDE)
    shift = stride * orientation.T
    overlap = jnp.maximum(-pairs.gap - jnp.sum(pairs.direction * pairs.difference(shift), axis=0), 0)
    shift += pairs.total(_YIELDING * overlap * pairs.direction)
    middle, end = pairs.moved(shift / 2), pairs.moved(shift)

    change = (end.distance - pairs.distance) / 2
    closing = jnp.minimum(change, 0)
    room = _MOST_CLOSING * jnp.maximum(pairs.gap - _TOUCHING, 0)
    distance = pairs.distance + jnp.maximum(change, 0) + closing * room / jnp.sqrt(room**2 + closing**2 + 1e-12)
    return replace(middle, separation=distance * middle.direction, distance=distance)
