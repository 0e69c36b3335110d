"""From a way of swimming and a shape to what drives each bead."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.model.model import Model
from jaxsd.model.swimming import Propulsion, Scaling


class Drive(NamedTuple):
    """What moves the beads, besides loads. Each body has either a virtual force or a slip.

    Attributes:
        force: F_p, on each body.
        stresslet: s_p, of each bead on the fluid.
        strain_rate: e∞, of the imposed flow.
        slip: Its own part of d: a lone bead's velocity, and the strain rate that would take its stresslet away.
        uneven_flow: The flow past each bead, if its body moves with the mean. A curved flow makes one, and so do a gait
            and an obstacle.
        crossing_flow: What the imposed flow does at a held layer's beads, in the modes that cannot follow it.
        virtual: 1 for the beads whose stresslet goes with a virtual force.
    """

    force: Float[Array, "rigid n"] | None
    stresslet: Float[Array, "strain bead"]
    strain_rate: Float[Array, "strain n"]
    slip: Moments | None = None
    uneven_flow: Moments | None = None
    crossing_flow: Float[Array, "11 bead"] | None = None
    virtual: Float[Array, " bead"] | float = 1.0

    def past_beads(self, flow: Moments) -> "Drive":
        """The drive with more of an `uneven_flow`."""
        return self._replace(uneven_flow=flow if self.uneven_flow is None else self.uneven_flow + flow)

    def imposed(self, beads: RigidBeads) -> Moments:
        """The beads' motion against the flow, where each body moves with it."""
        strain = beads.K(jnp.pad(-self.strain_rate, ((beads.modes.rigid, 0), (0, 0))))
        return strain if self.uneven_flow is None else strain - self.uneven_flow


def drive_of(
    model: Model, beads: RigidBeads, propulsion: Propulsion, activity: Float[Array, " n"] | float = 1.0
) -> Drive:
    """`propulsion` may have a first axis of beads, for those that have their own directions."""
    modes = beads.modes
    swimmer = model.swimmer
    n = propulsion.force.shape[-2]
    dtype = propulsion.force.dtype
    strain_rate = jnp.zeros((modes.count - modes.rigid, n), dtype)
    if model.flow_gradient is not None:
        strain_rate += modes.pack_tensor(model.flow_gradient)[:, None]
    if not model.shape.is_driven:
        return Drive(None, beads.grouping.repeated(jnp.zeros_like(strain_rate), 1), strain_rate)

    def on_beads(values: Float[Array, "k *#count n"], factor: Any) -> Float[Array, "k bead"]:
        each = jnp.broadcast_to(values.reshape(len(values), -1, n) * factor, (len(values), beads.grouping.count, n))
        return beads.grouping.by_bead(each.swapaxes(1, 2), 1)

    scaling = bead_scaling(model, activity)
    ahead = jnp.moveaxis(propulsion.force, -1, 0)[: modes.dimensions]
    # Users' stresslets have Batchelor's sign, and those in the mobility act on the fluid.
    stresslet = on_beads(-modes.pack_tensor(propulsion.stresslet), scaling.stresslet)
    drive = Drive(None, stresslet, strain_rate)
    if swimmer.has_virtual_force:
        drive = drive._replace(force=beads.from_forces(on_beads(ahead, scaling.force * (1 - swimmer.slipping))))
    if not swimmer.slips:
        return drive
    slipping = on_beads(jnp.ones((1, n), dtype), swimmer.slipping)[0] if swimmer.has_virtual_force else 1.0
    velocity = jnp.pad(on_beads(ahead, scaling.speed), ((0, modes.rigid - modes.dimensions), (0, 0)))
    slip = jnp.concatenate([velocity, -beads.lone(dtype)[modes.rigid :] * stresslet])
    return drive._replace(slip=slipping * slip, virtual=1 - slipping)


def bead_scaling(model: Model, activity: Float[Array, " n"] | float = 1.0) -> Scaling:
    """With the axes (count, n)."""
    radii = model.shape.bead_radii
    weights: Any = model.shape.weights
    weights = 1.0 if weights is None else weights.reshape(-1, weights.shape[-1]).T
    return model.swimmer.scaling(None if radii is None else radii.T, activity * weights)
