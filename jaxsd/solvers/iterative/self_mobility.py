"""Each body's diagonal block of the full mobility, times its drive. No product with M gives that block.

It is local: the exact block of the body among its few nearest neighbours, or among many if it is crowded. For equal
spheres, each further one in the near field's range adds what it changes when the two are alone. Walls add what they do
to each body when it is alone.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.kernels.axisymmetric import SCALARS, order_products
from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.far.choice import far_field_of
from jaxsd.kernels.far.scalars import mobility_scalars, open_space
from jaxsd.kernels.modes import LONE_MOBILITY, STRESSLET, Modes
from jaxsd.kernels.near.equal import LOG_GAPS, interpolate, tabulated_excess
from jaxsd.kernels.near.resistance import near_resistance, taper
from jaxsd.kernels.orders import couple
from jaxsd.kernels.pair_list import PairList
from jaxsd.kernels.pairs import AllPairs, WalledPairs, take
from jaxsd.model.cells import ends
from jaxsd.model.grouping import Grouping
from jaxsd.model.shape import Sphere
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open
from jaxsd.model.space.wall import OpenWall
from jaxsd.numerics.batches import map_in_batches, map_where
from jaxsd.numerics.lapack import solve_positive, solve_small
from jaxsd.numerics.linalg import inverse
from jaxsd.numerics.products import dot, matmul
from jaxsd.solvers.base import Rigid, Strain
from jaxsd.solvers.iterative.channels import pair_mobility, parity_blocks
from jaxsd.solvers.matrices import far_mobility, matrices
from jaxsd.solvers.system import System

_NUMBERS_AT_ONCE = 200_000
_CROWDED_NUMBERS_AT_ONCE = 50_000  # fewer, since a batch is solved whole for one crowded body
_BEADS_AT_ONCE = 128
_ABSENT = 300.0  # the distance of a neighbour that is not there, in radii for each bead


class Clusters(NamedTuple):
    """How many neighbours a body's cluster has: `few`, or `many` if it has more close pairs than a `crowd`."""

    few: int
    many: int
    crowd: int


class _Cluster(NamedTuple):
    """A body among its neighbours. Its first body is the one in question, and lies at the origin."""

    place: Float[Array, "neighbour 3"]
    radius: Float[Array, "body count"] | None
    arm: Float[Array, "body count 3"] | None
    force: Float[Array, " rigid"]
    stresslet: Float[Array, "count strain"]
    present: Bool[Array, "body count"] | None  # where bodies differ in their number of beads
    walls: Float[Array, "body mode count mode count"] | None
    held: Bool[Array, " body"] | None  # obstacles


def of_walls(system: System, space: Space, pairs: Any, beads: RigidBeads) -> Float[Array, "n 2 mode count mode count"]:
    """What the walls add to the resistance of each body's beads, without a box or other bodies: far, and near."""
    modes = beads.modes
    count = beads.grouping.count
    grouping = beads.grouping
    places = grouping.places(grouping.bodies(pairs.n))
    first, second = ends(count)
    arms = jnp.zeros((len(places), 1, 3), pairs.distance.dtype) if beads.arm is None else grouping.by_body(beads.arm)
    if grouping.counts is not None:  # a bead that is not there is put far away
        arms += (~grouping.present[..., None] * np.outer(_ABSENT * (1 + np.arange(count)), [1, 0, 0])).astype(
            arms.dtype
        )
    walls = OpenWall(ceiling=space.ceiling, height=space.height)
    fluid = far_field_of(Open(), modes, beads.radius is not None)
    system = System(system.model, walls, system.far.without_box())

    def one(body: tuple[Array, Array | None, Array]) -> Float[Array, "2 mode count mode count"]:
        arm, radius, level = body
        lone_beads = RigidBeads(modes, radius)
        apart = AllPairs.of(count, (arm[first] - arm[second]).T, 2.0)
        near_walls = (
            WalledPairs.around(apart, walls, Sphere(), arm.at[:, 2].set(level)) if walls.walls_in_reach else apart
        )
        parts = matrices(system, walls, near_walls, lone_beads)
        products = order_products(modes, apart.direction[: modes.dimensions])
        alone = far_mobility(lone_beads, apart, fluid.blocks(Open(), lone_beads, apart, products))
        near = 0 * alone if parts.wall_resistance is None else parts.wall_resistance
        added = jnp.stack([inverse(parts.far_mobility) - inverse(alone), near])
        return added.reshape(2, *2 * (modes.count, count))

    level = pairs.level(space) if space.height is None else pairs.position[:, 2]
    bodies = arms, None if beads.radius is None else beads.radius[places], level[places]
    return map_in_batches(one, bodies, _BEADS_AT_ONCE / count**2)


