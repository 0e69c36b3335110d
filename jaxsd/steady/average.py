"""`steady_average`: run an ensemble around the parameters until it is steady, and compare its members' averages."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.values import as_key, flag, positive_number, real_array, whole_number
from jaxsd.model.checks import check_shapes
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.numerics.compiling import is_traced_or_in_jit
from jaxsd.numerics.tracing import is_traced, without_derivative
from jaxsd.runner import resources
from jaxsd.runner.ensemble import members_of
from jaxsd.runner.progress import progress_bar
from jaxsd.steady.designs import MOST_ON_AXES, Design, InRandomDirections, OnAxes
from jaxsd.steady.members import Members
from jaxsd.steady.observing import Observer
from jaxsd.steady.parameters import Parameters, Vector, not_transformable
from jaxsd.steady.settling import MOST_BLOCKS, Settling, Window

_PATIENCE = 400  # frames of burn-in, or as many as are averaged if those are more
_FRAMES_IN_A_DIRECTION = 100  # for each member, where there are many parameters
_MOST_MEMBERS = 640  # by default


class Steady(eqx.Module):
    """Long-time averages and their slopes. Those of an observable that did not become steady are NaN.

    Attributes:
        mean, error: The pytree that was observed, and its standard errors. `jax.grad` of the `mean` uses the `slope`.
        slope, slope_error: With the pytree of the parameters for each of its leaves, as from `jax.jacobian`.
        final: The state of every member, with which another call goes on.
        burn_in: The time that was left out at the start of each member.
    """

    mean: Any
    error: Any
    slope: Any
    slope_error: Any
    final: State = eqx.field(repr=False)
    burn_in: float


def steady_average(
    build: Callable[[Any], Model],
    params: Any,
    state: State | Sequence[State],
    observe: Any,
    duration: float,
    key: PRNGKeyArray | int = 0,
    *,
    sample_every: float = 1.0,
    dt: float | None = None,
    burn_in: float | None = None,
    spread: Any = None,
    members: int | None = None,
    progress: bool = False,
) -> Steady:
    """The steady mean of any observable, and its slope in every parameter, on every core or device.

    `jax.grad` passes through the mean, but `jit` and `vmap` do not.

    Args:
        build: A function from the parameters to a `Model`.
        params: Any pytree. Its floats have slopes, and its other leaves are held fixed.
        state: One start, several, or the `final` of an earlier call.
        observe: A function of a frame's `State` and `Motion` that returns any pytree, and need not be smooth; or
            `order`, `velocity_distribution`, `pair_correlation` or `rheology` of `jaxsd.analysis`; or a dict of those.
        duration: The simulated time of all members together, without the burn-in.
        key: The source of all randomness.
        sample_every, dt: As for `simulate`.
        burn_in: The time to leave out of each member, which is lengthened only if the averages still drift. By
            default it is at least four correlation times.
        spread: How far each parameter is moved: one number, or a pytree like `params`. By default, by about 15%.
        members: About how many runs share the duration, if that is more than are needed. A GPU wants hundreds.
        progress: Whether to show a progress bar.
    """
    parameters = Parameters(build, params)
    observer = Observer(observe)
    sample_every = positive_number("sample_every", sample_every)
    frames = positive_number("duration", duration) / sample_every
    key = as_key(key)
    if is_traced_or_in_jit((state, key)):
        raise not_transformable()
    if key.shape:
        raise InputError(f"steady_average takes one key, not {key.size}.")
    centre = parameters.model()
    _, states = members_of(centre, state)
    check_shapes(centre, states[0])
    resources.check_step_fits(centre, states[0].n)

    design, usual_spread = _design(parameters, frames, members, key, states[0])
    spread = usual_spread() if spread is None else parameters.given_spread(spread)
    models = [_moved(parameters, offset * spread) if offset.any() else centre for offset in design.offsets]
    runs = Members(models, states, observer, key, sample_every, dt)

    frames = MOST_BLOCKS * math.ceil(frames / (len(models) * MOST_BLOCKS))
    if burn_in is None:
        window = Window(max(frames // 16, 4), frames)
    else:
        window = Window(math.ceil(real_array("burn_in", burn_in, minimum=0).item() / sample_every), frames)
    window, settling, is_steady = _settle(runs, window, burn_in is None, flag("progress", progress))
    _warn_unless_steady(runs, is_steady, window.end * sample_every)

    blocks = np.where(is_steady, settling.blocks(runs.series, window, is_steady), np.nan)
    mean, error = (runs.nested(part, partial(jnp.asarray, dtype=float)) for part in design.mean(blocks))
    slope, slope_error = (runs.nested(part.T / spread, parameters.nested) for part in design.slope(blocks))
    if is_traced(parameters.floats):
        mean = jax.tree.map(partial(_with_slope, parameters.floats), mean, slope)
    return Steady(mean, error, slope, slope_error, runs.final, window.burn_in * sample_every)


def _design(
    parameters: Parameters, frames: float, members: int | None, key: PRNGKeyArray, state: State
) -> tuple[Design, Callable[[], Vector]]:
    """The design for so many parameters, and what gives their default spread."""
    count = len(parameters.vector)
    members = 0 if members is None else whole_number("members", members)
    if count <= MOST_ON_AXES:
        return OnAxes.of(count, members), parameters.spread_by_effect
    # With the clock, a loop that goes on from `final` gets new directions from one key.
    random = np.random.default_rng([*jax.random.key_data(key).tolist(), abs(hash(float(state.time)))])
    members = members or min(int(frames / _FRAMES_IN_A_DIRECTION), _MOST_MEMBERS)
    return InRandomDirections(count, members, random), parameters.spread_by_layer


def _moved(parameters: Parameters, offset: Vector) -> Model:
    try:
        return parameters.model(offset)
    except InputError as error:
        raise InputError(
            f"A slope needs the parameters on both sides of their values, and there {error} Give a smaller spread, or "
            "start further from that limit."
        ) from error


def _settle(
    runs: Members, window: Window, judges_memory: bool, progress: bool
) -> tuple[Window, Settling, Bool[np.ndarray, " output"]]:
    """Run on, with ever longer burn-ins, until every output is steady or patience ends."""
    longest = window.burn_in + max(window.frames, _PATIENCE)
    label = "Averaging"
    while True:
        with progress_bar(label, window.end - runs.series.shape[1], progress) as advance_bar:
            runs.run_until(window.end, advance_bar)
        is_finite = np.isfinite(window.of(runs.series)).all(axis=(0, 1))
        settling = Settling.of(np.nan_to_num(runs.series, posinf=0, neginf=0), window)
        is_unsettled = is_finite & (settling.drifts | (settling.is_slow & judges_memory))
        if not is_unsettled.any() or window.burn_in >= longest:
            return window, settling, is_finite & ~is_unsettled
        window = window._replace(burn_in=min(max(window.burn_in * 3 // 2, window.burn_in + 8), longest))
        label = "Not yet steady"


def _warn_unless_steady(runs: Members, is_steady: Bool[np.ndarray, " output"], elapsed: float) -> None:
    leaves = jax.tree_util.tree_leaves_with_path(runs.nested(is_steady, np.all))
    if names := [f"mean{jax.tree_util.keystr(path)}" for path, holds in leaves if not holds]:
        warnings.warn(
            f"{', '.join(names)} is NaN: what was observed is not finite, or was still changing after {elapsed:g} "
            "time units of each member. If it is only slow, give a longer duration or sample_every.",
            JaxsdWarning,
            stacklevel=3,
        )


@jax.custom_jvp
def _with_slope(params: Any, mean: Array, slope: Any) -> Array:
    """The mean, as a function of the parameters that has this slope and no known curvature."""
    return mean


@_with_slope.defjvp
def _(primals: tuple[Any, Array, Any], tangents: tuple[Any, Any, Any]) -> tuple[Array, Any]:
    params, _, slope = primals

    def along(param: Array, slope: Array, change: Array) -> Array:
        return jnp.tensordot(slope + without_derivative(param), change, change.ndim)

    return _with_slope(*primals), sum(jax.tree.leaves(jax.tree.map(along, params, slope, tangents[0])))
