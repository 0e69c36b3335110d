"""The far field's product in open space: a direct sum, a few rows at a time. Its cost grows as n², its memory as n."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.hydro.batches import map_in_batches
from jaxsd.hydro.beads import Moments
from jaxsd.hydro.far.product import FarProduct, Product, Sizes, UniformProduct, far_product, over_links
from jaxsd.hydro.far.scalars import Reading, mobility_scalars, open_space
from jaxsd.hydro.modes import LONE_MOBILITY, Modes
from jaxsd.hydro.near.resistance import taper
from jaxsd.hydro.orders import couple
from jaxsd.hydro.pair_list import PairList
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open

_PAIRS_AT_ONCE = 8192


@dataclass(frozen=True)
class Blocked(UniformProduct):
    """Close pairs come from their list, where their separations keep all digits. The taper hands them over."""

    cutoff: float = NEAR_FIELD_RANGE

    def at(self, space: Space, modes: Modes, pairs: PairList, reading: Reading = "sphere") -> Product:
        close, position = over_links(modes, pairs.within_cutoff, open_space, taper, reading), pairs.position
        lone = (reading == "sphere") * LONE_MOBILITY[modes.kind, None].astype(position.dtype)

        def product(moments: Moments) -> Moments:
            def at_sphere(place: Float[Array, "3"]) -> Float[Array, " mode"]:
                separation = place[:, None] - position.T
                distance = jnp.sqrt(jnp.maximum(jnp.sum(separation**2, axis=0), 4))
                scalars = jnp.stack(mobility_scalars(distance, open_space(distance), reading)) * (1 - taper(distance))
                direction, scalars = jax.lax.optimization_barrier((separation / distance, scalars))
                return couple(modes, direction, list(scalars), list(moments)).sum(axis=1)

            distant = map_in_batches(at_sphere, position, _PAIRS_AT_ONCE / pairs.n)
            return lone * moments + close(moments) + distant.T

        return product

    def own_images(self, space: Space, modes: Modes) -> Float[Array, "mode mode"]:
        return jnp.zeros((modes.count, modes.count))

    def work(self, n: int) -> tuple[float, float]:
        return 6e-8 * n**2, 60 * max(n, _PAIRS_AT_ONCE)


@far_product.register
def _(space: Open, modes: Modes, n: int, tolerance: float, sizes: Sizes) -> FarProduct:
    if space.walls:
        raise InputError("By a wall, the iterative solver needs a periodic box. Give one, or use solver='fast'.")
    return Blocked()
