"""Which far field each space has. It is made once, in float64, from a space whose arrays are NumPy's."""

from jaxsd.errors import InputError
from jaxsd.kernels.far.blocked import Blocked
from jaxsd.kernels.far.chamber import Chamber
from jaxsd.kernels.far.field import FarField, Uniform
from jaxsd.kernels.far.layer import Layer
from jaxsd.kernels.far.open import Direct
from jaxsd.kernels.far.periodic import periodic_field, sheared_field
from jaxsd.kernels.far.product import FarProduct, Sizes
from jaxsd.kernels.far.reflected import reflected_product
from jaxsd.kernels.far.scalars import FaxenOrder
from jaxsd.kernels.far.spectral import periodic_product
from jaxsd.kernels.far.wall import Blake
from jaxsd.kernels.modes import Modes
from jaxsd.model.space.base import Space
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared
from jaxsd.model.space.wall import OpenWall, PeriodicWall
from jaxsd.numerics.tracing import replaced


def far_field_of(space: Space, modes: Modes, with_laplacian: bool) -> FarField:
    """The far field as matrices. Only other sizes, tracers and squirmers need its Laplacian."""
    if space.walls:
        aspect = None if space.box is None else round(float(space.box[1] / space.box[0]), 9)
        walls = Blake(aspect) if space.ceiling is None else Chamber.of(space, aspect)
        return walls if space.height is None else Layer.of(walls, space, modes, with_laplacian)
    field = _uniform_field(space, modes, "sphere")
    return replaced(field, laplacian=_uniform_field(space, modes, "laplacian")) if with_laplacian else field


def _uniform_field(space: Space, modes: Modes, faxen_order: FaxenOrder) -> Uniform:
    match space:
        case Sheared():
            return sheared_field(space, modes, faxen_order)
        case Periodic():
            return periodic_field(space, modes, faxen_order)
    return Direct(faxen_order=faxen_order)


def far_product(space: Space, modes: Modes, n: int, tolerance: float, sizes: Sizes) -> FarProduct:
    """The far field of `n` beads as a product, for the matrix-free solver."""
    match space:
        case PeriodicWall():
            return reflected_product(space, modes, n, tolerance, sizes)
        case Periodic():
            return periodic_product(space, modes, n, tolerance, sizes)
        case OpenWall():
            raise InputError("By a wall, the iterative solver needs a periodic box. Give one, or use solver='fast'.")
    return Blocked()
