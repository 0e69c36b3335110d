"""From a way of swimming and a shape to what drives each bead."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.beads import Beads, Moments
from jaxsd.model.model import Model
from jaxsd.model.swimming import Propulsion


class Drive(NamedTuple):
    """A swimmer has either a virtual force or a slip.

    Attributes:
        force: F_p, on each body.
        stresslet: s_p, of each bead on the fluid.
        strain_rate: e∞, of the imposed flow.
        slip: Its own part of d: a lone bead's velocity, and the strain rate that would take its stresslet away.
    """

    force: Float[Array, "rigid n"] | None
    stresslet: Float[Array, "strain bead"]
    strain_rate: Float[Array, "strain n"]
    slip: Moments | None = None


def drive_of(model: Model, beads: Beads, own: Propulsion) -> Drive:
    modes, weights, n = beads.modes, model.shape.weights, len(own.force)

    def on_beads(values: Float[Array, "k n"]) -> Float[Array, "k bead"]:
        return values if weights is None else (values[..., None] * weights).reshape(len(values), -1)

    force = modes.pack_rigid(own.force, jnp.zeros_like(own.force))
    # Users' stresslets have Batchelor's sign, and those in the mobility act on the fluid.
    stresslet = on_beads(-modes.pack_tensor(own.stresslet))
    strain_rate = jnp.zeros((len(stresslet), n), force.dtype)
    if model.flow is not None:
        strain_rate += modes.pack_tensor(model.flow)[:, None]
    if model.swimmer.slips:
        stresslet *= 1 if beads.radius is None else beads.radius**2
        slip = jnp.concatenate([on_beads(force), -beads.lone(force.dtype)[modes.rigid :] * stresslet])
        return Drive(None, stresslet, strain_rate, slip)
    force *= 1 if weights is None else jnp.sum(jnp.abs(weights))
    return Drive(force if model.shape.size is None else force / model.shape.size, stresslet, strain_rate)
