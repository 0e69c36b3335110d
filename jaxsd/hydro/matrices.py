"""The matrices of one configuration: M⁻¹ = M_ff⁻¹ + R_near."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import Monomials, blocks, monomials
from jaxsd.hydro.ewald import ewald_sum
from jaxsd.hydro.far_field import mobility_scalars, open_space
from jaxsd.hydro.near_field import near_resistance
from jaxsd.hydro.pairs import Pairs
from jaxsd.hydro.system import Geometry, System


class Matrices(NamedTuple):
    """`excluded` is the part of each sphere's diagonal block that does not count as its self mobility."""

    far_mobility: Float[Array, "m m"]
    near_resistance: Float[Array, "m m"]
    excluded: Float[Array, "mode mode"]


def matrices(system: System, pairs: Pairs, strain: Float[Array, ""] | None) -> Matrices:
    modes = system.modes
    powers = monomials(pairs.direction[: modes.dimensions])
    between, own_images = _far_blocks(system.geometry, pairs, powers, strain)
    far = pairs.matrix(
        between, (modes.lone.astype(between.dtype) + own_images)[:, None], modes.entry_index, modes.parity
    )
    near = near_resistance(modes, pairs, powers) if system.near_field else jnp.zeros_like(far)
    return Matrices(far, near, (0 * own_images if system.own_images else own_images)[modes.entry_index])


def _far_blocks(
    geometry: Geometry, pairs: Pairs, powers: Monomials, strain: Float[Array, ""] | None
) -> tuple[Float[Array, "entry pair"], Float[Array, " entry"]]:
    """The blocks between spheres, and what a sphere's own images add to its diagonal block."""
    modes, box = geometry.modes, geometry.box
    if box is not None and geometry.plan is not None:
        summed = ewald_sum(geometry.plan, box, strain, jnp.pad(pairs.separation, ((0, 0), (0, 1))))
        return summed[..., :-1], summed[..., -1]
    direct = blocks(modes, powers, mobility_scalars(pairs.distance, open_space(pairs.distance)))
    if box is None or geometry.table is None:
        return direct, jnp.zeros(len(direct), direct.dtype)
    scaled = (2 * pairs.separation / box[:, None])[: modes.dimensions]
    return direct + geometry.table.between(modes, scaled), geometry.table.own
