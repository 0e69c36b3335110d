"""From a way of swimming and a shape to what drives each bead."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.model.model import Model
from jaxsd.model.swimming import Propulsion


class Drive(NamedTuple):
    """What moves the beads, besides loads. A swimmer has either a virtual force or a slip.

    Attributes:
        force: F_p, on each body.
        stresslet: s_p, of each bead on the fluid.
        strain_rate: e∞, of the imposed flow.
        slip: Its own part of d: a lone bead's velocity, and the strain rate that would take its stresslet away.
        uneven_flow: What a curved flow does at a rod's beads, beyond its mean over the rod.
        crossing_flow: What the imposed flow does at a held layer's beads, in the modes that cannot follow it.
    """

    force: Float[Array, "rigid n"] | None
    stresslet: Float[Array, "strain bead"]
    strain_rate: Float[Array, "strain n"]
    slip: Moments | None = None
    uneven_flow: Moments | None = None
    crossing_flow: Float[Array, "11 bead"] | None = None

    def imposed(self, beads: RigidBeads) -> Moments:
        """The beads' motion against the flow, where each body moves with it."""
        strain = beads.K(jnp.pad(-self.strain_rate, ((beads.modes.rigid, 0), (0, 0))))
        return strain if self.uneven_flow is None else strain - self.uneven_flow


def drive_of(
    model: Model, beads: RigidBeads, propulsion: Propulsion, activity: Float[Array, " n"] | float = 1.0
) -> Drive:
    modes = beads.modes
    weights = model.shape.weights
    scaling = model.swimmer.scaling(model.shape.radius, activity)

    def on_beads(values: Float[Array, "k n"]) -> Float[Array, "k bead"]:
        return values if weights is None else beads.grouping.by_bead(values[..., None] * weights, 1)

    force = modes.pack_rigid(propulsion.force, jnp.zeros_like(propulsion.force))
    # Users' stresslets have Batchelor's sign, and those in the mobility act on the fluid.
    stresslet = on_beads(-modes.pack_tensor(propulsion.stresslet) * scaling.stresslet)
    strain_rate = jnp.zeros((len(stresslet), len(propulsion.force)), force.dtype)
    if model.flow_gradient is not None:
        strain_rate += modes.pack_tensor(model.flow_gradient)[:, None]
    if model.swimmer.slips:
        slip = [on_beads(force * scaling.speed), -beads.lone(force.dtype)[modes.rigid :] * stresslet]
        return Drive(None, stresslet, strain_rate, jnp.concatenate(slip))
    return Drive(force * scaling.force * model.shape.total_weight, stresslet, strain_rate)
