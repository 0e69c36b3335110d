"""Ready behaviours. They use nothing but the public `Behaviour`, and so also show how to write one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.dynamics.turning import rotate
from jaxsd.model.behaviour import Action, Behaviour
from jaxsd.model.state import State
from jaxsd.model.values import length, real_array, safe_sqrt, unit

__all__ = ["Chemotaxis", "Lively", "Phototaxis"]

Field = Callable[[Float[Array, "3"], Float[Array, ""]], Any]


def _number(name: str, default: float, minimum: float | None = None) -> Any:
    """One for all cells, or one for each."""
    return eqx.field(default=default, converter=partial(real_array, name, minimum=minimum))


def _optional(name: str, minimum: float | None = 0) -> Any:
    """A plain 0 is stored as None, and then costs nothing."""

    def convert(value: Any) -> Array | None:
        is_off = value is None or (isinstance(value, int | float) and value == 0)
        return None if is_off else real_array(name, value, minimum=minimum)

    return eqx.field(default=None, converter=convert)


def _at_cells(field: Field, state: State) -> Array:
    return jax.vmap(lambda point: jnp.asarray(field(point, state.time), point.dtype))(state.position)


class Chemotaxis(Behaviour):
    """Run and tumble, after E. coli: a cell tumbles less while the concentration that it senses rises.

    It compares the concentration c with a memory m that follows c with the delay τ, and tumbles at the rate
    α exp(−χ (c − m)/τ). In a shallow gradient, cells of speed U in d dimensions drift at χ U² ∇c / (d (1 + ατ)).
    A tumble is a jump, so a run has no derivative in these fields.

    Args:
        concentration: A function c(x, t) of one point. By default c = x.
        gain: χ. A negative one makes a repellent.
        tumble_rate: α, where nothing changes.
        memory_time: τ.
    """

    concentration: Field | None = None
    gain: Float[Array, "*#n"] = _number("gain", 1.0)
    tumble_rate: Float[Array, "*#n"] = _number("tumble_rate", 0.1, 0)
    memory_time: Float[Array, "*#n"] = _number("memory_time", 1.0, 1e-9)

    def start(self, state: State, key: PRNGKeyArray) -> Float[Array, " n"]:
        return self._sensed(state)

    def act(self, state: State) -> Action:
        rising = (self._sensed(state) - state.memory) / self.memory_time
        return Action(tumble_rate=self.tumble_rate * jnp.exp(jnp.minimum(-self.gain * rising, 10)))

    def advance(self, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, " n"]:
        # This share makes the lag behind a steady rise exactly τ, and Euler's method is stable while it is under 1.
        return state.memory + jnp.minimum(dt / self.memory_time, 1) * (self._sensed(state) - state.memory)

    def _sensed(self, state: State) -> Float[Array, " n"]:
        return state.position[:, 0] if self.concentration is None else _at_cells(self.concentration, state)


class Phototaxis(Behaviour):
    """Steady steering towards a light, after Chlamydomonas: the angle θ to it falls as dθ/dt = −gain × |light| sin θ.

    Args:
        light: A vector that points towards the light and has its brightness as its length, or a function of one
            point and the time that gives it. In a monolayer only its part in the plane counts.
        gain: The rate of turning at unit brightness. A negative one steers away.
    """

    light: Any = eqx.field(
        default=(1.0, 0.0, 0.0), converter=lambda light: light if callable(light) else real_array("light", light)
    )
    gain: Float[Array, "*#n"] = _number("gain", 0.1)

    @property
    def rate(self) -> Float[Array, "*#n"] | None:
        """What the default step must resolve, though all cells may face the light at the start."""
        return None if callable(self.light) else self.gain * length(self.light)

    def act(self, state: State) -> Action:
        light = _at_cells(self.light, state) if callable(self.light) else self.light
        return Action(turning=self.gain[..., None] * jnp.cross(state.orientation, light * _in_plane(state)))


class LivelyMemory(NamedTuple):
    """Of each cell.

    Attributes:
        flutter: In standard deviations.
        up: Normal to its swimming direction: the axis of its steady turning. In a monolayer it is z.
        phase: Of its wobble.
        tumble: The rate of turning during its present tumble, which has `time_left`.
        tumbling, resting: The shares of the next step in which it tumbles, and in which it does not swim.
    """

    flutter: Float[Array, " n"]
    up: Float[Array, "n 3"]
    phase: Float[Array, " n"]
    tumble: Float[Array, "n 3"]
    time_left: Float[Array, " n"]
    tumbling: Float[Array, " n"]
    resting: Float[Array, " n"]


class Lively(Behaviour):
    """A cell with a life of its own. Each field is one number, or one for each cell, and is off by default.

    Args:
        flutter: The standard deviation of ln(activity), which keeps a mean of 1.
        flutter_time: In which the flutter forgets itself.
        tumble_rate: Of tumbles, while the cell swims.
        tumble_size: 1 for a turn to a uniformly random direction, and less for that share of its angle.
        pause: How long a tumble lasts, during which the cell does not swim.
        turning: A steady rate of turning to the left, which makes circles.
        wobble: The angle by which the cell swings from side to side in a monolayer, or that of its helix in 3D.
        wobble_rate: The angular frequency of that.
        rotational_diffusion: Dᵣ.
    """

    flutter: Float[Array, "*#n"] | None = _optional("flutter")
    flutter_time: Float[Array, "*#n"] = _number("flutter_time", 5.0, 1e-9)
    tumble_rate: Float[Array, "*#n"] | None = _optional("tumble_rate")
    tumble_size: Float[Array, "*#n"] = _number("tumble_size", 1.0, 0)
    pause: Float[Array, "*#n"] = _number("pause", 0.0, 0)
    turning: Float[Array, "*#n"] | None = _optional("turning", None)
    wobble: Float[Array, "*#n"] | None = _optional("wobble")
    wobble_rate: Float[Array, "*#n"] = _number("wobble_rate", 1.0)
    rotational_diffusion: Float[Array, "*#n"] | None = _optional("rotational_diffusion")

    @property
    def rate(self) -> Float[Array, ""]:
        """What the default step must resolve. An oscillation needs fewer steps for each radian than a turn does."""
        rates = [self.tumble_rate, None if self.wobble is None else self.wobble_rate / 5]
        return jnp.max(jnp.array([0.0, *(jnp.max(abs(rate)) for rate in rates if rate is not None)]))

    def start(self, state: State, key: PRNGKeyArray) -> LivelyMemory:
        zeros = jnp.zeros(state.n, state.position.dtype)
        flutter = zeros if self.flutter is None else jax.random.normal(jax.random.fold_in(key, 0), (state.n,))
        phase = (
            zeros
            if self.wobble is None
            else jax.random.uniform(jax.random.fold_in(key, 1), (state.n,), maxval=2 * jnp.pi)
        )
        # z, unless a cell swims along it.
        axis = jnp.where(abs(state.orientation[:, 2:]) < 0.9, jnp.array([0.0, 0, 1]), jnp.array([1.0, 0, 0]))
        return LivelyMemory(flutter, _normal_to(state.orientation, axis), phase, 0 * axis, zeros, zeros, zeros)

    def act(self, state: State) -> Action:
        memory, p = state.memory, state.orientation
        up, activity = _normal_to(p, memory.up), 1 - memory.resting
        turning = memory.tumbling[:, None] * memory.tumble
        if self.flutter is not None:
            activity *= jnp.exp(self.flutter * memory.flutter - self.flutter**2 / 2)
        if self.turning is not None:
            turning += self.turning[..., None] * up
        if self.wobble is not None:
            sway = jnp.cos(memory.phase)[:, None] * up
            if state.planar:  # type: ignore[attr-defined]
                turning += (self.wobble * self.wobble_rate)[..., None] * sway
            else:  # a turn about an axis that is tilted from p, towards a side that goes round with the cell
                turning += self.wobble_rate[..., None] * (
                    jnp.cos(self.wobble)[..., None] * p + jnp.sin(self.wobble)[..., None] * up
                )
        return Action(activity, turning, rotational_diffusion=self.rotational_diffusion)

    def advance(self, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> LivelyMemory:
        memory = state.memory
        up = rotate(_normal_to(state.orientation, memory.up), dt * self.act(state).turning)
        memory = memory._replace(up=up, phase=(memory.phase + dt * self.wobble_rate) % (2 * jnp.pi))
        if self.flutter is not None:
            kept, kick = jnp.exp(-dt / self.flutter_time), jax.random.normal(jax.random.fold_in(key, 0), (state.n,))
            memory = memory._replace(flutter=kept * memory.flutter + safe_sqrt(1 - kept**2) * kick)
        return memory if self.tumble_rate is None else self._tumbled(state, memory, dt, jax.random.fold_in(key, 1))

    def _tumbled(self, state: State, memory: LivelyMemory, dt: Array, key: PRNGKeyArray) -> LivelyMemory:
        """A tumble turns the cell evenly through its pause, or through one step if that is longer."""
        chance, size, side = jax.random.uniform(key, (3, state.n))
        angle, axis = jnp.pi * (2 * size - 1), memory.up
        if not state.planar:  # type: ignore[attr-defined]
            angle, around = jnp.arccos(1 - 2 * size), 2 * jnp.pi * side[:, None]
            axis = jnp.cos(around) * axis + jnp.sin(around) * jnp.cross(state.orientation, axis)
        time_left, duration = jnp.maximum(memory.time_left - dt, 0), jnp.maximum(self.pause, dt)
        begins = (time_left < 1e-4 * dt) & (chance < -jnp.expm1(-self.tumble_rate * dt))  # type: ignore[operator]
        tumble = jnp.where(begins[:, None], (self.tumble_size * angle / duration)[:, None] * axis, memory.tumble)
        time_left = jnp.where(begins, duration, time_left)
        share = jnp.minimum(time_left / dt, 1)
        return memory._replace(
            tumble=tumble, time_left=time_left, tumbling=share, resting=share * self.pause / duration
        )


def _in_plane(state: State) -> Float[Array, "3"]:
    return jnp.array([1.0, 1.0, 0.0 if state.planar else 1.0])  # type: ignore[attr-defined]


def _normal_to(direction: Float[Array, "n 3"], vector: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    return unit(vector - direction * jnp.vecdot(direction, vector)[:, None])
