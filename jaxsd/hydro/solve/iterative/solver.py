"""The matrix-free solver: its lists, its cost, and the `Problem` that it sets for one configuration."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from jaxsd.errors import InputError
from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.far.product import FarProduct, UniformProduct
from jaxsd.hydro.modes import ALL_MODES, Modes
from jaxsd.hydro.near.resistance import Excess
from jaxsd.hydro.near.walls import wall_loads
from jaxsd.hydro.pair_list import Search, list_pairs
from jaxsd.hydro.pairs import Pairs, WalledPairs
from jaxsd.hydro.solve.base import Medium, Response, Solver, Work
from jaxsd.hydro.solve.iterative import layer
from jaxsd.hydro.solve.iterative.channels import Lubrication
from jaxsd.hydro.solve.iterative.network import Network
from jaxsd.hydro.solve.iterative.problem import Problem
from jaxsd.hydro.solve.iterative.self_mobility import Clusters, of_walls, own_product
from jaxsd.model.arrays import matmul
from jaxsd.model.model import Model
from jaxsd.model.space.base import Cells, Space, Vectors

_NETWORK_TOLERANCE = 1e-4
_COST_OF_RODS = 4  # chains of beads take more iterations


@dataclass(frozen=True)
class Iterative(Solver):
    """`search` has the lists' lengths for a `room` of 1. `clusters` are those of the self mobility."""

    tolerance: float
    far: FarProduct
    search: Search
    clusters: Clusters
    rods: bool
    room: float = 1.0
    optimisation = 1  # a fifth less compiling, for steps that are as fast

    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        pairs = list_pairs(self.lists(len(wrapped)), space, medium.model.shape, wrapped, cells)
        if not space.walls_in_reach:
            return pairs
        pairs = replace(pairs, complete=pairs.complete & self.far.covers(pairs.position))
        return WalledPairs.around(pairs, space, medium.model.shape, pairs.position)

    def lists(self, n: int) -> Search:
        def length(usual: int) -> int:
            return max(1, min(math.ceil(self.room * usual), n * (n - 1) // 2))

        return self.search._replace(length=length(self.search.length), wider_length=length(self.search.wider_length))

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        lists, (product, grid) = self.lists(n), self.far.work(n)
        product += 1.2e-8 * modes.count * (lists.wider_length + 2 * lists.length)
        clusters = 3e-8 * n * (modes.count * (self.clusters.few + 1)) ** 2
        seconds = 2e-3 + clusters - 2 * math.log(self.tolerance) * product
        seconds *= _COST_OF_RODS if self.rods else 1
        return Work(seconds, 1e6 + grid + 8 * modes.count * (lists.wider_length + 6 * lists.length))

    def with_room(self, room: float) -> Self:
        return replace(self, room=room, far=self.far.with_room(room))

    def respond(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> Response:
        swimming, strain = self._own_motion(medium, space, pairs, beads, drive)
        if space.height is None:
            return self._problem(medium.model, space, pairs, beads, drive, swimming, strain).around(None)
        if drive.force is not None:
            swimming, strain = layer.rigid_in_space(swimming), layer.strain_in_space(strain)
        walled = WalledPairs.around(pairs, space, medium.model.shape, pairs.position.at[:, 2].set(space.height))
        held, drive = replace(beads, modes=ALL_MODES, held=True), layer.drive_in_space(drive)
        response = self._problem(medium.model, space, walled, held, drive, swimming, strain).around(None)
        return layer.in_plane(response, len(pairs.distance), len(walled.distance))

    def _own_motion(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> tuple[Any, Any]:
        """What the paper's swimmer does by its self mobility."""
        if drive.force is None:
            return 0.0, 0.0
        model, rigid = medium.model, beads.modes.rigid
        walls = of_walls(medium, space, pairs, beads) if space.walls else None
        swimming, strain = own_product(
            beads, pairs.spheres, drive.force, drive.stresslet, self.clusters, model.near_field, walls
        )
        if model.own_images:
            if not isinstance(self.far, UniformProduct):
                raise InputError("By a wall, the iterative solver has no own_images. Use solver='fast'.")
            images = self.far.own_images(space, beads.modes)
            swimming += matmul(images[:rigid, :rigid], drive.force)
            strain += matmul(images[rigid:, rigid:], drive.stresslet)
        return swimming, strain

    def _problem(
        self, model: Model, space: Space, pairs: Any, beads: Beads, drive: Drive, swimming: Any, strain: Any
    ) -> Problem:
        near, rigid = Lubrication.of(beads, pairs, model.near_field), beads.modes.rigid
        network = Network.of(near, min(self.tolerance, _NETWORK_TOLERANCE))
        imposed, stresslet = drive.imposed(beads).at[rigid:].add(strain), beads.summed(drive.stresslet)
        problem = Problem(
            self.far.sized(space, beads, pairs), near, network, self.tolerance, imposed, swimming, stresslet
        )
        if model.near_field:
            problem = problem._replace(mean_flow=self.far.mean_flow(space, beads, pairs))
        if drive.slip is None:
            return problem
        flow = drive.slip + self.far.potential_flow(space, beads, pairs, beads.slip_sources(drive.slip))
        if not model.near_field:
            return problem._replace(slip_flow=flow)
        spheres = pairs.spheres
        first, second = Excess.of(spheres, beads, slip=True).at_ends(spheres, beads, drive.slip, slip=True)
        loads, net = spheres.gather(first, second), ((first + second) / 2).at[3:].set(0)
        if space.walls:
            loads += wall_loads(beads, pairs, drive.slip, slip=True)
            problem = problem._replace(pair_loads=spheres.gather(net, net))
        return problem._replace(slip_flow=flow, slip_loads=loads)
