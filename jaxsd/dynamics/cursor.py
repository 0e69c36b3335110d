"""Where a run is, between two steps."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsd.errors import SimulationError
from jaxsd.hydro.configuration import Motion
from jaxsd.model.state import State
from jaxsd.model.status import Status
from jaxsd.model.values import key_of


class Sum(NamedTuple):
    """float32 would lose small increments, so there a sum keeps what rounding took from it, after Kahan."""

    total: Array
    residue: Array | None

    @classmethod
    def of(cls, total: Array) -> "Sum":
        return cls(total, None if total.dtype == jnp.float64 else jnp.zeros_like(total))

    def plus(self, increment: Array) -> "Sum":
        if self.residue is None:
            return Sum(self.total + increment, None)
        increment += self.residue
        # The barrier keeps a compiler from finding that, in exact arithmetic, nothing is lost.
        total = jax.lax.optimization_barrier(self.total + increment)
        return Sum(total, increment - (total - self.total))


class Place(NamedTuple):
    """Positions are a `wrapped` part and whole `cells`. `displacement` is relative to an imposed flow."""

    wrapped: Sum
    cells: Int[Array, "n 3"]
    orientation: Float[Array, "n 3"]
    strain: Sum | None
    displacement: Sum | None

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
    """`dt` is always the length of a whole step. Only a default step under a user's code has a `division`."""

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
    """What the last solve found. A part that the run has no use for is None."""

    velocity: Float[Array, "n 3"]  # of the wrapped part
    angular_velocity: Float[Array, "n 3"]
    share: Float[Array, ""]  # of the step that is safe to take
    trend: Float[Array, "2 n 3"]  # what the solve was foretold from
    next_trend: Float[Array, "2 n 3"]
    room: Float[Array, ""] | None  # of the solver's lists
    stress: Float[Array, "3 3 3"] | None  # active, induced, contact
    stresslet: Float[Array, "n 3 3"] | None
    flow_velocity: Float[Array, "n 3"] | None  # of a flow u(x, t), at each body
    flow_change: Float[Array, "n 3"] | None  # what a linear flow adds to `velocity` by the middle of the step
    tumble_rate: Float[Array, " n"] | None  # that a behaviour chose
    rotational_diffusion: Float[Array, " n"] | None


class Tally(NamedTuple):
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


class Shown(eqx.Module):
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

    place: Place
    memory: Any
    clock: Clock
    next_step: NextStep
    tally: Tally
    status: Int[Array, ""]
    noise: Noise
    shown: Shown | None = None

    @property
    def state(self) -> State:
        """Where the bodies are now, with the time and their memory."""
        assert self.shown is not None
        return self.shown.state

    @property
    def motion(self) -> Motion:
        """How they move during the next step."""
        assert self.shown is not None
        return self.shown.motion

    @property
    def ok(self) -> Bool[Array, "*member"]:
        return self.status == Status.OK

    def check(self) -> Self:
        """Raise `SimulationError` if a step has failed. Use it on what comes out of `jit`, `scan` or `vmap`."""
        if worst := int(np.max(self.status)):
            names = None if self.shown is None else dict(self.shown.names)
            raise SimulationError(f"A step failed: {Status(worst).cause(names)}.")
        return self


class _KeyWords(eqx.Module):
    words: UInt32[Array, "... word"]
    generator: Any = eqx.field(static=True)


def portable(memory: Any) -> Any:
    """A cursor travels in NumPy's arrays, which cannot hold the random keys that a memory may have."""

    def one(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _KeyWords(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(one, memory)


def with_keys(memory: Any) -> Any:
    """The way back from `portable`."""

    def one(node: Any) -> Any:
        return jax.random.wrap_key_data(node.words, impl=node.generator) if isinstance(node, _KeyWords) else node

    return jax.tree.map(one, memory, is_leaf=lambda node: isinstance(node, _KeyWords))
