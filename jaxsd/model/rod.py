"""Spheres that are stuck together in a line, as Mehandia and Nott propose."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.model.rules import Rule, at_least, enforce, seen
from jaxsd.model.shape import Shape, checked_radius
from jaxsd.model.values import real_array, whole_number

_NEVER = 1e3  # by which beads of one rod are kept from counting as in contact


class Rod(Shape):
    """A rigid line of beads along p. A `State` holds each rod's centre, and loads act there.

    Args:
        beads: How many. Bead 0 is the rear one.
        spacing: Between their centres, in bead radii. At 2 they touch.
        activity: What multiplies each bead's S₀, or its B₁ and B₂. By default 1 for all.
        radius: Of the beads: one for all rods, or one for each.
    """

    beads: int = eqx.field(static=True)
    spacing: Float[Array, ""]
    activity: Float[Array, " beads"]
    radius: Float[Array, "*#n"] | None

    def __init__(
        self,
        beads: int = 3,
        spacing: ArrayLike = 2.0,
        activity: ArrayLike | Sequence[float] | None = None,
        radius: ArrayLike = 1.0,
    ):
        self.beads = whole_number("beads", beads)
        self.spacing = real_array("spacing", spacing)
        self.activity = real_array("activity", np.ones(self.beads) if activity is None else activity)
        self.radius = checked_radius(radius)
        if self.spacing.shape:
            raise InputError(f"spacing must be one number, not of shape {self.spacing.shape}.")
        if self.activity.shape != (self.beads,):
            raise InputError(
                f"activity must have one number for each of {self.beads} beads, not the shape {self.activity.shape}."
            )
        enforce(self.rules())

    @property
    def count(self) -> int:
        return self.beads

    @property
    def size(self) -> Float[Array, "*#n"] | None:
        return self.radius

    @property
    def offsets(self) -> Float[Array, " count"]:
        return self.spacing * (np.arange(self.beads) - (self.beads - 1) / 2).astype(self.spacing.dtype)

    @property
    def weights(self) -> Float[Array, " count"]:
        return self.activity

    @property
    def noun(self) -> str:
        return "rod"

    def touching(self, first: Any, second: Any) -> Any:
        joined = (first // self.beads == second // self.beads) & (first != second)
        return super().touching(first, second) - _NEVER * joined.astype(self.spacing.dtype)

    def describe(self) -> dict[str, object]:
        return {"beads": self.beads, "spacing": self.spacing, "activity": self.activity, **super().describe()}

    def rules(self) -> Iterator[Rule]:
        spacing = seen(self.spacing)
        yield Rule(
            (spacing >= 2) & (spacing < np.inf),
            lambda: f"spacing = {spacing:g} makes a rod's beads overlap. It must be at least 2, where they touch.",
        )
        yield at_least("activity", self.activity)
        yield from super().rules()
