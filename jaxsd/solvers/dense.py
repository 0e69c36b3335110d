"""What the dense solvers share: all pairs, and how they yield to contact."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.pairs import Pairs, all_pairs, take
from jaxsd.model.space.base import Cells, Space, Vectors
from jaxsd.numerics.lapack import solve_positive
from jaxsd.numerics.products import matmul
from jaxsd.solvers.base import FarMoments, OnPairs, Problem, Rigid, Strain
from jaxsd.solvers.matrices import matrices
from jaxsd.solvers.operator import ContactCompliance, Operator, with_contact
from jaxsd.solvers.stokesian import Stokesian
from jaxsd.solvers.system import System


class Dense(Stokesian):
    def pairs(self, system: System, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        return all_pairs(space, system.model.shape, wrapped, cells)


class DenseOperator(Operator):
    """A problem's matrices, factorised.

    Attributes:
        contact_mobility: The block of R_FU⁻¹ through which contact acts: that of forces for spheres, and all for rods.
        contact_resistance: R_FU, or the inverse of that block.
    """

    contact_mobility: Float[Array, "k k"]
    contact_resistance: Float[Array, "m m"]

    def __init__(self, system: System, problem: Problem):
        self.problem = problem
        self.matrices = matrices(system, problem.space, problem.pairs, problem.beads, problem.drive)

    @abstractmethod
    def motion_under(self, load: Rigid) -> tuple[Rigid, Strain]:
        """`motion`, for loads that include contact."""

    @abstractmethod
    def far_moments_under(self, load: Rigid) -> FarMoments:
        """`far_moments` in the modes that are free, for loads that include contact."""

    @abstractmethod
    def power_under(self, load: Rigid) -> Float[Array, ""]: ...

    def power(self, contact: OnPairs) -> Float[Array, ""]:
        return self.power_under(self._load(contact))

    def _load(self, contact: OnPairs | None) -> Rigid:
        return with_contact(self.problem.pairs, self.problem.beads, self.problem.load, contact)

    def motion(self, contact: OnPairs | None) -> tuple[Rigid, Strain]:
        return self.motion_under(self._load(contact))

    def far_moments(self, contact: OnPairs) -> FarMoments:
        moments = self.far_moments_under(self._load(contact))
        constraint = self.matrices.constraint
        return moments if constraint is None else moments._replace(far=constraint.completed(moments.far))

    def compliance(self, dt: Float[Array, ""]) -> ContactCompliance:
        pairs = self.problem.pairs
        beads = self.problem.beads
        resistance = self.contact_resistance
        dimensions = beads.modes.dimensions
        direction = pairs.direction[:dimensions]
        mobility = dt * self.contact_mobility
        if not beads.is_plain:
            K_T = beads.K_columns(beads.modes.rigid)[:, : dimensions * pairs.n]
            mobility = matmul(K_T.T, matmul(mobility, K_T))

        def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
            springs = _springs(pairs, dt * stiffness, direction)
            push = dt * force * direction
            if not beads.is_plain:
                load = matmul(K_T, pairs.total(push).ravel())
                shift = matmul(solve_positive(resistance + matmul(matmul(K_T, springs), K_T.T), load), K_T)
            else:
                turning = len(resistance) - len(springs)  # unknowns that no spring resists
                load = pairs.total(jnp.pad(push, ((0, turning // pairs.n), (0, 0)))).ravel()
                shift = solve_positive(resistance + jnp.pad(springs, (0, turning)), load)[: len(springs)]
            return jnp.sum(direction * pairs.difference(shift.reshape(dimensions, -1)), axis=0)

        return ContactCompliance(_pair_compliance(pairs, mobility, direction), opening)


def _pair_compliance(pairs: Pairs, mobility: Float[Array, "m m"], direction: Array) -> Float[Array, " pair"]:
    """How far a unit force opens its own pair: the diagonal of Dᵀ mobility D."""
    first, second = pairs.ends
    rows = np.arange(len(direction), dtype=np.int32)[:, None, None] * pairs.n

    def block(i: np.ndarray, j: np.ndarray) -> Float[Array, "axis axis pair"]:
        return take(mobility.ravel(), (rows + i) * len(mobility) + rows.swapaxes(0, 1) + j)

    relative = block(first, first) + block(second, second) - 2 * block(first, second)
    if (at_wall := first == second).any():
        relative = jnp.where(at_wall, block(first, first), relative)
    return jnp.maximum(jnp.sum(direction[:, None] * direction * relative, axis=(0, 1)), 1e-12)


def _springs(pairs: Any, stiffness: Float[Array, " pair"], direction: Array) -> Float[Array, "m m"]:
    """D K Dᵀ."""
    axes = len(direction)
    spheres = pairs.spheres
    spring = (stiffness * direction[:, None] * direction).reshape(axes**2, -1)
    between, at_wall = jnp.split(spring, [len(spheres.distance)], axis=1)
    own = spheres.total(between, parity=1) + (pairs.over_walls(at_wall) if at_wall.size else 0)
    return spheres.matrix(-between, own, np.arange(axes**2, dtype=np.int32).reshape(axes, axes))
