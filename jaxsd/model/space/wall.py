"""Fluid above a no-slip wall at z = 0: unbounded along it, or periodic along x and y. Both are open above."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.model.space.base import Vectors, Wall
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic

_ALONG_WALL = np.array([True, True, False])
_FLOOR = Wall(0.0, 1)


class OpenWall(Open):
    @property
    def walls(self) -> tuple[Wall, ...]:
        return (_FLOOR,)


class PeriodicWall(Periodic):
    """The box's height only says where bodies start, and what their concentration refers to."""

    @property
    def walls(self) -> tuple[Wall, ...]:
        return (_FLOOR,)

    @property
    def periods(self) -> Any:
        return self.box * _ALONG_WALL

    def nearest_cell(self, separation: Vectors) -> Any:
        return super().nearest_cell(separation) * _ALONG_WALL

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        super().fold(separation[:2])
