"""When a run saves, and how many steps it takes in between."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number
from jaxsd.model.flow import FlowSample
from jaxsd.model.model import Model
from jaxsd.model.pair_force import sampled_forces
from jaxsd.model.state import Counters, State
from jaxsd.model.terms import acts_on_bodies, at_start, total_action
from jaxsd.numerics.static import thawed
from jaxsd.numerics.tracing import concrete_or_none, in_precision, is_traced

CROWDED = 0.15  # of area or volume
_SOFT = 500.0  # τ of a repulsion whose gaps a long step would widen
_STEP_TURN = 0.02  # radians, or strain, in a default step
_STEP_HEAT = 0.0025  # kT dt/a³ in a default step
_DILUTE_STRIDE = 1.0  # radii; the dilute solver's flow is smooth, and its bodies never meet
_MOST_STEPS = 2**31 - 1
_MOST_SAVED_STEPS = 20_000


class Stride(NamedTuple):
    """The radii that the fastest sphere covers in a default step, and the part of a step that is rounded away.

    That part keeps round speeds, where people take derivatives, away from a change of step.
    """

    length: float
    slack: float


USUAL = Stride(0.2, 1 / 5)
# For what a step does not foresee: loads, a crowd's collisions, and heat.
SHORT = Stride(0.125, 1 / 3)


class Pace(NamedTuple):
    """The steps that a unit of time needs, before rounding."""

    steps: Any
    slack: float


class Schedule(NamedTuple):
    """A run's `intervals` stretches of length `sample_every`, each of `steps` steps: an array where the speed is
    traced.

    Where `shown` is given, so many intervals are made at the end, from the steps on either side of each frame.
    """

    intervals: int
    sample_every: float
    steps: int | Int[Array, ""]
    shown: int | None = None

    @property
    def dt(self) -> Any:
        return self.sample_every / self.steps

    def around_shown(self) -> tuple[Any, Any, Any]:
        """For each frame that is shown: the step before it, the step after it, and how far it lies between them."""
        assert self.shown is not None
        total = self.intervals * self.steps
        frames = np.arange(self.shown + 1, dtype=np.int32)
        whole = total // self.shown
        rest = total % self.shown  # so that no product overflows
        before = frames * whole + frames * rest // self.shown
        return before, before + (before < total), frames * rest % self.shown / self.shown

    def saved_steps(self) -> Int[Array, " frame"]:
        """The numbers of the steps that a run saves, where `steps` is an array."""
        if self.shown is None:
            return jnp.arange(self.intervals + 1, dtype=jnp.int32) * self.steps
        return jnp.stack(self.around_shown()[:2], axis=1).ravel()


def plan_schedule(pace: Pace, duration: float, sample_every: float | None, dt: float | None) -> Schedule:
    """The frames and the steps of a run. `pace` counts only without a `dt`."""
    intervals, every = sample_times(duration, sample_every)
    steps = steps_in(every, pace, dt)
    if isinstance(steps, int) and steps * intervals > _MOST_STEPS:
        raise InputError(
            f"duration = {duration:g} takes {steps * intervals:.3g} steps of {every / steps:.3g}, and a run "
            f"can take {_MOST_STEPS:.3g}. Shorten it, or lower the speed."
        )
    if sample_every is not None or every == 1 or intervals >= _MOST_SAVED_STEPS:
        return Schedule(intervals, every, steps)
    # Default frames depend on the duration. The step must not, or a run in two parts would differ from a whole one.
    usual = steps_in(1.0, pace, dt)
    fraction = Fraction(duration % 1).limit_denominator(_MOST_SAVED_STEPS)
    count = int(duration) * usual + usual // fraction.denominator * fraction.numerator
    is_whole = math.isclose(int(duration) + fraction, duration) & (usual % fraction.denominator == 0)
    keeps_usual = is_whole & (count < _MOST_SAVED_STEPS)
    if not isinstance(steps, int):
        return Schedule(1, duration, jnp.where(keeps_usual, count, steps * intervals), intervals)
    if keeps_usual and count != steps * intervals:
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
        return math.ceil(duration), duration / math.ceil(duration)
    sample_every = positive_number("sample_every", sample_every)
    intervals = round(duration / sample_every)
    if not math.isclose(intervals * sample_every, duration, rel_tol=1e-6):
        raise InputError(
            f"duration = {duration:g} is not a whole number of sample_every = {sample_every:g}. "
            f"Use a duration of {max(intervals, 1) * sample_every:g}, or another sample_every."
        )
    return intervals, sample_every


def push_of(model: Model, state: State, stride: Stride = USUAL) -> Any:
    """The greatest speed that swimming and the loads give now, in each body's own radii, and for the `stride`.

    A rate that a behaviour chooses counts as the speed which asks for the same step.
    """
    bodies = model.solid()
    if not acts_on_bodies(model):
        return _swimming(bodies).max()
    with jax.ensure_compile_time_eval():
        action = model.shape.grouping.solid(total_action(at_start(in_precision(model), state), state))
    # What is None stands at 0. A swimmer that rests now may be at full speed later.
    parts = [bodies.shape.bead_radius, _swimming(bodies), *(np.zeros(1) if each is None else each for each in action)]
    xp, (size, swimming, activity, turning, force, torque, *rates, sliding) = _values(parts)
    loaded = xp.linalg.norm(force, axis=-1) / size**2 + xp.linalg.norm(torque, axis=-1) / size**3
    push = xp.where(xp.any(loaded > 0), _for_short(stride), 1) * xp.max(
        swimming * xp.maximum(abs(activity), 1) + loaded + xp.linalg.norm(sliding, axis=-1) / size
    )
    for rate in (xp.linalg.norm(turning, axis=-1), *rates):
        push = xp.maximum(push, xp.max(rate) * stride.length / _STEP_TURN)
    return push


def _for_short(stride: Stride) -> float:
    """What a speed is multiplied by to ask for the short stride."""
    return stride.length / SHORT.length


def _swimming(model: Model) -> Any:
    """A bound, in each body's own radii, that needs no solve. A shaker still moves its neighbours."""
    swimmer = model.swimmer
    shape = model.shape
    with jax.ensure_compile_time_eval():
        parts = [swimmer.speed, swimmer.s0, shape.bead_radius, np.ones(1) if shape.weights is None else shape.weights]
        parts.append(shape.bead_radii if shape.rolls else np.ones(1))
        parts.append(swimmer.scaling(shape.radius).speed)
    xp, (speed, s0, size, weights, radii, scale) = _values(parts)
    strongest = xp.max(abs(weights), axis=-1)
    # A rod's drag along its axis grows a little faster than the cube root of its length.
    pushes = abs(weights) * radii.max(axis=-1, keepdims=True) / radii  # a smaller bead has a greater virtual force
    thrust = xp.sum(pushes, axis=-1) / shape.grouping.sizes ** (1 / 3) if swimmer.has_virtual_force else 0
    thrust = xp.maximum(thrust, strongest * swimmer.slips)
    return xp.maximum(thrust * abs(speed), strongest * abs(s0) / 2) * scale / size


