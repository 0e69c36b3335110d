"""Whether a step is short enough for the loads, the behaviour, the pair force and the flow.

Stiffness is the step over the shortest time in which they relax. Bodies overshoot above 1, and diverge above 2. A
default step must also resolve them, and each way in which it may fail to do so is put on the same scale.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.integrate.configuration import Configuration
from jaxsd.integrate.drift import Displacement, by_action, by_flow, displaced, sensed
from jaxsd.integrate.midpoint import Midpoint
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.status import STABLE
from jaxsd.model.terms import contributions, has_varying_terms
from jaxsd.numerics.tracing import replaced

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
    now = start.state
    at_rest = Displacement(*2 * [jnp.zeros_like(start.tracers.wrapped)])

    def stepped(state: State) -> Float[Array, "2 n 3"]:
        return dt * jnp.stack(by_action(start.acted_on(contributions(start.system.model, state))))

    here = stepped(now)
    change = here - stepped(replaced(middle.configuration.state, time=now.time))
    greatest = jnp.abs(change).max()
    probe = _PROBE * change / jnp.where(greatest > 0, greatest, 1)

    def quotient(side: Array) -> Float[Array, ""]:
        there = stepped(displaced(start, Displacement(*side * probe), at_rest, 0).state)
        return -side * jnp.sum((there - here) * probe) / jnp.maximum(jnp.sum(probe**2), _PROBE**2)

    # A load that jumps, as a switch does, is steep on one side alone.
    return jax.lax.map(quotient, np.array([1, -1], dt.dtype)).min()


def _unresolved(start: Configuration, middle: Midpoint, dt: Float[Array, ""]) -> Float[Array, ""]:
    """By what factor the step is too long for the speeds, the strain rates and the changes that it meets."""
    system = start.system
    # A behaviour's noise belongs to its steps, and is no smoother in shorter ones.
    model = replaced(system.model, behaviour=None) if middle.continuous is False else system.model
    size = jnp.asarray(model.shape.bead_radius, dt.dtype).reshape(-1, 1)

    def sample(fraction: Array) -> tuple[Float[Array, "2 n 3"], Float[Array, ""]]:
        bodies, tracers = jax.tree.map(lambda half: 2 * fraction * half, middle.half_step)
        there = displaced(start, bodies, tracers, fraction * dt)
        there = there.acted_on(contributions(model, there.state, sensed(start, there.state, middle.continuous)))
        velocity, turning = by_action(there, middle.continuous)
        velocity += there.speed[..., None] * start.orientation
        drift = jnp.stack([velocity / size, turning])
        excess = dt * jnp.linalg.norm(drift, axis=-1).max() / _LONGEST_STRIDE
        if model.flow_field is None:
            return drift, excess
        with_flow, gradient = by_flow(there, there.bodies)
        of_tracers, at_tracers = by_flow(there, there.tracers)
        drift += jnp.stack([with_flow.velocity / size, with_flow.turning])
        strain = dt * jnp.abs(jnp.concatenate([gradient, at_tracers])).max()
        return jnp.concatenate([drift, jnp.stack(of_tracers)], axis=1), jnp.fmax(excess, strain / _GREATEST_STRAIN)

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
