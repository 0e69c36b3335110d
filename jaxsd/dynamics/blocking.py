"""A rod's tumble or random turn is a jump. It is taken only where the rod's way is free, and else left out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Space
from jaxsd.model.values import unit

Vectors = Float[Array, "n 3"]
_CLEAR = 0.01  # a gap to which a jump may bring two beads
_PAIRS_AT_ONCE = 2**16


def unless_blocked(
    space: Space, shape: Shape, position: Vectors, before: Vectors, after: Vectors, far: bool
) -> Vectors:
    """`after`, or `before` for the rods that would meet another, turned or not, or the wall. Tumbles go `far`."""
    n, count = len(position), shape.count
    position, start, end = jax.lax.stop_gradient((position, before, after))
    # No tip moves by more than a bead's width between two stages.
    stages = 2 * count if far else 1
    way = [start, end]
    while len(way) <= stages:
        middles = [unit(a + b + 1e-6 * jnp.roll(a, 1, axis=1)) for a, b in zip(way, way[1:], strict=False)]
        way = [*(each for pair in zip(way, middles, strict=False) for each in pair), end]
    arms, every = shape.arms(jnp.stack(way)), np.arange(n * count).reshape(n, count)

    def is_blocked(rod: Array) -> Bool[Array, ""]:
        own, beads = arms[:, rod], count * rod + np.arange(count)
        apart, touching = space.nearest(position[rod] - position), shape.touching(beads[:, None, None], every)

        def gaps(others: Float[Array, "#stage n count 3"]) -> Float[Array, "stage count n count"]:
            separation = space.nearest(apart[:, None] + own[:, :, None, None] - others[:, None])
            return jnp.linalg.norm(separation, axis=-1) - touching

        found = [gaps(arms[:1]), gaps(arms)]
        if space.wall:
            found.append(position[rod, 2] + own[..., 2] - shape.touching(beads, beads) / 2)
        return jnp.stack([(gap < jnp.minimum(gap[0], _CLEAR)).any() for gap in found]).any()

    at_once = max(rods for rods in range(1, max(_PAIRS_AT_ONCE // (len(way) * n * count**2), 1) + 1) if n % rods == 0)
    return jnp.where(jax.lax.map(is_blocked, jnp.arange(n), batch_size=at_once)[:, None], before, after)
