"""One configuration, with its hydrodynamics solved: an operator from contact forces to motion."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.disturbance import Disturbance
from jaxsd.hydro.drive import Drive, drive_of
from jaxsd.hydro.instant import Instant, Vectors
from jaxsd.hydro.pairs import Pairs, resolved_gap
from jaxsd.hydro.solve.base import OnPairs, Response, Rigid, Strain
from jaxsd.hydro.system import System
from jaxsd.hydro.tracers import carried, tracer_motion
from jaxsd.model.arrays import matmul
from jaxsd.model.flow import rotation_of
from jaxsd.model.pair_force import force_across
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.status import Status, first_of
from jaxsd.model.values import length, replaced

Result = TypeVar("Result")
_THERMAL_PUSH = 0.2  # of kT/a. The repulsion then keeps Brownian spheres out of only a seventh of its range


class Motion(eqx.Module):
    """Velocities in the laboratory frame, and induced stresslets with Batchelor's sign."""

    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    stresslet: Float[Array, "n 3 3"]


class Configuration(NamedTuple):
    """All is known but the contact forces.

    Attributes:
        pairs, beads: Those for which the fluid was solved. A time step takes them from its middle.
        spin: The swimmer's own rate of turning, or None.
        kick: A step's Brownian motion, with its share of the stresslets.
    """

    instant: Instant
    pairs: Pairs
    beads: Beads
    spin: Vectors | None
    drive: Drive
    response: Response
    kick: tuple[Rigid, Strain] | None = None

    @property
    def system(self) -> System:
        return self.instant.system

    @property
    def repulsion(self) -> Repulsion | None:
        """With its strength F₀: the user's, or half the strongest drive on any body."""
        repulsion = self.system.model.repulsion
        if repulsion is None or repulsion.strength is not None:
            return repulsion
        # A weighted mean stands in for the maximum, which has no derivative where spheres are alike.
        strongest = (push := self._push()).max()
        weight = jnp.where(strongest > 0, push / jnp.where(strongest > 0, strongest, 1), 1) ** 8
        return replaced(repulsion, strength=jnp.sum(weight * push) / jnp.sum(weight) / 2)

    def _push(self) -> Float[Array, " n"]:
        """How hard each body may press on another."""
        model, action, pair_forces = self.system.model, self.instant.action, self.instant.pair_forces
        swimmer, shape, size = model.swimmer, model.shape, model.shape.bead_radius
        own = (abs(swimmer.speed) + abs(swimmer.s0)) * abs(swimmer.scaling(shape.size, action.activity).force)
        push = own * shape.total_weight + length(action.force) + length(action.torque) / size
        if model.flow is not None:
            # A strain rate E presses a touching pair together with a force of about 4|E|.
            push += 4 * length(self.drive.strain_rate.T) * (shape.grouping.sizes * size) ** 2
        if model.thermal_energy is not None:
            push += _THERMAL_PUSH * model.thermal_energy / size
        if pair_forces is not None:
            attraction = jnp.maximum(-pair_forces.force, 0)[None]
            push += self.beads.summed(pair_forces.pairs.gather(attraction, attraction))[0]
        return push

    def contact_now(self) -> OnPairs:
        """The repulsion at the present gaps."""
        if (repulsion := self.repulsion) is None:
            return jnp.zeros_like(self.pairs.gap)
        return force_across(repulsion, resolved_gap(self.pairs.gap / self.beads.mean_radius(self.pairs)))

    def settled(self, contact: OnPairs, springs: OnPairs | None = None) -> "Configuration":
        """With a response that is exact near these contact forces. See `Response.settle`."""
        settle = self.response.settle
        return self if settle is None else self._replace(response=settle(self.instant.external, contact, springs))

    def relative_motion(self, contact: OnPairs | None) -> Motion:
        """Of the bodies that are no tracers, under the given contact forces, less that of a linear flow."""
        instant, modes = self.instant, self.system.modes
        motion, induced = self.response.solve(
            instant.external, None if self.system.model.repulsion is None else contact
        )
        for spin in (self.spin, instant.action.turning):
            motion = motion if spin is None else motion + modes.pack_rigid(jnp.zeros_like(spin), spin)
        if (sliding := instant.action.sliding) is not None:
            motion += modes.pack_rigid(sliding, jnp.zeros_like(sliding))
        if instant.ambient is not None:
            motion += instant.ambient.motion
        if self.kick is not None:
            motion, induced = motion + self.kick[0], induced + self.kick[1]
        return Motion(*modes.unpack_rigid(motion), -modes.unpack_tensor(induced))

    def disturbance(self, contact: OnPairs) -> Disturbance:
        """The flow that the bodies make."""
        far, whole = self.response.far_moments(self.instant.external, contact)
        return Disturbance.of(self.system, self.instant.space, self.beads, self.pairs, self.drive.slip, far, whole)

    def in_laboratory(self, relative: Motion, contact: OnPairs, position: Vectors, dt: Array | None = None) -> Motion:
        """Of all bodies, with a linear flow at `position`. Within a step `dt`, no tracer ends inside a body."""
        if self.system.grouping.tracer_count:
            if self.response.flow is None:
                moving = relative.velocity, relative.angular_velocity
                tracers = tracer_motion(self.instant, self.disturbance(contact), *moving, dt)
            else:
                tracers = carried(self.instant, self.response.flow)
            parts = zip((relative.velocity, relative.angular_velocity, relative.stresslet), (*tracers, 0), strict=True)
            relative = Motion(*(self.system.grouping.joined(*both) for both in parts))
        if (gradient := self.system.model.flow_gradient) is None:
            return relative
        velocity, spin = relative.velocity + matmul(position, gradient.T), relative.angular_velocity
        return Motion(velocity, spin + rotation_of(gradient), relative.stresslet)

    def status(self, result: Array) -> Int[Array, ""]:
        """Of a result that follows from it."""
        unsolved, not_finite = self.response.unsolved, ~jnp.isfinite(result).all()
        return first_of([*self.instant.faults, (unsolved, Status.UNSOLVED), (not_finite, Status.NOT_FINITE)])

    def or_nan(self, result: Result) -> tuple[Result, Int[Array, ""]]:
        """Under a transformation nothing can be raised, so what a plain call refuses gives NaN."""
        status = self.status(jax.tree.leaves(result)[0])
        return jax.tree.map(lambda part: jnp.where(status == Status.OK, part, jnp.nan), result), status


def configure(instant: Instant, pairs: Pairs | None = None, course: Vectors | None = None) -> Configuration:
    """Solve the hydrodynamics, for the instant's own pairs and orientations unless others are given."""
    system, pairs = instant.system, instant.pairs if pairs is None else pairs
    beads = instant.beads if course is None else Beads.of(system.modes, system.model.shape, course)
    course, activity = instant.orientation if course is None else course, instant.action.activity
    own = system.model.swimmer.propulsion(course)
    drive = drive_of(system.model, beads, own, activity)._replace(orientation=course, activity=activity)
    if instant.ambient is not None:
        _, strain_rate, uneven, crossing = instant.ambient
        drive = drive._replace(strain_rate=strain_rate, uneven_flow=uneven, crossing_flow=crossing)
    response = system.solver.respond(system, instant.space, pairs, beads, drive)
    return Configuration(instant, pairs, beads, own.spin, drive, response)
