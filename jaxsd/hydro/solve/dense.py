"""What the dense solvers share: all pairs, the matrices of M⁻¹ = M_ff⁻¹ + R_near, and how pairs yield."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.hydro.axisymmetric import order_products
from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.far.field import Blocks
from jaxsd.hydro.far.mean_flow import MeanFlow
from jaxsd.hydro.lapack import solve_positive
from jaxsd.hydro.linalg import inverse
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.near.resistance import held_loads, near_resistance
from jaxsd.hydro.near.walls import layer_loads, wall_loads, wall_resistance
from jaxsd.hydro.pairs import AllPairs, Pairs, all_pairs, take
from jaxsd.hydro.solve.base import FarMoments, Medium, OnPairs, Response, Rigid, Solver, Strain, Yielding, with_contact
from jaxsd.hydro.solve.holding import Holding
from jaxsd.model.arrays import matmul
from jaxsd.model.space.base import Cells, Space, Vectors


class Factored(NamedTuple):
    """The block of R_FU⁻¹ through which contact acts, its inverse, and the parts of a `Response`.

    For spheres that block gives velocities from forces. For rods it is the whole.
    """

    mobility: Float[Array, "k k"]
    resistance: Float[Array, "k k"]
    solve: Callable[[Rigid], tuple[Rigid, Strain]]
    far_moments: Callable[[Rigid], FarMoments]
    passive: Callable[[Rigid], tuple[Rigid, Strain]] | None = None
    random_load: Callable[[PRNGKeyArray], Rigid] | None = None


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


class Dense(Solver):
    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        return all_pairs(space, medium.model.shape, wrapped, cells)

    def respond(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> Response:
        parts = matrices(medium, space, pairs, beads, drive)
        factored = self.factor(beads, parts, drive)

        def far_moments(external: Rigid, contact: OnPairs | None) -> FarMoments:
            found = factored.far_moments(with_contact(pairs, beads, external, contact))
            return found if parts.holding is None else found._replace(far=parts.holding.completed(found.far))

        return Response(
            lambda external, contact: factored.solve(with_contact(pairs, beads, external, contact)),
            partial(_yielding, pairs, beads, factored),
            far_moments,
            factored.passive,
            factored.random_load,
        )

    @abstractmethod
    def factor(self, beads: Beads, matrices: Matrices, drive: Drive) -> Factored: ...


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
    loads = None if crossing is None else layer_loads(beads, space, -crossing, slip=False)
    if slip is not None and space.height is None:
        loads = wall_loads(beads, pairs, slip, slip=True)
    elif slip is not None:
        loads = layer_loads(beads, space, modes.widened(slip), slip=True) + (0 if loads is None else loads)
    walls = wall_resistance(beads, space, pairs)
    if space.box is not None and slip is None and not model.own_images:
        parts = parts._replace(excluded=_images_by_walls(stirred, blocks, walls, modes))
    matrix = walls[:, None] * np.eye(pairs.n, dtype=walls.dtype)[:, None]
    return parts._replace(wall_resistance=matrix.reshape(far.shape), wall_loads=loads)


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


def far_mobility(beads: Beads, pairs: AllPairs, blocks: Blocks) -> Float[Array, "m m"]:
    modes, (rows, columns) = beads.modes, beads.modes.entries
    own = blocks.own + (rows == columns)[:, None] * beads.lone(blocks.own.dtype)[rows]
    return pairs.matrix(blocks.between, own, modes.entry_index, modes.parity, blocks.back)


def _yielding(pairs: Pairs, beads: Beads, factored: Factored, dt: Float[Array, ""]) -> Yielding:
    dimensions = beads.modes.dimensions
    direction, mobility, resistance = pairs.direction[:dimensions], dt * factored.mobility, factored.resistance / dt
    lever = None
    if beads.count > 1:
        units = jnp.eye(len(mobility), dtype=mobility.dtype).reshape(len(mobility), beads.modes.rigid, -1)
        lever = jax.vmap(beads.spread)(units)[:, :dimensions].reshape(len(mobility), -1)
        mobility = matmul(lever.T, matmul(mobility, lever))

    def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
        springs, load = _springs(pairs, stiffness, direction), pairs.total(force * direction).ravel()
        if lever is None:
            shift = solve_positive(resistance + springs, load)
        else:
            shift = matmul(
                solve_positive(resistance + matmul(matmul(lever, springs), lever.T), matmul(lever, load)), lever
            )
        return jnp.sum(direction * pairs.difference(shift.reshape(dimensions, -1)), axis=0)

    return Yielding(_pair_compliance(pairs, mobility, direction), opening)


def _pair_compliance(pairs: Pairs, mobility: Float[Array, "m m"], direction: Array) -> Float[Array, " pair"]:
    """How far a unit force opens its own pair: the diagonal of Dᵀ mobility D."""
    first, second = pairs.ends
    rows = np.arange(len(direction), dtype=np.int32)[:, None, None] * pairs.n

    def block(i: np.ndarray, j: np.ndarray) -> Float[Array, "axis axis pair"]:
        return take(mobility.ravel(), (rows + i) * len(mobility) + rows.swapaxes(0, 1) + j)

    relative = block(first, first) + block(second, second) - 2 * block(first, second)
    if (at_wall := first == second).any():
        relative = jnp.where(at_wall, block(first, first), relative)
    return jnp.maximum(jnp.sum(direction[:, None] * direction * relative, axis=(0, 1)), 1e-12)


def _springs(pairs: Any, stiffness: Float[Array, " pair"], direction: Array) -> Float[Array, "m m"]:
    """D K Dᵀ."""
    axes, spheres = len(direction), pairs.spheres
    spring = (stiffness * direction[:, None] * direction).reshape(axes**2, -1)
    between, at_wall = jnp.split(spring, [len(spheres.distance)], axis=1)
    own = spheres.total(between, parity=1) + (pairs.over_walls(at_wall) if at_wall.size else 0)
    return spheres.matrix(-between, own, np.arange(axes**2, dtype=np.int32).reshape(axes, axes))
