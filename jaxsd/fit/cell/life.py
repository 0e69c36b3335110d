"""A cell's own life, as a smooth function of its parameters and of fixed random numbers.

A tumble is a jump, which has no derivative in its rate. So the rarest of the tumbles that a rate allows are faint
ones, which grow to full size as the rate rises. Cells that are still become swimmers in the same way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri
from scipy.stats import qmc

from jaxsd.dynamics.turning import rotate
from jaxsd.model.arrays import namespace

TICKS = 2  # in a frame
SPEED_KNOTS = np.array([0, 0.04, 0.13, 0.3, 0.5, 0.7, 0.87, 0.96, 1])  # shares of the swimming cells
_SCORES = ndtri((np.arange(400) + 0.5) / 400)
_FAINT_TUMBLES = 0.25
_WAKING = 0.02  # the share of all cells that is neither still nor at full speed


class Life(NamedTuple):
    """Diffusivities enter by their square roots, in which a path is smooth.

    Attributes:
        log_speed: Of the mean over all cells.
        speed_rises: Of ln speed, from each of `SPEED_KNOTS` to the next.
        still: The share of the cells that do not swim.
        flutter: The standard deviation of one cell's ln speed, which forgets itself in `flutter_time`.
        flutter_skew: Above 0 a cell slows more than it speeds up, as one does that dips out of the plane.
        turning: √Dᵣ, of the mean cell. `turning_spread` is the deviation of ln Dᵣ among cells of one speed.
        slow_turning: How ln Dᵣ falls with the normal score of a cell's speed.
        spin: A steady rate of turning to the left, which differs between cells by `spin_spread`.
        tumble_size: 1 for a turn to a uniformly random direction, and less for that share of its angle.
        pause: The swimming time that a tumble costs.
        wobble: The amplitude of a sideways swing, or a helix's radius. `wobble_spread` is the deviation of its ln.
        wobble_rate: In rad/s. `rate_spread` is the deviation of its ln.
        jiggle: √D, of Brownian translation.
    """

    log_speed: Any
    speed_rises: Any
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


class Traits(NamedTuple):
    """What tells cells apart: a `rank` in speed between 0 and 1, normal scores, and the wobble's phase."""

    rank: Float[np.ndarray, " cell"]
    speed: Float[np.ndarray, " cell"]
    turning: Float[np.ndarray, " cell"]
    spin: Float[np.ndarray, " cell"]
    wobble: Float[np.ndarray, " cell"]
    wobble_rate: Float[np.ndarray, " cell"]
    stay: Float[np.ndarray, " cell"]
    phase: Float[np.ndarray, " cell"]
    since_tumble: Float[np.ndarray, " cell"]  # at the start, in mean times between tumbles

    @classmethod
    def deal(cls, random: np.random.Generator, cells: int) -> "Traits":
        """Evenly spread, since chance among a few cells would be an error that no length of run averages out."""
        points = qmc.Sobol(8, rng=random).random_base2(max(cells - 1, 1).bit_length())[:cells].T
        shares = (points.argsort(axis=1).argsort(axis=1) + 0.5) / cells
        return cls._make([shares[0], *ndtri(shares[:6]), 2 * np.pi * shares[6], -np.log(shares[7])])


class RandomDraws(NamedTuple):
    """The random numbers of every tick. `flutter` starts with a cell's present flutter, and goes on with kicks."""

    flutter: Float[np.ndarray, "tick cell"]
    kick: Float[np.ndarray, "tick cell turn"]
    tumble: Float[np.ndarray, "tick cell"]
    tumble_turn: Float[np.ndarray, "tick cell turn"]

    @classmethod
    def draw(cls, random: np.random.Generator, ticks: int, cells: int, dimensions: int) -> "RandomDraws":
        """A turn has one component in a plane, to the left, and in space a second, downwards."""
        size, side = random.uniform(size=(2, ticks, cells, 1))
        if dimensions == 2:
            turn = np.pi * (2 * size - 1)
        else:
            turn = np.arccos(1 - 2 * size) * np.concatenate([np.cos(2 * np.pi * side), np.sin(2 * np.pi * side)], -1)
        shape = (ticks, cells)
        return cls(random.normal(size=shape), random.normal(size=turn.shape), random.uniform(size=shape), turn)


class OwnMotion(NamedTuple):
    """Each tick's own `speed` and `turn`, and the `flutter` at its start in standard deviations."""

    speed: Float[Array, "tick cell"]
    turn: Float[Array, "tick cell turn"]
    flutter: Float[Array, "tick cell"]


class NeighbourEffect(NamedTuple):
    """What neighbours add in each tick, in a cell's own axes: ahead, to the left and up."""

    shift: Float[Array | np.ndarray, "tick cell axis"]
    turn: Float[Array | np.ndarray, "tick cell turn"]


def relative_speeds(life: Life, rank: Float[np.ndarray, " cell"]) -> Float[Array, " cell"]:
    """Each cell's speed over the mean."""
    xp = namespace(life.speed_rises, rank)

    def shape(rank: Any) -> Any:
        among = (rank - life.still) / (1 - life.still)
        climbed = xp.clip((among[:, None] - SPEED_KNOTS[:-1]) / np.diff(SPEED_KNOTS), 0, 1)
        awake = xp.clip(1 + (rank - life.still) / _WAKING, 0, 1)
        return awake * xp.exp(xp.sum(climbed * life.speed_rises, axis=-1))

    return shape(rank) / shape(xp.linspace(0.001, 0.999, 500)).mean()


