"""The near field of listed pairs, in the coordinates that take it apart.

Each sphere's modes are projected on the line that points away from its partner. Sums and differences of the two
spheres' projections (the `parity`) do not mix, and nor do the `part`s: the order 0, then the components of order 1.
What is left is a 3 × 3 block over force, torque and stresslet. Parity 0, part 0 and the force are the radial
channel, where a pair squeezes the fluid and where contact acts.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.far.product import Moments
from jaxsd.hydro.far.scalars import mobility_scalars, open_space
from jaxsd.hydro.linalg import namespace
from jaxsd.hydro.modes import FORCE, LONE_MOBILITY, STRESSLET, Modes
from jaxsd.hydro.near.resistance import excess_scalars, taper
from jaxsd.hydro.orders import TURNED, Projection, by_order, couple, project, unproject
from jaxsd.hydro.pair_list import PairList
from jaxsd.hydro.pairs import take
from jaxsd.model.values import safe_sqrt

Blocks = Float[Array, "kind kind parity order pair"]
Channels = Float[Array, "kind parity part pair"]
_HALF = math.sqrt(0.5)


def parity_blocks(own: Sequence[Any], between: Sequence[Any]) -> Any:
    """`Blocks`, from the scalars of a sphere's own block, and of its partner's."""
    xp, zeros = namespace(between[0]), 0 * between[0]
    near, far = (
        xp.stack([zeros + value for matrix in by_order(scalars, is_own) for row in matrix for value in row])
        .reshape(2, 3, 3, -1)
        .transpose(1, 2, 0, 3)
        for scalars, is_own in ((own, True), (between, False))
    )
    return xp.stack([near + far, near - far], axis=2)


def pair_mobility(distance: Any) -> Any:
    """The `Blocks` of the far field of two spheres on their own."""
    force, torque, stresslet = LONE_MOBILITY.tolist()
    lone = [force, force, 0.0, torque, torque, 0.0, 0.0, 0.0, stresslet, stresslet, stresslet]
    return parity_blocks(lone, mobility_scalars(distance, open_space(distance)))


class Lubrication(NamedTuple):
    """`resistance` is the near field's. `mobility` is a lone pair's far field, with its `induced` stresslets."""

    modes: Modes
    pairs: PairList
    scalars: Float[Array, "22 pair"]
    resistance: Blocks
    mobility: Float[Array, "2 2 parity order pair"]
    induced: Float[Array, "2 parity order pair"]

    @classmethod
    def of(cls, modes: Modes, pairs: PairList, near_field: bool) -> "Lubrication":
        scalars = jnp.zeros((22, len(pairs.distance)), pairs.distance.dtype)
        scalars = taper(pairs.distance) * excess_scalars(pairs.distance - 2) if near_field else scalars
        scalars, far = jax.lax.optimization_barrier((scalars, pair_mobility(pairs.distance)))
        induced = -far[2, :2] / far[2, 2]
        resistance = parity_blocks(list(scalars[:11]), list(scalars[11:]))
        return cls(modes, pairs, scalars, resistance, far[:2, :2] + far[:2, 2:] * induced, induced)

    def read(self, values: Moments) -> Channels:
        """From the spheres' modes to the pairs' channels."""
        pairs, ends = self.pairs, []
        at_ends = jax.lax.optimization_barrier((take(values, pairs.first), take(values, pairs.second)))
        for own, turned in zip(at_ends, (np.ones((2, 3)), np.array(TURNED)), strict=True):
            along, across = project(self.modes, pairs.direction, list(own))
            parts = [
                [float(turned[0][kind]) * along[kind], *(float(turned[1][kind]) * part for part in across[kind])]
                for kind in range(3)
            ]
            ends.append(jnp.stack([0 * pairs.distance + part for kind in parts for part in kind]))
        first, second = (end.reshape(3, -1, end.shape[-1]) for end in jax.lax.optimization_barrier(ends))
        return _HALF * jnp.stack([first + second, first - second], axis=1)

    def spread(self, channels: Channels) -> Moments:
        """The transpose of `read`."""
        turned = self.by_part(np.array(TURNED, channels.dtype).T[..., None])
        ends = (_HALF * (channels[:, 0] + channels[:, 1]), _HALF * turned * (channels[:, 0] - channels[:, 1]))
        first, second = (
            jnp.stack(
                unproject(self.modes, self.pairs.direction, Projection(list(end[:, 0]), [list(k) for k in end[:, 1:]]))
            )
            for end in jax.lax.optimization_barrier(ends)
        )
        return self.pairs.links.gather(self.pairs.n, first, second)

    def by_part(self, by_order: Any) -> Any:
        """The order 1 is repeated for each of its components."""
        repeats = (self.modes.dimensions - 1) * [by_order[..., 1:, :]]
        return namespace(by_order).concatenate([by_order, *repeats], axis=-2)

    def squeezing(self, motion: Moments) -> Float[Array, " pair"]:
        """The force with which lubrication resists each pair's parting."""
        pairs = self.pairs
        first, second = (
            project(self.modes, sign * pairs.direction, list(take(motion, end))).along
            for sign, end in ((1, pairs.first), (-1, pairs.second))
        )
        return sum(self.resistance[FORCE, kind, 0, 0] * (first[kind] + second[kind]) for kind in (FORCE, STRESSLET)) / 2  # type: ignore[return-value]

    def product(self, motion: Moments) -> Moments:
        """R_near times the spheres' velocities and strain rates."""
        pairs, own, between = self.pairs, list(self.scalars[:11]), list(self.scalars[11:])
        first, second = (list(take(motion, end)) for end in (pairs.first, pairs.second))

        def at(direction: Array, here: list[Array], there: list[Array]) -> Array:
            return couple(self.modes, direction, own, here, own=True) + couple(self.modes, direction, between, there)

        return pairs.links.gather(pairs.n, at(pairs.direction, first, second), at(-pairs.direction, second, first))


def times(matrix: Float[Array, "row column ..."], vector: Float[Array, "column ..."]) -> Float[Array, "row ..."]:
    return sum((matrix[:, column] * vector[column] for column in range(1, len(vector))), matrix[:, 0] * vector[0])


def softening(resistance: Float[Array, "2 2 ..."], mobility: Float[Array, "2 2 ..."]) -> Float[Array, "2 2 ..."]:
    """(I + κ M)⁻¹: the share of a load on a lone pair that the far field bears."""
    (a, b), (c, d) = times(resistance[:, :, None], mobility)
    return jnp.stack([1 + d, -b, -c, 1 + a]).reshape(resistance.shape) / ((1 + a) * (1 + d) - b * c)


def root(matrix: Float[Array, "2 2 ..."]) -> Float[Array, "2 2 ..."]:
    """The lower Cholesky factor of matrices that may be zero."""
    tiny = 1e-14

    def root_of(square: Array) -> Array:
        return safe_sqrt(jnp.where(square > tiny, square, 0))

    first = root_of(matrix[0, 0])
    below = jnp.where(first > 0, matrix[1, 0] / jnp.where(first > 0, first, 1), 0)
    return jnp.stack([first, 0 * first, below, root_of(matrix[1, 1] - below**2)]).reshape(matrix.shape)
