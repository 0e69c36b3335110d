"""All that is known of one instant before the fluid is solved: the close pairs, and what acts from outside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsd.hydro.beads import Beads, Moments
from jaxsd.hydro.modes import ALL_MODES, MIRRORED
from jaxsd.hydro.pairs import Pairs, resolved_gap
from jaxsd.hydro.solve.base import OnPairs, Rigid, Strain, with_contact
from jaxsd.hydro.system import System
from jaxsd.model.acting import Contribution, contributions, faults_in, total_action
from jaxsd.model.arrays import matmul
from jaxsd.model.behaviour import Action
from jaxsd.model.checks import OVERLAP_TOLERANCE
from jaxsd.model.flow import faxen, velocity_at
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.space.base import Space
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.model.values import replaced, unit

Vectors = Float[Array, "n 3"]


class PairForces(NamedTuple):
    """`gap` is one at which the law may be asked, also for the pairs that are out of its reach."""

    pairs: Pairs
    gap: OnPairs
    acts: Array
    force: OnPairs


class Ambient(NamedTuple):
    """What an imposed flow u(x, t) is at each body. See `Drive` for `uneven` and `crossing`."""

    motion: Rigid
    strain_rate: Strain
    uneven: Moments | None
    crossing: Moments | None


class Instant(NamedTuple):
    """`state`, `wrapped` and `cells` have every body. The rest is of those that are no tracers.

    A time step keeps the bodies and the pairs of its start, and takes `state`, `space` and all that acts from its
    middle. Each body has moved by `halfway` until then.
    """

    system: System
    space: Space
    state: State
    wrapped: Vectors
    cells: Int[Array, "n 3"]
    orientation: Vectors
    beads: Beads
    pairs: Pairs
    action: Action
    pair_forces: PairForces | None
    faults: list[tuple[Any, Status]]
    ambient: Ambient | None = None
    halfway: Vectors | float = 0.0

    @property
    def speed(self) -> Float[Array, "*#n"]:
        """Of each body along p, if it were alone."""
        swimmer = self.system.model.swimmer
        return self.system.lone_speed(len(self.orientation)) * swimmer.scaling(activity=self.action.activity).speed

    @property
    def points(self) -> Vectors:
        """Where each body feels an imposed flow."""
        return self.space.in_flow(self.wrapped, self.cells) + self.halfway

    @property
    def external(self) -> Rigid:
        """Every load but the repulsion."""
        loads = self.system.modes.pack_rigid(self.action.force, self.action.torque)
        if self.pair_forces is None:
            return loads
        return with_contact(self.pair_forces.pairs, self.beads, loads, self.pair_forces.force)

    def flow_velocity(self) -> Vectors | None:
        """What a flow u(x, t) alone would do to each body, with the tracers."""
        if (flow := self.system.model.flow_field) is None or self.ambient is None:
            return None
        grouping, velocity = self.system.grouping, self.system.modes.unpack_rigid(self.ambient.motion)[0]
        if not grouping.tracer_count:
            return velocity
        points = grouping.tracers(self.points)
        return grouping.joined(velocity, jax.vmap(lambda point: velocity_at(flow, point, self.state.time))(points))

    def flow_change(self) -> Vectors | None:
        """How much faster a linear flow is at each body's `halfway` than at its start."""
        if (gradient := self.system.model.flow_gradient) is None:
            return None
        return matmul(self.halfway + jnp.zeros_like(self.wrapped), gradient.T)

    def on_beads(self) -> tuple[Vectors, Int[Array, "bead 3"]]:
        return _on_beads(self.system, self.wrapped, self.cells, self.orientation)

    def acted_on(self, parts: list[Contribution]) -> "Instant":
        """Under these loads and this behaviour."""
        action = self.system.grouping.solid(total_action(parts, self.state))
        return self._replace(action=action, faults=[*self.faults, *faults_in(parts)])

    def with_pair_forces(self, pairs: Pairs) -> "Instant":
        """Under the model's pair force, across these pairs."""
        if (law := self.system.model.pair_force) is None:
            return self
        reach, gap = reach_of(law), pairs.distance - self.system.model.shape.touching(*pairs.ends)
        acts = (gap < reach) & ~self.beads.joined(pairs)
        gap = jnp.where(acts, resolved_gap(gap), reach / 2)
        force = jnp.where(acts, force_across(law, gap), 0)
        fault = ~jnp.isfinite(force).all(), Status.PAIR_FORCE
        return self._replace(pair_forces=PairForces(pairs, gap, acts, force), faults=[*self.faults, fault])

    def immersed(self, orientation: Vectors) -> "Instant":
        """In the model's flow u(x, t), for bodies that lie at `points` with this orientation."""
        system = self.system
        if system.model.flow_field is None:
            return self
        centres = system.model.shape.centres(system.grouping.solid(self.points), orientation)
        ambient = _ambient(system, Beads.of(system.modes, system.model.shape, orientation), centres, self.state.time)
        faults = [(~jnp.isfinite(leaf).all(), Status.FLOW) for leaf in jax.tree.leaves(ambient)]
        return self._replace(ambient=ambient, faults=[*self.faults, *faults])


