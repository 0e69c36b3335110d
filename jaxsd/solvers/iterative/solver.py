"""The matrix-free solver: its lists, its cost, and the `Equations` that it sets for one problem."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxsd.errors import InputError
from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.far.product import FarProduct, UniformProduct
from jaxsd.kernels.modes import ALL_MODES, Modes
from jaxsd.kernels.near.resistance import Excess
from jaxsd.kernels.near.walls import wall_loads
from jaxsd.kernels.pair_list import Search, list_pairs
from jaxsd.kernels.pairs import Pairs, WalledPairs
from jaxsd.model.model import Model
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.numerics.products import matmul
from jaxsd.solvers.base import Problem, Work
from jaxsd.solvers.drive import Drive
from jaxsd.solvers.iterative import layer
from jaxsd.solvers.iterative.channels import Lubrication
from jaxsd.solvers.iterative.equations import Equations, NetworkOperator
from jaxsd.solvers.iterative.network import Network
from jaxsd.solvers.iterative.self_mobility import Clusters, of_walls, own_product
from jaxsd.solvers.operator import Operator
from jaxsd.solvers.stokesian import Stokesian
from jaxsd.solvers.system import System

_NETWORK_TOLERANCE = 1e-4
_COST_OF_RODS = 4  # chains of beads take more iterations


@dataclass(frozen=True)
class Iterative(Stokesian):
    """The matrix-free solver.

    `search` has the lists' lengths for a `room` of 1. `clusters` are those of the self mobility.
    """

    tolerance: float
    far: FarProduct
    search: Search
    clusters: Clusters
    rods: bool
    room: float = 1.0
    optimisation = 1  # a fifth less compiling, for steps that are as fast

    def pairs(self, system: System, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        pairs = list_pairs(self.lists(len(wrapped)), space, system.model.shape, wrapped, cells)
        if not space.walls_in_reach:
            return pairs
        pairs = replace(pairs, complete=pairs.complete & self.far.covers(pairs.position))
        return WalledPairs.around(pairs, space, system.model.shape, pairs.position)

    def lists(self, n: int) -> Search:
        def length(usual: int) -> int:
            return max(1, min(math.ceil(self.room * usual), n * (n - 1) // 2))

        return self.search._replace(length=length(self.search.length), wider_length=length(self.search.wider_length))

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        lists = self.lists(n)
        product, grid = self.far.work(n)
        product += 1.2e-8 * modes.count * (lists.wider_length + 2 * lists.length)
        clusters = 3e-8 * n * (modes.count * (self.clusters.few + 1)) ** 2
        seconds = 2e-3 + clusters - 2 * math.log(self.tolerance) * product
        seconds *= _COST_OF_RODS if self.rods else 1
        return Work(seconds, 1e6 + grid + 8 * modes.count * (lists.wider_length + 6 * lists.length))

    def with_room(self, room: float) -> Self:
        return replace(self, room=room, far=self.far.with_room(room))

    def operator(self, system: System, problem: Problem) -> Operator:
        space = problem.space
        pairs = problem.pairs
        beads = problem.beads
        drive = problem.drive
        swimming, strain = self._self_propulsion(system, space, pairs, beads, drive)
        if space.height is None:
            equations = self._equations(system.model, space, pairs, beads, drive, swimming, strain)
            return NetworkOperator(equations, problem.load, equations.guess(problem.load))

        if drive.force is not None:
            swimming = layer.rigid_in_space(swimming)
            strain = layer.strain_in_space(strain)
        walled = WalledPairs.around(pairs, space, system.model.shape, pairs.position.at[:, 2].set(space.height))
        held = replace(beads, modes=ALL_MODES, held=True)
        equations = self._equations(system.model, space, walled, held, layer.drive_in_space(drive), swimming, strain)
        load = layer.rigid_in_space(problem.load)
        in_space = NetworkOperator(equations, load, equations.guess(load))
        return layer.InPlane(in_space, len(pairs.distance), len(walled.distance))

    def _self_propulsion(
        self, system: System, space: Space, pairs: Any, beads: RigidBeads, drive: Drive
    ) -> tuple[Any, Any]:
        """What the paper's swimmer does by its self mobility."""
        if drive.force is None:
            return 0.0, 0.0
        model = system.model
        rigid = beads.modes.rigid
        n = drive.force.shape[1]
        stresslet = drive.virtual * drive.stresslet
        free = beads.set_free()
        force = jnp.pad(drive.force, ((0, 0), (0, beads.grouping.fixed)))
        held = np.arange(force.shape[1]) >= n if beads.grouping.fixed else None
        walls = of_walls(system, space, pairs, free) if space.walls else None
        swimming, strain = own_product(
            free, pairs.spheres, force, stresslet, self.clusters, model.near_field, walls, held
        )
        swimming = swimming[:, :n]
        if model.own_images:
            if not isinstance(self.far, UniformProduct):
                raise InputError("By a wall, the iterative solver has no own_images. Use solver='fast'.")
            images = self.far.own_images(space, beads.modes)
            swimming += matmul(images[:rigid, :rigid], drive.force)
            strain += matmul(images[rigid:, rigid:], stresslet)
        return swimming, strain

    def _equations(
        self, model: Model, space: Space, pairs: Any, beads: RigidBeads, drive: Drive, swimming: Any, strain: Any
    ) -> Equations:
        near = Lubrication.of(beads, pairs, model.near_field)
        rigid = beads.modes.rigid
        network = Network.of(near, min(self.tolerance, _NETWORK_TOLERANCE))
        imposed = drive.imposed(beads).at[rigid:].add(strain)
        stresslet = beads.summed(drive.stresslet)
        equations = Equations(
            self.far.sized(space, beads, pairs), near, network, self.tolerance, imposed, swimming, stresslet
        )
        if model.near_field:
            equations = equations._replace(mean_flow=self.far.mean_flow(space, beads, pairs))
        if drive.slip is None:
            return equations
        equations = equations._replace(slip_power=beads.slip_power(drive.slip))
        flow = drive.slip + self.far.potential_flow(space, beads, pairs, beads.slip_sources(drive.slip))
        if not model.near_field:
            return equations._replace(slip_flow=flow)
        spheres = pairs.spheres
        first, second = Excess.of(spheres, beads, slip=True).at_ends(spheres, beads, drive.slip, slip=True)
        loads = spheres.gather(first, second)
        net = ((first + second) / 2).at[3:].set(0)
        if space.walls:
            loads += wall_loads(beads, pairs, drive.slip, slip=True)
            equations = equations._replace(pair_loads=spheres.gather(net, net))
        return equations._replace(slip_flow=flow, slip_loads=loads)
