"""A run: what it starts from, the pure function that makes it, and its result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsd.dynamics.loops import advance_bounded, advance_fixed
from jaxsd.dynamics.schedule import Schedule
from jaxsd.dynamics.step import Cursor, Frame, first_cursor
from jaxsd.errors import InputError, SimulationError
from jaxsd.hydro.linalg import namespace
from jaxsd.hydro.stress import Stress, check_has_volume
from jaxsd.hydro.system import System, prepare
from jaxsd.model.checks import check_flow_can_run
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.summary import summary_table


class Run(eqx.Module):
    """The saved frames, from the start to the end inclusive. An ensemble has a leading member axis on every array.

    Attributes:
        position: Not wrapped into the box.
        velocity: That of the step which starts at the frame, in the laboratory.
        strain: The tilt of a sheared box, or None.
        stress: The bulk stress, if it was asked for.
        final: The state from which to go on.
        shortened_steps: How many steps were cut short to keep spheres apart.
        overlapped: Whether the run failed because spheres overlapped.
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

    @property
    def ok(self) -> Bool[Array, "*member"]:
        """Whether the run stayed finite. Frames after a failure are NaN, and those before it stand."""
        return jnp.isfinite(self.velocity).all(axis=(-3, -2, -1))

    def failures(self) -> list[str]:
        """When and why each failed member failed."""
        time: Any = np.atleast_2d(self.time)
        finite: Any = np.isfinite(self.velocity).all(axis=(-2, -1)).reshape(time.shape)
        return [
            describe_failure(time[member, finite[member].argmin()], np.ravel(self.overlapped)[member], member)
            for member in np.flatnonzero(~finite.all(axis=1)).tolist()
        ]

    def check(self) -> "Run":
        """Raise `SimulationError` if a member failed. Use it on what comes out of `jit` or `vmap`."""
        if failures := self.failures():
            raise SimulationError(" ".join(failures))
        return self

    def _repr_html_(self) -> str:
        *members, frames, n, _ = self.position.shape
        rows = {
            "members": int(np.prod(members)),
            "spheres": n,
            "area fraction" if self.domain.planar else "volume fraction": self.domain.fraction(n),
            "time": f"{self.time.min():g} to {self.time.max():g}, in {frames} frames",
            "dt": np.unique(self.dt),
            "lam": np.unique(self.lam),
            "s0": np.unique(self.s0),
            "mean speed": np.nanmean(np.linalg.norm(self.velocity, axis=-1)),
            "status": " ".join(self.failures()) or "complete",
        }
        return summary_table("Run", rows)


def describe_failure(time: float, overlapped: bool, member: int) -> str:
    cause = (
        "spheres overlapped. Keep the repulsion on, or use a smaller dt"
        if overlapped
        else "the motion was not finite. Check the forces and the start, or use a smaller dt or float64"
    )
    return f"Member {member} failed by t = {time:g}: {cause}. Its earlier frames are kept."


def describe_shortening(shortened: int, steps: float) -> list[str]:
    """A warning, if enough steps were cut short to slow the suspension by a thousandth."""
    if shortened <= max(1e-3 * steps, 1):
        return []
    return [f"{shortened} of {steps:.0f} steps were cut short to keep spheres apart. Use a smaller dt."]


def begin(
    model: Model,
    state: State,
    key: PRNGKeyArray | None,
    force: ArrayLike | None,
    torque: ArrayLike | None,
    stress: bool,
) -> tuple[System, State, Cursor]:
    """Check a run's inputs, and bring them into the form that the loops take."""
    if isinstance(model, Model) and isinstance(state, State) and model.domain.box is not None:
        check_flow_can_run(model)
        if model.flow is not None and state.strain is None:
            state = State(state.position, state.orientation, state.time, strain=0.0)
    system, state = prepare(model, state, force, torque)
    if stress:
        check_has_volume(system)
    if model.swimmer.noisy and key is None:
        raise InputError("Tumbling and rotational diffusion are random. Pass key=jax.random.key(seed).")
    return system, state, first_cursor(state, key if model.swimmer.noisy else None, stress)


def integrate(system: System, cursor: Cursor, schedule: Schedule) -> tuple[Cursor, Frame]:
    """A whole run, in a form that every JAX transformation can pass through."""
    dt = jnp.asarray(schedule.dt, cursor.wrapped.dtype)
    advance = advance_fixed if isinstance(schedule.steps, int) else advance_bounded
    return advance(system, cursor, dt, schedule.steps, schedule.intervals)


def as_run(domain: Domain, system: System, schedule: Schedule, cursor: Cursor, frames: Frame) -> Run:
    """The result of one member. It is built in NumPy from NumPy's frames, which saves compiling small operations."""
    xp: Any = namespace(frames.position)
    dtype, n = frames.position.dtype, len(cursor.wrapped)
    time = xp.asarray(cursor.start_time) + (schedule.sample_every * np.arange(len(frames.position))).astype(dtype)
    last = jax.tree.map(lambda saved: saved[-1], frames)
    # A failed run has no finite state to check, so the checks of State's constructor are passed by.
    blank = State(np.zeros((1, 3)), np.ones((1, 3)), strain=None if last.strain is None else 0.0)
    leaves = jax.tree.leaves([last.position, last.orientation, time[-1], last.strain])
    return Run(
        time=time,
        position=frames.position,
        orientation=frames.orientation,
        velocity=frames.velocity,
        strain=frames.strain,
        stress=None if frames.stress is None else Stress(*(frames.stress[:, part] for part in range(3))),
        final=jax.tree.unflatten(jax.tree.structure(blank), leaves),
        dt=xp.asarray(schedule.dt, dtype),
        lam=xp.broadcast_to(system.swimmer.lam, (n,)),
        s0=xp.broadcast_to(system.swimmer.s0, (n,)),
        flow=system.flow,
        shortened_steps=cursor.shortened_steps,
        overlapped=cursor.overlapped,
        domain=domain,
    )
