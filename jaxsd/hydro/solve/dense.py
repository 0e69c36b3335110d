"""What the dense solvers share: all pairs, the matrices of M⁻¹ = M_ff⁻¹ + R_near, and how pairs yield."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.axisymmetric import monomials
from jaxsd.hydro.linalg import matmul, solve
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.near.resistance import near_resistance
from jaxsd.hydro.pairs import AllPairs, all_pairs, take
from jaxsd.hydro.solve.base import Drive, OnPairs, Response, Rigid, Solver, Strain, Yielding, with_contact
from jaxsd.model.cells import ends
from jaxsd.model.space.base import Cells, Space, Vectors

if TYPE_CHECKING:
    from jaxsd.hydro.system import System


class Factored(NamedTuple):
    """The block of R_FU⁻¹ that gives velocities from forces, its inverse, and the solve for all external forces."""

    mobility: Float[Array, "axis*n axis*n"]
    resistance: Float[Array, "axis*n axis*n"]
    solve: Callable[[Rigid], tuple[Rigid, Strain]]


class Matrices(NamedTuple):
    """`excluded` is the part of each sphere's diagonal block that does not count as its self mobility."""

    far_mobility: Float[Array, "m m"]
    near_resistance: Float[Array, "m m"]
    excluded: Float[Array, "mode mode"]


class Dense(Solver):
    def pairs(self, system: "System", space: Space, wrapped: Vectors, cells: Cells) -> AllPairs:
        return all_pairs(space, system.model.shape, wrapped, cells)

    def respond(self, system: "System", space: Space, pairs: Any, drive: Drive) -> Response:
        parts = matrices(system, space, pairs)
        factored = self.factor(system.modes, parts, drive)

        def loaded(external: Rigid, contact: OnPairs | None) -> tuple[Rigid, Strain]:
            return factored.solve(with_contact(pairs, system.modes.dimensions, external, contact))

        return Response(loaded, partial(_yielding, pairs, factored), partial(_far_share, parts))

    @abstractmethod
    def factor(self, modes: Modes, matrices: Matrices, drive: Drive) -> Factored: ...


def matrices(system: "System", space: Space, pairs: AllPairs) -> Matrices:
    modes, model = system.modes, system.model
    powers = monomials(pairs.direction[: modes.dimensions])
    between, own_images = system.far.between(space, modes, pairs, powers)
    own = (modes.lone.astype(between.dtype) + own_images)[:, None]
    far = pairs.matrix(between, own, modes.entry_index, modes.parity)
    near = near_resistance(modes, pairs, powers) if model.near_field else jnp.zeros_like(far)
    return Matrices(far, near, (0 * own_images if model.own_images else own_images)[modes.entry_index])


def _far_share(parts: Matrices, whole: Float[Array, "mode n"]) -> Float[Array, "mode n"]:
    far, near, _ = parts
    return jnp.linalg.solve(jnp.eye(len(far), dtype=far.dtype) + matmul(near, far), whole.ravel()).reshape(whole.shape)


def _yielding(pairs: AllPairs, factored: Factored, dt: Float[Array, ""]) -> Yielding:
    dimensions = len(factored.mobility) // pairs.n
    direction, mobility, resistance = pairs.direction[:dimensions], dt * factored.mobility, factored.resistance / dt

    def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
        shift = solve(resistance + _springs(pairs, stiffness, direction), pairs.total(force * direction).ravel())
        return jnp.sum(direction * pairs.difference(shift.reshape(dimensions, -1)), axis=0)

    return Yielding(_pair_compliance(pairs, mobility, direction), opening)


def _pair_compliance(pairs: AllPairs, mobility: Float[Array, "m m"], direction: Array) -> Float[Array, " pair"]:
    """How far a unit force opens its own pair: the diagonal of Dᵀ mobility D."""
    dimensions, n = len(direction), pairs.n
    first, second = ends(n)
    rows = np.arange(dimensions, dtype=np.int32)[:, None, None] * n

    def block(i: np.ndarray, j: np.ndarray) -> Float[Array, "axis axis pair"]:
        return take(mobility.ravel(), (rows + i) * len(mobility) + rows.swapaxes(0, 1) + j)

    relative = block(first, first) + block(second, second) - 2 * block(first, second)
    return jnp.maximum(jnp.sum(direction[:, None] * direction * relative, axis=(0, 1)), 1e-12)


def _springs(pairs: AllPairs, stiffness: Float[Array, " pair"], direction: Array) -> Float[Array, "m m"]:
    """D K Dᵀ."""
    axes = len(direction)
    spring = (stiffness * direction[:, None] * direction).reshape(axes**2, -1)
    return pairs.matrix(-spring, pairs.total(spring, parity=1), np.arange(axes**2, dtype=np.int32).reshape(axes, axes))
