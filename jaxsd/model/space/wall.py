"""Fluid above a no-slip wall at z = 0: unbounded along it, or periodic along x and y. Both are open above."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxsd.model.rules import Rule
from jaxsd.model.space.base import Vectors
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic

_ALONG_WALL = np.array([True, True, False])


class OpenWall(Open):
    wall: ClassVar[bool] = True


class PeriodicWall(Periodic):
    """The box's height only says where bodies start, and what their concentration refers to."""

    wall: ClassVar[bool] = True

    @property
    def periods(self) -> Any:
        return self.box * _ALONG_WALL

    def nearest_cell(self, separation: Vectors) -> Any:
        return super().nearest_cell(separation) * _ALONG_WALL

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        super().fold(separation[:2])


def wall_flow_rules(flow: Any) -> Iterator[Rule]:
    yield Rule(
        (flow * ~np.outer(_ALONG_WALL, ~_ALONG_WALL) == 0).all(),
        lambda: (
            f"flow = {flow.tolist()} would slip on the wall, or pass through it. Only shear along the wall is "
            "possible, in which flow[0][2] and flow[1][2] alone are not 0."
        ),
    )
