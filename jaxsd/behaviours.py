"""Ready behaviours. They use nothing but the public `Behaviour`, and so also show how to write one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxsd.inputs.values import real_array
from jaxsd.model.behaviour import Action, Behaviour
from jaxsd.model.state import State
from jaxsd.numerics.products import namespace
from jaxsd.numerics.vectors import length, normal_to, rotate, safe_sqrt

__all__ = ["Chemotaxis", "Lively", "Phototaxis"]

_SCORES = ndtri((np.arange(100) + 0.5) / 100)
_FAINT_TUMBLES = 0.25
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
    """What `Lively` remembers of each cell.

    Attributes:
        flutter: In standard deviations.
        halted: 1 at a tumble, and fading after it.
        up: Normal to its swimming direction: the axis of its steady turning. In a monolayer it is z.
        phase: Of its wobble.
        tumble: The rate at which it tumbles during the next step, about `up` and about its left.
        slide: Its velocity from wobble and diffusion during the next step: ahead, to the left and up.
    """

    flutter: Float[Array, " n"]
    halted: Float[Array, " n"]
    up: Float[Array, "n 3"]
    phase: Float[Array, " n"]
    tumble: Float[Array, "n 2"]
    slide: Float[Array, "n 3"]


class RandomDraws(NamedTuple):
    """The random numbers of one step. `tumble` is uniform, and `turn` leads to a uniformly random direction."""

    flutter: Float[Array, "*step n"]
    tumble: Float[Array, "*step n"]
    turn: Float[Array, "*step n 2"]
    slide: Float[Array, "*step n 3"]

    @classmethod
    def of(cls, uniform: Float[Any, "3 *step n"], normal: Float[Any, "*step n 4"], planar: bool) -> "RandomDraws":
        xp = namespace(uniform)
        chance, size, side = uniform
        angle, side = (np.pi * (2 * size - 1), 0 * side) if planar else (xp.arccos(1 - 2 * size), 2 * np.pi * side)
        return cls(
            normal[..., 0], chance, angle[..., None] * xp.stack([xp.cos(side), xp.sin(side)], -1), normal[..., 1:]
        )


class Lively(Behaviour):
    """A cell with a life of its own. Each field is one number, or one for each cell, and is off by default.

    A run is smooth in every field. For that, the rarest of the tumbles that a rate allows are faint ones, which grow
    to full size as the rate rises.

    Args:
        flutter: The standard deviation of ln(activity), which keeps a mean of 1.
        flutter_time: In which the flutter forgets itself.
        flutter_skew: Above 0 a cell slows more than it speeds up, as one does that dips out of the plane.
        tumble_rate: Of tumbles, each of which takes one step.
        tumble_size: 1 for a turn to a uniformly random direction, and less for that share of its angle.
        pause: The swimming time that a tumble costs. The cell halts, and gathers speed again.
        turning: A steady rate of turning to the left, which makes circles.
        wobble: How far the cell swings to each side in a monolayer, or the radius of its helix in three dimensions.
        wobble_rate: The angular frequency of that.
        rotational_diffusion: Dᵣ.
        diffusivity: Of a random walk that each cell makes on its own. `Model(thermal_energy=)` is true Brownian motion.
    """

    flutter: Float[Array, "*#n"] | None = _optional("flutter")
    flutter_time: Float[Array, "*#n"] = _number("flutter_time", 5.0, 1e-9)
    flutter_skew: Float[Array, "*#n"] = _number("flutter_skew", 0.0)
    tumble_rate: Float[Array, "*#n"] | None = _optional("tumble_rate")
    tumble_size: Float[Array, "*#n"] = _number("tumble_size", 1.0, 0)
    pause: Float[Array, "*#n"] = _number("pause", 0.0, 0)
    turning: Float[Array, "*#n"] | None = _optional("turning", None)
    wobble: Float[Array, "*#n"] | None = _optional("wobble")
    wobble_rate: Float[Array, "*#n"] = _number("wobble_rate", 1.0)
    rotational_diffusion: Float[Array, "*#n"] | None = _optional("rotational_diffusion")
    diffusivity: Float[Array, "*#n"] | None = _optional("diffusivity")

    @property
    def rate(self) -> Float[Array, ""]:
        """What the default step must resolve. An oscillation needs fewer steps for each radian than a turn does."""
        rates = [self.tumble_rate, self.diffusivity, None if self.wobble is None else self.wobble_rate / 5]
        return jnp.max(jnp.array([0.0, *(jnp.max(abs(rate)) for rate in rates if rate is not None)]))

    def start(self, state: State, key: PRNGKeyArray) -> LivelyMemory:
        zeros = jnp.zeros_like(state.position)
        flutter = phase = zeros[:, 0]
        if self.flutter is not None:
            flutter = jax.random.normal(jax.random.fold_in(key, 0), (state.n,), zeros.dtype)
        if self.wobble is not None:
            phase = jax.random.uniform(jax.random.fold_in(key, 1), (state.n,), zeros.dtype, maxval=2 * jnp.pi)
        # z, unless a cell swims along it.
        axis = jnp.where(abs(state.orientation[:, 2:]) < 0.9, jnp.array([0.0, 0, 1]), jnp.array([1.0, 0, 0]))
        return LivelyMemory(flutter, zeros[:, 0], normal_to(state.orientation, axis), phase, zeros[:, :2], zeros)

    def act(self, state: State) -> Action:
        memory = state.memory
        ahead = state.orientation
        up = memory.up if state.planar else normal_to(ahead, memory.up)  # type: ignore[attr-defined]
        left = jnp.cross(up, ahead)
        activity, turn = self.in_own_axes(memory)
        sliding = None
        if self.wobble is not None or self.diffusivity is not None:
            sliding = jnp.einsum("na,anx->nx", memory.slide, jnp.stack([ahead, left, up])) * _in_plane(state)
        turning = turn[:, :1] * up + turn[:, 1:] * left
        return Action(activity, turning, rotational_diffusion=self.rotational_diffusion, sliding=sliding)

    def advance(self, state: State, dt: Float[Array, ""], key: PRNGKeyArray) -> LivelyMemory:
        memory = state.memory
        n = state.n
        planar = state.planar  # type: ignore[attr-defined]
        if not planar:
            memory = memory._replace(up=rotate(normal_to(state.orientation, memory.up), dt * self.act(state).turning))
        uniform = jnp.zeros((3, n), memory.up.dtype)
        normal = jnp.zeros((n, 4), memory.up.dtype)
        if self.tumble_rate is not None:
            uniform = jax.random.uniform(jax.random.fold_in(key, 1), uniform.shape, uniform.dtype)
        if self.flutter is not None or self.diffusivity is not None:
            normal = jax.random.normal(jax.random.fold_in(key, 0), normal.shape, normal.dtype)
        return self.after(memory, dt, RandomDraws.of(uniform, normal, planar))

    def in_own_axes(self, memory: LivelyMemory) -> tuple[Float[Array, " n"], Float[Array, "n 2"]]:
        """The activity, and the rates of turning about `up` and about the cell's left."""
        activity = 1 - memory.halted
        turn = memory.tumble
        if self.flutter is not None:
            activity *= self.swing(memory.flutter) / self.swing(_SCORES.astype(turn.dtype)[:, None]).mean(axis=0)
        return activity, turn if self.turning is None else turn + self.turning[..., None] * jnp.array([1, 0])

    def swing(self, score: Float[Any, "*any n"]) -> Float[Array, "*any n"]:
        """The activity of a cell whose flutter has this normal score, over that of the median cell."""
        flutter = 0.0 if self.flutter is None else self.flutter
        return jnp.exp(flutter * score * (1 - self.flutter_skew * score * jax.lax.rsqrt(1 + score**2)))

    def after(self, memory: LivelyMemory, dt: Float[Array, ""], chance: RandomDraws) -> LivelyMemory:
        """What `advance` does, with given random numbers."""
        flutter, halted, up, phase, tumble, slide = memory
        if self.flutter is not None:
            kept = jnp.exp(-dt / self.flutter_time)
            flutter = kept * flutter + safe_sqrt(1 - kept**2) * chance.flutter
        if self.tumble_rate is not None:
            odds = -jnp.expm1(-self.tumble_rate * dt)
            size = jnp.clip((odds - chance.tumble) / (_FAINT_TUMBLES * odds + 1e-12) + 0.5, 0, 1)
            tumble = (self.tumble_size * size / dt)[:, None] * chance.turn
            halted = self.pause / (self.pause + dt) * (size + (1 - size) * halted)
        slide = jnp.zeros_like(slide)
        if self.wobble is not None:
            # The chord of the step is exact however few steps a swing has.
            turned = dt * self.wobble_rate
            phase = (phase + turned) % (2 * jnp.pi)
            chord = 2 * self.wobble * jnp.sin(turned / 2) / dt
            slide += chord[..., None] * jnp.stack([0 * phase, jnp.cos(phase), jnp.sin(phase)], axis=-1)
        if self.diffusivity is not None:
            slide += safe_sqrt(2 * self.diffusivity / dt)[..., None] * chance.slide
        return LivelyMemory(flutter, halted, up, phase, tumble, slide)


def _in_plane(state: State) -> Float[Array, "3"]:
    return jnp.array([1.0, 1.0, 0.0 if state.planar else 1.0])  # type: ignore[attr-defined]
