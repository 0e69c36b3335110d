"""The far field in a periodic box: from a table where the box is compact, and else by Ewald's sum."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import Products
from jaxsd.kernels.far.ewald import EwaldPlan, ewald_sum
from jaxsd.kernels.far.field import Uniform
from jaxsd.kernels.far.image_table import ImageTable, TiltTable, image_table, tilt_table
from jaxsd.kernels.far.open import Direct
from jaxsd.kernels.far.scalars import FaxenOrder
from jaxsd.kernels.modes import Modes
from jaxsd.kernels.pairs import Pairs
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
        summed = ewald_sum(self.plan, space, jnp.pad(pairs.separation, ((0, 0), (0, 1))), self.faxen_order)
        return summed[..., :-1], summed[..., -1]

    def at_points(
        self, space: Space, separation: Float[Array, "3 pair"], faxen_order: FaxenOrder
    ) -> Float[Array, "entry pair"]:
        return ewald_sum(dataclasses.replace(self.plan, planar=False), space, separation, faxen_order)


class Tabulated(Summed):
    table: ImageTable

    def between(self, space: Space, modes: Modes, pairs: Pairs, products: Products) -> Blocks:
        scaled = (2 * pairs.separation / space.box[:, None])[: modes.dimensions]
        return Direct(faxen_order=self.faxen_order).between(space, modes, pairs, products)[0] + self.table.between(
            modes, scaled
        ), self.table.own


class Tilted(Summed):
    table: TiltTable

    def between(self, space: Space, modes: Modes, pairs: Pairs, products: Products) -> Blocks:
        scaled = jnp.pad(2 * pairs.separation[:2] / space.box[:2, None], ((0, 0), (0, 1)))
        images = self.table.between(2 * space.strain * space.box[1] / space.box[0], scaled)
        return Direct(faxen_order=self.faxen_order).between(space, modes, pairs, products)[0] + images[:, :-1], images[
            :, -1
        ]


def periodic_field(space: Periodic, modes: Modes, faxen_order: FaxenOrder) -> Uniform:
    plan = EwaldPlan.for_box(space.box.tolist(), modes.planar)
    table = image_table(space.box.tolist(), modes.planar, faxen_order)
    return Summed(plan, faxen_order=faxen_order) if table is None else Tabulated(plan, table, faxen_order=faxen_order)


def sheared_field(space: Sheared, modes: Modes, faxen_order: FaxenOrder) -> Uniform:
    # In three dimensions the table would have four variables, and cost more than the sum.
    plan = EwaldPlan.for_box(space.box.tolist(), modes.planar, sheared=True)
    table = tilt_table(space.box.tolist(), faxen_order) if modes.planar else None
    return Summed(plan, faxen_order=faxen_order) if table is None else Tilted(plan, table, faxen_order=faxen_order)
