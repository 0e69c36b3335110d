"""The result of a run, and what it says of failures."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.errors import SimulationError
from jaxsd.hydro.lone import lone_speed
from jaxsd.hydro.solve.base import UNSOLVED
from jaxsd.hydro.stress import Stress
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.state import State
from jaxsd.model.summary import summary_table


class Run(eqx.Module):
    """The saved frames, from the start to the end inclusive. An ensemble has a leading member axis on every array.

    Attributes:
        position: Not wrapped into the box.
        velocity: That of the step which starts at the frame, in the laboratory.
        strain: The tilt of a sheared box, or None.
        stress: The bulk stress, if it was asked for.
        s0: Each body's whole stresslet.
        final: The state from which to go on.
        shortened_steps: How many steps were cut short to keep spheres apart.
        overlapped: Whether the run failed because spheres overlapped.
        displacement: In an imposed flow, how far each sphere has moved relative to it; else None.
        sample_every: The time between frames, with all its digits.
        crowded, unsolved: Whether the iterative solver failed for want of room, or of convergence; else None.
        solver: The name of the solver that made the run.
        shape, speed: The bodies' shape, and each one's speed when alone; None for the paper's swimmers of unit radius.
    """

    time: Float[Array, "*member frame"]
    position: Float[Array, "*member frame n 3"]
    orientation: Float[Array, "*member frame n 3"]
    velocity: Float[Array, "*member frame n 3"]
    strain: Float[Array, "*member frame"] | None
    stress: Stress | None
    final: State
    dt: Float[Array, "*member"]
    lam: Float[Array, "*member n"]
    s0: Float[Array, "*member n"]
    flow: Float[Array, "*member 3 3"] | None
    shortened_steps: Int[Array, "*member"]
    overlapped: Bool[Array, "*member"]
    domain: Domain
    displacement: Float[Array, "*member frame n 3"] | None = None
    sample_every: float | None = eqx.field(static=True, default=None)
    crowded: Bool[Array, "*member"] | None = None
    unsolved: Bool[Array, "*member"] | None = None
    solver: str | None = eqx.field(static=True, default=None)
    shape: Shape | None = None
    speed: Float[Array, "*member n"] | None = None

    @property
    def ok(self) -> Bool[Array, "*member"]:
        """Whether the run stayed finite. Frames after a failure are NaN, and those before it stand."""
        return jnp.isfinite(self.velocity).all(axis=(-3, -2, -1))

    def failures(self) -> list[str]:
        """When and why each failed member failed."""
        time: Any = np.atleast_2d(self.time)
        finite: Any = np.isfinite(self.velocity).all(axis=(-2, -1)).reshape(time.shape)
        flags = [
            np.resize(False if f is None else f, len(time)) for f in (self.overlapped, self.crowded, self.unsolved)
        ]
        return [
            describe_failure(time[member, finite[member].argmin()], member, *(flag[member] for flag in flags))
            for member in np.flatnonzero(~finite.all(axis=1)).tolist()
        ]

    def check(self) -> "Run":
        """Raise `SimulationError` if a member failed. Use it on what comes out of `jit` or `vmap`."""
        if failures := self.failures():
            raise SimulationError(" ".join(failures))
        return self

    def _repr_html_(self) -> str:
        *members, frames, n, _ = self.position.shape
        shape = jax.tree.map(lambda leaf: np.asarray(leaf)[len(members) * (0,)], self.shape or Sphere())
        rows = {
            "members": int(np.prod(members)),
            f"{shape.noun}s": n,
            "area fraction" if self.domain.planar else "volume fraction": self.domain.fraction(n, shape),
            "time": f"{self.time.min():g} to {self.time.max():g}, in {frames} frames",
            "dt": np.unique(self.dt),
            "lam": np.unique(self.lam),
            "s0": np.unique(self.s0),
            "mean speed": np.nanmean(np.linalg.norm(self.velocity, axis=-1)),
            "status": " ".join(self.failures()) or "complete",
        }
        return summary_table("Run", rows)


def bodies_of(model: Model, n: int, speed: Float[Array, " n"] | None = None) -> dict[str, Any]:
    """A run's `lam` and `s0`, with its `shape` and `speed` unless they are the paper's."""
    swimmer, shape, each = model.swimmer, model.shape, np.zeros(n, np.int8)
    if not swimmer.slips and shape.size is None and shape.weights is None:
        return {"lam": swimmer.lam + each, "s0": swimmer.s0 + each}
    s0 = swimmer.s0 * (1 if shape.weights is None else shape.weights.sum())
    s0 *= shape.size**2 if swimmer.slips and shape.size is not None else 1
    speed = lone_speed(model, n) if speed is None else speed
    return {"lam": swimmer.lam + each, "s0": s0 + each, "shape": shape, "speed": speed + each}


def describe_failure(time: float, member: int, overlapped: Any, crowded: Any, unsolved: Any) -> str:
    causes = (
        (crowded, "the lists of neighbours overflowed, and cannot grow under jit or vmap. Raise the model's room"),
        (overlapped, "spheres overlapped. Keep the repulsion on, or use a smaller dt"),
        (unsolved, UNSOLVED),
        (True, "the motion was not finite. Check the model's values and the start, or use a smaller dt or float64"),
    )
    cause = next(words for happened, words in causes if happened)
    return f"Member {member} failed by t = {time:g}: {cause}. Its earlier frames are kept."


def describe_shortening(shortened: int, steps: float) -> list[str]:
    """A warning, if enough steps were cut short to slow the suspension by a thousandth."""
    if shortened <= max(1e-3 * steps, 1):
        return []
    return [f"{shortened} of {steps:.0f} steps were cut short to keep spheres apart. Use a smaller dt."]
