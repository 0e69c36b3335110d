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
from jaxsd.model.acting import contributions, faults_in, total_action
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
    """`state`, `wrapped` and `cells` have every body. The rest is of those that are no tracers."""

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
    ambient: Ambient | None
    faults: list[tuple[Any, Status]]

    @property
    def speed(self) -> Float[Array, "*#n"]:
        """Of each body along p, if it were alone."""
        swimmer = self.system.model.swimmer
        return self.system.lone_speed(len(self.orientation)) * swimmer.scaling(activity=self.action.activity).speed

    @property
    def external(self) -> Rigid:
        """Every load but the repulsion."""
        loads = self.system.modes.pack_rigid(self.action.force, self.action.torque)
        if self.pair_forces is None:
            return loads
        return with_contact(self.pair_forces.pairs, self.beads, loads, self.pair_forces.force)

    def drift(self, action: Action) -> tuple[Vectors, Vectors]:
        """The velocity and the rate of turning that an action gives bodies which feel no other."""
        modes = self.system.modes
        motion = self.beads.drained(modes.pack_rigid(action.force, action.torque))
        velocity, turning = modes.unpack_rigid(motion)
        return (
            velocity if action.sliding is None else velocity + action.sliding,
            turning if action.turning is None else turning + action.turning,
        )

    def flow_velocity(self) -> Vectors | None:
        """What a flow u(x, t) alone would do to each body, with the tracers."""
        if (flow := self.system.model.flow_field) is None or self.ambient is None:
            return None
        grouping, velocity = self.system.grouping, self.system.modes.unpack_rigid(self.ambient.motion)[0]
        if not grouping.tracer_count:
            return velocity
        points = grouping.tracers(self.space.in_flow(self.wrapped, self.cells))
        return grouping.joined(velocity, jax.vmap(lambda point: velocity_at(flow, point, self.state.time))(points))

    def on_beads(self) -> tuple[Vectors, Int[Array, "bead 3"]]:
        return _on_beads(self.system, self.wrapped, self.cells, self.orientation)


def observe(system: System, space: Space, state: State, wrapped: Vectors, cells: Int[Array, "n 3"]) -> Instant:
    model, state = system.model, replaced(state, orientation=unit(state.orientation))
    orientation, parts = system.grouping.solid(state.orientation), contributions(model, state)
    beads, places = Beads.of(system.modes, model.shape, orientation), _on_beads(system, wrapped, cells, orientation)
    pairs = system.solver.pairs(system, space, *places)
    faults = [
        (~jnp.isfinite(wrapped).all() | ~jnp.isfinite(orientation).all(), Status.NOT_FINITE),
        (False if pairs.complete is True else ~pairs.complete, Status.CROWDED),
        (jnp.any(pairs.gap < -OVERLAP_TOLERANCE), Status.OVERLAPPED),
        *faults_in(parts),
    ]
    pair_forces = None if model.pair_force is None else _pair_forces(system, pairs.all_found, beads)
    ambient = None if model.flow_field is None else _ambient(system, beads, space.in_flow(*places), state.time)
    for part, blame in ((pair_forces and pair_forces.force, Status.PAIR_FORCE), (ambient, Status.FLOW)):
        faults += [(~jnp.isfinite(leaf).all(), blame) for leaf in jax.tree.leaves(part)]
    faults.append((False if system.valid is None else ~system.valid, Status.NOT_FINITE))
    action = system.grouping.solid(total_action(parts, state))
    return Instant(
        system, space, state, wrapped, cells, orientation, beads, pairs, action, pair_forces, ambient, faults
    )


def placed(system: System, state: State) -> tuple[Space, Vectors, Int[Array, "n 3"]]:
    """The state's space with its least tilt, and its positions as wrapped parts and whole cells."""
    space, wrapped, cells = system.space.tilted(state.strain).wrap(
        state.position, jnp.zeros(state.position.shape, "i4")
    )
    return space, wrapped + state.residue, cells


def observe_state(system: System, state: State) -> Instant:
    space, wrapped, cells = placed(system, state)
    return observe(system, space, state, wrapped, cells)


def _on_beads(system: System, wrapped: Vectors, cells: Array, orientation: Vectors) -> tuple[Array, Array]:
    shape, (wrapped, cells) = system.model.shape, system.grouping.solid((wrapped, cells))
    return shape.centres(wrapped, orientation), shape.grouping.repeated(cells)


def _pair_forces(system: System, pairs: Pairs, beads: Beads) -> PairForces:
    law = system.model.pair_force
    assert law is not None
    reach, gap = reach_of(law), pairs.distance - system.model.shape.touching(*pairs.ends)
    acts = (gap < reach) & ~beads.joined(pairs)
    gap = jnp.where(acts, resolved_gap(gap), reach / 2)
    return PairForces(pairs, gap, acts, jnp.where(acts, force_across(law, gap), 0))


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
