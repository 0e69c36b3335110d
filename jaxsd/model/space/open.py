"""Unbounded fluid. Its cells are unit cubes, which only keep count."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxsd.model.space.base import Cells, Space, Vectors

_FURTHEST = 2.0**30  # cells; past that their count would overflow


class Open(Space):
    box: None = None
    strain: None = None

    def nearest(self, separation: Vectors) -> Any:
        return separation

    def offset(self, cells: Any) -> Any:
        return cells

    def wrap(self, wrapped: Any, cells: Cells) -> tuple[Self, Any, Any]:
        crossed = wrapped.round() * (abs(wrapped + cells.astype(wrapped.dtype)) < _FURTHEST)
        return self, wrapped - crossed, cells + crossed.astype(cells.dtype)

    def separations(self, wrapped: Vectors, cells: Cells, difference: Callable[[Any], Any]) -> Any:
        return difference(wrapped) + difference(cells).astype(wrapped.dtype)

    def in_flow(self, wrapped: Vectors, cells: Cells) -> Any:
        return wrapped + cells.astype(wrapped.dtype)

    def residue(self, position: Float[np.ndarray, "... 3"], wrapped: Float[np.ndarray, "... 3"]) -> Any:
        return (wrapped - position + 0.5) % 1 - 0.5

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        pass

    def images(self, position: Float[np.ndarray, "n 3"], middle: Float[np.ndarray, "3"]) -> Any:
        return position[None]
