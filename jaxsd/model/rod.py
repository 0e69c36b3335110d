"""Spheres that are stuck together in a line, as Mehandia and Nott propose."""

from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, at_least, enforce
from jaxsd.inputs.values import real_array, whole_number
from jaxsd.model.shape import Shape, checked_radius, grouping_of
from jaxsd.numerics.tracing import replaced, to_numpy_if_concrete


class Rod(Shape):
    """A rigid line of beads along p. A `State` holds each rod's centre, and loads act there.

    In a mixture, `beads` and `spacing` may have one value for each body, and `activity` one row.

    Args:
        beads: How many. Bead 0 is the rear one, and a body of one bead is a sphere.
        spacing: Between their centres, in bead radii. At 2 they touch.
        activity: What multiplies each bead's S₀, or its B₁ and B₂. By default 1 for all.
        radius: Of the beads: one for all rods, or one for each. Among others, 0 makes a point tracer.
    """

    beads: int | tuple[int, ...] = eqx.field(static=True)
    spacing: Float[Array, "*#n"]
    activity: Float[Array, "*#n count"]

    noun = "rod"

    def __init__(
        self,
        beads: int | Sequence[int] = 3,
        spacing: ArrayLike = 2.0,
        activity: ArrayLike | Sequence[float] | None = None,
        radius: ArrayLike = 1.0,
    ):
        counts = [whole_number("beads", count) for count in np.ravel(np.asarray(beads, object)).tolist() or [beads]]
        self.beads = tuple(counts) if np.ndim(beads) else counts[0]
        most = max(counts)
        self.spacing = real_array("spacing", spacing)
        self.activity = real_array("activity", np.ones(most) if activity is None else activity)
        self.radius = checked_radius(radius)
        if self.spacing.ndim > 1:
            raise InputError(f"spacing must be one number, or one for each rod, not of shape {self.spacing.shape}.")
        if self.activity.shape[-1:] != (most,) or self.activity.ndim > 2:
            raise InputError(
                f"activity must have one number for each of {most} beads, not the shape {self.activity.shape}."
            )
        if len(set(self._bodies().values())) > 1:
            raise InputError(f"A Rod's arguments are for different numbers of bodies: {self._bodies()}.")
        self.grouping = grouping_of(self.beads, self.radius)
        enforce(self.rules())

    def _bodies(self) -> dict[str, int]:
        """How many bodies each argument is for, where it says."""
        shapes = {"beads": np.shape(self.beads), "spacing": self.spacing.shape, "activity": self.activity.shape[:-1]}
        shapes |= {} if self.radius is None or self.radius.size == 1 else {"radius": self.radius.shape}
        return {name: shape[0] for name, shape in shapes.items() if shape}

    @property
    def offsets(self) -> Float[Array, "*#n count"]:
        """A shorter body's last bead fills the places that are left."""
        last = np.maximum(self.grouping.sizes - 1, 0)[..., None]
        return self.spacing[..., None] * (np.minimum(np.arange(self.count), last) - last / 2).astype(self.spacing.dtype)

    @property
    def spacings_differ(self) -> bool:
        return self.spacing.ndim > 0

    @property
    def weights(self) -> Float[Array, "*#n count"]:
        activity = self.activity if self.activity.shape[-1] == self.count else self.activity[..., : self.count]
        return activity if self.grouping.counts is None else activity * self.grouping.present

    def solid(self) -> Self:
        grouping = self.grouping
        if not grouping.tracer_count:
            return self
        beads = tuple(grouping.solid(grouping.sizes).tolist())
        activity = grouping.solid(self.activity) if self.activity.ndim > 1 else self.activity
        return replaced(super().solid(), beads=beads, spacing=grouping.solid(self.spacing), activity=activity)

    def check_count(self, n: int) -> None:
        super().check_count(n)
        for name, bodies in self._bodies().items():
            if bodies != n:
                raise InputError(
                    f"{name} is for {bodies} bodies, and there are {n}. Give one for each, or one for all."
                )

    def describe(self) -> dict[str, object]:
        return {"beads": self.beads, "spacing": self.spacing, "activity": self.activity, **super().describe()}

    def rules(self) -> Iterator[Rule]:
        spacing = to_numpy_if_concrete(self.spacing)
        yield Rule(
            ((spacing >= 2) & (spacing < np.inf)).all(),
            lambda: (
                f"spacing = {spacing.min():g} makes a rod's beads overlap. It must be at least 2, where they touch."
            ),
        )
        yield at_least("activity", self.activity)
        yield from super().rules()
