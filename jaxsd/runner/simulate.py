"""The public ways to run. Under a JAX transformation a run is one pure function; otherwise it goes chunk by chunk."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsd import machine
from jaxsd.errors import JaxsdWarning
from jaxsd.inputs.values import flag
from jaxsd.integrate.finish import as_run
from jaxsd.integrate.frames import Frame
from jaxsd.integrate.loops import integrate
from jaxsd.integrate.run import Run, describe_shortening
from jaxsd.integrate.schedule import sample_times
from jaxsd.integrate.solved import Motion
from jaxsd.integrate.start import Start, init_run
from jaxsd.integrate.validation import with_constant_loads
from jaxsd.model.checks import check_shapes
from jaxsd.model.memory import with_keys
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.numerics.compiling import is_traced_or_in_jit, keep_lapack_to_one_thread
from jaxsd.numerics.fingerprint import closes_over_tracers
from jaxsd.numerics.tracing import replaced
from jaxsd.runner import resources
from jaxsd.runner.devices import is_out_of_memory
from jaxsd.runner.ensemble import keys_of, members_of
from jaxsd.runner.member import Member
from jaxsd.runner.pool import drive, local_pool
from jaxsd.runner.progress import progress_bar

Record = Callable[[State, Motion], Any]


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
    record: Record | None = None,
) -> Run:
    """Advance one suspension. `jit`, `vmap`, `grad` and `jacfwd` all pass through.

    Args:
        duration: The simulated time. A lone swimmer covers λ|S₀| radii in one unit.
        sample_every: The time between frames, which must divide `duration`. By default 1, or just under.
        dt: The longest step. By default the fastest sphere covers at most a fifth of a radius, and a step that
            proves too long for a load or a flow is shortened. Under a transformation `Run.ok` is then false.
        key: The source of tumbles, rotational diffusion and Brownian motion: a JAX key, or a whole number.
        force, torque: Constant and external, of shape (n, 3) or (3,).
        stress: Whether to record the bulk stress.
        progress: Whether to show a progress bar. There is none under a transformation.
        record: A function of a frame's `State` and `Motion`. `Run.recorded` has what it returns, for each frame.

    A run that breaks down keeps its earlier frames and warns; under a transformation, look at `Run.ok`.
    """
    check_shapes(model, state)
    _check_fits(model, state, 1, duration, sample_every)
    model = with_constant_loads(model, force, torque)
    start = init_run(model, state, duration, sample_every, dt, key, stress, record)
    if is_transformed(start):
        keep_lapack_to_one_thread()
        return _with_keys(as_run(start, *integrate(start)))
    return _deliver(_with_bar([start], progress)[0])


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
    record: Record | None = None,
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
    options: dict[str, Any] = {"force": force, "torque": torque, "stress": stress, "record": record}
    if not is_traced_or_in_jit((models, states, keys, force, torque)):
        starts = (
            init_run(with_constant_loads(model, force, torque), state, duration, sample_every, dt, key, stress, record)
            for model, state, key in zip(models, states, keys, strict=True)
        )
        if not is_transformed(first := next(starts)):
            return _deliver(_stack(_with_bar([first, *starts], progress), np))

    def one(model: Model, state: State, key: PRNGKeyArray | None) -> Run:
        return simulate(model, state, duration, sample_every, dt, key=key, **options)

    shared = isinstance(model, Model)
    mapped = jax.vmap(one, in_axes=(None if shared else 0, 0, 0))
    return mapped(models[0] if shared else _stack(models, jnp), _stack(states, jnp), _stack(keys, jnp))


def is_transformed(start: Start) -> bool:
    system = start.system
    closures = map(closes_over_tracers, (system.model.code, system.record_code))
    return is_traced_or_in_jit((system, start.state, start.cursor)) or any(closures)


def _check_fits(model: Model, state: State, members: int, duration: float, sample_every: float | None) -> None:
    resources.check_step_fits(model, state.n)
    frames = members * (sample_times(duration, sample_every)[0] + 1)
    saved = 3 * frames * resources.frame_bytes(model, state.n, jnp.result_type(float).itemsize)
    remedies = [
        "a greater sample_every",
        "a shorter run",
        *(["fewer members"] if members > 1 else []),
        "`jaxsd run`, which streams to disk",
    ]
    machine.check_memory("Keeping the frames", saved, remedies)


def _stack(trees: Sequence[Any], xp: Any) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def _with_bar(starts: list[Start], progress: bool) -> list[Run]:
    steps = sum(start.schedule.intervals * int(start.schedule.steps) + 1 for start in starts)
    with progress_bar("Simulating", steps, flag("progress", progress)) as advance_bar:
        return run_all(starts, advance_bar)


def run_all(starts: list[Start], advance_bar: Callable[[float], None]) -> list[Run]:
    """The runs, in NumPy's arrays, made on every core or device. `advance_bar` is told of each chunk's steps."""
    saved: dict[Member, Frame] = {}

    def receive(member: Member, frames: Frame, steps: int) -> None:
        advance_bar(steps)
        if member not in saved:
            saved[member] = jax.tree.map(partial(_unfilled, member.schedule.intervals + 1), frames)
        for whole, part in zip(jax.tree.leaves(saved[member]), jax.tree.leaves(frames), strict=True):
            whole[member.frames - len(part) : member.frames] = part

    members = [Member(*start[:3], index=index) for index, start in enumerate(starts)]
    with local_pool() as pool:
        drive([members], pool, receive)
    return [as_run(start, member.cursor, saved[member]) for start, member in zip(starts, members, strict=True)]


def _unfilled(frames: int, part: np.ndarray) -> np.ndarray:
    return np.full((frames, *part.shape[1:]), np.nan if part.dtype.kind in "fc" else 0, part.dtype)


def _with_keys(run: Run) -> Run:
    return replaced(run, final=replaced(run.final, memory=with_keys(run.final.memory)))


def _deliver(run: Run) -> Run:
    steps = np.sum((run.time.shape[-1] - 1) * (run.sample_every or 0) / run.dt)
    for message in [*run.failures(), *describe_shortening(int(np.sum(run.shortened_steps)), steps)]:
        warnings.warn(message, JaxsdWarning, stacklevel=3)
    try:
        run = jax.block_until_ready(jax.device_put(run))
    except jax.errors.JaxRuntimeError as error:  # frames that do not fit on a GPU stay NumPy's arrays
        if not is_out_of_memory(error):
            raise
    return _with_keys(run)
