"""The velocity of the fluid: the imposed flow, plus the field of each sphere's force, torque and stresslet.

The virtual propulsion force makes no flow. Each multipole carries its Faxén term, so the field is exact for a lone
passive sphere; between spheres that nearly touch it lacks the higher multipoles.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.hydro.configuration import Configuration, configure_now
from jaxsd.hydro.linalg import einsum, matmul
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.solve.base import with_contact
from jaxsd.hydro.system import System, prepare, solved
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import real_array

_ALL_MODES = Modes(planar=False)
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
    space, contact = configuration.space, configuration.repulsion()
    relative = configuration.relative_motion(contact)
    moments = _far_field_moments(configuration, contact, relative.stresslet)
    flow = jnp.zeros((3, 3), points.dtype) if system.model.flow is None else system.model.flow

    def at(point: Float[Array, "3"]) -> Float[Array, "3"]:
        offset = space.nearest(point - state.position)
        inside = jnp.sum(offset**2, axis=-1, keepdims=True) < 1 - 1e-6
        outside = jnp.where(inside, 1, offset).T  # any place off the singularity serves for a value that is not used
        coupling = system.far.at_points(space, outside)
        rigid = relative.velocity + jnp.cross(relative.angular_velocity, offset) - matmul(offset, flow + flow.T) / 2
        disturbance = einsum("ibn,bn->i", coupling[_ALL_MODES.entry_index[:3]], moments)
        return jnp.where(inside.any(), jnp.sum(inside * rigid, axis=0), disturbance) + matmul(flow, point)

    return configuration.or_nan(jax.lax.map(at, points, batch_size=max(1, min(len(points), _PAIRS_AT_ONCE // state.n))))


def _far_field_moments(
    configuration: Configuration, contact: Float[Array, " pair"], induced: Float[Array, "n 3 3"]
) -> Float[Array, "11 n"]:
    """The moments that give the same motion through M_ff alone.

    The whole moments of a lubricated pair are huge, and nearly cancel. Without the higher multipoles that go with
    them, they would make a flow many times faster than the spheres.
    """
    modes = configuration.system.modes
    stresslet = -modes.pack_tensor(configuration.propulsion.stresslet + induced)
    rigid = with_contact(configuration.pairs, modes.dimensions, configuration.external, contact)
    whole = jnp.concatenate([rigid, stresslet])
    share = configuration.response.far_share(whole)
    return jnp.zeros((_ALL_MODES.count, share.shape[1]), share.dtype).at[modes.kept].set(share)
