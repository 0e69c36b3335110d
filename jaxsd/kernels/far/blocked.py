"""The far field's product in open space: a direct sum, a few rows at a time. Its cost grows as n², its memory as n."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments
from jaxsd.kernels.far.product import Product, UniformProduct, over_links
from jaxsd.kernels.far.scalars import FaxenOrder, mobility_scalars, open_space
from jaxsd.kernels.modes import LONE_MOBILITY, Modes
from jaxsd.kernels.near.resistance import taper
from jaxsd.kernels.orders import couple
from jaxsd.kernels.pair_list import PairList
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.space.base import Space
from jaxsd.numerics.batches import map_in_batches

_PAIRS_AT_ONCE = 8192


@dataclass(frozen=True)
class Blocked(UniformProduct):
    """Close pairs come from their list, where their separations keep all digits. The taper hands them over."""

    cutoff: float = NEAR_FIELD_RANGE

    def at(self, space: Space, modes: Modes, pairs: PairList, faxen_order: FaxenOrder = "sphere") -> Product:
        close = over_links(modes, pairs.within_cutoff, open_space, taper, faxen_order)
        position = pairs.position
        lone = (faxen_order == "sphere") * LONE_MOBILITY[modes.kind, None].astype(position.dtype)

        def product(moments: Moments) -> Moments:
            def at_sphere(place: Float[Array, "3"]) -> Float[Array, " mode"]:
                separation = place[:, None] - position.T
                distance = jnp.sqrt(jnp.maximum(jnp.sum(separation**2, axis=0), 4))
                scalars = jnp.stack(mobility_scalars(distance, open_space(distance), faxen_order)) * (
                    1 - taper(distance)
                )
                direction, scalars = jax.lax.optimization_barrier((separation / distance, scalars))
                return couple(modes, direction, list(scalars), list(moments)).sum(axis=1)

            distant = map_in_batches(at_sphere, position, _PAIRS_AT_ONCE / pairs.n)
            return lone * moments + close(moments) + distant.T

        return product

    def own_images(self, space: Space, modes: Modes) -> Float[Array, "mode mode"]:
        return jnp.zeros((modes.count, modes.count))

    def work(self, n: int) -> tuple[float, float]:
        return 6e-8 * n**2, 60 * max(n, _PAIRS_AT_ONCE)
