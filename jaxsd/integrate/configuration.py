"""All that is known of one instant before the fluid is solved: the close pairs, and what acts from outside."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.modes import ALL_MODES, MIRRORED
from jaxsd.kernels.pairs import Pairs, resolved_gap
from jaxsd.model.behaviour import Action
from jaxsd.model.checks import OVERLAP_TOLERANCE
from jaxsd.model.flow import FlowField, faxen
from jaxsd.model.model import Model
from jaxsd.model.pair_force import PairForce, force_across, reach_of
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.model.space.base import Cells, Space
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.model.terms import Contribution, contributions, faults_in, terms_of, total_action
from jaxsd.numerics.products import matmul
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.base import OnPairs, Rigid, Strain
from jaxsd.solvers.lone import lone_speed
from jaxsd.solvers.system import System


class PairForces(NamedTuple):
    """A law's forces across some pairs.

    Attributes:
        gap: One at which the law may be asked, also for the pairs that are out of its reach.
        acts: Whether each pair is within that reach.
    """

    law: PairForce
    pairs: Pairs
    gap: OnPairs
    acts: Bool[Array, " pair"]
    force: OnPairs

    @classmethod
    def of(cls, law: PairForce, shape: Shape, beads: RigidBeads, pairs: Pairs) -> "PairForces":
        reach = reach_of(law)
        gap = pairs.distance - shape.touching(*pairs.ends)
        acts = (gap < reach) & ~beads.joined(pairs)
        gap = jnp.where(acts, resolved_gap(gap), reach / 2)
        return cls(law, pairs, gap, acts, jnp.where(acts, force_across(law, gap), 0))


class LocalFlow(NamedTuple):
    """What an imposed flow u(x, t) is at each body. See `Drive` for `uneven` and `crossing`."""

    motion: Rigid
    strain_rate: Strain
    uneven: Moments | None
    crossing: Moments | None


class Places(NamedTuple):
    """Where the bodies or the tracers are at the start of a step, and how far each has moved until its middle."""

    wrapped: Vectors
    cells: Cells
    halfway: Vectors | float = 0.0

    def in_flow(self, space: Space) -> Vectors:
        """Where each feels an imposed flow."""
        return space.in_flow(self.wrapped, self.cells) + self.halfway


class Configuration(NamedTuple):
    """The bodies at one instant, and the sum of the terms that act on them.

    Point tracers are no bodies here. They have their own `tracers`, and are among the others only in the `state`,
    which is what a user's code sees.

    A time step keeps the beads and the pairs of its start, and takes `state`, `space` and all that acts from its
    middle.
    """

    system: System
    space: Space
    state: State
    bodies: Places
    tracers: Places
    pose: Pose
    beads: RigidBeads
    pairs: Pairs
    faults: tuple[tuple[Any, Status], ...]
    action: Action = Action()
    pair_forces: tuple[PairForces, ...] = ()
    local_flow: LocalFlow | None = None

    @property
    def orientation(self) -> Vectors:
        return self.pose.orientation

    @property
    def model(self) -> Model:
        """The model, with its swimmer as that is at this instant."""
        model = self.system.model
        return model if model.swimmer.steps is None else replaced(model, swimmer=model.swimmer.at(self.state.time))

    @property
    def activity(self) -> Float[Array, " n"] | float:
        return 1.0 if self.action.activity is None else self.action.activity

    @property
    def speed(self) -> Float[Array, "*#n"]:
        """Each body's speed along p, if it were alone."""
        model = self.model
        speed = lone_speed(model, len(self.orientation), self.system.lone)
        return speed * model.swimmer.scaling(activity=self.activity).speed

    def bead_places(self) -> tuple[Vectors, Cells]:
        """The wrapped centres of the beads, and their cells."""
        return _bead_places(self.system.model.shape, self.bodies, self.pose)

    def flow_change(self, places: Places) -> Vectors | float:
        """How much faster a linear flow is `halfway` than at the start."""
        if (gradient := self.system.model.flow_gradient) is None:
            return 0.0
        return matmul(places.halfway + jnp.zeros_like(places.wrapped), gradient.T)

    def acted_on(self, parts: list[Contribution]) -> "Configuration":
        """The configuration with the sum of these parts as its action."""
        action = self.system.grouping.solid(total_action(parts, self.state))
        return self._replace(action=action, faults=(*self.faults, *faults_in(parts)))

    def with_pair_forces(self, laws: Iterable[tuple[PairForce, Pairs]]) -> "Configuration":
        """The configuration under each law, across its pairs."""
        forces = tuple(PairForces.of(law, self.system.model.shape, self.beads, pairs) for law, pairs in laws)
        faults = [(~jnp.isfinite(each.force).all(), Status.PAIR_FORCE) for each in forces]
        return self._replace(pair_forces=forces, faults=(*self.faults, *faults))

    def immersed(self, pose: Pose) -> "Configuration":
        """The configuration in the model's flow u(x, t), for bodies that have this pose."""
        system = self.system
        shape = self.system.model.shape
        if (flow := system.model.flow_field) is None:
            return self
        centres = shape.centres(self.bodies.in_flow(self.space), pose)
        local = _local_flow(system, flow, RigidBeads.of(system.modes, shape, pose), centres, self.state.time)
        faults = [(~jnp.isfinite(leaf).all(), Status.FLOW) for leaf in jax.tree.leaves(local)]
        return self._replace(local_flow=local, faults=(*self.faults, *faults))


