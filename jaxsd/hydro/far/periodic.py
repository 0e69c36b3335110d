"""The far field in a periodic box: from a table where the box is compact, and else by Ewald's sum."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import Products
from jaxsd.hydro.far.ewald import EwaldPlan, ewald_sum
from jaxsd.hydro.far.field import FarField, Uniform, far_field
from jaxsd.hydro.far.image_table import ImageTable, TiltTable, image_table, tilt_table
from jaxsd.hydro.far.open import Direct
from jaxsd.hydro.far.scalars import Reading
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import Pairs
from jaxsd.model.space.base import Space
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared

Blocks = tuple[Float[Array, "entry pair"], Float[Array, " entry"]]


class Summed(Uniform):
    plan: EwaldPlan = eqx.field(static=True)

    @property
    def summed(self) -> bool:
        return type(self) is Summed

    def between(self, space: Space, modes: Modes, pairs: Pairs, products: Products) -> Blocks:
        summed = ewald_sum(self.plan, space, jnp.pad(pairs.separation, ((0, 0), (0, 1))), self.reading)
        return summed[..., :-1], summed[..., -1]

    def at_points(
        self, space: Space, separation: Float[Array, "3 pair"], reading: Reading
    ) -> Float[Array, "entry pair"]:
        return ewald_sum(dataclasses.replace(self.plan, planar=False), space, separation, reading)


class Tabulated(Summed):
    table: ImageTable

    def between(self, space: Space, modes: Modes, pairs: Pairs, products: Products) -> Blocks:
        scaled = (2 * pairs.separation / space.box[:, None])[: modes.dimensions]
        return Direct(reading=self.reading).between(space, modes, pairs, products)[0] + self.table.between(
            modes, scaled
        ), self.table.own


class Tilted(Summed):
    table: TiltTable

    def between(self, space: Space, modes: Modes, pairs: Pairs, products: Products) -> Blocks:
        scaled = jnp.pad(2 * pairs.separation[:2] / space.box[:2, None], ((0, 0), (0, 1)))
        images = self.table.between(2 * space.strain * space.box[1] / space.box[0], scaled)
        return Direct(reading=self.reading).between(space, modes, pairs, products)[0] + images[:, :-1], images[:, -1]


@far_field.register
def _(space: Periodic, modes: Modes, reading: Reading) -> FarField:
    plan = EwaldPlan.for_box(space.box.tolist(), modes.planar)
    table = image_table(space.box.tolist(), modes.planar, reading)
    return Summed(plan, reading=reading) if table is None else Tabulated(plan, table, reading=reading)


@far_field.register
def _(space: Sheared, modes: Modes, reading: Reading) -> FarField:
    # In three dimensions the table would have four variables, and cost more than the sum.
    plan = EwaldPlan.for_box(space.box.tolist(), modes.planar, sheared=True)
    table = tilt_table(space.box.tolist(), reading) if modes.planar else None
    return Summed(plan, reading=reading) if table is None else Tilted(plan, table, reading=reading)
