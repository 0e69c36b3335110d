"""The far field as a product M_ff g, without the matrix. Each kind of space registers its own with `far_product`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far.scalars import Derivatives, FaxenOrder, mobility_scalars
from jaxsd.kernels.modes import Modes
from jaxsd.kernels.orders import couple
from jaxsd.kernels.pair_list import Links, PairList
from jaxsd.kernels.pairs import take
from jaxsd.model.space.base import Space
from jaxsd.numerics.batches import equal_batches
from jaxsd.numerics.products import dot
from jaxsd.numerics.scatter import add_at

Product = Callable[[Moments], Moments]
_PAIRS_AT_ONCE = 16_384  # what they need then stays in the processor's cache


class Sizes(NamedTuple):
    """Bounds on the radii, and the least height over a wall at which two beads' reflections must be resolved."""

    smallest: float
    largest: float
    resolved: float | None = None


class FarProduct(ABC):
    """A plan, which holds no arrays. What is short-ranged is summed over the pairs within `cutoff`."""

    cutoff: float

    @abstractmethod
    def sized(self, space: Space, beads: RigidBeads, pairs: Any) -> Product:
        """The product for one configuration."""

    @abstractmethod
    def potential_flow(self, space: Space, beads: RigidBeads, pairs: Any, sources: Moments) -> Moments:
        """The laplacian's product L q."""

    def mean_flow(self, space: Space, beads: RigidBeads, pairs: Any) -> Product | None:
        """The part that a pair's lubrication must not drag against, if there is one."""
        return None

    def covers(self, position: Float[Array | np.ndarray, "n 3"]) -> Any:
        """Whether it was planned for spheres that lie there. If not, more room helps."""
        return True

    def with_room(self, room: float) -> Self:
        return self

    @abstractmethod
    def work(self, n: int) -> tuple[float, float]:
        """Beyond the sum over pairs: roughly the seconds of one product on one core, and the numbers that it holds."""


class UniformProduct(FarProduct):
    """That of a space which is the same everywhere."""

    @abstractmethod
    def at(self, space: Space, modes: Modes, pairs: PairList, faxen_order: FaxenOrder = "sphere") -> Product:
        """The product for one configuration of unit spheres, or its Laplacian's."""

    def sized(self, space: Space, beads: RigidBeads, pairs: PairList) -> Product:
        unit = self.at(space, beads.modes, pairs)
        if beads.radius is None:
            return unit
        laplacian = self.at(space, beads.modes, pairs, "laplacian")
        extra = beads.extra_faxen()
        dtype = beads.radius.dtype
        lone = beads.lone(dtype) - RigidBeads(beads.modes).lone(dtype)

        def product(moments: Moments) -> Moments:
            at_receiver, at_source = jax.lax.map(laplacian, jnp.stack([moments, extra * moments]))
            return unit(moments) + lone * moments + extra * at_receiver + at_source

        return product

    @abstractmethod
    def own_images(self, space: Space, modes: Modes) -> Float[Array, "mode mode"]:
        """What a sphere's own images add to its diagonal block."""

    def potential_flow(self, space: Space, beads: RigidBeads, pairs: PairList, sources: Moments) -> Moments:
        return self.at(space, beads.modes, pairs, "laplacian")(sources)


def over_links(
    modes: Modes,
    links: Links,
    potential: Callable[[Any], Derivatives],
    weight: Callable[[Any], Any],
    faxen_order: FaxenOrder,
) -> Product:
    """The part of the product that listed pairs give."""
    distance = jnp.sqrt(dot(links.separation, links.separation))
    scalars = jnp.stack(mobility_scalars(distance, potential(distance), faxen_order)) * (
        links.filled * weight(distance)
    )
    shares, _ = equal_batches(len(distance), _PAIRS_AT_ONCE)

    def in_shares(values: Array) -> Array:
        padded = jnp.pad(values, [*(values.ndim - 1) * [(0, 0)], (0, -len(distance) % shares)])
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], shares, -1), -2, 0)

    parts = tuple(map(in_shares, (jnp.stack([links.first, links.second]), links.separation / distance, scalars)))
    to_each_end = np.array([[1], [-1]], distance.dtype)

    def product(moments: Moments) -> Moments:
        def add(total: Moments, share: tuple[Array, ...]) -> tuple[Moments, None]:
            ends, direction, scalars = share
            # XLA would otherwise fetch a sphere's moments again for each sum that they enter.
            partners = jax.lax.optimization_barrier(take(moments, ends[::-1]))
            felt = couple(modes, to_each_end * direction[:, None], list(scalars), list(partners))
            return add_at(total, ends, felt), None

        return jax.lax.scan(add, jnp.zeros_like(moments), parts)[0]

    return product
