"""The fit's smooth statistics, for a `Run`. They pass through `jit`, `vmap` and `grad`.

A distribution is the share of all values that lie below each of the `levels`. Each value is spread over the distance
between two levels, so that the share has a derivative. Members and bodies are pooled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.pair_table import pair_table
from jaxsd.fit.statistics.course import measure, share_below
from jaxsd.fit.statistics.response import BANDS, Design, design_in_box, regress
from jaxsd.inputs.values import whole_number
from jaxsd.integrate.run import Run
from jaxsd.model.domain import Domain
from jaxsd.numerics.tracing import concrete_or_none
from jaxsd.numerics.vectors import length

Shares = Float[Array, " level"]
_FAR = 1e6  # the side of a box that has no images


def speed_distribution(run: Run, levels: ArrayLike, *, skip: int = 0) -> Shares:
    """The share of the bodies' speeds below each level, without the first `skip` frames."""
    return _below(length(_frames(run, "velocity", skip, 1)), levels)


def step_distribution(run: Run, levels: ArrayLike, *, lag: int = 1, skip: int = 0) -> Shares:
    """The share of the distances that a body moves in `lag` frames below each level."""
    return _below(_of_windows("step", run, 2, lag, skip), levels)


def turn_distribution(run: Run, levels: ArrayLike, *, lag: int = 1, skip: int = 0) -> Shares:
    """The share of the angles between two successive moves of `lag` frames below each level, in radians."""
    return _below(2 * jnp.arcsin(jnp.minimum(_of_windows("turn", run, 3, lag, skip) / 2, 1 - 1e-6)), levels)


def change_distribution(run: Run, levels: ArrayLike, *, lag: int = 1, skip: int = 0) -> Shares:
    """The same for the difference in length of two successive moves, over the sum of their lengths."""
    return _below(_of_windows("change", run, 3, lag, skip), levels)


def neighbour_response(run: Run, domain: Domain, *, lag: int = 1, skip: int = 0) -> Float[Array, "2 3"]:
    """How spheres of radius 1 change their speed (first row) and heading (second row), over what neighbours with
    sign(S₀)/λ = 1 would make them. The columns are for neighbours within 3, 4.2 and 7 radii.

    Choose `lag` so that a swimmer moves about one radius in as many frames.
    """
    if (
        (domain.wall and not domain.is_layer)
        or domain.known() is None
        or (domain.box and len({*domain.box[: domain.dimensions]}) > 1)
    ):
        raise InputError(
            "neighbour_response needs open fluid or a held layer of a known height, and a square box if any."
        )
    ceiling, height = (None if each is None else float(each) for each in (domain.ceiling, domain.height))
    geometry = Geometry(domain.planar, ceiling, height)
    side = domain.box[0] if domain.box else _FAR
    paths = _frames(run, "position", skip, 2 * whole_number("lag", lag) + 1)
    with jax.ensure_compile_time_eval():
        setting = geometry, pair_table(geometry), min(geometry.reach(0), side / 2)
    designs = jax.vmap(
        lambda path: design_in_box(path[..., : geometry.dimensions], lag, side, jnp.ones(path.shape[:2]), *setting)
    )(paths)
    return regress(Design(*(part.reshape(-1, *part.shape[2:]) for part in designs))).coefficients[:, :BANDS]


def _frames(run: Run, name: str, skip: int, fewest: int) -> Float[Array, "member frame n 3"]:
    if not isinstance(run, Run):
        raise InputError(f"This takes the Run that simulate returns, not a {type(run).__name__}.")
    values = jnp.asarray(getattr(run, name))
    values = values.reshape(-1, *values.shape[-3:])[:, whole_number("skip", skip, 0) :]
    if values.shape[1] < fewest:
        raise InputError(f"This needs {fewest} frames, and the run has {values.shape[1]} after those that are skipped.")
    return values


def _of_windows(quantity: str, run: Run, points: int, lag: int, skip: int) -> Array:
    span = (points - 1) * whole_number("lag", lag)
    path = _frames(run, "position", skip, span + 1)
    return measure(quantity, [path[:, point * lag :][:, : path.shape[1] - span] for point in range(points)], 1e-2)[0]


def _below(values: Array, levels: ArrayLike) -> Shares:
    shown = concrete_or_none(levels)
    levels = jnp.asarray(levels, values.dtype)
    if levels.ndim != 1 or len(levels) < 2 or (shown is not None and not np.all(np.diff(shown) > 0)):
        raise InputError("levels must be two or more numbers that rise.")
    half = jnp.asarray(jnp.gradient(levels)) / 2
    return share_below(values.ravel(), levels - half, levels + half).mean(axis=0)
