"""A rod's tumble or random turn is a jump. Of a jump that is blocked, the rod takes the part that is free.

In three dimensions that is the turn about the normal of what blocks it, so a rod on the wall still turns along the
wall. A tumble that is blocked even so goes as far as it can.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Space
from jaxsd.numerics.batches import map_in_batches
from jaxsd.numerics.products import cross
from jaxsd.numerics.vectors import Vectors, length

_CLEAR = 0.01  # a gap to which a jump may bring two beads
_LEAST_STAGES = 16  # of a tumble, for a body whose beads may lie far apart
_PAIRS_AT_ONCE = 2**16


class _Obstacle(NamedTuple):
    """The share of each turn that is `free`, and the `normal` of what ends it."""

    free: Float[Array, " n"]
    normal: Vectors


def free_turn(
    space: Space, shape: Shape, position: Vectors, start: Pose, after: Vectors, dimensions: int, tumbles: bool
) -> Pose:
    """The pose in which p is `after`, but for the bodies that would meet another, turned or not, or the wall."""
    # No rod's tip moves by more than a bead's width between two stages.
    stages = max(1 << (2 * shape.count - 1).bit_length(), _LEAST_STAGES * shape.rolls) if tumbles else 1
    before = start.orientation
    across = cross(before, after)
    turn = _about(across / (length(across)[:, None] + 1e-30), before, after)
    obstacle = _obstacle(space, shape, position, start, turn, stages)
    settled = (obstacle.free == 1) | ((shape.grouping.sizes == 1) & (not shape.rolls))
    now = _either(settled, start.after(turn)._replace(orientation=after), start)
    attempts = ["slide"] if dimensions == 3 else []
    if tumbles:
        attempts.append("stop short")
    for attempt in attempts:
        turn = _about(obstacle.normal, before, after) if attempt == "slide" else obstacle.free[:, None] * turn
        turn *= ~settled[:, None]
        obstacle = _obstacle(space, shape, position, now, turn, stages)
        now = _either(~settled & (obstacle.free == 1), now.after(turn), now)
        settled |= obstacle.free == 1
    return now


def _either(turns: Bool[Array, " n"], turned: Pose, pose: Pose) -> Pose:
    orientation, normal = jax.tree.map(partial(jnp.where, turns[:, None]), turned[:2], pose[:2])
    return Pose(orientation, normal, pose.time)


def _about(axis: Vectors, before: Vectors, after: Vectors) -> Vectors:
    """The rotation about each unit `axis` that brings `before` nearest to `after`."""
    sine = jnp.vecdot(axis, cross(before, after))
    cosine = jnp.vecdot(before, after) - jnp.vecdot(axis, before) * jnp.vecdot(axis, after)
    return axis * jnp.arctan2(sine, cosine + 1e-12)[:, None]


def _obstacle(space: Space, shape: Shape, position: Vectors, start: Pose, turn: Vectors, stages: int) -> _Obstacle:
    n = len(position)
    count = shape.count
    position, start, turn, shape = jax.lax.stop_gradient((position, start, turn, shape))
    shares = np.linspace(0, 1, stages + 1, dtype=turn.dtype)
    grouping = shape.grouping
    arms = shape.arms(start.after(shares[:, None, None] * turn))
    of_all = grouping.by_bead(arms, 1)
    # An obstacle has no arm here, and is its own origin.
    origins = shape.centres(position, start) - of_all[0] if grouping.fixed else grouping.repeated(position)
    every = np.arange(len(origins), dtype=np.int32)
    places = jnp.asarray(grouping.places(n))
    rounding = 16 * count * jnp.finfo(turn.dtype).eps

    def of(rod: Array) -> _Obstacle:
        its_arms = arms[:, rod]
        beads = places[rod]
        apart = space.nearest(position[rod] - origins)
        touching = shape.touching(beads[:, None], every)
        gaps = []
        normals = []
        for others in (of_all[:1], of_all):
            separation = space.nearest(apart + its_arms[:, :, None] - others[:, None])
            gaps.append((jnp.linalg.norm(separation, axis=-1) - touching).reshape(stages + 1, -1))
            normals.append(separation[0].reshape(-1, 3))
        for wall in space.walls_in_reach:
            gaps.append(wall.distance(position[rod] + its_arms) - shape.touching(beads, beads) / 2)
            normals.append(jnp.tile(wall.normal.astype(turn.dtype), (count, 1)))
        gap = jnp.concatenate(gaps, axis=1)
        # A bead is no obstacle to itself, nor to the others of its rod.
        intrusion = jnp.where(
            gap[0] > -0.5 * jnp.min(shape.touching(beads, beads)), jnp.minimum(gap[0], _CLEAR) - gap, 0
        )
        blocked = intrusion.max(axis=1) > rounding
        first = jnp.argmax(blocked)
        normal = jnp.concatenate(normals)[jnp.argmax(intrusion[first])]
        free = jnp.where(blocked.any(), (first - 1).astype(turn.dtype) / stages, 1)
        return _Obstacle(free, normal / (jnp.linalg.norm(normal) + 1e-30))

    return map_in_batches(of, jnp.arange(n), _PAIRS_AT_ONCE / ((stages + 1) * len(every) * count))
