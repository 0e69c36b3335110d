"""The velocity of the fluid: the imposed flow, plus the field of each sphere's force, torque and stresslet.

The virtual propulsion force makes no flow. Each multipole carries its Faxén term, so the field is exact for a lone
passive sphere or squirmer; between spheres that nearly touch it lacks the higher multipoles.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.hydro.arrays import matmul
from jaxsd.hydro.configuration import configure_now
from jaxsd.hydro.far.field import ALL_MODES
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.system import System, prepare, solved
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import real_array

_PAIRS_AT_ONCE = 1024


def fluid_velocity(
    model: Model, state: State, points: ArrayLike, force: ArrayLike | None = None, torque: ArrayLike | None = None
) -> Float[Array, "*point 3"]:
    """The velocity at `points`, of shape (..., 3), on or off a monolayer's plane. In a sphere it is the sphere's."""
    points = real_array("points", points)
    if points.shape[-1:] != (3,):
        raise InputError(f"points must have shape (..., 3), not {points.shape}.")
    system, state = prepare(model, state, force, torque)
    return solved(_fluid_velocity(system, state, points.reshape(-1, 3)), system).reshape(points.shape)


@eqx.filter_jit
def _fluid_velocity(system: System, state: State, points: Float[Array, "point 3"]) -> Float[Array, "point 3"]:
    configuration = configure_now(system, state)
    space, contact, shape = configuration.space, configuration.repulsion(), system.model.shape
    relative, beads = configuration.relative_motion(contact), replace(configuration.beads, modes=ALL_MODES)
    # The whole moments of a lubricated pair are huge, and nearly cancel. Without the higher multipoles that go with
    # them, they would make a flow many times faster than the spheres.
    far, whole = configuration.response.far_moments(configuration.external, contact)
    moments, mean_flow = _with_all_modes(system.modes, far), system.far.mean_flow(space, beads, configuration.pairs)
    slip = configuration.drive.slip
    sources = None if slip is None else beads.slip_sources(_with_all_modes(system.modes, slip))
    flow = jnp.zeros((3, 3), points.dtype) if system.model.flow is None else system.model.flow
    centres, radius = shape.centres(state.position, configuration.state.orientation), beads.radius
    velocity, spin = (jnp.repeat(each, beads.count, axis=0) for each in (relative.velocity, relative.angular_velocity))

    def at(point: Float[Array, "3"]) -> Float[Array, "3"]:
        offset = space.nearest(point - centres)
        inside = jnp.sum(offset**2, axis=-1, keepdims=True) < (1 - 1e-6) * (
            1 if radius is None else radius[:, None] ** 2
        )
        outside = jnp.where(inside, 1, offset).T  # any place off the singularity serves for a value that is not used
        arm = offset if beads.arm is None else offset + beads.arm.reshape(-1, 3)
        rigid = velocity + jnp.cross(spin, arm) - matmul(arm, flow + flow.T) / 2
        height = jnp.where(inside.any(), 3.0, point[2])
        disturbance = system.far.flow_at(space, beads, height, outside, moments, sources)
        if mean_flow is not None and whole is not None:
            disturbance += mean_flow.velocity(height, whole - far)
        moving = jnp.where(inside.any(), jnp.sum(inside * rigid, axis=0), disturbance) + matmul(flow, point)
        return jnp.where(point[2] < 0, 0, moving) if space.wall else moving

    at_once = max(1, min(len(points), _PAIRS_AT_ONCE // len(centres)))
    return configuration.or_nan(jax.lax.map(at, points, batch_size=at_once))


def _with_all_modes(modes: Modes, moments: Float[Array, "mode n"]) -> Float[Array, "11 n"]:
    return jnp.zeros((ALL_MODES.count, moments.shape[1]), moments.dtype).at[modes.kept].set(moments)
