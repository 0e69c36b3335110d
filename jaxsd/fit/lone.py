"""Many `Lively` cells that feel no other, or only what neighbours once did to cells like them.

Their random numbers stay fixed, so their features are smooth in the parameters, and cost a few milliseconds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.behaviours import LivelyMemory, RandomDraws
from jaxsd.fit.camera import TICKS, Acquisition, Camera, Errors, film, stay_score
from jaxsd.fit.life import CellParameters, CellScores, diffusivities, lively, relative_speeds
from jaxsd.fit.statistics.course import SPAN, Scales, simulated_features
from jaxsd.numerics.compiling import quick_jit
from jaxsd.numerics.vectors import rotate, safe_sqrt

PATHS = 1920
SPAN_TICKS = TICKS * (SPAN + 1)


class Paths(NamedTuple):
    """The random numbers of some cells' lives, and of their filming.

    Attributes:
        first: The flutter, the time since a tumble in mean times between two, and the wobble's phase, at the start.
        axes: At the start, as rows: ahead, to the left and up.
        kicks: Of rotational diffusion: how far it turns a cell in each tick, and how far the heading strays on the way.
        pushes: The velocity and the rates of turning that neighbours add, in those axes, at a mean speed of 1.
            The last is the share of the tick in which they block its random turns.
    """

    traits: CellScores
    first: Float[np.ndarray, "3 cell"]
    axes: Float[np.ndarray, "cell axis axis"]
    chance: RandomDraws
    kicks: Float[np.ndarray, "tick 2 cell turn"]
    pushes: Float[np.ndarray, "tick cell push"]
    errors: Errors

    @classmethod
    def draw(cls, random: np.random.Generator, traits: CellScores, frames: int, dimensions: int, seen: int) -> "Paths":
        shape = (TICKS * frames, len(traits.rank))
        cells = len(traits.rank)
        axes, sizes = np.linalg.qr(random.normal(size=(cells, dimensions, dimensions)))
        axes = axes * np.sign(np.diagonal(sizes, axis1=1, axis2=2))[:, None]
        axes[:, -1] *= np.linalg.det(axes)[:, None]
        paths = cls(
            traits,
            np.array([random.normal(size=cells), random.exponential(size=cells), random.uniform(0, 2 * np.pi, cells)]),
            axes,
            RandomDraws.of(random.uniform(size=(3, *shape)), random.normal(size=(*shape, 4)), dimensions == 2),
            random.normal(size=(shape[0], 2, cells, dimensions - 1)),
            np.zeros((*shape, 2 * dimensions)),
            Errors.of(random.normal(size=(frames, cells, seen + 1)), random.uniform(size=(cells, seen))),
        )
        return jax.device_put(jax.tree.map(np.float32, paths))  # twice as fast, and features need few digits

    def among(self, ranks: Float[np.ndarray, " sample"], pushes: Float[np.ndarray, "tick sample push"]) -> "Paths":
        """Each cell gets the pushes that one of a like speed had in a suspension."""
        by_speed = np.argsort(ranks, kind="stable")
        alike = by_speed[(np.asarray(self.traits.rank) * len(ranks)).astype(int)]
        return self._replace(pushes=jax.device_put(pushes[:, alike].astype(np.float32)))


def filmed(
    life: CellParameters, camera: Camera, paths: Paths, lens: Acquisition
) -> tuple[Float[Array, "frame cell seen"], Array]:
    """The positions that a tracker reports, and each cell's true height."""
    path = _swim(life, paths, lens.interval / TICKS)
    return film(path, camera, lens, paths.errors, diffusivities(life, paths.traits)), path[1::TICKS, :, -1]


def features(
    life: CellParameters, camera: Camera, paths: Paths, lens: Acquisition, scales: Scales
) -> Float[np.ndarray, " feature"]:
    life, camera, lens, scales = jax.tree.map(np.float32, (life, camera, lens, scales))
    with jax.enable_x64(False):
        return np.asarray(_features(life, camera, paths, lens, scales), float)


@quick_jit
def _features(life: CellParameters, camera: Camera, paths: Paths, lens: Acquisition, scales: Scales) -> Array:
    seen, height = filmed(life, camera, paths, lens)
    return simulated_features(seen, stay_score(camera, paths.traits), height / lens.depth, scales)


def _swim(life: CellParameters, paths: Paths, tick: Any) -> Float[Array, "tick cell axis"]:
    cells = lively(life, paths.traits)
    dimensions = paths.axes.shape[-1]
    mean_speed = jnp.exp(life.log_speed)
    speed = mean_speed * relative_speeds(life, paths.traits)
    free_jostle = safe_sqrt(2 * tick * cells.rotational_diffusion)

    def one_tick(now: tuple[LivelyMemory, Array, Array], drawn: tuple[RandomDraws, Array, Array]) -> tuple[Any, Array]:
        memory, axes, place = now
        chance, (kick, straying), push = drawn
        memory = cells.after(memory, tick, chance)
        activity, turn = cells.in_own_axes(memory)
        free = 1 - push[:, -1]
        jostle = free_jostle * jnp.sqrt(free)
        turn = free[:, None] * turn[:, : dimensions - 1] + mean_speed * push[:, dimensions:-1]
        velocity = memory.slide[:, :dimensions] + mean_speed * push[:, :dimensions]
        velocity += (speed * activity)[:, None] * np.eye(dimensions)[0]
        velocity += jnp.pad((speed * activity * jostle / 12**0.5)[:, None] * straying, ((0, 0), (1, 0)))
        later = _turned(axes, tick * turn + jostle[:, None] * kick)
        place += tick * jnp.sum(velocity[..., None] * (axes + later) / 2, axis=1)
        return (memory, later, place), place

    flutter, since_tumble, phase = paths.first
    origin = jnp.zeros(paths.axes.shape[:2])
    halted = (life.pause / (life.pause + tick)) ** (1 + since_tumble / (life.tumble_rate * tick + 1e-9))
    memory = LivelyMemory(flutter, halted, origin, phase, jnp.zeros((len(phase), 2)), jnp.zeros((len(phase), 3)))
    path = jax.lax.scan(one_tick, (memory, paths.axes, origin), (paths.chance, paths.kicks, paths.pushes))[1]  # type: ignore[arg-type]
    return jnp.concatenate([origin[None], path])


def _turned(axes: Float[Array, "cell axis axis"], turn: Float[Array, "cell turn"]) -> Float[Array, "cell axis axis"]:
    if axes.shape[-1] == 2:
        ahead = axes[:, 0]
        left = axes[:, 1]
        cosine = jnp.cos(turn)
        sine = jnp.sin(turn)
        return jnp.stack([cosine * ahead + sine * left, cosine * left - sine * ahead], axis=1)
    return rotate(axes, (turn[:, :1] * axes[:, 2] + turn[:, 1:] * axes[:, 1])[:, None])
