"""Whether a step is short enough for the loads, the behaviour, the pair force and the flow.

Stiffness is the step over the shortest time in which they relax. Bodies overshoot above 1, and diverge above 2. A
default step must also resolve them, and each way in which it may fail to do so is put on the same scale.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration
from jaxsd.integrate.drift import by_action, by_flow, sensed
from jaxsd.integrate.midpoint import Midpoint
from jaxsd.model.model import Model
from jaxsd.model.status import STABLE
from jaxsd.model.terms import contributions, has_varying_terms
from jaxsd.numerics.tracing import replaced
from jaxsd.numerics.vectors import rotate

_PROBE = 0.02  # radii or radians
# The most that a default step may cover. Each is several times what the step is chosen for.
_LONGEST_STRIDE = 0.4  # radii or radians
_GREATEST_STRAIN = 0.1
# A step samples its drift at these fractions of itself, which no oscillation repeats at.
_FRACTIONS = np.array([0, 0.191, 0.5, 0.781, 1])
# A drift is rough where it bends away from a straight line by both of these. An oscillation is then 2% wrong.
_RELATIVE_BEND = 0.015
_ABSOLUTE_BEND = 2e-4  # radii or radians, in one step


def may_be_stiff(model: Model) -> bool:
    return model.pair_force is not None or model.flow_field is not None or has_varying_terms(model)


def stiffness(start: Configuration, middle: Midpoint, dt: Float[Array, ""], is_default_step: bool) -> Float[Array, ""]:
    """The stiffness of the step that is about to be taken."""
    model = start.system.model
    greatest = jnp.zeros_like(dt)
    if has_varying_terms(model):
        greatest = jnp.fmax(greatest, _of_loads(start, middle, dt))
    for of_pairs in middle.pair_stiffness:
        greatest = jnp.fmax(greatest, jnp.max(of_pairs, initial=0))
    if is_default_step and (has_varying_terms(model) or model.flow_field is not None):
        greatest = jnp.fmax(greatest, STABLE * _unresolved(start, middle, dt))
    return jax.lax.stop_gradient(greatest)


def _of_loads(start: Configuration, middle: Midpoint, dt: Float[Array, ""]) -> Float[Array, ""]:
    """Rayleigh's quotient along the loads' change over half the step, in which the stiffest motion stands out."""
    system = start.system
    now = start.state

    def stepped(position: Array, orientation: Array) -> Float[Array, "2 n 3"]:
        state = replaced(now, position=position, orientation=orientation)
        drift = by_action(start.acted_on(contributions(system.model, state)))
        return dt * jnp.stack([system.grouping.joined(part) for part in drift])

    here = stepped(now.position, now.orientation)
    change = here - stepped(middle.configuration.state.position, middle.configuration.state.orientation)
    greatest = jnp.abs(change).max()
    probe = _PROBE * change / jnp.where(greatest > 0, greatest, 1)

    def quotient(side: Array) -> Float[Array, ""]:
        there = stepped(now.position + side * probe[0], rotate(now.orientation, side * probe[1]))
        return -side * jnp.sum((there - here) * probe) / jnp.maximum(jnp.sum(probe**2), _PROBE**2)

    # A load that jumps, as a switch does, is steep on one side alone.
    return jax.lax.map(quotient, np.array([1, -1], dt.dtype)).min()


def _unresolved(start: Configuration, middle: Midpoint, dt: Float[Array, ""]) -> Float[Array, ""]:
    """By what factor the step is too long for the speeds, the strain rates and the changes that it meets."""
    system = start.system
    grouping = start.system.grouping
    # A behaviour's noise belongs to its steps, and is no smoother in shorter ones.
    model = replaced(system.model, behaviour=None) if middle.continuous is False else system.model
    size = grouping.joined(model.shape.bead_radius + jnp.zeros(len(start.orientation), dt.dtype), 1)[:, None]

    def sample(fraction: Array) -> tuple[Float[Array, "2 n 3"], Float[Array, ""]]:
        shift = 2 * fraction * middle.configuration.halfway
        state = replaced(
            start.state,
            position=start.state.position + shift,
            orientation=rotate(start.state.orientation, fraction * dt * middle.turning),
            time=start.state.time + fraction * dt,
        )
        there = start._replace(state=state, halfway=shift)
        there = there.acted_on(contributions(model, state, sensed(start, state, middle.continuous)))
        velocity, turning = by_action(there, middle.continuous)
        velocity += there.speed[..., None] * start.orientation
        drift = jnp.stack([grouping.joined(velocity) / size, grouping.joined(turning)])
        excess = dt * jnp.linalg.norm(drift, axis=-1).max() / _LONGEST_STRIDE
        if model.flow_field is not None and (flow := by_flow(there)):
            drift += jnp.stack([flow[0].velocity / size, flow[0].turning])
            excess = jnp.fmax(excess, dt * jnp.abs(flow[1]).max() / _GREATEST_STRAIN)
        return drift, excess

    drifts, excesses = jax.lax.map(sample, _FRACTIONS.astype(dt.dtype))

    def bend(first: int) -> Float[Array, "2 n"]:
        share = float(2 * (_FRACTIONS[first + 1] - _FRACTIONS[first]))
        straight = (1 - share) * drifts[first] + share * drifts[first + 2]
        return jnp.linalg.norm(drifts[first + 1] - straight, axis=-1)

    # A jump or a kink bends one half of the step alone, and a shorter step would not smooth it.
    both = jnp.minimum(bend(0), bend(2))
    relative = both / (_RELATIVE_BEND * jnp.linalg.norm(drifts, axis=-1).max(axis=0) + 1e-30)
    rough = jnp.sqrt(jnp.minimum(relative, dt * both / _ABSOLUTE_BEND))
    return jnp.fmax(jnp.nanmax(excesses), jnp.nanmax(rough))
