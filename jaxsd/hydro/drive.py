"""What drives the spheres, as the solvers take it, and what the solvers give back."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.system import System
from jaxsd.model.values import length


class Drive(NamedTuple):
    """The virtual force F_p, the propulsion stresslet s_p on the fluid, and the imposed strain rate e∞."""

    force: Float[Array, "rigid n"]
    stresslet: Float[Array, "strain n"]
    strain_rate: Float[Array, "strain n"]


class Response(NamedTuple):
    """A configuration's hydrodynamics, ready for any external force.

    Attributes:
        mobility: The block of R_FU⁻¹ that gives the velocities of rigid spheres from forces.
        solve: From F_ext to the velocity u − u∞, and the induced stresslet s_i on the fluid.
    """

    mobility: Float[Array, "axis*n axis*n"]
    solve: Callable[[Float[Array, "rigid n"]], tuple[Float[Array, "rigid n"], Float[Array, "strain n"]]]


def drive(system: System, orientation: Float[Array, "n 3"]) -> Drive:
    modes, swimmer = system.modes, system.swimmer
    thrust = (swimmer.lam * jnp.abs(swimmer.s0))[..., None] * orientation
    # Users' stresslets have Batchelor's sign, and those in the mobility act on the fluid.
    stresslet = -swimmer.s0 * modes.pack_tensor(orientation[:, :, None] * orientation[:, None, :])
    strain_rate = jnp.zeros_like(stresslet)
    if system.flow is not None:
        strain_rate += modes.pack_tensor(system.flow)[:, None]
    return Drive(modes.pack_rigid(thrust, jnp.zeros_like(thrust)), stresslet, strain_rate)


def repulsion_strength(system: System, force: Float[Array, "n 3"], torque: Float[Array, "n 3"]) -> Float[Array, ""]:
    """F₀: the user's, or half the strongest drive on any sphere."""
    if system.repulsion is not None and system.repulsion.strength is not None:
        return system.repulsion.strength
    push = (1 + system.swimmer.lam) * jnp.abs(system.swimmer.s0) + length(force) + length(torque)
    if system.flow is not None:
        # A strain rate E presses a touching pair together with a force of about 4|E|.
        push += 4 * length(((system.flow + system.flow.T) / 2).ravel())
    # A weighted mean stands in for the maximum, which has no derivative where spheres are alike.
    strongest = push.max()
    weight = jnp.where(strongest > 0, push / jnp.where(strongest > 0, strongest, 1), 1) ** 8
    return jnp.sum(weight * push) / jnp.sum(weight) / 2