def first_push(model: Model, state: State) -> Any:
    """The push that sets the step. A run that goes on under the same loads keeps the one that it began with."""
    now = push_of(model, state)
    if not acts_on_bodies(model) or (is_traced(state.carry.counters) and not is_traced(now)):
        return now
    xp, (now, items) = _values([now, state.carry.counters])
    counters = Counters(*items)
    return xp.where(abs(now - counters.last_push) < 1e-5 * now, counters.first_push, now)


def pace_of(model: Model, state: State, push: Any, duration: float, stride: Stride = USUAL) -> Pace:
    """The default step's pace, from the greatest speed, the concentration, the rates of turning and the heat."""
    bodies = model.solid()
    loads = model.all_loads()
    flow = model.flow_field
    rates = [model.flow_gradient, *bodies.swimmer.rates()]
    with jax.ensure_compile_time_eval():
        rates += [getattr(part, "rate", None) for part in thawed((*loads, model.behaviour))]
        rates += [_STEP_TURN * part.steps for part in (model.shape, model.swimmer) if part.steps is not None]
    if flow is not None:
        rates.append(FlowSample.of(in_precision(flow), model.domain, state, duration).rate)
    if model.thermal_energy is not None:
        _, (heat, size) = _values([model.thermal_energy, bodies.shape.bead_radius])
        rates.append(_STEP_TURN / _STEP_HEAT * heat / size**3)
    pair_forces = 0.0 if model.pair_force is None else sampled_forces(in_precision(model.pair_force))
    known_rates = (rate for rate in rates if rate is not None)
    xp, (speed, swimming, pair_forces, size, *rates) = _values(
        [push, _swimming(bodies), pair_forces, bodies.shape.bead_radius, *known_rates]
    )
    decay = None if model.repulsion is None else concrete_or_none(model.repulsion.decay)
    fraction = model.domain.fraction(state.n, model.shape)
    if fraction > CROWDED or model.thermal_energy is not None or (decay is not None and decay.min() < _SOFT):
        speed = xp.maximum(speed, xp.max(swimming) * _for_short(stride))
    # What a user's own parts do later cannot be seen from the start.
    if model.users_parts():
        speed = xp.maximum(speed, _for_short(stride))
    if model.behaviour is not None or model.pair_force is not None:
        # The median, since a force that is steep near contact acts on few pairs, which lubrication slows.
        speed = xp.maximum(speed, _for_short(stride) * xp.max(swimming + xp.median(abs(pair_forces)) / size**2))
    steps = speed / (_DILUTE_STRIDE if model.solver == "dilute" and not model.users_parts() else stride.length)
    for rate in rates:
        steps = xp.maximum(steps, xp.max(xp.abs(rate)) / _STEP_TURN)
    return Pace(steps, stride.slack)


def _values(values: list[Any]) -> tuple[Any, list[Any]]:
    """NumPy and the values if all are known, or else JAX and the values without their derivatives."""
    numbers = [concrete_or_none(value) for value in values]
    return (jnp, jax.lax.stop_gradient(values)) if any(each is None for each in numbers) else (np, numbers)
