"""What the exact hydrodynamics of a sphere and a wall adds to the far field, for each wall in turn."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import SCALARS, blocks, order_products
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.modes import ALL_MODES
from jaxsd.kernels.near import tables
from jaxsd.kernels.near.resistance import JOINED_GAP, taper
from jaxsd.kernels.orders import SLIP, couple
from jaxsd.kernels.pairs import WalledPairs
from jaxsd.model.space.base import Space

# A wall resists each of a layer's free modes by itself, with these scalars.
_IN_LAYER = np.array([list(SCALARS).index(name) for name in ("YA", "YA", "XC", "XM", "ZM", "ZM")])


def wall_resistance(beads: RigidBeads, space: Space, pairs: Any) -> Float[Array, "mode mode #bead"]:
    modes = beads.modes
    if space.height is None:
        own = pairs.over_walls(blocks(modes, order_products(modes, pairs.normal), at_walls(pairs, beads, False), True))
    else:
        scalars = jnp.stack(_at_layer(space, beads, False))
        rows, columns = modes.entries
        own = (rows == columns)[:, None] * scalars.reshape(11, len(space.walls), -1).sum(axis=1)[_IN_LAYER[rows]]
    return own[modes.entry_index]


def wall_loads(beads: RigidBeads, pairs: WalledPairs, values: Moments, slip: bool = False) -> Moments:
    """The near field's product with each sphere's motion, or with its slip."""
    scalars = at_walls(pairs, beads, slip)
    layout = SLIP if slip else None
    return pairs.over_walls(couple(beads.modes, pairs.normal, scalars, list(pairs.at_walls(values)), True, layout))


def layer_loads(beads: RigidBeads, space: Space, values: Float[Array, "11 n"], slip: bool) -> Moments:
    """The same in a held layer, in the modes that are free."""
    count = len(space.walls)
    n = values.shape[1]
    scalars = _at_layer(space, beads, slip)
    normal = np.repeat([wall.normal for wall in space.walls], n, axis=0).T.astype(values.dtype)
    scalars = [jnp.repeat(each, count * n // len(each)) for each in scalars]
    loads = couple(ALL_MODES, normal, scalars, list(jnp.tile(values, count)), True, SLIP if slip else None)
    return loads.reshape(-1, count, n).sum(axis=1)[beads.modes.kept]


def at_walls(pairs: WalledPairs, beads: RigidBeads, slip: bool) -> list[Float[Array, " wall*n"]]:
    radius = None if beads.radius is None else pairs.at_walls(beads.radius)
    height = pairs.height
    if radius is not None and beads.grouping.fixed:  # an obstacle may stand on the wall
        height = jnp.maximum(height, pairs.at_walls(beads.grouping.is_fixed(pairs.n)) * (1 + JOINED_GAP) * radius)
    return _scalars(height, radius, slip)


def _at_layer(space: Space, beads: RigidBeads, slip: bool) -> list[Float[Array, " wall*#n"]]:
    height = jnp.stack([wall.side * (space.height - wall.level) for wall in space.walls])
    if beads.radius is None:
        return _scalars(height, None, slip)
    return _scalars(jnp.repeat(height, len(beads.radius)), jnp.tile(beads.radius, len(height)), slip)


def _scalars(height: Float[Array, " pair"], radius: Array | None, slip: bool) -> list[Float[Array, " pair"]]:
    gap = height / (1 if radius is None else radius) - 1
    return list(taper(2 + gap / tables.WALL_STRETCH) * tables.of_wall(gap, radius, slip))
