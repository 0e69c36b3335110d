"""The ensemble of running suspensions that stands for one experiment."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from jaxsd.driver import resources
from jaxsd.driver.devices import quick_compilation
from jaxsd.driver.member import Member
from jaxsd.driver.pool import Pool, drive
from jaxsd.driver.starts import random_state
from jaxsd.dynamics.cursor import Cursor, Noise
from jaxsd.dynamics.frames import Frame
from jaxsd.dynamics.loops import Leg, advance_leg
from jaxsd.dynamics.schedule import Schedule
from jaxsd.dynamics.start import begin
from jaxsd.errors import SimulationError
from jaxsd.fit.boxes import MEMBERS, domain_for, model_for, restarted, with_drive, without_trend
from jaxsd.hydro.system import System
from jaxsd.model.arrays import namespace
from jaxsd.model.values import key_of

_STEP_LENGTH = 0.1


class Cells(NamedTuple):
    """Swimmers of mean speed 1. `spread` is the standard deviation of ln |S₀|."""

    lam: Any
    spread: Any

    @property
    def dt(self) -> float:
        return _STEP_LENGTH / (max(1, 0.5 / self.lam) * math.exp(self.spread))


class Suspensions:
    """`cursors` is their whole state. Every call starts from it, so a fit can be taken up from any checkpoint."""

    def __init__(
        self, fraction: float, planar: bool, sign: int, seed: np.random.SeedSequence, pool: Pool, squirms: bool = False
    ):
        self.domain, self.n = domain_for(fraction, planar)
        self.sign, self.pool = sign, pool
        model = model_for(self.domain, squirms)
        self.step_seconds = resources.step_work(model, self.n).seconds
        keys = seed.generate_state(2 * MEMBERS).reshape(-1, 2)
        states = [random_state(key_of(key), self.domain, self.n) for key in keys]
        starts = jax.device_get([begin(model, state, 1.0)[:3] for state in states])
        self.system: System = starts[0][0]
        # These cells draw no noise, and stored checkpoints have no place for its count.
        self.cursors = [without_trend(cursor)._replace(noise=Noise(None, None)) for *_, cursor in starts]
        self.scores = _normal_scores(self.n)

    def advance(
        self, cells: Cells, steps: int, cursors: Sequence[Cursor], dt: float
    ) -> tuple[list[Cursor], np.ndarray]:
        """The cursors after `steps` steps, and the positions (member, step, n, 3) at each."""
        members = [
            Member(_with_cells(self.system, self.sign, cells, scores), Schedule(steps, dt, 1), restarted(cursor), index)
            for index, (scores, cursor) in enumerate(zip(self.scores, cursors, strict=True))
        ]
        legs: list[list[np.ndarray]] = [[] for _ in members]

        def receive(member: Member, frames: Frame, steps: int) -> None:
            legs[member.index].append(np.asarray(frames.position))

        drive([members], self.pool, receive)
        if any(member.failed for member in members):
            raise SimulationError(f"The simulation broke down at λ = {cells.lam:.3g}. Check the concentration.")
        return [member.cursor for member in members], np.array([np.concatenate(parts) for parts in legs])

    def relaxed(self, cells: Cells, duration: float) -> list[Cursor]:
        """After `duration` in coarse steps. Cells that need short steps also stir faster, and get less time."""
        dt = 1.5 * cells.dt
        return self.advance(cells, math.ceil(duration * min(1, 10 * dt) / dt), self.cursors, dt)[0]

    def film(self, cells: Cells, lag: float) -> tuple[Float[np.ndarray, "member 3 n 3"], np.ndarray]:
        """Three frames `lag` apart, and their derivatives in ln lag, ln λ and the spread, on a last axis."""
        at, steps = (
            np.array([math.log(lag), math.log(cells.lam), cells.spread]),
            np.int32(math.ceil(lag / cells.dt / 1.5)),
        )

        def one(index: int) -> Any:
            with jax.enable_x64(True):
                cursor = restarted(self.cursors[index])
                return jax.device_get(
                    _film()(at, self.system, np.float64(self.sign), self.scores[index], cursor, steps)
                )

        with ThreadPoolExecutor(resources.cores()) as threads:
            results = list(threads.map(one, range(MEMBERS)))
        self.cursors = [cursor for _, (_, cursor) in results]
        return np.array([frames for _, (frames, _) in results]), np.array([slopes for slopes, _ in results])


@cache
def _film() -> Any:
    def frames(
        at: Float[Array, "3"], system: System, sign: Array, scores: Array, cursor: Cursor, steps: Int[Array, ""]
    ) -> tuple[Array, tuple[Array, Cursor]]:
        system = _with_cells(system, sign, Cells(jnp.exp(at[1]), at[2]), scores)
        cursor, saved = advance_leg(Leg(system, cursor, jnp.exp(at[0]) / steps, steps, 2 * steps + 1), capacity=3)
        return saved.position, (saved.position, cursor)

    # Forward mode passes through a loop of any length, so one compilation serves every frame interval.
    return jax.jit(jax.jacfwd(frames, has_aux=True), compiler_options=quick_compilation())


def _with_cells(system: System, sign: Any, cells: Cells, scores: Any) -> System:
    xp = namespace(scores)
    speed = xp.exp(cells.spread * scores)
    return with_drive(system, xp.asarray(cells.lam, float), sign * speed / speed.mean() / cells.lam)


def _normal_scores(n: int) -> Float[np.ndarray, "member n"]:
    """Quantiles of the normal law, dealt back and forth. Random draws would add an error that never averages out."""
    scores = ndtri((np.arange(MEMBERS * n) + 0.5) / (MEMBERS * n)).reshape(n, MEMBERS)
    scores[1::2] = scores[1::2, ::-1]
    return scores.T / scores.std()
