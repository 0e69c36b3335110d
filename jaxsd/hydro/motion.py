"""The velocities and stresslets of one configuration."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.hydro import fast_solver, paper_solver
from jaxsd.hydro.drive import Response, drive, repulsion_strength
from jaxsd.hydro.linalg import matmul
from jaxsd.hydro.matrices import matrices
from jaxsd.hydro.near_field import resolved_gap
from jaxsd.hydro.pairs import Pairs, all_pairs
from jaxsd.hydro.system import System, prepare
from jaxsd.model.checks import OVERLAP_TOLERANCE
from jaxsd.model.loads import total_load
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import unit

_SOLVERS = {"fast": fast_solver.respond, "paper": paper_solver.respond}


class Motion(eqx.Module):
    """Velocities in the laboratory frame, and induced stresslets with Batchelor's sign."""

    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    stresslet: Float[Array, "n 3 3"]


class Configuration(NamedTuple):
    """A state with its hydrodynamics solved, short only of the contact forces."""

    system: System
    state: State
    pairs: Pairs
    response: Response
    force: Float[Array, "n 3"]
    torque: Float[Array, "n 3"]

    @property
    def repulsion_strength(self) -> Float[Array, ""]:
        return repulsion_strength(self.system, self.force, self.torque)

    def repulsion(self) -> Float[Array, " pair"]:
        """The contact forces at the present gaps."""
        if self.system.repulsion is None:
            return jnp.zeros_like(self.pairs.gap)
        return self.system.repulsion.force(resolved_gap(self.pairs.gap), self.repulsion_strength)

    def total_force(self, contact: Float[Array, " pair"] | None) -> Float[Array, "n 3"]:
        if contact is None or self.system.repulsion is None:
            return self.force
        return self.force + self.pairs.total(contact * self.pairs.direction).T

    def relative_motion(self, contact: Float[Array, " pair"] | None) -> Motion:
        """The motion under the given contact forces, less the imposed flow's."""
        modes = self.system.modes
        relative, induced = self.response.solve(modes.pack_rigid(self.total_force(contact), self.torque))
        return Motion(*modes.unpack_rigid(relative), -modes.unpack_tensor(induced))


def in_laboratory(relative: Motion, flow: Float[Array, "3 3"] | None, position: Float[Array, "n 3"]) -> Motion:
    """Add the imposed flow's velocity and rotation."""
    if flow is None:
        return relative
    spin = (flow - flow.T) / 2
    return Motion(
        relative.velocity + matmul(position, flow.T),
        relative.angular_velocity + jnp.stack([spin[2, 1], spin[0, 2], spin[1, 0]]),
        relative.stresslet,
    )


def configure(system: System, state: State, pairs: Pairs | None = None) -> Configuration:
    """Solve the hydrodynamics, for the pairs of `state` unless a time step brings its own."""
    state = eqx.tree_at(lambda s: s.orientation, state, unit(state.orientation))
    pairs = all_pairs(state.position, system.geometry.box, state.strain) if pairs is None else pairs
    parts = matrices(system, pairs, state.strain)
    response = _SOLVERS[system.solver](system.modes, parts, drive(system, state.orientation))
    return Configuration(system, state, pairs, response, *total_load(system.loads, state))


def are_apart(pairs: Pairs) -> Array:
    return jnp.all(pairs.gap >= -OVERLAP_TOLERANCE)


def motion(model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None) -> Motion:
    """How the spheres move at this instant, with the repulsion at their present gaps.

    Args:
        force, torque: External, of shape (n, 3) or (3,), on top of the model's gravity and loads.

    Spheres that overlap are refused; under `jit` or `vmap`, where nothing can be raised, the result is NaN.
    """
    return _motion(*prepare(model, state, force, torque))


@jax.jit
def _motion(system: System, state: State) -> Motion:
    configuration = configure(system, state)
    result = in_laboratory(configuration.relative_motion(configuration.repulsion()), system.flow, state.position)
    return jax.tree.map(lambda part: jnp.where(are_apart(configuration.pairs), part, jnp.nan), result)


def grand_mobility(model: Model, state: State) -> Float[Array, "m m"]:
    """The symmetric, positive definite matrix M, sphere after sphere.

    A sphere has 11 rows: force, torque, and stresslet on the fluid in the orthonormal basis
    (2zz − xx − yy)/√6, (xx − yy)/√2, xy, xz, yz. In a monolayer it has 6: F_x, F_y, T_z and the first three stresslets.
    """
    return _grand_mobility(*prepare(model, state))


@jax.jit
def _grand_mobility(system: System, state: State) -> Float[Array, "m m"]:
    parts = matrices(system, all_pairs(state.position, system.geometry.box, state.strain), state.strain)
    mobility = paper_solver.full_mobility(parts)
    by_sphere = mobility.reshape(2 * (system.modes.count, state.n)).transpose(1, 0, 3, 2).reshape(mobility.shape)
    return (by_sphere + by_sphere.T) / 2
