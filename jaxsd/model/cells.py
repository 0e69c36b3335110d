"""Finding the spheres that are near each other, in a time that grows as their number.

Compiled code sorts spheres into cells, and visits the occupants of adjacent cells one rank at a time. So no cell can
overflow. NumPy code uses SciPy's tree.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.model.space.base import Space

Folded = TypeVar("Folded")
_FEW = 64  # spheres, for which every pair is quicker than a tree


@dataclass(frozen=True)
class CellGrid:
    """A grid of `counts` cells along each of `sides`.

    The grid repeats, so in open space far spheres may share a cell.
    """

    sides: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, space: Space, n: int, dimensions: int, reach: float) -> "CellGrid":
        """The grid for a space whose arrays are NumPy's, at any tilt that it may take."""
        sides = np.full(dimensions, reach * n ** (1 / dimensions)) if space.box is None else space.box[:dimensions]
        width = max(reach, (math.prod(sides) / n) ** (1 / dimensions) / 2)
        counts = np.floor(sides / width / space.stretch()[:dimensions]).astype(int)
        return cls(tuple(sides.tolist()), tuple(np.where(counts < 3, 1, counts).tolist()))

    def fold(
        self,
        upright: Float[Array, "n 3"],
        visit: Callable[[Folded, Int[Array, "cell n"], Bool[Array, "cell n"]], Folded],
        carry: Folded,
        once: bool,
    ) -> Folded:
        """Call `visit` with a partner for each sphere from each cell around it, and whether there is one.

        Each pair comes `once`, or else in both orders.
        """
        n = len(upright)
        counts = np.array(self.counts, np.int32)
        scaled = jnp.nan_to_num(upright[:, : len(counts)] / np.array(self.sides, upright.dtype) % 1)
        place = jnp.floor(scaled * counts).astype(jnp.int32)
        steps = np.array(list(itertools.product(*((-1, 0, 1) if count > 1 else (0,) for count in counts))), np.int32)
        steps = steps[len(steps) // 2 :] if once else np.roll(steps, -(len(steps) // 2), axis=0)
        strides = np.cumprod(np.r_[1, counts[:-1]], dtype=np.int32)
        around = jnp.sum((place + steps[:, None]) % counts * strides, axis=-1, dtype=jnp.int32)

        order = jnp.argsort(around[0]).astype(jnp.int32)
        occupants = jnp.zeros(counts.prod(), jnp.int32).at[around[0]].add(1)
        first = (jnp.cumsum(occupants) - occupants)[around]
        number = occupants[around]
        every = np.arange(n, dtype=np.int32)
        elsewhere = np.any(steps, axis=1, keepdims=True)

        def one_rank(rank: Array, carry: Folded) -> Folded:
            other = order.at[first + rank].get(mode="clip")
            return visit(carry, other, (rank < number) & (elsewhere | (other > every if once else other != every)))

        # A run that has failed has all its spheres in one cell.
        return jax.lax.fori_loop(jnp.int32(0), occupants.max() * jnp.isfinite(upright).all(), one_rank, carry)


@cache
def ends(n: int) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
    """The numbers i and j of every pair i < j."""
    first, second = np.triu_indices(n, 1)
    return first.astype(np.int32), second.astype(np.int32)


def close_pairs(
    space: Space, position: Float[np.ndarray, "n 3"], reach: float
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"], Float[np.ndarray, "pair 3"]]:
    """The pairs i < j that are at most `reach` apart, and the vector from the nearest image of j to i."""
    if len(position) <= _FEW:
        first, second = ends(len(position))
    else:
        from scipy.spatial import KDTree  # it would add a fifth of a second to every start

        space = space.wrap(position, np.zeros(position.shape, int))[0]  # with its least tilt
        upright = space.upright(position)
        # A tiny negative number would come back as the side itself.
        if space.box is not None:
            upright = np.where(space.periods > 0, upright % space.box % space.box, upright)
        tree = KDTree(upright, boxsize=space.periods)
        tilt = 0 if space.strain is None else abs(space.strain)
        first, second = tree.query_pairs(reach * (1 + tilt), output_type="ndarray").T
    separation = space.nearest(position[first] - position[second])
    near = np.einsum("pi,pi->p", separation, separation) <= reach**2
    return first[near], second[near], separation[near]
