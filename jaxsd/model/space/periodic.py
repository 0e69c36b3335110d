"""An upright box that repeats along all three sides."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from jaxsd.model.space.base import Cells, Space, Vectors

_AROUND = np.array([[x, y, 0.0] for x in (0, -2, -1, 1, 2) for y in (0, -1, 1)])


class Periodic(Space):
    box: Float[Array | np.ndarray, "3"]
    strain: Any = None

    def nearest_cell(self, separation: Vectors) -> Any:
        """The image, in whole cells, that leaves `separation` within half a side of zero along each axis."""
        return (separation / self.box).round()

    def nearest(self, separation: Vectors) -> Any:
        return separation - self.offset(self.nearest_cell(separation))

    def offset(self, cells: Any) -> Any:
        return cells * self.box

    def wrap(self, wrapped: Vectors, cells: Cells) -> tuple[Self, Any, Any]:
        crossed = self.nearest_cell(wrapped)
        return self, wrapped - self.offset(crossed), cells + crossed.astype(cells.dtype)

    def separations(self, wrapped: Vectors, cells: Cells, difference: Callable[[Any], Any]) -> Any:
        return self.nearest(difference(wrapped))

    def in_flow(self, wrapped: Vectors, cells: Cells) -> Any:
        return wrapped

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        for along, side in zip(separation, self.box, strict=False):
            along -= side * np.rint(along / side)

    def images(self, position: Float[np.ndarray, "n 3"], middle: Float[np.ndarray, "3"]) -> Any:
        return middle + self.nearest(position - middle) + self.offset(_AROUND)[:, None]

    @property
    def edges(self) -> Float[np.ndarray, "3 3"]:
        return self.offset(np.eye(3))
