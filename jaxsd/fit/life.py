"""A population of `Lively` cells: the few numbers that a fit finds, and the values that they give each cell."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri
from scipy.stats import qmc

from jaxsd.behaviours import Lively
from jaxsd.numerics.products import namespace

SPEED_KNOTS = np.array([0, 0.04, 0.13, 0.3, 0.5, 0.7, 0.87, 0.96, 1])  # shares of the swimming cells
_WAKING = 0.02  # the share of all cells that is neither still nor at full speed


class CellParameters(NamedTuple):
    """What a cell does by itself, in radii and seconds. Fields that are not listed are those of `Lively`.

    Diffusivities enter by their square roots, in which a path is smooth. A spread is a standard deviation among cells.

    Attributes:
        log_speed: Of the mean over all cells.
        speed_rises: Of ln speed, from each of `SPEED_KNOTS` to the next. `speed_spread` is for a log-normal law.
        still: The share of the cells that do not swim.
        turning: √Dᵣ, of the mean cell. `turning_spread` is that of ln Dᵣ among cells of one speed.
        slow_turning: How ln Dᵣ falls with the normal score of a cell's speed.
        spin: A steady rate of turning to the left.
        wobble_spread, rate_spread: Of ln wobble, and of ln wobble_rate.
        jiggle: √D, of Brownian translation. `jiggle_spread` is that of ln D.
    """

    log_speed: Any
    speed_rises: Any
    speed_spread: Any = 0.0
    still: Any = 0.0
    flutter: Any = 0.0
    flutter_time: Any = 1.0
    flutter_skew: Any = 0.0
    turning: Any = 0.0
    turning_spread: Any = 0.0
    slow_turning: Any = 0.0
    spin: Any = 0.0
    spin_spread: Any = 0.0
    tumble_rate: Any = 0.0
    tumble_size: Any = 1.0
    pause: Any = 0.0
    wobble: Any = 0.0
    wobble_spread: Any = 0.0
    wobble_rate: Any = 1.0
    rate_spread: Any = 0.0
    jiggle: Any = 0.0
    jiggle_spread: Any = 0.0


class CellScores(NamedTuple):
    """What tells cells apart: a `rank` in speed between 0 and 1, and normal scores."""

    rank: Float[np.ndarray, "*cell"]
    speed: Float[np.ndarray, "*cell"]
    turning: Float[np.ndarray, "*cell"]
    spin: Float[np.ndarray, "*cell"]
    wobble: Float[np.ndarray, "*cell"]
    wobble_rate: Float[np.ndarray, "*cell"]
    stay: Float[np.ndarray, "*cell"]
    jiggle: Float[np.ndarray, "*cell"]

    @classmethod
    def deal(cls, random: np.random.Generator, cells: int) -> "CellScores":
        """Evenly spread, since chance among a few cells would be an error that no length of run averages out."""
        points = qmc.Sobol(7, rng=random).random_base2(max(cells - 1, 1).bit_length())[:cells].T
        shares = (points.argsort(axis=1).argsort(axis=1) + 0.5) / cells
        return cls._make([shares[0], *ndtri(shares)])


def relative_speeds(life: CellParameters, traits: CellScores) -> Float[Array, " cell"]:
    """Each cell's speed over the mean."""
    xp = namespace(life.speed_rises, traits.rank)

    def shape(rank: Any) -> Any:
        among = (rank - life.still) / (1 - life.still)
        climbed = xp.clip((among[:, None] - SPEED_KNOTS[:-1]) / np.diff(SPEED_KNOTS), 0, 1)
        awake = xp.clip(1 + (rank - life.still) / _WAKING, 0, 1)
        return awake * xp.exp(xp.sum(climbed * life.speed_rises, axis=-1))

    mean = shape(xp.linspace(0.001, 0.999, 500)).mean()
    return shape(traits.rank) / mean * _log_normal(life.speed_spread, traits.speed)


def diffusivities(life: CellParameters, traits: CellScores) -> Float[Array, " cell"]:
    return life.jiggle**2 * _log_normal(life.jiggle_spread, traits.jiggle)


def lively(life: CellParameters, traits: CellScores, second: Any = 1.0) -> Lively:
    """The behaviour of these cells, in a simulation in which a second lasts `second`."""
    unequal = _log_normal(life.turning_spread, traits.turning) * _log_normal(life.slow_turning, -traits.speed)
    return Lively(
        flutter=jnp.asarray(life.flutter),
        flutter_time=life.flutter_time * second,
        flutter_skew=life.flutter_skew,
        tumble_rate=jnp.asarray(life.tumble_rate / second),
        tumble_size=life.tumble_size,
        pause=life.pause * second,
        turning=(life.spin + life.spin_spread * traits.spin) / second,
        wobble=life.wobble * _log_normal(life.wobble_spread, traits.wobble),
        wobble_rate=life.wobble_rate * jnp.exp(life.rate_spread * traits.wobble_rate) / second,
        rotational_diffusion=life.turning**2 * unequal / second,
        diffusivity=diffusivities(life, traits) / second,
    )


def _log_normal(width: Any, score: Any) -> Any:
    """Log-normal values with a mean of 1."""
    return namespace(width, score).exp(width * score - width**2 / 2)
