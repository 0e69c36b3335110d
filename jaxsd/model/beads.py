"""Beads in any arrangement, and gaits, which move them."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import real_array
from jaxsd.model.cells import close_pairs
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open
from jaxsd.numerics.tracing import QuickModule, concrete_or_none

# Of their distance at contact. Beads that touch may be typed with four digits, or rounded to float32.
TOUCHING = 0.999


class Beads(QuickModule):
    """Spheres that may touch but not overlap: a rigid body in its own frame, or obstacles in the laboratory's.

    `first + second` has the beads of both.

    Args:
        position: Their centres. A body swims along x by convention, and its loads act at the origin.
        radius: One for each bead, or one for all.
        spin: The angular velocity of each bead within its body, for a part that turns.
        activity: What multiplies the swimmer's S₀, or its B₁ and B₂, at each bead. Without it the beads are passive.
        axis: The direction in which each active bead swims. By default x.
    """

    position: Float[Array, "bead 3"]
    radius: Float[Array, " bead"]
    spin: Float[Array, "bead 3"] | None
    activity: Float[Array, " bead"] | None
    axis: Float[Array, "bead 3"] | None

    def __init__(
        self,
        position: ArrayLike | Any,
        radius: ArrayLike | Any = 1.0,
        spin: ArrayLike | Any = None,
        activity: ArrayLike | Any = None,
        axis: ArrayLike | Any = None,
    ):
        self.position = real_array("position", position)
        shape = self.position.shape
        if len(shape) != 2 or shape[1] != 3 or not shape[0]:
            raise InputError(f"The position of beads must have shape (b, 3) with b ≥ 1, not {shape}.")
        self.radius = _for_each("radius", radius, shape[:1])
        self.spin = None if spin is None else _for_each("spin", spin, shape)
        self.activity = None if activity is None else _for_each("activity", activity, shape[:1])
        self.axis = None if axis is None else _for_each("axis", axis, shape)
        if (sizes := concrete_or_none(self.radius)) is not None and sizes.min() <= 0:
            raise InputError(f"A bead's radius must be above 0, not {sizes.min():g}.")
        if (axes := concrete_or_none(self.axis)) is not None and not axes.any(axis=1).all():
            raise InputError(f"The axis of bead {axes.any(axis=1).argmin()} is zero. Give it a direction.")
        self.check_apart(Open())

    def __add__(self, other: "Beads") -> "Beads":
        def both(name: str, default: Any = None) -> Array | None:
            parts = [getattr(each, name) for each in (self, other)]
            if all(part is None for part in parts):
                return None
            filled = (np.array(len(each.radius) * [default]) for each in (self, other))
            return jnp.concatenate([usual if part is None else part for part, usual in zip(parts, filled, strict=True)])

        with jax.ensure_compile_time_eval():
            extras = both("spin", [0, 0, 0]), both("activity", 0), both("axis", [1, 0, 0])
            return Beads(both("position"), both("radius"), *extras)

    def check_apart(self, space: Space) -> None:
        """Refuse beads that overlap, as far as that is known."""
        position = concrete_or_none(self.position)
        radius = concrete_or_none(self.radius)
        if position is None or radius is None:
            return
        first, second, separation = close_pairs(space, position, 2 * radius.max())
        distance = np.linalg.norm(separation, axis=1)
        touching = radius[first] + radius[second]
        if (distance < TOUCHING * touching).any():
            worst = np.argmin(distance / touching)
            raise InputError(
                f"Beads {first[worst]} and {second[worst]} overlap: their centres are {distance[worst]:.6g} apart. "
                f"Move them at least {touching[worst]:.6g} apart, or make them smaller."
            )


class Gait(eqx.Module):
    """A body whose beads move in its own frame. A subclass gives `__call__` and a `period`.

    Its fields can be differentiated.

    Attributes:
        period: The time of one stroke, which the default step resolves.
        phase: How far a body is ahead in its stroke, in radians: one number, or one for each body.
    """

    phase: Any = eqx.field(default=None, kw_only=True)

    @abstractmethod
    def __call__(self, time: Float[Array, ""]) -> Beads:
        """The beads at this time. Their velocities are its derivative. Only `position` and `spin` may change."""


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = real_array(name, value)
    if array.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(f"{name} must have shape {shape}, for each bead, or {shape[1:]}, for all, not {array.shape}.")
    with jax.ensure_compile_time_eval():
        return array if array.shape == shape else jnp.broadcast_to(array, shape)
