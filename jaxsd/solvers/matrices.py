"""The matrices of M⁻¹ = M_ff⁻¹ + R_near, over all pairs."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import order_products
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.field import Blocks
from jaxsd.kernels.far.mean_flow import MeanFlow
from jaxsd.kernels.modes import PLANAR, Modes
from jaxsd.kernels.near.resistance import held_loads, near_resistance
from jaxsd.kernels.near.walls import layer_loads, wall_loads, wall_resistance
from jaxsd.kernels.pairs import AllPairs
from jaxsd.model.space.base import Space
from jaxsd.numerics.linalg import inverse
from jaxsd.solvers.constraint import LayerConstraint
from jaxsd.solvers.drive import Drive
from jaxsd.solvers.system import System


class Matrices(NamedTuple):
    """The beads' hydrodynamics, in the modes in which they are free to move.

    Attributes:
        excluded: The part of each diagonal block that does not count as self mobility.
        slip_flow, slip_loads: d, and the near field's share of the held loads h. Squirmers have them, and so has a
            layer that is held against a flow across it.
        constraint: What holds a layer, whose other modes have been eliminated from `far_mobility`.
        mean_flow: What has been taken out of `far_mobility`, to be added after the pairs' near field.
        wall_resistance, wall_loads: The walls' near field, which comes last.
    """

    far_mobility: Float[Array, "m m"]
    near_resistance: Float[Array, "m m"]
    excluded: Float[Array, "#bead mode mode"]
    slip_flow: Moments | None = None
    slip_loads: Moments | float = 0.0
    constraint: LayerConstraint | None = None
    mean_flow: MeanFlow | None = None
    wall_resistance: Float[Array, "m m"] | None = None
    wall_loads: Moments | float = 0.0


def matrices(system: System, space: Space, pairs: Any, beads: RigidBeads, drive: Drive | None = None) -> Matrices:
    """The beads' matrices. Without a `drive`, those of passive beads in still fluid."""
    modes = system.modes
    model = system.model
    products = order_products(modes, pairs.spheres.direction[: modes.dimensions])
    coupled = replace(beads, modes=system.far.coupled_modes(modes))
    is_constrained = coupled.modes != modes
    slip = None if drive is None else drive.slip
    crossing = drive.crossing_flow if drive is not None and is_constrained else None

    blocks = system.far.blocks(space, coupled, pairs, products)
    far = far_mobility(coupled, pairs.spheres, blocks)
    images = (0 * blocks.images if model.own_images else blocks.images).T[:, coupled.modes.entry_index]
    result = Matrices(far, jnp.zeros_like(far), images)
    if slip is not None:
        flow = modes.widened(slip) if is_constrained else slip
        flow += system.far.potential_flow(space, coupled, pairs, products, coupled.slip_sources(flow))
        result = result._replace(slip_flow=flow)
    if is_constrained:
        result = _constrained(result, crossing)
    if not model.near_field:
        return result

    result = result._replace(near_resistance=near_resistance(beads, pairs.spheres, products))
    if slip is not None:
        result = result._replace(slip_loads=held_loads(beads, pairs.spheres, slip))
    if (mean_flow := system.far.mean_flow(space, beads, pairs)) is not None:
        result = result._replace(far_mobility=result.far_mobility - mean_flow.mobility(), mean_flow=mean_flow)
    if not space.walls:
        return result

    walls = wall_resistance(beads, space, pairs)
    if space.box is not None and drive is not None and drive.force is not None and not model.own_images:
        result = result._replace(excluded=_images_by_walls(coupled, blocks, walls, modes))
    matrix = (walls[:, None] * np.eye(pairs.n, dtype=walls.dtype)[:, None]).reshape(result.far_mobility.shape)
    return result._replace(wall_resistance=matrix, wall_loads=_held_by_walls(space, pairs, beads, slip, crossing))


def _constrained(whole: Matrices, crossing: Moments | None) -> Matrices:
    """The far field of a held layer's free modes, from that of all 11. `crossing` is the imposed flow in the others."""
    flows = [flow for flow in (whole.slip_flow, crossing) if flow is not None]
    constraint = LayerConstraint.of(whole.far_mobility, sum(flows[1:], flows[0]) if flows else None)
    far = constraint.mobility
    images = whole.excluded[:, *np.ix_(PLANAR.kept, PLANAR.kept)]
    return Matrices(far, jnp.zeros_like(far), images, constraint.free_flow, constraint=constraint)


def _held_by_walls(
    space: Space, pairs: Any, beads: RigidBeads, slip: Moments | None, crossing: Moments | None
) -> Moments | float:
    """The walls' share of the held loads: against the slip, and against a flow that crosses a layer."""
    loads = 0.0 if crossing is None else layer_loads(beads, space, -crossing, slip=False)
    if slip is None:
        return loads
    if space.height is None:
        return wall_loads(beads, pairs, slip, slip=True)
    return loads + layer_loads(beads, space, beads.modes.widened(slip), slip=True)


def far_mobility(beads: RigidBeads, pairs: AllPairs, blocks: Blocks) -> Float[Array, "m m"]:
    modes = beads.modes
    rows, columns = beads.modes.entries
    own = blocks.own + (rows == columns)[:, None] * beads.lone(blocks.own.dtype)[rows]
    return pairs.matrix(blocks.between, own, modes.entry_index, modes.parity, blocks.back)


def _images_by_walls(
    beads: RigidBeads, blocks: Blocks, walls: Float[Array, "mode mode #bead"], modes: Modes
) -> Float[Array, "#bead mode mode"]:
    """What a lone sphere's own images add to its mobility, once the walls' lubrication has had its share."""
    rows, columns = beads.modes.entries
    kept = np.flatnonzero(np.isin(beads.modes.kept, modes.kept))
    own = blocks.own + (rows == columns)[:, None] * beads.lone(blocks.own.dtype)[rows]
    resistance = jax.vmap(jax.vmap(inverse))(
        jnp.stack([own, own - blocks.images]).swapaxes(1, 2)[..., beads.modes.entry_index]
    )
    in_box, alone = jax.vmap(jax.vmap(inverse))(resistance[..., *np.ix_(kept, kept)] + walls.transpose(2, 0, 1))
    return in_box - alone
