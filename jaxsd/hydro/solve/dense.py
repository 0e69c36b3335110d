"""What the dense solvers share: all pairs, and how they yield."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive
from jaxsd.hydro.lapack import solve_positive
from jaxsd.hydro.pairs import Pairs, all_pairs, take
from jaxsd.hydro.solve.base import FarMoments, Medium, OnPairs, Response, Rigid, Solver, Strain, Yielding, with_contact
from jaxsd.hydro.solve.matrices import Matrices, matrices
from jaxsd.model.arrays import matmul
from jaxsd.model.space.base import Cells, Space, Vectors


class Factored(NamedTuple):
    """The block of R_FU⁻¹ through which contact acts, R_FU or that block's inverse, and the parts of a `Response`.

    For spheres that block gives velocities from forces. For rods it is the whole.
    """

    mobility: Float[Array, "k k"]
    resistance: Float[Array, "m m"]
    solve: Callable[[Rigid], tuple[Rigid, Strain]]
    far_moments: Callable[[Rigid], FarMoments]
    passive: Callable[[Rigid], tuple[Rigid, Strain]] | None = None
    random_load: Callable[[PRNGKeyArray], Rigid] | None = None


class Dense(Solver):
    def pairs(self, medium: Medium, space: Space, wrapped: Vectors, cells: Cells) -> Pairs:
        return all_pairs(space, medium.model.shape, wrapped, cells)

    def respond(self, medium: Medium, space: Space, pairs: Any, beads: Beads, drive: Drive) -> Response:
        parts = matrices(medium, space, pairs, beads, drive)
        factored = self.factor(beads, parts, drive)

        def far_moments(external: Rigid, contact: OnPairs | None) -> FarMoments:
            found = factored.far_moments(with_contact(pairs, beads, external, contact))
            return found if parts.holding is None else found._replace(far=parts.holding.completed(found.far))

        return Response(
            lambda external, contact: factored.solve(with_contact(pairs, beads, external, contact)),
            partial(_yielding, pairs, beads, factored),
            far_moments,
            factored.passive,
            factored.random_load,
        )

    @abstractmethod
    def factor(self, beads: Beads, matrices: Matrices, drive: Drive) -> Factored: ...


def _yielding(pairs: Pairs, beads: Beads, factored: Factored, dt: Float[Array, ""]) -> Yielding:
    dimensions = beads.modes.dimensions
    direction, mobility, resistance = pairs.direction[:dimensions], dt * factored.mobility, factored.resistance
    lever = None
    if beads.count > 1:
        units = jnp.eye(len(mobility), dtype=mobility.dtype).reshape(len(mobility), beads.modes.rigid, -1)
        lever = jax.vmap(beads.spread)(units)[:, :dimensions].reshape(len(mobility), -1)
        mobility = matmul(lever.T, matmul(mobility, lever))

    def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
        springs, push = _springs(pairs, dt * stiffness, direction), dt * force * direction
        if lever is None:
            turning = len(resistance) - len(springs)  # unknowns that no spring resists
            load = pairs.total(jnp.pad(push, ((0, turning // pairs.n), (0, 0)))).ravel()
            shift = solve_positive(resistance + jnp.pad(springs, (0, turning)), load)[: len(springs)]
        else:
            load = matmul(lever, pairs.total(push).ravel())
            shift = matmul(solve_positive(resistance + matmul(matmul(lever, springs), lever.T), load), lever)
        return jnp.sum(direction * pairs.difference(shift.reshape(dimensions, -1)), axis=0)

    return Yielding(_pair_compliance(pairs, mobility, direction), opening)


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
    axes, spheres = len(direction), pairs.spheres
    spring = (stiffness * direction[:, None] * direction).reshape(axes**2, -1)
    between, at_wall = jnp.split(spring, [len(spheres.distance)], axis=1)
    own = spheres.total(between, parity=1) + (pairs.over_walls(at_wall) if at_wall.size else 0)
    return spheres.matrix(-between, own, np.arange(axes**2, dtype=np.int32).reshape(axes, axes))
