"""What filming does to a path: noise, rounding, and tracks that end, the sooner the faster the cell."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.signal import lfilter
from scipy.special import ndtr

from jaxsd.fit.cell.life import Life, Traits
from jaxsd.model.arrays import namespace

STAY_SCORES = np.linspace(-2.8, 2.8, 15)


class Camera(NamedTuple):
    """The fitted part of one data set's camera.

    Attributes:
        noise: The root mean square error of a coordinate. `noise_spread` is the deviation of its ln between frames.
        lingering: The correlation between how slow a cell is and how long its track lasts, as normal scores.
        drift_x, drift_y: The velocity of a current, or of the stage.
    """

    noise: Any = 0.0
    noise_spread: Any = 0.0
    lingering: Any = 0.0
    drift_x: Any = 0.0
    drift_y: Any = 0.0


class Errors(NamedTuple):
    """The random numbers of filming. `walk` is a Brownian path, and `offset` a cell's place within a pixel."""

    noise: Float[np.ndarray, "frame cell axis"]
    blur: Float[np.ndarray, "frame cell 1"]
    walk: Float[np.ndarray, "frame cell axis"]
    offset: Float[np.ndarray, "cell axis"]

    @classmethod
    def draw(cls, random: np.random.Generator, frames: int, cells: int, axes: int, memory: float = np.inf) -> "Errors":
        """The walk forgets itself after `memory` frames. Added to a suspension, it would else part all neighbours."""
        noise, kicks = random.normal(size=(2, frames, cells, axes))
        blur, offset = random.normal(size=(frames, cells, 1)), random.uniform(size=(cells, axes))
        return cls(noise, blur, lfilter([1], [1, 1 / memory - 1], kicks, axis=0), offset)


def film(
    life: Life,
    camera: Camera,
    path: Float[Array | np.ndarray, "frame cell axis"],
    axes: Float[Array | np.ndarray, "frame cell axis axis"],
    traits: Traits,
    errors: Errors,
    interval: Any,
    grid: Any,
) -> Float[Array, "frame cell seen"]:
    """The positions that a tracker reports, rounded to `grid` unless that is 0.

    Wobble and Brownian translation are added here, since they hardly change how cells meet.
    """
    xp = namespace(path)
    rate = life.wobble_rate * xp.exp(life.rate_spread * traits.wobble_rate)
    phase = traits.phase + rate * interval * xp.arange(len(path))[:, None]
    around = xp.stack([xp.cos(phase), xp.sin(phase)][: path.shape[-1] - 1], axis=-1)
    amplitude = life.wobble * xp.exp(life.wobble_spread * traits.wobble - life.wobble_spread**2 / 2)
    swung = path + amplitude[:, None] * xp.sum(around[..., None] * axes[:, :, 1:], axis=-2)

    noise = camera.noise * xp.exp(camera.noise_spread * errors.blur - camera.noise_spread**2) * errors.noise
    seen = swung[..., : noise.shape[-1]] + life.jiggle * xp.sqrt(2 * interval) * errors.walk + noise
    drift = camera.drift_x * np.eye(3)[0] + camera.drift_y * np.eye(3)[1]
    seen += interval * xp.arange(len(path))[:, None, None] * drift[: seen.shape[-1]]
    pixel = xp.where(grid > 0, grid, 1)
    return xp.where(grid > 0, pixel * xp.round(seen / pixel + errors.offset), seen)


def stay_score(camera: Camera, speed: Any, luck: Any) -> Any:
    """The normal score of the length of each cell's track, among the tracks that steps lie on."""
    return (1 - camera.lingering**2) ** 0.5 * luck - camera.lingering * speed


def by_stay(
    steps: Float[np.ndarray, " track"], values: Float[np.ndarray, "... track"]
) -> Float[np.ndarray, "... score"]:
    """The mean of `values` at each of `STAY_SCORES`, for tracks that have `steps` steps."""
    order = np.argsort(steps, kind="stable")
    shares = np.r_[0, np.cumsum(steps[order])] / steps.sum()
    edges = ndtr(np.r_[-np.inf, (STAY_SCORES[1:] + STAY_SCORES[:-1]) / 2, np.inf])
    overlap = np.minimum(shares[1:, None], edges[1:]) - np.maximum(shares[:-1, None], edges[:-1])
    return values[..., order] @ np.maximum(overlap, 0) / np.diff(edges)


def grid_of(position: Float[np.ndarray, "point axis"], step: float) -> float:
    """The spacing that positions are rounded to, or 0 if that is nothing beside a `step`."""
    gaps = np.concatenate([np.diff(np.unique(values)) for values in position.T[:2]])
    gaps = gaps[gaps > 1e-3 * step]
    if len(gaps) < 20:
        return 0.0
    grid = float(np.median(gaps[gaps < 1.3 * gaps.min()]))
    on_grid = np.mean(np.abs(gaps / grid - np.round(gaps / grid)) < 0.1) > 0.98
    return grid if on_grid and grid > 0.02 * step else 0.0
