"""What a step may keep beside the motion. A cursor has those that its run has a use for, and no others are compiled."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.drift import by_flow
from jaxsd.integrate.solved import Solved
from jaxsd.integrate.stress import stress_of
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.terms import chosen_rates
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.system import System


def _stress(solved: Solved) -> Float[Array, "3 3 3"]:
    stress = stress_of(solved)
    return jnp.stack([stress.active, stress.induced, stress.contact])


def _flow_velocity(solved: Solved) -> Vectors:
    """What a flow u(x, t) alone would do to each body, with the tracers."""
    system = solved.system
    configuration = solved.configuration
    assert configuration.local_flow is not None
    velocity, _ = system.modes.unpack_rigid(configuration.local_flow.motion)
    of_tracers, _ = by_flow(configuration, configuration.tracers)
    return system.grouping.joined(velocity, of_tracers.velocity)


def _flow_change(solved: Solved) -> Vectors:
    configuration = solved.configuration
    return solved.system.grouping.joined(*map(configuration.flow_change, (configuration.bodies, configuration.tracers)))


def saves_power(model: Model) -> bool:
    """Whether a run has the power of every frame. Steady spheres and rods do not pay for that."""
    return model.shape.rolls or model.swimmer.steps is not None


def first_outputs(system: System, state: State, stress: bool, stresslet: bool) -> dict[str, Array]:
    """Zeros in place of the outputs that are asked for, and of those that the next move needs."""
    model = system.model
    n = state.n
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(chosen_rates(model, state), (n - system.grouping.tracer_count,))
    if stress:
        shapes["stress"] = 3, 3, 3
    if stresslet:
        shapes["stresslet"] = n, 3, 3
    if (stresslet and system.solver.keeps_apart) or saves_power(model):
        shapes["power"] = ()
    if model.flow_field is not None:
        shapes["flow_velocity"] = n, 3
    if model.flow_gradient is not None:
        shapes["flow_change"] = n, 3
    return {name: jnp.zeros(shape, state.position.dtype) for name, shape in shapes.items()}


OUTPUTS: dict[str, Callable[[Solved], Any]] = {
    "stress": _stress,
    "stresslet": lambda solved: solved.motion.stresslet,
    "power": lambda solved: solved.motion.power,
    "flow_velocity": _flow_velocity,
    "flow_change": _flow_change,
    "tumble_rate": lambda solved: solved.configuration.action.tumble_rate,
    "rotational_diffusion": lambda solved: solved.configuration.action.rotational_diffusion,
}