def own_product(
    beads: RigidBeads,
    pairs: PairList,
    force: Rigid,
    stresslet: Strain,
    sizes: Clusters,
    near_field: bool,
    walls: Array | None,
    held: Bool[np.ndarray, " n"] | None = None,
) -> tuple[Rigid, Strain]:
    """M_UF^self F_p of each body, and M_ES^self s_p of each bead."""
    modes = beads.modes
    count = beads.grouping.count
    n = force.shape[1]
    lone = beads.lone(force.dtype)
    if beads.is_plain and not (near_field and sizes.few) and walls is None:
        return lone[: modes.rigid] * force, lone[modes.rigid :] * stresslet
    grouping = beads.grouping
    links = pairs.within_cutoff
    first_end = jnp.append(links.first, links.second)
    other = jnp.append(links.second, links.first)
    offset = jnp.append(-links.separation, links.separation, axis=1).T
    distance = jnp.sqrt(dot(offset.T, offset.T))
    if beads.radius is not None:
        distance = (distance - beads.radius[first_end]) / beads.radius[other]
    if beads.arm is not None:
        offset += beads.arm[first_end] - beads.arm[other]
    nearest, rank = _nearest(n, grouping.owner(first_end), grouping.owner(other), distance, sizes.many)

    def clusters(neighbours: int) -> _Cluster:
        chosen = nearest[:, :neighbours]
        absent = (_ABSENT * count * np.outer(1 + np.arange(neighbours), [1, 0, 0])).astype(force.dtype)
        absent = absent if beads.radius is None else absent * beads.radius.max()
        bodies = jnp.c_[jnp.arange(n), grouping.owner(other[chosen])]
        return _Cluster(
            jnp.where(chosen[..., None] < 0, absent, offset[chosen]),
            None if beads.radius is None else beads.radius[grouping.places(n)][bodies],
            None if beads.arm is None else grouping.by_body(beads.arm)[bodies],
            force.T,
            grouping.by_body(stresslet.T),
            None if grouping.counts is None else jnp.asarray(grouping.present)[bodies],
            # The walls screen a neighbour's flow, which a cluster does not know. So neighbours have only lubrication.
            None if walls is None else walls[bodies, 1].at[:, 0].set(walls.sum(axis=1)),
            None if held is None else jnp.asarray(held)[bodies],
        )

    def matrix_size(neighbours: int) -> int:
        return (modes.count * count * (neighbours + 1)) ** 2

    solved = partial(_in_cluster, modes, near_field)
    cluster_size = jnp.full(n, sizes.few)
    velocities = map_in_batches(solved, clusters(sizes.few), _NUMBERS_AT_ONCE / matrix_size(sizes.few))
    if near_field and sizes.many > sizes.few:
        is_close = (pairs.first != pairs.second)[None].astype(force.dtype)
        is_crowded = pairs.gather(is_close, is_close)[0] > sizes.crowd + 0.5
        at_once = _CROWDED_NUMBERS_AT_ONCE / matrix_size(sizes.many)
        velocities = map_where(is_crowded, solved, clusters(sizes.many), at_once, velocities)
        cluster_size = jnp.where(is_crowded, sizes.many, sizes.few)
    velocity = velocities[0].T
    strain = grouping.by_bead(velocities[1]).T
    if count > 1 or beads.radius is not None or not near_field:
        return velocity, strain

    first_end = jnp.append(*pairs.ends)
    direction = jnp.append(pairs.direction, -pairs.direction, axis=1)
    is_left = rank.reshape(2, -1).at[:, pairs.places].get(mode="clip").ravel() >= cluster_size[first_end]
    scalars = jnp.tile(taper(pairs.distance) * interpolate(_two_sphere_table(), pairs.distance - 2), (1, 2)) * is_left
    drive = take(jnp.concatenate([force, stresslet]), first_end)
    further = pairs.gather(*jnp.split(couple(modes, direction, list(scalars), list(drive), True), 2, axis=1))
    return velocity + further[: modes.rigid], strain + further[modes.rigid :]


