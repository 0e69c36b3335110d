"""What filming does to a path: blur, noise, rounding, and tracks that end, the sooner the faster the cell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from jaxsd.fit.life import CellScores

TICKS = 2  # known positions in a frame
STAY_SCORES = np.linspace(-2.8, 2.8, 15)


class Camera(NamedTuple):
    """The fitted part of one data set's camera.

    Attributes:
        noise: The root mean square error of a coordinate. `noise_spread` is the deviation of its ln between frames.
        exposure: The share of the frame interval for which the shutter is open.
        lingering: The correlation between how slow a cell is and how long its track lasts, as normal scores.
        drift_x, drift_y: The velocity of a current, or of the stage.
        lag: The share of its last position that the tracker keeps in the next. It is fitted to passive cells alone,
            since in a swimmer's track it cannot be told from persistence.
    """

    noise: Any = 0.0
    noise_spread: Any = 0.0
    exposure: Any = 0.0
    lingering: Any = 0.0
    drift_x: Any = 0.0
    drift_y: Any = 0.0
    lag: Any = None


class Acquisition(NamedTuple):
    """The known part. Positions are rounded to `grid` unless that is 0, and `depth` is that of the layer in focus."""

    interval: Any
    grid: Any = 0.0
    depth: Any = np.inf


class Errors(NamedTuple):
    """The random numbers of filming. `offset` is a cell's place within a pixel."""

    noise: Float[Any, "frame cell axis"]
    unevenness: Float[Any, "frame cell 1"]
    offset: Float[Any, "cell axis"]

    @classmethod
    def of(cls, normal: Float[Any, "frame cell axis+1"], uniform: Float[Any, "cell axis"]) -> "Errors":
        return cls(normal[..., 1:], normal[..., :1], uniform)


def film(
    path: Float[Array, "tick cell axis"],
    camera: Camera,
    lens: Acquisition,
    errors: Errors,
    diffusivity: Float[Array, " cell"],
) -> Float[Array, "frame cell seen"]:
    """The positions that a tracker reports: the mean over each exposure, whose middle is every second tick."""
    path = path[..., : errors.noise.shape[-1]]
    share = camera.exposure
    seen = path[1::TICKS] + share / 4 * (path[:-1:TICKS] - 2 * path[1::TICKS] + path[2::TICKS])
    # Between two ticks a Brownian path strays from the straight line.
    straying = diffusivity[:, None] * lens.interval / TICKS * (share / 3 - share**2 / 4)
    noise = camera.noise * jnp.exp(camera.noise_spread * errors.unevenness - camera.noise_spread**2)
    drift = jnp.array([camera.drift_x, camera.drift_y, 0])[: seen.shape[-1]]
    seen += jnp.sqrt(noise**2 + straying) * errors.noise + lens.interval * jnp.arange(len(seen))[:, None, None] * drift
    if camera.lag is not None:
        seen = _lagging(seen, camera.lag, 2 * diffusivity[:, None] * lens.interval, errors.noise[-1])
    pixel = jnp.where(lens.grid > 0, lens.grid, 1)
    return jnp.where(lens.grid > 0, pixel * jnp.round(seen / pixel + errors.offset), seen)


def _lagging(seen: Float[Array, "frame cell seen"], lag: Any, step_variance: Array, normal: Array) -> Array:
    """What a tracker that lags makes of the positions. It starts as far behind as it is on average."""

    def follow(last: Array, position: Array) -> tuple[Array, Array]:
        reported = lag * last + (1 - lag) * position
        return reported, reported

    return jax.lax.scan(follow, seen[0] + jnp.sqrt(step_variance / (1 - lag**2)) * normal, seen)[1]


def stay_score(camera: Camera, traits: CellScores) -> Any:
    """The normal score of the length of each cell's track, among the tracks that steps lie on."""
    return (1 - camera.lingering**2) ** 0.5 * traits.stay - camera.lingering * traits.speed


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
