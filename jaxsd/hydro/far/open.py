"""The far field in unbounded fluid."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import Products, blocks, order_products
from jaxsd.hydro.far.field import FarField, Uniform, far_field
from jaxsd.hydro.far.scalars import Reading, mobility_scalars, open_space
from jaxsd.hydro.modes import ALL_MODES, Modes
from jaxsd.hydro.pairs import Pairs
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open


class Direct(Uniform):
    def between(
        self, space: Space, modes: Modes, pairs: Pairs, products: Products
    ) -> tuple[Float[Array, "entry pair"], Float[Array, " entry"]]:
        direct = blocks(modes, products, mobility_scalars(pairs.distance, open_space(pairs.distance), self.reading))
        return direct, jnp.zeros(len(direct), direct.dtype)

    def at_points(
        self, space: Space, separation: Float[Array, "3 pair"], reading: Reading
    ) -> Float[Array, "entry pair"]:
        r = jnp.linalg.norm(separation, axis=0)
        scalars = mobility_scalars(r, open_space(r), reading)
        return blocks(ALL_MODES, order_products(ALL_MODES, separation / r), scalars)


@far_field.register
def _(space: Open, modes: Modes, reading: Reading) -> FarField:
    return Direct(reading=reading)
