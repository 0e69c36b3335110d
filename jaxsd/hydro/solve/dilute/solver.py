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

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.lone import lone_bodies
from jaxsd.hydro.modes import ALL_MODES, Modes
from jaxsd.hydro.pair_list import Links, PairList
from jaxsd.hydro.pairs import Pairs
from jaxsd.hydro.solve.base import Medium, Response, Rigid, Solver, Strain, Work
from jaxsd.hydro.solve.dilute.grid import Grid
from jaxsd.model.arrays import dot
from jaxsd.model.space.base import Cells, Space, Vectors

Vector = Float[Array, "3 n"]
_DISTANT = 12.0  # mean distances between bodies
_SPACING, _WIDTH = 0.085, 0.185  # over the distance of a distant pair, at the usual tolerance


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

        distant, scale = min(_DISTANT * (math.prod(box) / n) ** (1 / 3), min(box) / 4), (tolerance / 1e-3) ** (1 / 4)
        points = tuple(next_fast_len(math.ceil(side / (_SPACING * scale * distant) - 1e-6), real=True) for side in box)
        # Smoothing spoils a pair's flow by a Gaussian of its distance, so a loose tolerance widens it only a little.
        width = max(_WIDTH * distant * min(scale, scale**0.15), 1.25 * np.max(np.divide(box, points)), longest)
        return cls(Grid(points, float(f"{width:.3g}")))

    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        none = Links(*2 * [np.zeros(0, np.int32)], jnp.zeros((3, 0), wrapped.dtype))  # type: ignore[call-arg, arg-type]
        return PairList.of(len(wrapped), none.separation, 2.0, none.first, none.second, wrapped, none, none.first)

    def work(self, modes: Modes, n: int, summed: bool = False) -> Work:
        points = math.prod(self.grid.points)
        return Work(2e-3 + 4e-7 * n + 3e-7 * points, 1e6 + 40 * n + 60 * points)

    def respond(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> Response:
        model, box, p = medium.model, jnp.asarray(space.box), drive.orientation.T
        lone, position, size = medium.lone or lone_bodies(model), beads.mean(pairs.position.T), model.shape.bead_radius
        speed, whole, stirring = lone.swimming(model.swimmer, model.shape, p.shape[1], drive.activity)
        own, turns_in_strain = -stirring * _in_basis(p, p), beads.count > 1
        induced = -whole * _in_basis(p, p) - beads.summed(drive.stresslet)

        def alone(load: Rigid, power: float = 1.0) -> Rigid:
            """With this power of the bodies' mobility."""
            parts = zip((load[:3], load[3:]), (lone.mobility, lone.turning), (size, size**3), strict=True)
            return jnp.concatenate(
                [_axial(p, part, *((each / scale) ** power for each in pair)) for part, pair, scale in parts]
            )

        def random_load(key: PRNGKeyArray) -> Rigid:
            return alone(jax.random.normal(key, (6, p.shape[1]), p.dtype), -0.5)

        def settle(external: Rigid, *_: Any) -> Response:
            moments = own
            if model.loads or model.behaviour is not None:
                # By reciprocity, a rod that a strain turns makes a stresslet when a torque turns it.
                moments = jnp.concatenate([external, own + lone.bretherton * _in_basis(_cross(external[3:], p), p)])
            field = self.grid.flow(box, position, moments, 11 if turns_in_strain else 6)
            felt = self.grid.read(box, field, position)
            felt -= (self.grid.own_flow().astype(p.dtype) * jnp.pad(moments, ((11 - len(moments), 0), (0, 0))))[
                : len(felt)
            ]
            velocity, spin = felt[:3] + speed * p, felt[3:6]
            if turns_in_strain:
                spin += lone.bretherton * _cross(p, _applied(felt[6:] + drive.strain_rate, p))
            motion = jnp.concatenate([velocity, spin]) + alone(external)
            return unsettled._replace(
                solve=lambda *_: (motion, induced), flow=lambda points: self.grid.read(box, field, points.T)[:3].T
            )

        def passive(load: Rigid) -> tuple[Rigid, Strain]:
            return alone(load), jnp.zeros_like(own)

        unsettled = Response(None, None, None, passive, random_load, settle)  # type: ignore[arg-type]
        return unsettled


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
