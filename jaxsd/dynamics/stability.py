"""Whether a step is short enough for the forces that it takes from its start: loads, a behaviour's, and a pair force.

Their stiffness is the step over their shortest time of relaxation. Bodies overshoot above 1, and diverge above 2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.configuration import Configuration
from jaxsd.hydro.instant import Instant
from jaxsd.model.acting import contributions, total_action
from jaxsd.model.loads import is_uniform
from jaxsd.model.model import Model
from jaxsd.model.pair_force import force_across, reach_of
from jaxsd.model.state import State
from jaxsd.model.values import replaced

_PROBE = 0.02  # radii or radians


def may_be_stiff(model: Model) -> bool:
    return model.pair_force is not None or _has_varying_loads(model)


def _has_varying_loads(model: Model) -> bool:
    return model.behaviour is not None or not all(map(is_uniform, model.loads))


def stiffness(configuration: Configuration, before: State, dt: Float[Array, ""]) -> Float[Array, ""]:
    """`before` is the state one step earlier."""
    instant, found = configuration.instant, jnp.zeros_like(dt)
    if _has_varying_loads(instant.system.model):
        found = jnp.fmax(found, _of_loads(instant, before, dt))
    if instant.pair_forces is not None:
        found = jnp.fmax(found, _of_pair_force(configuration, dt))
    return jax.lax.stop_gradient(found)


def _of_loads(instant: Instant, before: State, dt: Float[Array, ""]) -> Float[Array, ""]:
    """Rayleigh's quotient along the last step's change of the loads, in which the stiffest motion stands out."""
    system, now = instant.system, instant.state

    def stepped(position: Array, orientation: Array) -> Float[Array, "2 n 3"]:
        state = replaced(now, position=position, orientation=orientation)
        action = system.grouping.solid(total_action(contributions(system.model, state), state))
        return dt * jnp.stack([system.grouping.joined(part) for part in instant.drift(action)])

    here = stepped(now.position, now.orientation)
    change = here - stepped(before.position, before.orientation)
    probe = _PROBE * change / (jnp.abs(change).max() + 1e-30)

    def quotient(side: Array) -> Float[Array, ""]:
        there = stepped(now.position + side * probe[0], rotate(now.orientation, side * probe[1]))
        return -side * jnp.sum((there - here) * probe) / (jnp.sum(probe**2) + 1e-30)

    # A load that jumps, as a switch does, is steep on one side alone.
    return jax.lax.map(quotient, np.array([1, -1], dt.dtype)).min()


def _of_pair_force(configuration: Configuration, dt: Float[Array, ""]) -> Float[Array, ""]:
    law, found = configuration.system.model.pair_force, configuration.instant.pair_forces
    assert law is not None and found is not None
    narrower = jnp.maximum(found.gap - 1e-3 * reach_of(law), found.gap / 2)
    slope = jnp.where(found.acts, (force_across(law, narrower) - found.force) / (found.gap - narrower), 0)
    # Lubrication slows a close pair: two unit spheres part at four times their gap for each unit of force.
    mobility = configuration.beads.compliance(found.pairs)
    if configuration.system.model.near_field:
        mobility = 1 / (1 / mobility + configuration.beads.mean_radius(found.pairs) ** 2 / (4 * found.gap))
    return dt * jnp.max(slope * mobility, initial=0)