def _nearest(
    n: int, first: Array, other: Array, distance: Array, count: int
) -> tuple[Int[Array, "n count"], Int[Array, " end"]]:
    """For each body, a pair with each of its nearest neighbours, or −1; and how many are nearer than each pair's."""
    numbers = jnp.arange(len(first), dtype=jnp.int32)

    def one(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distance, rank = carry
        least = jnp.full(n, jnp.inf, distance.dtype).at[first].min(distance)
        wins = (distance == least[first]) & jnp.isfinite(distance)
        chosen = jnp.full(n, -1, jnp.int32).at[first].max(jnp.where(wins, numbers, -1))
        distance = jnp.where(other[chosen][first] == other, jnp.inf, distance)
        return (distance, rank + jnp.isfinite(distance)), chosen

    distance = jnp.where(first == other, jnp.inf, jax.lax.stop_gradient(distance))
    (_, rank), chosen = jax.lax.scan(one, (distance, jnp.zeros_like(numbers)), length=count)
    return chosen.T, rank


def _in_cluster(modes: Modes, near_field: bool, cluster: _Cluster) -> tuple[Array, Array]:
    beads = RigidBeads(modes, None if cluster.radius is None else cluster.radius.ravel())
    if cluster.arm is not None:
        beads = RigidBeads(modes, beads.radius, cluster.arm.reshape(-1, 3), Grouping(cluster.arm.shape[1]))
    rigid = modes.rigid
    position = jnp.pad(cluster.place, ((1, 0), (0, 0)))
    position = position if beads.arm is None else beads.grouping.repeated(position) + beads.arm
    count = beads.grouping.count
    first, second = ends(len(position))
    if cluster.present is not None:  # a bead that is not there is put far away, and later cut off from its body
        away = _ABSENT * np.outer(1 + np.arange(len(position)), [0, 1, 0]).astype(position.dtype)
        position = jnp.where(
            cluster.present.reshape(-1, 1), position, away * (1 if beads.radius is None else beads.radius.max())
        )
    pairs = AllPairs.of(len(position), (position[first] - position[second]).T, 2.0)
    # Halfway through a step the body's pairs may put two other beads slightly inside each other.
    closest = np.where((first == 0) & (count == 1), 0, 2.001).astype(position.dtype) * beads.mean_radius(pairs)
    distance = jnp.maximum(pairs.distance, closest)
    pairs = AllPairs(pairs.n, distance * pairs.direction, distance, pairs.direction, 2.0)
    products = order_products(modes, pairs.direction[: modes.dimensions])
    far = far_field_of(Open(), modes, beads.radius is not None).blocks(Open(), beads, pairs, products)
    mobility = far_mobility(beads, pairs, far)
    resistance = near_resistance(beads, pairs, products) if near_field else jnp.zeros_like(mobility)
    if cluster.walls is not None:
        own_body = np.eye(len(cluster.walls), dtype=resistance.dtype)[:, None, None, :, None]
        resistance += (cluster.walls.swapaxes(0, 1)[:, :, :, :, None] * own_body).reshape(resistance.shape)

    def on_first(values: Float[Array, "k case"], start: int, places: np.ndarray) -> Float[Array, "m case"]:
        padded = jnp.pad(values, ((start, modes.count - start - len(values)), (0, 0)))
        return (padded[:, None] * places.astype(values.dtype)).reshape(-1, values.shape[1])

    pushed = on_first(cluster.force[:, None], 0, np.eye(pairs.n // count, 1))
    strained = on_first(cluster.stresslet.T, rigid, np.eye(pairs.n, count))
    if beads.is_plain:
        # (M⁻¹ + R)⁻¹ = (I + M R)⁻¹ M, which takes one factorisation and no inverse.
        softened = jnp.eye(len(mobility), dtype=mobility.dtype) + matmul(mobility, resistance)
        driven = matmul(mobility, jnp.append(pushed, strained, axis=1))
        velocity, strain = jnp.split(solve_small(softened, driven), 2, axis=1)
    else:
        resistance += inverse(mobility)
        there = 1 if cluster.present is None else jnp.tile(cluster.present.ravel(), modes.count)[:, None]
        of_bodies = beads.reduced(there * (there * resistance).T)
        if cluster.held is not None:
            held = jnp.tile(cluster.held, modes.count)
            of_bodies = jnp.where(held | held[:, None], np.eye(len(held), dtype=of_bodies.dtype), of_bodies)
        velocity = solve_positive(of_bodies, pushed)
        strain = solve_positive(resistance, strained)
    central = np.arange(count)
    strain = strain.reshape(modes.count, -1, count)[rigid:, central, central]
    return velocity.reshape(modes.count, -1)[:rigid, 0], strain.T


@cache
def _two_sphere_table() -> Float[np.ndarray, "interval 4 11"]:
    """Cubics of what one neighbour adds to the scalars of a sphere's own block, without those that mix U and E."""
    from scipy.interpolate import CubicSpline  # only large systems pay for loading it

    excess = tabulated_excess()
    distance = 2 + np.exp(LOG_GAPS)
    far, near = (np.moveaxis(parity_blocks(each), (0, 1), (-2, -1)) for each in (pair_mobility(distance), excess))
    own = np.linalg.solve(np.eye(3) + far @ near, far).mean(axis=0) - np.diag(LONE_MOBILITY)
    lone = LONE_MOBILITY[STRESSLET]
    between = mobility_scalars(distance, open_space(distance))[10]
    last = sum(1 / (1 / (lone + sign * between) + excess[10] + sign * excess[21]) for sign in (1, -1)) / 2 - lone
    scalars = [
        last if order == 2 else own[order, :, receiver, source] * ((receiver == STRESSLET) == (source == STRESSLET))
        for order, receiver, source in SCALARS.values()
    ]
    return CubicSpline(np.arange(len(distance)), np.transpose(scalars)).c[::-1].transpose(1, 0, 2)
