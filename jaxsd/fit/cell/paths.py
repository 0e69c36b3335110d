"""Short simulated paths whose random numbers stay fixed, so that their features are smooth in the parameters."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.driver.devices import quick_compilation
from jaxsd.fit.cell.camera import Camera, Errors, film, stay_score
from jaxsd.fit.cell.course import SPAN, Scales, TrackFeatures, simulated_features
from jaxsd.fit.cell.life import TICKS, Life, NeighbourEffect, RandomDraws, Traits, live, random_axes, swim

PATHS = 1920


class Paths(NamedTuple):
    """`disturbance` is what neighbours did to these cells in a suspension, over its mean speed. It is not simulated
    again when `Life` changes."""

    traits: Traits
    chance: RandomDraws
    start: Float[np.ndarray, "cell axis axis"]
    disturbance: NeighbourEffect
    errors: Errors
    depth: float = np.inf  # of the layer that is in focus
    steps: float = np.inf  # how many different ones there are, where they were cut from a few long paths

    @classmethod
    def alone(cls, random: np.random.Generator, dimensions: int, seen: int) -> "Paths":
        ticks = SPAN * TICKS
        return cls(
            Traits.deal(random, PATHS),
            RandomDraws.draw(random, ticks, PATHS, dimensions),
            random_axes(random, PATHS, dimensions),
            NeighbourEffect(np.zeros((ticks, PATHS, dimensions)), np.zeros((ticks, PATHS, dimensions - 1))),
            Errors.draw(random, SPAN + 1, PATHS, seen),
        )


def features(life: Life, camera: Camera, paths: Paths, course: TrackFeatures) -> Float[np.ndarray, " feature"]:
    parameters = jax.tree.map(lambda leaf: np.asarray(leaf, float), (life, camera))
    with jax.enable_x64(False):  # twice as fast, and features need few digits
        return np.asarray(
            _compiled()(*parameters, paths._replace(steps=0.0), course.scales, course.interval, course.grid), float
        )


@cache
def _compiled() -> Any:
    def simulated(life: Life, camera: Camera, paths: Paths, scales: Scales, interval: Array, grid: Array) -> Array:
        tick = interval / TICKS
        disturbance = NeighbourEffect(*(jnp.exp(life.log_speed) * part for part in paths.disturbance))
        path, axes = swim(live(life, paths.traits, paths.chance, tick), paths.start, tick, disturbance)
        seen = film(life, camera, path, axes, paths.traits, paths.errors, interval, grid)
        return simulated_features(
            seen, stay_score(camera, paths.traits.speed, paths.traits.stay), path[..., -1] / paths.depth, scales
        )

    return jax.jit(simulated, compiler_options=quick_compilation())
