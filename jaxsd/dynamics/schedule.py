"""When a run saves, and how many steps it takes in between."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsd.errors import InputError
from jaxsd.hydro.system import System
from jaxsd.model.loads import Constant, Gravity, Load, total_load
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import known, positive_number

STEP_LENGTH = 0.125  # radii that the fastest sphere covers in a default step
_STEP_TURN = 0.02  # radians, or strain, in a default step
_MOST_STEPS = 2**31 - 1


class Schedule(NamedTuple):
    """`intervals` stretches of length `sample_every`, each of `steps` steps: an array where the speed is traced."""

    intervals: int
    sample_every: float
    steps: int | Int[Array, ""]

    @property
    def dt(self) -> Any:
        return self.sample_every / self.steps


def plan_schedule(
    model: Model | System,
    loads: tuple[Load, ...],
    state: State,
    duration: float,
    sample_every: float | None,
    dt: float | None,
) -> Schedule:
    intervals, sample_every = sample_times(duration, sample_every)
    if dt is not None:
        steps = max(1, math.ceil(sample_every / positive_number("dt", dt) - 1e-9))
    else:
        # Rounding up from a third keeps round speeds, where people take derivatives, away from a change of step.
        wanted = sample_every * _pace(model, loads, state) / STEP_LENGTH - 1 / 3
        if isinstance(wanted, jax.Array):
            return Schedule(intervals, sample_every, jnp.maximum(jnp.ceil(wanted), 1).astype(jnp.int32))
        steps = max(1, math.ceil(wanted))
    if steps * intervals > _MOST_STEPS:
        raise InputError(
            f"duration = {duration:g} takes {steps * intervals:.3g} steps of {sample_every / steps:.3g}, and a run "
            f"can take {_MOST_STEPS:.3g}. Shorten it, or lower the speed."
        )
    return Schedule(intervals, sample_every, steps)


def sample_times(duration: float, sample_every: float | None) -> tuple[int, float]:
    """The number of intervals between frames, and their length."""
    duration = positive_number("duration", duration)
    if sample_every is None:
        return math.ceil(duration), duration / math.ceil(duration)
    sample_every = positive_number("sample_every", sample_every)
    intervals = round(duration / sample_every)
    if not math.isclose(intervals * sample_every, duration, rel_tol=1e-6):
        raise InputError(
            f"duration = {duration:g} is not a whole number of sample_every = {sample_every:g}. "
            f"Use a duration of {max(intervals, 1) * sample_every:g}, or another sample_every."
        )
    return intervals, sample_every


def _pace(model: Model | System, loads: tuple[Load, ...], state: State) -> Any:
    """The greatest speed to expect, with rates of turning counted as the speed that asks for the same step."""
    swimmer = model.swimmer
    rates: list[Any] = [model.flow, swimmer.rotational_diffusion, swimmer.tumble_rate]
    rates += [getattr(load, "rate", None) for load in loads]
    with jax.ensure_compile_time_eval():
        applied = total_load(loads, state) if loads else 2 * (np.zeros(3),)
    values = [swimmer.lam, swimmer.s0, *applied, *(rate for rate in rates if rate is not None)]
    numbers: list[Any] = [known(value) for value in values]
    xp: Any = jnp if any(number is None for number in numbers) else np
    lam, s0, force, torque, *rates = numbers if xp is np else jax.lax.stop_gradient(values)

    # A shaker (λ = 0) still moves its neighbours.
    speed = xp.max(abs(s0) * xp.maximum(lam, 0.5) + xp.linalg.norm(force, axis=-1) + xp.linalg.norm(torque, axis=-1))
    for rate in rates:
        speed = xp.maximum(speed, xp.max(xp.abs(rate)) * STEP_LENGTH / _STEP_TURN)
    # What a user's load does later cannot be seen from the start.
    steady = all(isinstance(load, Constant | Gravity) for load in loads)
    return speed if steady else xp.maximum(speed, 1)
