"""Running suspensions of cells that have a life of their own. Inside, the mean cell has unit speed."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.driver import devices, resources
from jaxsd.driver.starts import random_state
from jaxsd.dynamics.cursor import Cursor
from jaxsd.dynamics.frames import position_of
from jaxsd.dynamics.schedule import SHORT
from jaxsd.dynamics.start import begin
from jaxsd.dynamics.step import advance as take_step
from jaxsd.dynamics.turning import rotate
from jaxsd.errors import SimulationError
from jaxsd.fit.boxes import MEMBERS, domain_for, model_for, restarted, with_drive, without_trend
from jaxsd.fit.cell.camera import Camera, Errors, film
from jaxsd.fit.cell.course import SPAN
from jaxsd.fit.cell.life import TICKS, Life, NeighbourEffect, RandomDraws, Traits, live, random_axes, relative_speeds
from jaxsd.fit.cell.paths import PATHS, Paths
from jaxsd.hydro.system import System
from jaxsd.model.values import key_of, unit

_LEG_TICKS = 5 * TICKS
_WEAKEST = 0.01  # of |κ|
_SETTLING_TICK = 0.25

_live = jax.jit(live)


class Ticks(NamedTuple):
    """Some ticks of one suspension. `speed` is over the mean, and each tick is `steps` steps of `dt`."""

    system: System
    cursor: Cursor
    up: Float[Array, "n 3"]
    speed: Float[Array, "tick n"]
    turn: Float[Array, "tick n turn"]
    strength: Float[Array, ""]
    dt: Float[Array, ""]


class Recording(NamedTuple):
    """Cells are numbered through all members. `slope` is the derivative of `position` in ln |κ|, if asked for."""

    position: Float[np.ndarray, "frame cell axis"]
    axes: Float[np.ndarray, "frame cell axis axis"]
    disturbance: NeighbourEffect
    traits: Traits
    chance: RandomDraws
    flutter: Float[np.ndarray, "tick cell"]
    slope: Float[np.ndarray, "frame cell axis"] | None

    def paths(self, random: np.random.Generator, seen: int, depth: float | None) -> Paths:
        """Evenly spaced pieces of every cell's path, with the random numbers that made them."""
        frames, cells, axes = self.position.shape
        each = max(PATHS // cells, 1)
        first = np.linspace(0, frames - SPAN, each).astype(int)
        ticks = TICKS * first + np.arange(TICKS * SPAN)[:, None]

        def cut(values: Any) -> np.ndarray:
            return values[ticks].reshape(len(ticks), each * cells, *values.shape[2:])

        chance = RandomDraws(*map(cut, self.chance))
        chance.flutter[0] = cut(self.flutter)[0]
        # What only the camera sees can differ between the pieces of one path.
        own = {name: np.tile(getattr(self.traits, name), each) for name in ("rank", "speed", "turning", "spin")}
        traits, start = Traits.deal(random, each * cells)._replace(**own), random_axes(random, each * cells, axes)
        disturbance = NeighbourEffect(*map(cut, self.disturbance))
        return Paths(
            traits,
            chance,
            start,
            disturbance,
            Errors.draw(random, SPAN + 1, each * cells, seen),
            depth or np.inf,
            frames * cells,
        )

    def filmed(
        self, life: Life, camera: Camera, interval: float, grid: float, memory: int, random: np.random.Generator
    ) -> Float[np.ndarray, "frame cell axis"]:
        frames, cells, axes = self.position.shape
        errors = Errors.draw(random, frames, cells, axes, memory)
        return np.asarray(film(life, camera, self.position, self.axes, self.traits, errors, interval, grid))


def advance(leg: Ticks, steps: Int[Array, ""] | int) -> tuple[tuple[Cursor, Array], tuple[Array, Array, Array, Array]]:
    """The end, and for each tick the position and axes at its start and what neighbours add to shift and turn."""

    def one_tick(carry: tuple[Cursor, Array], own: tuple[Array, Array]) -> tuple[tuple[Cursor, Array], Any]:
        (start, up), (speed, turn) = carry, own
        system = with_drive(leg.system, 1 / jnp.abs(leg.strength), leg.strength * speed)
        left = jnp.cross(up, start.place.orientation)
        own_turn = jnp.sum(turn[..., None] * jnp.stack([up, left][: turn.shape[-1]], axis=1), axis=1) / steps

        def one_step(_: Array, carry: tuple[Cursor, Array, Array, Array]) -> tuple[Cursor, Array, Array, Array]:
            cursor, up, shift, spin = carry
            place = cursor.place._replace(orientation=rotate(cursor.place.orientation, own_turn))
            cursor = take_step(system, cursor._replace(place=place), leg.dt)
            p, ahead = cursor.place.orientation, cursor.next_step
            up = unit(jnp.cross(p, jnp.cross(rotate(up, own_turn), p)))
            axes = jnp.stack([p, jnp.cross(up, p), up], axis=1)
            carried = ahead.share * ahead.velocity - speed[:, None] * p
            added = (leg.dt * jnp.sum(axes * rate[:, None], axis=-1) for rate in (carried, ahead.angular_velocity))
            return cursor, up, shift + next(added), spin + next(added)

        end, new_up, shift, spin = jax.lax.fori_loop(0, steps, one_step, (start, up, 0 * up, 0 * up))
        axes = jnp.stack([start.place.orientation, left, up], axis=1)
        return (end, new_up), (position_of(system, start), axes, shift, spin[:, :0:-1])

    return jax.lax.scan(one_tick, (leg.cursor, leg.up), (leg.speed, leg.turn))


def advance_with_slope(leg: Ticks, tangent: tuple[Any, Array], steps: Int[Array, ""] | int) -> tuple[Any, Any]:
    """`advance`, and its derivative in ln |κ|. `tangent` is that of the cursor and of `up`, from the leg before."""
    moving, fixed = eqx.partition(leg.cursor, eqx.is_inexact_array)

    def of(strength: Array, moving: Cursor, up: Array) -> tuple[Any, Any]:
        (cursor, up), saved = advance(leg._replace(strength=strength, cursor=eqx.combine(moving, fixed), up=up), steps)
        return ((eqx.filter(cursor, eqx.is_inexact_array), up), saved[0]), ((cursor, up), saved)

    _, slopes, values = jax.jvp(of, (leg.strength, moving, leg.up), (leg.strength, *tangent), has_aux=True)
    return values, slopes


class Crowd:
    """`state` is all that changes, so a fit can be taken up from any checkpoint."""

    def __init__(self, fraction: float, planar: bool, seed: np.random.SeedSequence, squirms: bool = False):
        self.domain, self.n = domain_for(fraction, planar)
        self.cells, self.dimensions = MEMBERS * self.n, self.domain.dimensions
        model = model_for(self.domain, squirms)
        self.step_seconds = resources.step_work(model, self.n).seconds
        keys = (key_of(key) for key in seed.generate_state(2 * MEMBERS).reshape(-1, 2))
        starts = [begin(model, random_state(key, self.domain, self.n), 1.0) for key in keys]
        self.system: System = jax.device_get(starts[0][0])
        self.traits = Traits.deal(np.random.default_rng(seed), self.cells)
        cursors = jax.device_get([without_trend(start.cursor) for start in starts])
        self.state = [(cursor, _any_up(cursor.place.orientation)) for cursor in cursors]

    def steps_in_tick(self, life: Life, strength: Any, tick: float) -> int:
        """Enough for all but the fastest tenth of the cells to keep to the simulator's short stride."""
        fast = float(relative_speeds(life, np.array([0.9]))[0]) * max(1, np.abs(strength).max() / 2)
        return math.ceil(tick * math.exp(life.log_speed) * max(fast, 1) / SHORT.length)

    def frames_within(self, seconds: float, life: Life, strength: Any, interval: float) -> int:
        """How many frames take about `seconds` of one core."""
        steps = MEMBERS * TICKS * self.steps_in_tick(life, strength, interval / TICKS)
        return math.ceil(seconds / (steps * self.step_seconds))

    def settle(self, life: Life, strength: Any, radii: float, random: np.random.Generator) -> None:
        interval = TICKS * _SETTLING_TICK / math.exp(life.log_speed)
        self.record(life, strength, interval, math.ceil(radii / TICKS / _SETTLING_TICK), random)

    def record(
        self, life: Life, strength: Any, interval: float, frames: int, random: np.random.Generator, slope: bool = False
    ) -> Recording:
        """At least `frames` frames, `interval` seconds apart. `strength` is κ, for all members or for each."""
        tick, speed = interval / TICKS, math.exp(life.log_speed)
        legs, steps = math.ceil((frames + 1) * TICKS / _LEG_TICKS), self.steps_in_tick(life, strength, tick)
        chance = RandomDraws.draw(random, legs * _LEG_TICKS, self.cells, self.dimensions)
        own_motion = jax.device_get(_live(life, self.traits, chance, tick))
        strength = np.broadcast_to(np.copysign(np.maximum(np.abs(strength), _WEAKEST), strength), MEMBERS)
        self.state = [(restarted(cursor), up) for cursor, up in self.state]
        tangents = [jax.tree.map(np.zeros_like, eqx.filter(each, eqx.is_inexact_array)) for each in self.state]
        saved, slopes = [], []
        for leg in np.split(np.arange(legs * _LEG_TICKS), legs):
            own = (np.split(part[leg], MEMBERS, axis=1) for part in (own_motion.speed / speed, own_motion.turn))
            work = [
                Ticks(self.system, *state, *parts, np.asarray(speed * tick / steps))  # type: ignore[call-arg, arg-type]
                for state, *parts in zip(self.state, *own, strength, strict=True)
            ]
            if slope:
                results, changes = zip(*_for_members(advance_with_slope, steps, work, tangents), strict=True)
                tangents = [end for end, _ in changes]
                slopes.append([position for _, position in changes])
            else:
                results = tuple(_for_members(advance, steps, work))
            self.state = [end for end, _ in results]
            saved.append([parts for _, parts in results])
        position, axes, shift, turn = (_joined([[own[part] for own in leg] for leg in saved]) for part in range(4))
        if not np.isfinite(shift).all():
            raise SimulationError(f"The simulation broke down at λ = {1 / abs(strength[0]):.3g}. Check the radius.")
        # The first frame loses a step to the restart, and is left out.
        size, ticks, frame_starts = self.dimensions, np.s_[TICKS:], np.s_[TICKS::TICKS]
        return Recording(
            position[frame_starts, :, :size],
            axes[frame_starts, :, :size, :size],
            NeighbourEffect(shift[ticks, :, :size] / speed, turn[ticks, :, : size - 1] / speed),
            self.traits,
            RandomDraws(*(part[ticks] for part in chance)),
            own_motion.flutter[ticks],
            _joined(slopes)[frame_starts, :, :size] if slope else None,
        )


def _joined(legs: list[list[np.ndarray]]) -> np.ndarray:
    return np.concatenate([np.concatenate(members, axis=1) for members in legs])


def _any_up(orientation: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    up = np.cross(orientation, np.cross([0, 0, 1], orientation))
    return up / np.linalg.norm(up, axis=1, keepdims=True)


def _for_members(function: Callable, steps: int, *arguments: list[Any]) -> list[Any]:
    """A GPU takes all members in one batch, and a CPU one on each core."""
    if jax.default_backend() != "cpu":
        stacked = [jax.tree.map(lambda *leaves: np.stack(leaves), *each) for each in arguments]
        whole = jax.device_get(batched(function, steps)(*stacked))
        return [jax.tree.map(lambda leaf, member=member: leaf[member], whole) for member in range(MEMBERS)]

    def one(*own: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(_single(function)(*own, np.int32(steps)))

    with ThreadPoolExecutor(resources.cores()) as threads:
        return list(threads.map(one, *arguments))


@cache
def batched(function: Callable, steps: int) -> Any:
    """With a fixed number of steps, a GPU never waits for the host."""
    return jax.jit(jax.vmap(partial(function, steps=steps)))


@cache
def _single(function: Callable) -> Any:
    return jax.jit(function, compiler_options=devices.quick_compilation())
