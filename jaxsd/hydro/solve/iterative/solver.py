"""The matrix-free solver: its lists, its cost, and the `Problem` that it sets for one configuration."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.far.product import FarProduct
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.near.resistance import held_loads
from jaxsd.hydro.pair_list import PairList, Search, list_pairs
from jaxsd.hydro.solve.base import Medium, Response, Solver, Work
from jaxsd.hydro.solve.iterative.channels import Lubrication
from jaxsd.hydro.solve.iterative.network import Network
from jaxsd.hydro.solve.iterative.problem import Problem
from jaxsd.hydro.solve.iterative.self_mobility import own_product
from jaxsd.model.arrays import matmul
from jaxsd.model.space.base import Cells, Space, Vectors

_NETWORK_TOLERANCE = 1e-4
_COST_OF_RODS = 4  # chains of beads take more iterations


@dataclass(frozen=True)
class Iterative(Solver):
    """`search` has the lists' lengths for a `room` of 1, and `neighbours` the self mobility's clusters."""

    tolerance: float
    far: FarProduct
    search: Search
    neighbours: int
    rods: bool
    room: float = 1.0

    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> PairList:
        return list_pairs(self.lists(len(wrapped)), space, medium.model.shape, wrapped, cells)

    def lists(self, n: int) -> Search:
        def length(usual: int) -> int:
            return max(1, min(math.ceil(self.room * usual), n * (n - 1) // 2))

        return self.search._replace(length=length(self.search.length), wider_length=length(self.search.wider_length))

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        lists, (product, grid) = self.lists(n), self.far.work(n)
        product += 1.2e-8 * modes.count * (lists.wider_length + 2 * lists.length)
        clusters = 3e-8 * n * (modes.count * (self.neighbours + 1)) ** 2
        seconds = 2e-3 + clusters - 2 * math.log(self.tolerance) * product
        seconds *= _COST_OF_RODS if self.rods else 1
        return Work(seconds, 1e6 + grid + 8 * modes.count * (lists.wider_length + 6 * lists.length))

    def with_room(self, room: float) -> Self:
        return replace(self, room=room)

    def respond(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> Response:
        modes, model, rigid = medium.modes, medium.model, medium.modes.rigid
        near = Lubrication.of(beads, pairs, model.near_field)
        network = Network.of(near, min(self.tolerance, _NETWORK_TOLERANCE))
        imposed = drive.imposed(beads)
        problem = Problem(self.far.sized(space, beads, pairs), near, network, self.tolerance, imposed)
        problem = problem._replace(stresslet=beads.summed(drive.stresslet))
        if drive.slip is not None:
            flow = drive.slip + self.far.at(space, modes, pairs, "curvature")(beads.slip_sources(drive.slip))
            loads = held_loads(beads, pairs, drive.slip) if model.near_field else None
            return problem._replace(slip_flow=flow, slip_loads=loads).around(None)
        assert drive.force is not None
        swimming, strain = own_product(beads, pairs, drive.force, drive.stresslet, self.neighbours, model.near_field)
        if model.own_images:
            images = self.far.own_images(space, modes)
            swimming += matmul(images[:rigid, :rigid], drive.force)
            strain += matmul(images[rigid:, rigid:], drive.stresslet)
        return problem._replace(swimming=swimming, imposed=imposed.at[rigid:].add(strain)).around(None)
