"""What exact hydrodynamics adds to the far field: Σ w(r) (R₂ − M_ff,2⁻¹) over close pairs.

For held squirmers it adds the loads Σ w(r) (h₂ + M_ff,2⁻¹ d₂).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products, blocks
from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.near import tables
from jaxsd.kernels.near.equal import excess_scalars
from jaxsd.kernels.orders import BOTH_WAYS, SLIP, both_ways, couple
from jaxsd.kernels.pairs import AllPairs, Pairs, take
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.numerics.products import einsum
from jaxsd.numerics.vectors import length

_TAPER_START = 3.5
# Beads of one body may touch. Their lubrication cancels in a rigid one, and is taken at no narrower a gap than this.
JOINED_GAP = 0.01


class Excess(NamedTuple):
    """At each end of each pair, the scalars of its own block and of its partner's. For equal spheres they are one."""

    first: Float[Array, "22 pair"]
    second: Float[Array, "22 pair"] | None

    @classmethod
    def of(cls, pairs: Pairs, beads: RigidBeads, slip: bool = False) -> "Excess":
        distance = pairs.distance / beads.mean_radius(pairs)
        gap = distance - 2
        if not beads.is_plain:
            gap = jnp.where(beads.joined(pairs), jnp.maximum(gap, JOINED_GAP), gap)
        weight = taper(distance)
        if not beads.in_lines and beads.grouping.count > 2:
            weight *= _screening(pairs, beads)
        if beads.grouping.fixed:
            # The excess of two obstacles moves no body, and a sum over a compact heap would overstate its drag.
            is_fixed = jnp.asarray(beads.grouping.is_fixed(pairs.n))
            weight *= ~(is_fixed[pairs.ends[0]] & is_fixed[pairs.ends[1]])
        if beads.radius is None:
            return cls(weight * (tables.of_pairs(gap, None, None, slip) if slip else excess_scalars(gap)), None)
        first, second = (take(beads.radius, end) for end in pairs.ends)
        both = tables.of_pairs(jnp.tile(gap, 2), jnp.append(first, second), jnp.append(second, first), slip)
        return cls(weight * both[:, : len(gap)], weight * both[:, len(gap) :])

    def product(self, pairs: Pairs, beads: RigidBeads, values: Moments, slip: bool = False) -> Moments:
        return pairs.gather(*self.at_ends(pairs, beads, values, slip))

    def at_ends(self, pairs: Pairs, beads: RigidBeads, values: Moments, slip: bool) -> tuple[Array, Array]:
        modes = beads.modes
        ends = [list(take(values, end)) for end in pairs.ends]
        scalars = [list(self.first), list(self.first if self.second is None else self.second)]

        def at(end: int, direction: Array) -> Array:
            own = scalars[end][:11]
            partner = scalars[end][11:]
            layout = SLIP if slip else None
            from_itself = couple(modes, direction, own, ends[end], True, layout)
            if self.second is not None and not slip:
                partner = both_ways(partner, scalars[1 - end][11:])
                layout = BOTH_WAYS
            return from_itself + couple(modes, direction, partner, ends[1 - end], False, layout)

        return at(0, pairs.direction), at(1, -pairs.direction)


def taper(distance: Float[Array, " pair"]) -> Float[Array, " pair"]:
    """w(r), which falls from 1 to 0 with two continuous derivatives."""
    t = jnp.clip((NEAR_FIELD_RANGE - distance) / (NEAR_FIELD_RANGE - _TAPER_START), 0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)


def _screening(pairs: Pairs, beads: RigidBeads) -> Float[Array, " pair"]:
    """What is left of the excess of two beads that move as one, when others of their body lie close to both.

    That excess grows as the square of the force on each bead, which by Kirkwood's estimate is 1/(1 + Σ a/r) of a lone
    bead's. Without this the drag of a compact body would grow as its number of beads.
    """
    assert beads.arm is not None and beads.radius is not None
    grouping = beads.grouping
    arm, radius = map(grouping.by_body, (beads.arm, beads.radius))
    is_other = (radius[:, None] > 0) & ~np.eye(grouping.count, dtype=bool)
    apart = jnp.maximum(length(arm[:, :, None] - arm[:, None]), 1e-9)
    close = is_other * taper(2 * apart / jnp.maximum(radius[:, :, None] + radius[:, None], 1e-9))
    shared = einsum("nik,njk->nij", close * radius[:, None] / jnp.maximum(apart, radius[:, None]), close)

    first, second = pairs.ends
    place = jnp.asarray(grouping.by_bead(np.tile(np.arange(grouping.count), (len(arm), 1))))
    others = grouping.by_bead(shared + shared.swapaxes(1, 2))[first, place[second]] / 2
    alone = 1 + beads.mean_radius(pairs) / pairs.distance
    as_one = beads.joined(pairs)
    if beads.gait is not None:
        (here, there), (spin, other_spin) = ((each[first], each[second]) for each in beads.gait)
        sliding = length(here - there - jnp.cross(spin, pairs.separation.T)) + pairs.distance * length(
            spin - other_spin
        )
        as_one &= sliding <= 1e-3 * (length(here) + length(there) + pairs.distance * length(spin))
    return jnp.where(as_one, (alone / (alone + others)) ** 2, 1)


def near_resistance(beads: RigidBeads, pairs: AllPairs, products: Products) -> Float[Array, "m m"]:
    """Of the pairs of spheres, with the `products` of their directions."""
    modes = beads.modes
    first, second = (None if end is None else list(end) for end in Excess.of(pairs, beads))
    assert first is not None
    own = blocks(modes, products, first[:11], own=True)
    between = blocks(modes, products, first[11:])
    back = None
    if second is None:
        own = pairs.total(own, modes.parity)
    else:
        own = pairs.total(own, modes.parity, blocks(modes, products, second[:11], own=True))
        back = between
        between = blocks(modes, products, second[11:])
    return pairs.matrix(between, own, modes.entry_index, modes.parity, back)


def held_loads(beads: RigidBeads, pairs: Pairs, slip: Moments) -> Moments:
    """From the pairs of spheres. `slip` is the velocity and strain rate that each squirmer's slip is worth."""
    return Excess.of(pairs, beads, slip=True).product(pairs, beads, slip, slip=True)
