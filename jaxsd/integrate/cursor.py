"""Where a run is, between two steps."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsd.errors import SimulationError
from jaxsd.integrate.solved import Motion
from jaxsd.model.pose import Pose
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.numerics.keys import key_of


class KahanSum(NamedTuple):
    """A running total. float32 would lose small increments, so there it keeps the `residue` that rounding took."""

    total: Array
    residue: Array | None

    @classmethod
    def of(cls, total: Array) -> "KahanSum":
        return cls(total, None if total.dtype == jnp.float64 else jnp.zeros_like(total))

    def plus(self, increment: Array) -> "KahanSum":
        if self.residue is None:
            return KahanSum(self.total + increment, None)
        increment += self.residue
        # The barrier keeps a compiler from finding that, in exact arithmetic, nothing is lost.
        total = jax.lax.optimization_barrier(self.total + increment)
        return KahanSum(total, increment - (total - self.total))


class Coordinates(NamedTuple):
    """Where the bodies are. A position is a `wrapped` part and whole `cells`.

    `displacement` is relative to an imposed flow.
    """

    wrapped: KahanSum
    cells: Int[Array, "n 3"]
    orientation: Float[Array, "n 3"]
    strain: KahanSum | None
    displacement: KahanSum | None
    normal: Float[Array, "n 3"] | None = None

    def pose(self, time: Any = 0.0) -> Pose:
        return Pose(self.orientation, self.normal, time)

    @property
    def tilt(self) -> Float[Array, ""] | None:
        return None if self.strain is None else self.strain.total


class Division(NamedTuple):
    """A default step that has proved too long is taken in `parts`.

    Attributes:
        done: The parts of the present step that lie behind.
        ahead: The parts that the velocity in hand is for: 1, unless they have just been made shorter.
    """

    parts: Int[Array, ""]
    done: Int[Array, ""]
    ahead: Int[Array, ""]


class Clock(NamedTuple):
    """How far a run has come.

    `dt` is always the length of a whole step. Only a default step under a user's code has a `division`.
    """

    start_time: Float[Array, ""]
    steps: Int[Array, ""]  # −1 until the first solve
    division: Division | None = None

    @property
    def is_within_step(self) -> Any:
        return False if self.division is None else self.division.done > 0

    def time(self, dt: Float[Array, ""]) -> Float[Array, ""]:
        time = self.start_time + jnp.maximum(self.steps, 0) * dt
        return time if self.division is None else time + self.division.done * self.part(dt)

    def part(self, dt: Any) -> Any:
        """The length of the steps that are now solved for."""
        return dt if self.division is None else dt / self.division.parts.astype(dt.dtype)

    def ahead(self, dt: Float[Array, ""]) -> Float[Array, ""]:
        """The length of the step that the velocity in hand is for."""
        return dt if self.division is None else self.division.ahead * self.part(dt)

    def later(self) -> "Clock":
        if self.division is None:
            return self._replace(steps=self.steps + 1)
        parts, done, ahead = self.division
        whole, done = jnp.divmod(done + ahead, parts)
        return Clock(self.start_time, self.steps + whole, Division(parts, done, jnp.ones_like(ahead)))

    def divided(self, factor: Int[Array, ""]) -> "Clock":
        assert self.division is not None
        return self._replace(division=Division(*(factor * count for count in self.division)))


class NextStep(NamedTuple):
    """What the last solve found.

    Attributes:
        velocity: Of the wrapped part of each position.
        step_fraction: How much of the step is safe to take.
        previous_velocity: What the step's middle was predicted from: the `interaction_velocity` of the step before.
        interaction_velocity: The velocity and the rotation that each body owes to the others.
        room: What scales the solver's lists, if it has any.
        outputs: Those of `outputs.OUTPUTS` that this run has a use for, by name.
    """

    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    step_fraction: Float[Array, ""]
    previous_velocity: Float[Array, "2 n 3"]
    interaction_velocity: Float[Array, "2 n 3"]
    room: Float[Array, ""] | None
    outputs: dict[str, Array]


class Diagnostics(NamedTuple):
    shortened_steps: Int[Array, ""]
    finite_steps: Int[Array, ""]  # the step at which the run failed, if it has
    stiffness: Float[Array, ""] | None  # the greatest so far: see `stability`


class Noise(NamedTuple):
    key: UInt32[Array, "2"] | None
    first_tick: UInt32[Array, ""] | None  # the number of the first step's noise

    def of_step(self, clock: Clock) -> PRNGKeyArray:
        assert self.first_tick is not None
        key = jax.random.fold_in(key_of(self.key), self.first_tick + clock.steps.astype("u4"))
        if clock.division is None:
            return key
        # Large numbers keep clear of those that the step's own key is split by.
        return jax.lax.select(clock.is_within_step, jax.random.fold_in(key, ~clock.division.done.astype("u4")), key)


class CursorView(eqx.Module):
    """What only a cursor in a user's hands has. `fixed` is what a model must keep from step to step.

    `names` are those of the first model's parts, for messages.
    """

    state: State
    motion: Motion
    dt: Float[Array, ""]
    solver: Any = eqx.field(static=True)
    fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    behaviour: type = eqx.field(static=True)  # whose memory it has


class Cursor(NamedTuple):
    """All that a run needs to go on. `init` makes one, and `step` the next.

    Only `state`, `motion`, `status`, `ok` and `check` are public.
    """

    coordinates: Coordinates
    memory: Any
    clock: Clock
    next_step: NextStep
    diagnostics: Diagnostics
    status: Int[Array, ""]
    noise: Noise
    view: CursorView | None = None

    @property
    def state(self) -> State:
        """Where the bodies are now, with the time and their memory."""
        assert self.view is not None
        return self.view.state

    @property
    def motion(self) -> Motion:
        """How they move during the next step."""
        assert self.view is not None
        return self.view.motion

    @property
    def ok(self) -> Bool[Array, "*member"]:
        return self.status == Status.OK

    def check(self) -> Self:
        """Raise `SimulationError` if a step has failed. Use it on what comes out of `jit`, `scan` or `vmap`."""
        if worst := int(np.max(self.status)):
            names = None if self.view is None else dict(self.view.names)
            raise SimulationError(f"A step failed: {Status(worst).cause(names)}.")
        return self
