"""A model in the form that compiled code takes."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool

from jaxsd.kernels.far.field import FarField
from jaxsd.kernels.modes import Modes
from jaxsd.model.grouping import Grouping
from jaxsd.model.model import Model
from jaxsd.model.space.base import Space
from jaxsd.numerics.tracing import QuickModule


class System(QuickModule):
    """All that stays fixed during a run. Systems that differ only in values, such as λ or a box's size, compile once.

    Attributes:
        model: It has no box, no solver and no tracers, and has gravity, springs and constant forces among its loads.
            Its obstacles are in its shape.
        space, far: The fluid's geometry, and its far field.
        grouping: Of all bodies, with the tracers.
        valid: Whether the inputs that could not be checked at once meet their rules; None if all could be.
        lone: What the bodies do alone, where that has been worked out.
        record, record_code: What a run saves beside its frames, and that function's fingerprint.
    """

    model: Model
    space: Space
    far: FarField
    solver: Any = eqx.field(static=True, default=None)
    grouping: Grouping = eqx.field(static=True, default=Grouping(1))
    valid: Bool[Array, ""] | None = None
    lone: Any = None
    record: Any = None
    record_code: str | None = eqx.field(static=True, default=None)

    @property
    def modes(self) -> Modes:
        return Modes(self.model.domain.planar)