def log_normal_rises(variation: float) -> Float[np.ndarray, " knot"]:
    """The `speed_rises` that come nearest to a log-normal law with this coefficient of variation."""
    scores, ranks = np.diff(ndtri(np.clip(SPEED_KNOTS, 0.006, 0.994))), (np.arange(500) + 0.5) / 500
    width = np.sqrt(np.log1p(variation**2))
    for _ in range(4 * (variation > 0)):
        width *= np.sqrt(np.log1p(variation**2) / np.log1p(relative_speeds(Life(0, width * scores), ranks).var()))
    return width * scores


def _swing(life: Life, flutter: Float[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
    xp = namespace(flutter, life.speed_rises)
    return xp.exp(life.flutter * flutter * (1 - life.flutter_skew * flutter / xp.sqrt(1 + flutter**2)))


def flutter_variation(life: Life) -> float:
    """The coefficient of variation of one cell's speed."""
    swing = np.asarray(_swing(life, _SCORES))
    return float(swing.std() / swing.mean())


def live(life: Life, traits: Traits, chance: RandomDraws, tick: Any) -> OwnMotion:
    """`tick` is in seconds."""
    odds = -jnp.expm1(-life.tumble_rate * tick)
    tumble = jnp.clip((odds - chance.tumble) / (_FAINT_TUMBLES * odds + 1e-9) + 0.5, 0, 1)
    kept, lasting = jnp.exp(-tick / life.flutter_time), life.pause / (life.pause + tick)

    def remember(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, Any]:
        halted = now[1] + (1 - now[1]) * lasting * before[1]
        return (kept * before[0] + jnp.sqrt(1 - kept**2) * now[0], halted), (before[0], halted)

    first = (jnp.asarray(chance.flutter[0]), lasting ** (traits.since_tumble / (odds + 1e-9)))
    flutter, halted = jax.lax.scan(remember, first, (jnp.roll(chance.flutter, -1, axis=0), tumble))[1]
    speed = (
        jnp.exp(life.log_speed)
        * _swing(life, flutter)
        / _swing(life, _SCORES.astype(flutter.dtype)).mean()
        * (1 - lasting * halted)
    )

    log_share = life.turning_spread * traits.turning - life.slow_turning * traits.speed
    turning = life.turning * jnp.exp(log_share / 2 - (life.turning_spread**2 + life.slow_turning**2) / 4)
    turn = (turning * jnp.sqrt(2 * tick))[:, None] * chance.kick
    turn += (life.tumble_size * tumble)[..., None] * chance.tumble_turn
    spin = (life.spin + life.spin_spread * traits.spin) * tick
    return OwnMotion(
        speed * relative_speeds(life, traits.rank), turn + spin[:, None] * np.eye(turn.shape[-1])[0], flutter
    )


def swim(
    own_motion: OwnMotion,
    start: Float[Array | np.ndarray, "cell axis axis"],
    tick: Any,
    disturbance: NeighbourEffect | None = None,
) -> tuple[Float[Array, "frame cell axis"], Float[Array, "frame cell axis axis"]]:
    """Each frame's position, from the origin, and the cell's axes as rows. `start` has the first axes."""
    turn = own_motion.turn if disturbance is None else own_motion.turn + disturbance.turn
    axes = jnp.concatenate([start[None], jax.lax.scan(lambda a, t: 2 * (turned(a, t),), jnp.asarray(start), turn)[1]])
    midway = (axes[1:] + axes[:-1]) / 2
    shift = tick * own_motion.speed[..., None] * midway[:, :, 0]
    if disturbance is not None:
        shift += jnp.sum(disturbance.shift[..., None] * midway, axis=-2)
    steps = shift.reshape(-1, TICKS, *shift.shape[1:]).sum(axis=1)
    path = jax.lax.scan(lambda place, step: 2 * (place + step,), jnp.zeros_like(steps[0]), steps)[1]
    return jnp.concatenate([jnp.zeros_like(path[:1]), path]), axes[::TICKS]


def turned(axes: Float[Array, "cell axis axis"], turn: Float[Array, "cell turn"]) -> Float[Array, "cell axis axis"]:
    if axes.shape[-1] == 2:
        ahead, left, cosine, sine = axes[:, 0], axes[:, 1], jnp.cos(turn), jnp.sin(turn)
        return jnp.stack([cosine * ahead + sine * left, cosine * left - sine * ahead], axis=1)
    return rotate(axes, (turn[:, :1] * axes[:, 2] + turn[:, 1:] * axes[:, 1])[:, None])


def random_axes(random: np.random.Generator, cells: int, dimensions: int) -> Float[np.ndarray, "cell axis axis"]:
    axes, sizes = np.linalg.qr(random.normal(size=(cells, dimensions, dimensions)))
    axes = axes * np.sign(np.diagonal(sizes, axis1=1, axis2=2))[:, None]
    axes[:, -1] *= np.linalg.det(axes)[:, None]
    return axes