def configure(system: System, space: Space, state: State, wrapped: Vectors, cells: Cells) -> Configuration:
    """The bodies and their pairs, under everything but a flow u(x, t)."""
    model = system.model
    state = state.posed(state.pose.orthonormal(model.shape.rolls))
    bodies = Places(*system.grouping.solid((wrapped, cells)))
    tracers = Places(*system.grouping.tracers((wrapped, cells)))
    pose = system.grouping.solid(state.pose)
    beads = RigidBeads.of(system.modes, model.shape, pose)
    pairs = system.solver.pairs(system, space, *_bead_places(model.shape, bodies, pose))
    faults = (
        (~jnp.isfinite(wrapped).all() | ~jnp.isfinite(pose.orientation).all(), Status.NOT_FINITE),
        (False if pairs.complete is True else ~pairs.complete, Status.CROWDED),
        (jnp.any(pairs.gap < -OVERLAP_TOLERANCE), Status.OVERLAPPED),
    )
    configuration = Configuration(system, space, state, bodies, tracers, pose, beads, pairs, faults)
    configuration = configuration.acted_on(contributions(model, state))
    configuration = configuration.with_pair_forces(
        (law, pairs.all_found) for term in terms_of(model) for law in term.pair_laws
    )
    if system.valid is None:
        return configuration
    return configuration._replace(faults=(*configuration.faults, (~system.valid, Status.NOT_FINITE)))


def configuration_of(system: System, state: State) -> Configuration:
    """The configuration of a state outside a run, under everything."""
    space, wrapped, cells = placed(system, state)
    configuration = configure(system, space, state, wrapped, cells)
    return configuration.immersed(configuration.pose)


def placed(system: System, state: State) -> tuple[Space, Vectors, Cells]:
    """The state's space with its least tilt, and its positions as wrapped parts and whole cells."""
    no_cells = jnp.zeros(state.position.shape, jnp.int32)
    space, wrapped, cells = system.space.tilted(state.strain).wrap(state.position, no_cells)
    return space, wrapped + state.carry.residue, cells


def _bead_places(shape: Shape, bodies: Places, pose: Pose) -> tuple[Vectors, Cells]:
    return shape.centres(bodies.wrapped, pose), shape.grouping.repeated(bodies.cells)


def _local_flow(system: System, flow: FlowField, beads: RigidBeads, centres: Vectors, time: Array) -> LocalFlow:
    modes = system.modes
    radius = jnp.ones(len(centres), centres.dtype) if beads.radius is None else beads.radius
    velocity, spin, gradient = jax.vmap(lambda centre, size: faxen(flow, centre, size, time))(centres, radius)
    at_beads = jnp.concatenate([modes.pack_rigid(velocity, spin), modes.pack_tensor(gradient)])
    mean = beads.mean(at_beads)
    uneven = None if beads.is_plain else at_beads - beads.K(mean)
    crossing = None
    if system.space.height is not None:
        in_all_modes = jnp.concatenate([ALL_MODES.pack_rigid(velocity, spin), ALL_MODES.pack_tensor(gradient)])
        crossing = in_all_modes * (MIRRORED < 0)[:, None]
    return LocalFlow(mean[: modes.rigid], mean[modes.rigid :], uneven, crossing)
