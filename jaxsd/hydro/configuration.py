"""One configuration, with its hydrodynamics solved: an operator from contact forces to motion."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsd.hydro.arrays import matmul
from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive, drive_of
from jaxsd.hydro.near.equal import resolved_gap
from jaxsd.hydro.pairs import Pairs
from jaxsd.hydro.solve.base import OnPairs, Response, Rigid, Strain
from jaxsd.hydro.system import System
from jaxsd.model.checks import OVERLAP_TOLERANCE
from jaxsd.model.loads import total_load
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Space
from jaxsd.model.state import State
from jaxsd.model.swimming import Propulsion
from jaxsd.model.values import length, replaced, unit

Result = TypeVar("Result")
_THERMAL_PUSH = 0.2  # of kT/a. The repulsion then keeps Brownian spheres out of only a seventh of its range


class Motion(eqx.Module):
    """Velocities in the laboratory frame, and induced stresslets with Batchelor's sign."""

    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    stresslet: Float[Array, "n 3 3"]


class Configuration(NamedTuple):
    """All is known but the contact forces. `kick` is a step's Brownian motion, with its share of the stresslets."""

    system: System
    space: Space
    state: State
    pairs: Pairs
    beads: Beads
    propulsion: Propulsion
    drive: Drive
    response: Response
    force: Float[Array, "n 3"]
    torque: Float[Array, "n 3"]
    kick: tuple[Rigid, Strain] | None = None

    @property
    def repulsion_strength(self) -> Float[Array, ""]:
        """F₀: the user's, or half the strongest drive on any body."""
        model = self.system.model
        if model.repulsion is not None and model.repulsion.strength is not None:
            return model.repulsion.strength
        shape, size = model.shape, 1 if model.shape.size is None else model.shape.size
        own = jnp.abs(model.swimmer.speed) + jnp.abs(model.swimmer.s0)
        own *= (size if model.swimmer.slips else 1 / size) * (1 if shape.weights is None else abs(shape.weights).sum())
        push = own + length(self.force) + length(self.torque) / size
        if model.flow is not None:
            # A strain rate E presses a touching pair together with a force of about 4|E|.
            push += 4 * length(((model.flow + model.flow.T) / 2).ravel()) * (shape.count * size) ** 2
        if model.thermal_energy is not None:
            push += _THERMAL_PUSH * model.thermal_energy / size
        # A weighted mean stands in for the maximum, which has no derivative where spheres are alike.
        strongest = push.max()
        weight = jnp.where(strongest > 0, push / jnp.where(strongest > 0, strongest, 1), 1) ** 8
        return jnp.sum(weight * push) / jnp.sum(weight) / 2

    def repulsion(self) -> Float[Array, " pair"]:
        """The contact forces at the present gaps."""
        if (repulsion := self.system.model.repulsion) is None:
            return jnp.zeros_like(self.pairs.gap)
        gap = self.pairs.gap / self.beads.mean_radius(self.pairs)
        return repulsion.force(resolved_gap(gap), self.repulsion_strength)

    @property
    def external(self) -> Rigid:
        return self.system.modes.pack_rigid(self.force, self.torque)

    def settled(self, contact: OnPairs, springs: OnPairs | None = None) -> "Configuration":
        """With a response that is exact near these contact forces. See `Response.settle`."""
        settle = self.response.settle
        return self if settle is None else self._replace(response=settle(self.external, contact, springs))

    def relative_motion(self, contact: OnPairs | None) -> Motion:
        """The motion under the given contact forces, less the imposed flow's."""
        modes, spin = self.system.modes, self.propulsion.spin
        relative, induced = self.response.solve(self.external, None if self.system.model.repulsion is None else contact)
        if spin is not None:
            relative += modes.pack_rigid(jnp.zeros_like(spin), spin)
        if self.kick is not None:
            relative, induced = relative + self.kick[0], induced + self.kick[1]
        return Motion(*modes.unpack_rigid(relative), -modes.unpack_tensor(induced))

    def or_nan(self, result: Result) -> Result:
        """Under a transformation nothing can be raised, so what a plain call refuses gives NaN."""
        return jax.tree.map(lambda part: jnp.where(is_sound(self.system, self.pairs), part, jnp.nan), result)


def configure(
    system: System, space: Space, state: State, pairs: Pairs, course: Float[Array, "n 3"] | None = None
) -> Configuration:
    """Solve the hydrodynamics for `pairs` and the swimmers' `course`, which a time step takes from its middle."""
    model, modes = system.model, system.modes
    state = replaced(state, orientation=unit(state.orientation))
    course = state.orientation if course is None else course
    own, beads = model.swimmer.propulsion(course), Beads.of(modes, model.shape, course)
    drive = drive_of(model, beads, own)
    response = system.solver.respond(system, space, pairs, beads, drive)
    return Configuration(system, space, state, pairs, beads, own, drive, response, *total_load(model.loads, state))


def on_beads(shape: Shape, wrapped: Array, cells: Array, orientation: Array) -> tuple[Array, Array]:
    """The wrapped parts and the cells of every bead."""
    if shape.count == 1:
        return wrapped, cells
    return shape.centres(wrapped, unit(orientation)), jnp.repeat(cells, shape.count, axis=0)


def placed(system: System, state: State) -> tuple[Space, Float[Array, "n 3"], Int[Array, "n 3"]]:
    """The state's space with its least tilt, and its positions as wrapped parts and whole cells."""
    space, wrapped, cells = system.space.tilted(state.strain).wrap(
        state.position, jnp.zeros(state.position.shape, "i4")
    )
    return space, wrapped + state.residue, cells


def configure_now(system: System, state: State) -> Configuration:
    space, wrapped, cells = placed(system, state)
    pairs = system.solver.pairs(system, space, *on_beads(system.model.shape, wrapped, cells, state.orientation))
    configuration = configure(system, space, state, pairs)
    return configuration.settled(configuration.repulsion())


def are_apart(pairs: Pairs) -> Bool[Array, ""]:
    return jnp.all(pairs.gap >= -OVERLAP_TOLERANCE)


def is_sound(system: System, pairs: Pairs) -> Bool[Array, ""]:
    return are_apart(pairs) & pairs.complete & (True if system.valid is None else system.valid)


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
