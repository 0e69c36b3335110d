"""Bodies as points that may overlap. Each swims, settles and diffuses as it does alone, and turns after Jeffery.

Only loads and each body's own stresslet stir the fluid. Stresslets that the flow induces are of higher order in the
concentration, and Brownian motion is each body's own.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.modes import ALL_MODES, Modes
from jaxsd.kernels.pair_list import Links, PairList
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.numerics.products import dot
from jaxsd.solvers.base import Problem, Rigid, Solution, Solver, Strain, Work
from jaxsd.solvers.brownian import brownian_velocity
from jaxsd.solvers.dilute.grid import Grid, GridFlow
from jaxsd.solvers.lone import Lone, lone_bodies
from jaxsd.solvers.operator import Mobility
from jaxsd.solvers.system import System

Vector = Float[Array, "3 n"]
_DISTANT = 12.0  # mean distances between bodies
# The grid's, over the distance of a distant pair, at the usual tolerance.
_SPACING = 0.085
_WIDTH = 0.185


@dataclass(frozen=True)
class Dilute(Solver):
    grid: Grid
    keeps_apart = False

    @classmethod
    def of(cls, box: tuple[float, ...], n: int, longest: int, tolerance: float) -> "Dilute":
        """The tolerance holds for pairs that are twelve mean distances apart, or a quarter of the box if that is less.

        The flow is smoothed over no less than half the length of a body of `longest` unit beads.
        """
        from scipy.fft import next_fast_len  # only large systems pay for loading it

        distant = min(_DISTANT * (math.prod(box) / n) ** (1 / 3), min(box) / 4)
        scale = (tolerance / 1e-3) ** (1 / 4)
        points = tuple(next_fast_len(math.ceil(side / (_SPACING * scale * distant) - 1e-6), real=True) for side in box)
        # Smoothing spoils a pair's flow by a Gaussian of its distance, so a loose tolerance widens it only a little.
        width = max(_WIDTH * distant * min(scale, scale**0.15), 1.25 * np.max(np.divide(box, points)), longest)
        return cls(Grid(points, float(f"{width:.3g}")))

    def pairs(self, system: System, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        none = Links(*2 * [np.zeros(0, np.int32)], jnp.zeros((3, 0), wrapped.dtype))  # type: ignore[call-arg, arg-type]
        return PairList.of(len(wrapped), none.separation, 2.0, none.first, none.second, wrapped, none, none.first)

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        points = math.prod(self.grid.points)
        return Work(2e-3 + 4e-7 * n + 3e-7 * points, 1e6 + 40 * n + 60 * points)

    def solve(self, system: System, problem: Problem) -> Solution:
        model = system.model
        beads = problem.beads
        load = problem.load
        box = jnp.asarray(problem.space.box)
        p = problem.orientation.T
        position = beads.mean(problem.pairs.position.T)
        mobility = LoneMobility.of(system, problem)
        lone = mobility.lone
        speed, stresslet, far_stresslet = lone.swimming(model.swimmer, model.shape, p.shape[1], problem.activity)

        moments = -far_stresslet * _in_basis(p, p)
        if model.loads or model.behaviour is not None:
            # By reciprocity, a rod that a strain turns makes a stresslet when a torque turns it.
            moments = jnp.concatenate([load, moments + lone.bretherton * _in_basis(_cross(load[3:], p), p)])
        turns_in_strain = not beads.is_plain
        field = self.grid.flow(box, position, moments, 11 if turns_in_strain else 6)
        flow = self.grid.read(box, field, position)
        self_flow = self.grid.own_flow().astype(p.dtype) * jnp.pad(moments, ((11 - len(moments), 0), (0, 0)))
        flow -= self_flow[: len(flow)]

        velocity = flow[:3] + speed * p
        spin = flow[3:6]
        if turns_in_strain:
            spin += lone.bretherton * _cross(p, _applied(flow[6:] + problem.drive.strain_rate, p))
        random_velocity, _ = brownian_velocity(system, problem, mobility, LoneMobility.of)
        motion = jnp.concatenate([velocity, spin]) + mobility.times(load) + problem.drift + random_velocity
        induced = -stresslet * _in_basis(p, p) - beads.summed(problem.drive.stresslet)
        return Solution(motion, induced, jnp.zeros_like(problem.pairs.gap), GridFlow(self.grid, box, field))


@dataclass(frozen=True)
class LoneMobility(Mobility):
    """The mobility of bodies that do not feel each other."""

    lone: Lone
    p: Vector
    radius: Float[Array, "*#n"] | float

    @classmethod
    def of(cls, system: System, problem: Problem) -> "LoneMobility":
        return cls(system.lone or lone_bodies(system.model), problem.orientation.T, system.model.shape.bead_radius)

    def times(self, load: Rigid, power: float = 1.0) -> Rigid:
        """This power of the mobility, times the load."""
        moving = [(each / self.radius) ** power for each in self.lone.mobility]
        turning = [(each / self.radius**3) ** power for each in self.lone.turning]
        return jnp.concatenate([_axial(self.p, load[:3], *moving), _axial(self.p, load[3:], *turning)])

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        return self.times(load), jnp.zeros((5, load.shape[1]), load.dtype)

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        return self.times(jax.random.normal(key, (6, self.p.shape[1]), self.p.dtype), -0.5)


def _axial(p: Vector, vector: Vector, along: Any, across: Any) -> Vector:
    return across * vector + (along - across) * dot(p, vector) * p


def _cross(first: Vector, second: Vector) -> Vector:
    return jnp.stack([first[i] * second[j] - first[j] * second[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _in_basis(first: Vector, second: Vector) -> Strain:
    """The symmetric, traceless part of their dyad."""
    return jnp.stack([dot((dot(row, second) for row in tensor), first) for tensor in ALL_MODES.basis.tolist()])


def _applied(strain: Strain, vector: Vector) -> Vector:
    rows = ALL_MODES.basis.transpose(1, 2, 0).tolist()
    return jnp.stack([dot((dot(entry, strain) for entry in row), vector) for row in rows])
