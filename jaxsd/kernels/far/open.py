"""The far field in unbounded fluid."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products, blocks, order_products
from jaxsd.kernels.far.field import Uniform
from jaxsd.kernels.far.scalars import FaxenOrder, mobility_scalars, open_space
from jaxsd.kernels.modes import ALL_MODES, Modes
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.space.base import Space


class Direct(Uniform):
    def between(
        self, space: Space, modes: Modes, pairs: Pairs, products: Products
    ) -> tuple[Float[Array, "entry pair"], Float[Array, " entry"]]:
        direct = blocks(modes, products, mobility_scalars(pairs.distance, open_space(pairs.distance), self.faxen_order))
        return direct, jnp.zeros(len(direct), direct.dtype)

    def at_points(
        self, space: Space, separation: Float[Array, "3 pair"], faxen_order: FaxenOrder
    ) -> Float[Array, "entry pair"]:
        r = jnp.linalg.norm(separation, axis=0)
        scalars = mobility_scalars(r, open_space(r), faxen_order)
        return blocks(ALL_MODES, order_products(ALL_MODES, separation / r), scalars)
