"""The matrices of M⁻¹ = M_ff⁻¹ + R_near, over all pairs."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import order_products
from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.far.field import Blocks
from jaxsd.hydro.far.mean_flow import MeanFlow
from jaxsd.hydro.linalg import inverse
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.near.resistance import held_loads, near_resistance
from jaxsd.hydro.near.walls import layer_loads, wall_loads, wall_resistance
from jaxsd.hydro.pairs import AllPairs
from jaxsd.hydro.solve.base import Medium
from jaxsd.hydro.solve.holding import Holding
from jaxsd.model.space.base import Space


class Matrices(NamedTuple):
    """Of the beads.

    Attributes:
        excluded: The part of each diagonal block that does not count as self mobility.
        slip_flow, slip_loads: d, and the near field's share of the held loads h. Squirmers have them, and so has a
            layer that is held against a flow across it.
        mean_flow: What has been taken out of `far_mobility`, to be added after the pairs' near field.
        wall_resistance, wall_loads: The walls' near field, which comes last.
    """

    far_mobility: Float[Array, "m m"]
    near_resistance: Float[Array, "m m"]
    excluded: Float[Array, "#bead mode mode"]
    slip_flow: Moments | None = None
    slip_loads: Moments | None = None
    mean_flow: MeanFlow | None = None
    holding: Holding | None = None
    wall_resistance: Float[Array, "m m"] | None = None
    wall_loads: Moments | None = None


def matrices(medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive | None = None) -> Matrices:
    modes, model, slip = medium.modes, medium.model, None if drive is None else drive.slip
    products = order_products(modes, pairs.spheres.direction[: modes.dimensions])
    stirred = replace(beads, modes=medium.far.stirred(modes))
    blocks, widened = medium.far.blocks(space, stirred, pairs, products), stirred.modes != modes
    far, flow, holding = far_mobility(stirred, pairs.spheres, blocks), None, None
    if slip is not None:
        flow = modes.widened(slip) if widened else slip
        flow += medium.far.potential_flow(space, stirred, pairs, products, stirred.slip_sources(flow))
    images = (0 * blocks.images if model.own_images else blocks.images).T[:, stirred.modes.entry_index]
    crossing = drive.crossing_flow if drive is not None and widened else None
    if widened:
        holding = Holding.of(far, flow if crossing is None else crossing + (0 if flow is None else flow))
        far, flow, images = holding.mobility, holding.free_flow, images[:, *np.ix_(modes.kept, modes.kept)]
    if not model.near_field:
        return Matrices(far, jnp.zeros_like(far), images, flow, None if flow is None else 0 * flow, None, holding)

    loads = None if flow is None else 0 * flow if slip is None else held_loads(beads, pairs.spheres, slip)
    if (mean_flow := medium.far.mean_flow(space, beads, pairs)) is not None:
        far -= mean_flow.mobility()
    parts = Matrices(far, near_resistance(beads, pairs.spheres, products), images, flow, loads, mean_flow, holding)
    if not space.walls:
        return parts
    walls = wall_resistance(beads, space, pairs)
    if space.box is not None and slip is None and not model.own_images:
        parts = parts._replace(excluded=_images_by_walls(stirred, blocks, walls, modes))
    matrix = (walls[:, None] * np.eye(pairs.n, dtype=walls.dtype)[:, None]).reshape(far.shape)
    return parts._replace(wall_resistance=matrix, wall_loads=_held_by_walls(space, pairs, beads, slip, crossing))


def far_mobility(beads: Beads, pairs: AllPairs, blocks: Blocks) -> Float[Array, "m m"]:
    modes, (rows, columns) = beads.modes, beads.modes.entries
    own = blocks.own + (rows == columns)[:, None] * beads.lone(blocks.own.dtype)[rows]
    return pairs.matrix(blocks.between, own, modes.entry_index, modes.parity, blocks.back)


def _held_by_walls(
    space: Space, pairs: Any, beads: Beads, slip: Moments | None, crossing: Moments | None
) -> Moments | None:
    """The walls' share of the held loads: against the slip, and against a flow that crosses a layer."""
    loads = None if crossing is None else layer_loads(beads, space, -crossing, slip=False)
    if slip is None:
        return loads
    if space.height is None:
        return wall_loads(beads, pairs, slip, slip=True)
    return layer_loads(beads, space, beads.modes.widened(slip), slip=True) + (0 if loads is None else loads)


def _images_by_walls(
    beads: Beads, blocks: Blocks, walls: Float[Array, "mode mode #bead"], modes: Modes
) -> Float[Array, "#bead mode mode"]:
    """What a lone sphere's own images add to its mobility, once the walls' lubrication has had its share."""
    (rows, columns), kept = beads.modes.entries, np.flatnonzero(np.isin(beads.modes.kept, modes.kept))
    own = blocks.own + (rows == columns)[:, None] * beads.lone(blocks.own.dtype)[rows]
    resistance = jax.vmap(jax.vmap(inverse))(
        jnp.stack([own, own - blocks.images]).swapaxes(1, 2)[..., beads.modes.entry_index]
    )
    in_box, alone = jax.vmap(jax.vmap(inverse))(resistance[..., *np.ix_(kept, kept)] + walls.transpose(2, 0, 1))
    return in_box - alone
