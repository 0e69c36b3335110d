"""The public ways to run. Under a JAX transformation a run is one pure function; otherwise it goes leg by leg."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsd.driver import resources
from jaxsd.driver.ensemble import keys_of, members_of
from jaxsd.driver.member import Member
from jaxsd.driver.pool import drive, local_pool
from jaxsd.driver.progress import progress_bar
from jaxsd.dynamics.cursor import Frame
from jaxsd.dynamics.run import Run, describe_shortening
from jaxsd.dynamics.schedule import sample_times
from jaxsd.dynamics.whole import Start, as_run, begin, integrate
from jaxsd.errors import JaxsdWarning
from jaxsd.model.loads import total_load
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import is_traced


def simulate(
    model: Model,
    state: State,
    duration: float,
    sample_every: float | None = None,
    dt: float | None = None,
    *,
    key: PRNGKeyArray | int | None = None,
    force: ArrayLike | None = None,
    torque: ArrayLike | None = None,
    stress: bool = False,
    progress: bool = False,
) -> Run:
    """Advance one suspension. `jit`, `vmap`, `grad` and `jacfwd` all pass through.

    Args:
        duration: The simulated time. A lone swimmer covers λ|S₀| radii in one unit.
        sample_every: The time between frames, which must divide `duration`. By default 1, or just under.
        dt: The longest step. By default the fastest sphere covers at most a fifth of a radius.
        key: The source of tumbles, rotational diffusion and Brownian motion: a JAX key, or a whole number.
        force, torque: Constant and external, of shape (n, 3) or (3,).
        stress: Whether to record the bulk stress.
        progress: Whether to show a progress bar. There is none under a transformation.

    A run that breaks down keeps its earlier frames and warns; under a transformation, look at `Run.ok`.
    """
    _check_fits(model, state, 1, duration, sample_every)
    start = begin(model, state, duration, sample_every, dt, key, force, torque, stress)
    if _is_transformed(start.system.model, state, key):
        return as_run(model.domain, start, *integrate(start))
    return _deliver(_run_all([model], [start], progress)[0])


def simulate_ensemble(
    model: Model | Sequence[Model],
    state: State | Sequence[State],
    duration: float,
    sample_every: float | None = None,
    dt: float | None = None,
    *,
    key: PRNGKeyArray | int | None = None,
    force: ArrayLike | None = None,
    torque: ArrayLike | None = None,
    stress: bool = False,
    progress: bool = False,
) -> Run:
    """`simulate` for many members, on every core or device. The run's arrays get a leading member axis.

    Args:
        model: One for all, or one for each member. They may differ in values such as λ, but share a domain.
        state: With a member axis, as from `random_state(..., members=)`; or a list; or one start for all models.
        key: One for each member; or one for all, and then member i uses `jax.random.fold_in(key, i)`.
    """
    models, states = members_of(model, state)
    keys = keys_of(key, len(models))
    _check_fits(models[0], states[0], len(models), duration, sample_every)
    if _is_transformed(models[0], states[0], (models, states, keys, force, torque)):

        def one(model: Model, state: State, key: PRNGKeyArray | None) -> Run:
            return simulate(
                model, state, duration, sample_every, dt, key=key, force=force, torque=torque, stress=stress
            )

        shared = isinstance(model, Model)
        mapped = jax.vmap(one, in_axes=(None if shared else 0, 0, 0))
        return mapped(models[0] if shared else _stack(models, jnp), _stack(states, jnp), _stack(keys, jnp))
    starts = [
        begin(model, state, duration, sample_every, dt, key, force, torque, stress)
        for model, state, key in zip(models, states, keys, strict=True)
    ]
    return _deliver(_stack(_run_all(models, starts, progress), np))


def _is_transformed(model: Model, state: State, others: Any) -> bool:
    # Inside `jit` even a constant's sum is traced. A load may close over what is being differentiated.
    return is_traced((model, state, others, jnp.add(0, 0))) or is_traced(model.loads and total_load(model.loads, state))


def _check_fits(model: Model, state: State, members: int, duration: float, sample_every: float | None) -> None:
    if isinstance(model, Model) and isinstance(state, State):
        itemsize = jnp.result_type(float).itemsize
        frames = members * (sample_times(duration, sample_every)[0] + 1)
        solver = itemsize * resources.step_work(model, state.n).numbers
        resources.check_memory(solver, 3 * frames * resources.frame_bytes(state.n, itemsize))


def _stack(trees: Sequence[Any], xp: Any) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def _run_all(models: Sequence[Model], starts: Sequence[Start], progress: bool) -> list[Run]:
    saved: dict[Member, Frame] = {}

    def receive(member: Member, frames: Frame, steps: int) -> None:
        advance(steps)
        if member not in saved:
            length = member.schedule.intervals + 1
            saved[member] = jax.tree.map(lambda part: np.full((length, *part.shape[1:]), np.nan, part.dtype), frames)
        for whole, part in zip(jax.tree.leaves(saved[member]), jax.tree.leaves(frames), strict=True):
            whole[member.frames - len(part) : member.frames] = part

    members = [Member(*start[:3]) for start in starts]
    with progress_bar("Simulating", sum(m.steps_left for m in members), progress) as advance, local_pool() as pool:
        drive([members], pool, receive)
    return [
        as_run(model.domain, start, member.cursor, saved[member])
        for model, start, member in zip(models, starts, members, strict=True)
    ]


def _deliver(run: Run) -> Run:
    steps = np.sum((run.time.shape[-1] - 1) * (run.sample_every or 0) / run.dt)
    for message in [*run.failures(), *describe_shortening(int(np.sum(run.shortened_steps)), steps)]:
        warnings.warn(message, JaxsdWarning, stacklevel=3)
    return jax.device_put(run)
