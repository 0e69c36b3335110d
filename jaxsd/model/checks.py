"""Checks that need a model and a state together."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.errors import InputError
from jaxsd.model.cells import close_pairs
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.rules import Rule, at_least, seen
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Space
from jaxsd.model.state import State
from jaxsd.model.values import is_traced, known

NEAR_FIELD_RANGE = 4.0
# Rounding may leave spheres that touch this far inside each other.
OVERLAP_TOLERANCE = 1e-6
_FEW = 500


def check_configuration(model: Model, state: State) -> None:
    """Refuse a state that the model cannot move, as far as that is known."""
    if not isinstance(model, Model) or not isinstance(state, State):
        raise InputError(f"Expected a Model and a State, not {type(model).__name__} and {type(state).__name__}.")
    if state.position.ndim != 2:
        raise InputError(
            f"position must have shape (N, 3), not {state.position.shape}. "
            "For several states, use simulate_ensemble or jax.vmap."
        )
    for name, value in model.swimmer.parameters().items():
        if value.shape not in ((), (1,), (state.n,)):
            raise InputError(f"{name} must be a scalar or have shape ({state.n},), one per sphere, not {value.shape}.")
    check_box(model.domain, state.n, model.near_field)
    position, strain = known(state.position), known(state.strain)
    if position is None or (strain is None) != (state.strain is None):
        return
    shape = jax.tree.map(seen, model.shape)
    if not is_traced(shape):
        # Far from the origin, a position is known only to its last digit.
        slack = 4 * np.finfo(state.position.dtype).eps * np.abs(position).max()
        first, second, distance = overlaps(model.domain.space(strain), shape, position, slack)
        if len(first):
            raise InputError(
                f"Spheres {first[0]} and {second[0]} overlap: their centres are {distance[0]:.6g} radii apart. "
                f"Move them at least {np.max(shape.touching(first[0], second[0])):g} apart, or use random_state."
            )


def state_rules(domain: Domain, state: State) -> Iterator[Rule]:
    if is_traced(state.time):
        yield at_least("time", state.time)
    if domain.planar:
        yield in_plane("position", state.position, [2])
        yield in_plane("orientation", state.orientation, [2])


def check_box(domain: Domain, n: int, near_field: bool) -> None:
    """Each side must leave a pair one image, at most, in range, and a sphere none of its own."""
    reach = NEAR_FIELD_RANGE if near_field else 2.1
    for axis, side in enumerate(domain.box or ()):
        shortest = 2 * reach if n > 1 and axis < domain.dimensions else (reach if near_field else 2.0)
        if side < shortest:
            raise InputError(
                f"The periodic side L{'xyz'[axis]} = {side:.4g} is too short for "
                f"{'the near field' if near_field else 'the spheres'}: it must be at least {shortest:g} radii. "
                + ("Use more spheres or a lower fraction" if axis < domain.dimensions else "Use a greater depth")
                + (", or switch the near field off." if near_field else ".")
            )


def in_plane(name: str, vectors: Float[Array, "n 3"], axes: list[int]) -> Rule:
    """No component along `axes`, which would take a sphere out of the monolayer."""
    values = seen(vectors)[:, axes[0] : axes[-1] + 1]

    def complaint() -> str:
        sphere, axis = np.unravel_index(np.abs(values).argmax(), values.shape)
        return (
            f"The {name} of sphere {sphere} has {'xyz'[axes[axis]]} = {values[sphere, axis]:g}, out of the monolayer's "
            "plane. Set it to 0, or use a three-dimensional domain."
        )

    return Rule(~(abs(values) > 1e-9).any(), complaint)


def overlaps(
    space: Space, shape: Shape, position: Float[np.ndarray, "n 3"], slack: Any = 0.0
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """The pairs that overlap, with their distances. The worst comes first."""
    every = np.arange(len(position))
    if len(position) > _FEW:
        # All pairs of a heap of spheres at one place would not fit in memory.
        _, kept, place = np.unique(position, axis=0, return_index=True, return_inverse=True)
        if (twins := kept[place] != every).any():
            return kept[place][twins], every[twins], np.zeros(twins.sum())
    first, second, separation = close_pairs(space, position, float(np.max(shape.touching(every, every))))
    distance = np.linalg.norm(separation, axis=1)
    inside = np.flatnonzero(distance < shape.touching(first, second) - OVERLAP_TOLERANCE - slack)
    inside = inside[np.argsort(distance[inside], kind="stable")]
    return first[inside], second[inside], distance[inside]
