"""Each sphere's diagonal block of the full mobility, times its drive. No product with M gives that block.

It is local: the exact block of the sphere among its few nearest neighbours, plus what each further one in the near
field's range changes when the two are alone.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.hydro.axisymmetric import SCALARS, blocks, monomials
from jaxsd.hydro.far.product import Moments
from jaxsd.hydro.far.scalars import mobility_scalars, open_space
from jaxsd.hydro.linalg import inverse, solve
from jaxsd.hydro.modes import LONE_MOBILITY, STRESSLET, Modes
from jaxsd.hydro.near.resistance import LOG_GAPS, interpolate, near_resistance, tabulated_excess, taper
from jaxsd.hydro.orders import couple
from jaxsd.hydro.pair_list import FAR_AWAY, PairList
from jaxsd.hydro.pairs import AllPairs, take
from jaxsd.hydro.solve.iterative.channels import pair_mobility, parity_blocks
from jaxsd.model.cells import ends

_NUMBERS_AT_ONCE = 200_000


def own_product(modes: Modes, pairs: PairList, drive: Moments, neighbours: int) -> Moments:
    """M_UF^self on the rigid rows of `drive`, and M_ES^self on the others."""
    sphere, distance = jnp.concatenate([pairs.first, pairs.second]), jnp.tile(pairs.distance, 2)
    separation = jnp.concatenate([pairs.separation, -pairs.separation], axis=1)
    nearest, left = _nearest(pairs.n, sphere, jnp.where(jnp.tile(pairs.links.filled, 2), distance, jnp.inf), neighbours)

    scalars = jnp.tile(taper(pairs.distance) * interpolate(_two_sphere_table(), pairs.distance - 2), (1, 2)) * left
    changes = couple(modes, separation / distance, list(scalars), list(take(drive, sphere)), own=True)
    further = pairs.links.gather(pairs.n, *jnp.split(changes, 2, axis=1))
    if not neighbours:
        return further + LONE_MOBILITY[modes.kind, None].astype(drive.dtype) * drive

    absent = (FAR_AWAY * np.outer(1 + np.arange(neighbours), [1, 0, 0])).astype(drive.dtype)
    places = jnp.where(nearest[..., None] < 0, absent, -separation.T[nearest])
    at_once = max(1, _NUMBERS_AT_ONCE // (modes.count * (neighbours + 1)) ** 2)
    batches = -(-pairs.n // at_once)
    # Equal batches, since a remainder would be compiled apart.
    index = np.minimum(np.arange(batches * -(-pairs.n // batches)), pairs.n - 1).reshape(batches, -1)
    one = jax.checkpoint(jax.vmap(lambda places, drive: _in_cluster(modes, places, drive)))
    clustered = jax.lax.map(lambda batch: one(*batch), (places[index], drive.T[index]))
    return further + clustered.reshape(-1, modes.count)[: pairs.n].T


def _nearest(n: int, sphere: Array, distance: Array, count: int) -> tuple[Array, Bool[Array, " end"]]:
    """For each sphere, its nearest pairs or −1; and the pairs that are left."""
    numbers = jnp.arange(len(sphere), dtype=jnp.int32)

    def one(distance: Array, _: None) -> tuple[Array, Array]:
        least = jnp.full(n, jnp.inf, distance.dtype).at[sphere].min(distance)
        wins = (distance == least[sphere]) & jnp.isfinite(distance)
        chosen = jnp.full(n, -1, jnp.int32).at[sphere].max(jnp.where(wins, numbers, -1))
        return jnp.where(chosen[sphere] == numbers, jnp.inf, distance), chosen

    distance, chosen = jax.lax.scan(one, jax.lax.stop_gradient(distance), length=count)
    return chosen.T, jnp.isfinite(distance)


def _in_cluster(
    modes: Modes, places: Float[Array, "neighbour 3"], drive: Float[Array, " mode"]
) -> Float[Array, " mode"]:
    position = jnp.pad(places, ((1, 0), (0, 0)))
    first, second = ends(len(position))
    pairs = AllPairs.of(len(position), (position[first] - position[second]).T, 2.0)
    # Halfway through a step the sphere's pairs may put two neighbours slightly inside each other.
    distance = jnp.maximum(pairs.distance, np.where(first == 0, 0, 2.001).astype(position.dtype))
    pairs = AllPairs(pairs.n, distance * pairs.direction, distance, pairs.direction, 2.0)
    powers = monomials(pairs.direction[: modes.dimensions])
    between = blocks(modes, powers, mobility_scalars(distance, open_space(distance)))
    far = pairs.matrix(between, jnp.asarray(modes.lone[:, None], between.dtype), modes.entry_index, modes.parity)
    resistance = inverse(far) + near_resistance(modes, pairs, powers)
    is_strain = modes.kind == STRESSLET
    kinds = np.stack([~is_strain, is_strain], axis=1)
    loads = jnp.pad((kinds * drive[:, None])[:, None], ((0, 0), (0, pairs.n - 1), (0, 0))).reshape(-1, 2)
    return jnp.sum(kinds * solve(resistance, loads)[:: pairs.n], axis=1)


@cache
def _two_sphere_table() -> Float[np.ndarray, "interval 4 11"]:
    """Cubics of what one neighbour adds to the scalars of a sphere's own block, without those that mix U and E."""
    from scipy.interpolate import CubicSpline  # only large systems pay for loading it

    excess, distance = list(tabulated_excess()), 2 + np.exp(LOG_GAPS)
    far, near = (
        np.moveaxis(each, (0, 1), (-2, -1))
        for each in (pair_mobility(distance), parity_blocks(excess[:11], excess[11:]))
    )
    own = np.linalg.solve(np.eye(3) + far @ near, far).mean(axis=0) - np.diag(LONE_MOBILITY)
    lone, between = LONE_MOBILITY[STRESSLET], mobility_scalars(distance, open_space(distance))[10]
    last = sum(1 / (1 / (lone + sign * between) + excess[10] + sign * excess[21]) for sign in (1, -1)) / 2 - lone
    scalars = [
        last if order == 2 else own[order, :, receiver, source] * ((receiver == STRESSLET) == (source == STRESSLET))
        for order, receiver, source in SCALARS.values()
    ]
    return CubicSpline(np.arange(len(distance)), np.transpose(scalars)).c[::-1].transpose(1, 0, 2)
