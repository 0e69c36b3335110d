"""Fluid above a no-slip wall at z = 0, and perhaps below a second: unbounded along them, or periodic along x and y."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.model.space.base import Vectors, Wall
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic

_ALONG_WALL = np.array([True, True, False])


def _walls(ceiling: Any) -> tuple[Wall, ...]:
    return (Wall(0.0, 1),) if ceiling is None else (Wall(0.0, 1), Wall(ceiling, -1))


class OpenWall(Open):
    ceiling: Any = None
    height: Any = None

    @property
    def walls(self) -> tuple[Wall, ...]:
        return _walls(self.ceiling)


class PeriodicWall(Periodic):
    """The box's height only says where bodies start, and what their concentration refers to."""

    ceiling: Any = None
    height: Any = None

    @property
    def walls(self) -> tuple[Wall, ...]:
        return _walls(self.ceiling)

    @property
    def periods(self) -> Any:
        return self.box * _ALONG_WALL

    def nearest_cell(self, separation: Vectors) -> Any:
        return super().nearest_cell(separation) * _ALONG_WALL

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        super().fold(separation[:2])
