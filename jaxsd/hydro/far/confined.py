"""Which far field a space with walls has."""

from jaxsd.hydro.far.chamber import Chamber
from jaxsd.hydro.far.field import FarField, far_field
from jaxsd.hydro.far.layer import Layer
from jaxsd.hydro.far.scalars import Reading
from jaxsd.hydro.far.wall import Blake
from jaxsd.hydro.modes import Modes
from jaxsd.model.space.wall import OpenWall, PeriodicWall


@far_field.register
def _(space: OpenWall | PeriodicWall, modes: Modes, reading: Reading) -> FarField:
    aspect = None if space.box is None else round(float(space.box[1] / space.box[0]), 9)
    walls = Blake(aspect) if space.ceiling is None else Chamber.of(space, aspect)
    return walls if space.height is None else Layer.of(walls, space, modes)