def observe(system: System, space: Space, state: State, wrapped: Vectors, cells: Int[Array, "n 3"]) -> Instant:
    """The bodies and their pairs, under everything but a flow u(x, t)."""
    model, state = system.model, replaced(state, orientation=unit(state.orientation))
    orientation = system.grouping.solid(state.orientation)
    beads = Beads.of(system.modes, model.shape, orientation)
    pairs = system.solver.pairs(system, space, *_on_beads(system, wrapped, cells, orientation))
    faults = [
        (~jnp.isfinite(wrapped).all() | ~jnp.isfinite(orientation).all(), Status.NOT_FINITE),
        (False if pairs.complete is True else ~pairs.complete, Status.CROWDED),
        (jnp.any(pairs.gap < -OVERLAP_TOLERANCE), Status.OVERLAPPED),
    ]
    instant = Instant(system, space, state, wrapped, cells, orientation, beads, pairs, Action(), None, faults)
    instant = instant.acted_on(contributions(model, state))
    if model.pair_force is not None:
        instant = instant.with_pair_forces(pairs.all_found)
    if system.valid is not None:
        instant = instant._replace(faults=[*instant.faults, (~system.valid, Status.NOT_FINITE)])
    return instant


def placed(system: System, state: State) -> tuple[Space, Vectors, Int[Array, "n 3"]]:
    """The state's space with its least tilt, and its positions as wrapped parts and whole cells."""
    space, wrapped, cells = system.space.tilted(state.strain).wrap(
        state.position, jnp.zeros(state.position.shape, "i4")
    )
    return space, wrapped + state.residue, cells


def observe_state(system: System, state: State) -> Instant:
    space, wrapped, cells = placed(system, state)
    instant = observe(system, space, state, wrapped, cells)
    return instant.immersed(instant.orientation)


def _on_beads(system: System, wrapped: Vectors, cells: Array, orientation: Vectors) -> tuple[Array, Array]:
    shape, (wrapped, cells) = system.model.shape, system.grouping.solid((wrapped, cells))
    return shape.centres(wrapped, orientation), shape.grouping.repeated(cells)


def _ambient(system: System, beads: Beads, centres: Vectors, time: Array) -> Ambient:
    modes, flow = system.modes, system.model.flow_field
    assert flow is not None
    radius = jnp.ones(len(centres), centres.dtype) if beads.radius is None else beads.radius
    velocity, spin, gradient = jax.vmap(lambda centre, size: faxen(flow, centre, size, time))(centres, radius)
    on_beads = jnp.concatenate([modes.pack_rigid(velocity, spin), modes.pack_tensor(gradient)])
    mean, crossing = beads.mean(on_beads), None
    if system.space.height is not None:
        whole = jnp.concatenate([ALL_MODES.pack_rigid(velocity, spin), ALL_MODES.pack_tensor(gradient)])
        crossing = whole * (MIRRORED < 0)[:, None]
    uneven = None if beads.count == 1 else on_beads - beads.spread(mean)
    return Ambient(mean[: modes.rigid], mean[modes.rigid :], uneven, crossing)
