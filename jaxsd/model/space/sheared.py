"""A periodic box whose rows of images slide along x, after Lees and Edwards. It follows simple shear for ever."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxsd.inputs.rules import Rule
from jaxsd.model.space.base import Cells, Vectors
from jaxsd.model.space.periodic import Periodic


class Sheared(Periodic):
    """Each row of cells is moved along x by `strain` times its height."""

    def nearest_cell(self, separation: Vectors) -> Any:
        height = self.box[1] * (separation[..., 1] / self.box[1]).round()
        return super().nearest_cell(separation - _along_x(self.strain * height))

    def offset(self, cells: Any) -> Any:
        upright = super().offset(cells)
        return upright + _along_x(self.strain * upright[..., 1])

    def wrap(self, wrapped: Vectors, cells: Cells) -> tuple[Self, Any, Any]:
        # A tilt of one whole side gives the same lattice, with its rows renumbered.
        turns = (self.strain * self.box[1] / self.box[0]).round()
        upright = self.tilted(self.strain - turns * self.box[0] / self.box[1])
        return Periodic.wrap(upright, wrapped, cells + _along_x(turns.astype(cells.dtype) * cells[:, 1]))

    def fold(self, separation: Float[np.ndarray, "axis ..."]) -> None:
        separation[0] -= self.strain * self.box[1] * np.rint(separation[1] / self.box[1])
        super().fold(separation)

    def upright(self, position: Vectors) -> Any:
        return position - _along_x(self.strain * position[..., 1])

    def stretch(self) -> Float[np.ndarray, "3"]:
        return np.array([np.hypot(1, self.box[0] / self.box[1] / 2), 1, 1])

    def tilted(self, strain: Any) -> Self:
        return type(self)(self.box, strain)

    def tilting(self, flow: Any) -> Any:
        return flow[0, 1]

    def flow_rules(self, flow: Any) -> Iterator[Rule]:
        yield Rule(
            (flow * (1 - np.outer([1, 0, 0], [0, 1, 0])) == 0).all(),
            lambda: (
                f"A periodic box cannot follow flow = {flow.tolist()}. It can follow only the simple shear "
                "u_x = rate × y, in which flow[0][1] alone is not 0. Use that, or open space: Domain(box=None)."
            ),
        )


def _along_x(distance: Any) -> Any:
    return distance[..., None] * np.array([1, 0, 0], dtype=distance.dtype)
