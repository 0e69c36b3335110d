"""When a run saves, and how many steps it takes in between."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsd.errors import InputError
from jaxsd.hydro.system import applied
from jaxsd.model.loads import Constant, Gravity, Load
from jaxsd.model.model import Model
from jaxsd.model.options import default_sample_every
from jaxsd.model.state import Memory, State
from jaxsd.model.values import is_traced, known, positive_number

_CROWDED = 0.15  # of area or volume
_SOFT = 500.0  # τ of a repulsion whose gaps a long step would widen
_STEP_TURN = 0.02  # radians, or strain, in a default step
_STEP_HEAT = 0.0025  # kT dt/a³ in a default step
_MOST_STEPS = 2**31 - 1
_MOST_SAVED_STEPS = 20_000
_NO_LOAD = (np.zeros(3), np.zeros(3))


class Stride(NamedTuple):
    """The radii that the fastest sphere covers in a default step, and the part of a step that is rounded away.

    That part keeps round speeds, where people take derivatives, away from a change of step.
    """

    length: float
    slack: float


USUAL = Stride(0.2, 1 / 5)
# For what a step does not foresee: loads, a crowd's collisions, or all if it keeps no trend. Format 1 always took it.
SHORT = Stride(0.125, 1 / 3)


class Pace(NamedTuple):
    """The steps that a unit of time needs, before rounding."""

    steps: Any
    slack: float


class Schedule(NamedTuple):
    """`intervals` stretches of length `sample_every`, each of `steps` steps: an array where the speed is traced.

    Where `shown` is given, every step is saved, and so many intervals are made from them at the end.
    """

    intervals: int
    sample_every: float
    steps: int | Int[Array, ""]
    shown: int | None = None

    @property
    def dt(self) -> Any:
        return self.sample_every / self.steps


def plan_schedule(pace: Pace, duration: float, sample_every: float | None, dt: float | None) -> Schedule:
    """`pace` counts only without a `dt`."""
    intervals, every = sample_times(duration, sample_every)
    steps = steps_in(every, pace, dt)
    if not isinstance(steps, int):
        return Schedule(intervals, every, steps)
    if steps * intervals > _MOST_STEPS:
        raise InputError(
            f"duration = {duration:g} takes {steps * intervals:.3g} steps of {every / steps:.3g}, and a run "
            f"can take {_MOST_STEPS:.3g}. Shorten it, or lower the speed."
        )
    if sample_every is None and every != 1:
        # Default frames depend on the duration. The step must not, or a run in two parts would differ from a whole one.
        usual = steps_in(1.0, pace, dt)
        count = round(duration * usual)
        if count != steps * intervals and math.isclose(count, duration * usual) and count < _MOST_SAVED_STEPS:
            return Schedule(count, 1 / usual, 1, intervals)
    return Schedule(intervals, every, steps)


def steps_in(interval: float, pace: Pace, dt: float | None) -> Any:
    if dt is not None:
        return max(1, math.ceil(interval / positive_number("dt", dt) - 1e-9))
    wanted = interval * pace.steps - pace.slack
    return (
        jnp.maximum(jnp.ceil(wanted), 1).astype(jnp.int32)
        if isinstance(wanted, jax.Array)
        else max(1, math.ceil(wanted))
    )


def sample_times(duration: float, sample_every: float | None) -> tuple[int, float]:
    """The number of intervals between frames, and their length."""
    duration = positive_number("duration", duration)
    if sample_every is None:
        return math.ceil(duration), default_sample_every(duration)
    sample_every = positive_number("sample_every", sample_every)
    intervals = round(duration / sample_every)
    if not math.isclose(intervals * sample_every, duration, rel_tol=1e-6):
        raise InputError(
            f"duration = {duration:g} is not a whole number of sample_every = {sample_every:g}. "
            f"Use a duration of {max(intervals, 1) * sample_every:g}, or another sample_every."
        )
    return intervals, sample_every


def push_of(model: Model, loads: tuple[Load, ...], state: State, stride: Stride = USUAL) -> Any:
    """The greatest speed that swimming and the loads give now, in each body's own radii, and for the `stride`."""
    size = 1.0 if model.shape.size is None else model.shape.size
    xp, (size, swimming, force, torque) = _values(
        [size, _swimming(model), *(applied(loads, state) if loads else _NO_LOAD)]
    )
    loaded = xp.linalg.norm(force, axis=-1) / size**2 + xp.linalg.norm(torque, axis=-1) / size**3
    return xp.where(xp.any(loaded > 0), _for_short(stride), 1) * xp.max(swimming + loaded)


def _for_short(stride: Stride) -> float:
    """What a speed is multiplied by to ask for the short stride."""
    return stride.length / SHORT.length


def _swimming(model: Model) -> Any:
    """A bound that needs no solve. A shaker still moves its neighbours."""
    swimmer, shape = model.swimmer, model.shape
    with jax.ensure_compile_time_eval():
        parts: list[Any] = [swimmer.speed, swimmer.s0]
    parts += [np.ones(1) if each is None else each for each in (shape.size, shape.weights)]
    xp, (speed, s0, size, weights) = _values(parts)
    if swimmer.slips:
        return xp.max(abs(weights)) * xp.maximum(abs(speed), abs(s0) / 2) / size
    # A rod's drag along its axis grows a little faster than the cube root of its length.
    thrust = xp.sum(abs(weights)) / shape.count ** (1 / 3)
    return xp.maximum(thrust * speed, xp.max(abs(weights)) * abs(s0) / 2) / size**3


def first_push(model: Model, loads: tuple[Load, ...], state: State) -> Any:
    """The push that sets the step. A run that goes on under the same loads keeps the one that it began with."""
    now = push_of(model, loads, state)
    if not loads or (is_traced(state.memory) and not is_traced(now)):  # then the push does not depend on the state
        return now
    xp, (now, items) = _values([now, state.memory])
    memory = Memory(*items)
    return xp.where(abs(now - memory.last_push) < 1e-5 * now, memory.first_push, now)


def pace_of(model: Model, loads: tuple[Load, ...], push: Any, fraction: float, stride: Stride = USUAL) -> Pace:
    """From the greatest speed to expect, the concentration, the rates of turning, and the heat."""
    rates = [model.flow, *model.swimmer.rates(), *(getattr(load, "rate", None) for load in loads)]
    if model.thermal_energy is not None:
        _, (heat, size) = _values([model.thermal_energy, 1.0 if model.shape.size is None else model.shape.size])
        rates.append(_STEP_TURN / _STEP_HEAT * heat / size**3)
    xp, (speed, swimming, *rates) = _values([push, _swimming(model), *(r for r in rates if r is not None)])
    decay = None if model.repulsion is None else known(model.repulsion.decay)
    if fraction > _CROWDED or model.thermal_energy is not None or (decay is not None and decay.min() < _SOFT):
        speed = xp.maximum(speed, xp.max(swimming) * _for_short(stride))
    # What a user's load does later cannot be seen from the start.
    if not all(isinstance(load, Constant | Gravity) for load in loads):
        speed = xp.maximum(speed, _for_short(stride))
    steps = speed / stride.length
    for rate in rates:
        steps = xp.maximum(steps, xp.max(xp.abs(rate)) / _STEP_TURN)
    return Pace(steps, stride.slack)


def _values(values: list[Any]) -> tuple[Any, list[Any]]:
    """NumPy and the values if all are known, or else JAX and the values without their derivatives."""
    numbers = [known(value) for value in values]
    return (jnp, jax.lax.stop_gradient(values)) if any(each is None for each in numbers) else (np, numbers)
