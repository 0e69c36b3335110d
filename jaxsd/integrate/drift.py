"""How bodies would move if none felt another, and what a behaviour sees of a state within a step."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration, Places
from jaxsd.kernels.beads import RigidBeads
from jaxsd.model.flow import carrying, rotation_of
from jaxsd.model.memory import draws_noise, next_memory
from jaxsd.model.pose import Pose
from jaxsd.model.state import State
from jaxsd.model.terms import acts_on_bodies
from jaxsd.numerics.products import matmul
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import Vectors


class Drift(NamedTuple):
    """A velocity and a rate of turning for each body."""

    velocity: Vectors
    turning: Vectors

    def plus(self, other: "Drift") -> "Drift":
        return Drift(self.velocity + other.velocity, self.turning + other.turning)


class Displacement(NamedTuple):
    """A shift and a rotation vector for each body."""

    shift: Vectors
    turn: Vectors


def by_action(configuration: Configuration, weight: Any = 1) -> Drift:
    """The drift under the loads and the behaviour.

    `weight` multiplies the behaviour's own sliding and turning.
    """
    modes = configuration.system.modes
    action = configuration.action
    if not acts_on_bodies(configuration.system.model):
        rest = jnp.zeros_like(configuration.orientation)
        return Drift(rest, rest)
    velocity, turning = modes.unpack_rigid(
        configuration.beads.free_draining_velocity(modes.pack_rigid(action.force, action.torque))
    )
    return Drift(
        velocity if action.sliding is None else velocity + weight * action.sliding,
        turning if action.turning is None else turning + weight * action.turning,
    )


def by_gait(configuration: Configuration, pose: Pose) -> Drift:
    """The recoil of bodies from their gaits, in this pose."""
    modes = configuration.system.modes
    beads = RigidBeads.of(modes, configuration.system.model.shape, pose)
    if beads.gait is None:
        return Drift(0.0, 0.0)  # type: ignore[arg-type]
    drags = modes.pack_rigid(*beads.gait) / beads.lone(pose.orientation.dtype)[: modes.rigid]
    return Drift(*modes.unpack_rigid(beads.free_draining_velocity(-beads.K_transpose(drags))))


def by_flow(configuration: Configuration, places: Places) -> tuple[Drift, Float[Array, "#n 3 3"]]:
    """The drift with the imposed flow at these places, and that flow's gradient."""
    model = configuration.system.model
    modes = configuration.system.modes
    points = places.in_flow(configuration.space)
    if model.flow is None or not len(points):
        return Drift(jnp.zeros_like(points), jnp.zeros_like(points)), jnp.zeros((1, 3, 3), points.dtype)
    if (flow := model.flow_field) is not None:
        velocity, gradient = jax.vmap(partial(carrying, flow), (0, None))(points, configuration.state.time)
    else:
        velocity = matmul(points, model.flow.T)
        gradient = model.flow[None]
    turning = jnp.broadcast_to(jax.vmap(rotation_of)(gradient), velocity.shape)
    return Drift(*modes.unpack_rigid(modes.pack_rigid(velocity, turning))), gradient


def displaced(
    start: Configuration, bodies: Displacement, tracers: Displacement, elapsed: Float[Array, ""] | float
) -> Configuration:
    """The configuration with a later state. What acts on it is still that of the `start`."""
    shift, turn = map(start.system.grouping.joined, bodies, tracers)
    state = replaced(start.state.posed(start.state.pose.after(turn, elapsed)), position=start.state.position + shift)
    if state.strain is not None and (gradient := start.system.model.flow_gradient) is not None:
        state = replaced(state, strain=state.strain + elapsed * start.space.tilting(gradient))
    return start._replace(
        state=state,
        bodies=start.bodies._replace(halfway=bodies.shift),
        tracers=start.tracers._replace(halfway=tracers.shift),
    )


def is_continuous(configuration: Configuration) -> Any:
    """Whether the behaviour can be asked within a step: it draws no noise, and its memory changes only as time passes.

    Any other, such as one that counts steps or remembers the last position, is asked at each step's start.
    """
    model = configuration.system.model
    state = configuration.state
    if model.behaviour is None or state.memory is None:
        return True
    if not all(map(eqx.is_inexact_array, jax.tree.leaves(state.memory))) or draws_noise(model, state):
        return False
    unmoved = next_memory(model, state, jnp.zeros_like(state.time), jax.random.key(0))
    same = jax.tree.map(partial(jnp.allclose, rtol=1e-6, atol=1e-9), unmoved, state.memory)
    return jnp.array(jax.tree.leaves(same), bool).all()


def sensed(start: Configuration, later: State, continuous: Any, elapsed: Float[Array, ""] | None = None) -> State:
    """What the behaviour sees of a `later` state. With the time that has `elapsed`, its memory has moved on too."""
    if continuous is False:
        return start.state
    if elapsed is not None and later.memory is not None and start.system.model.behaviour is not None:
        # The value that is not used must be finite too, or it would spoil a gradient.
        memory = next_memory(start.system.model, start.state, jnp.where(continuous, elapsed, 1), jax.random.key(0))
        later = replaced(later, memory=memory)
    return later if continuous is True else jax.tree.map(partial(jnp.where, continuous), later, start.state)
