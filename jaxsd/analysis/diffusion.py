"""The mean square displacement ξ², and the diffusivity from its slope."""

import warnings
from functools import partial

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.lags import lagged_square_distance, over_bodies, over_lags
from jaxsd.analysis.samples import Sample, Samples, mean_and_error
from jaxsd.errors import InputError, JaxsdWarning

_DIFFUSIVE_EXPONENTS = (0.7, 1.3)
_COARSEST_STRAIN = 0.5


class NotDiffusive(JaxsdWarning):
    """A summary says this in its table instead."""


def mean_square_displacement(run: RunLike, burn_in: float = 0.0, *, species: str = "all") -> xr.Dataset:
    """`msd` against `lag`, over all time origins. What an imposed flow carries a sphere is taken off.

    Above a wall, `along_wall` is the part that x and y give.
    """
    samples = Samples(run, burn_in, species)
    interval = samples.interval
    _warn_of_coarse_frames(samples)
    parts = {"msd": 3} | ({"along_wall": 2} if samples.domain.wall else {})
    curves = {
        name: ("lag", *over_lags(samples, partial(_curve, interval=interval, axes=axes)))
        for name, axes in parts.items()
    }
    return samples.result({"lag": interval * np.arange(samples.frames)}, **curves)


def diffusivity(
    run: RunLike, burn_in: float = 0.0, *, lags: tuple[float, float] | None = None, species: str = "all"
) -> xr.Dataset:
    """`diffusivity`, the slope of ξ² between two `lags` over twice the number of dimensions.

    The lags are by default a twentieth and a tenth of the run. `exponent` is the slope on logarithmic axes: 1 for
    diffusion, 2 for straight swimming. If it is far from 1, `diffusive` is false, the diffusivity is NaN, and
    only `slope` has the value. Above a wall all of these are of the motion along it, since a wall and weight
    hold bodies back in z.
    """
    samples = Samples(run, burn_in, species)
    interval = samples.interval
    longest = samples.frames - 1
    _warn_of_coarse_frames(samples)
    if lags is None:
        last = min(max(longest // 10, 2), longest)
        first = last // 2
    else:
        first, last = (round(lag / interval) for lag in lags)
        if not 0 <= first < last <= longest:
            raise InputError(f"lags must rise, by a frame or more, within 0 to {longest * interval:g}, not {lags}.")
    axes = 2 if samples.domain.walls else samples.dimensions
    span = 2 * axes * (last - first) * interval

    def ends(sample: Sample) -> Float[np.ndarray, "2"]:
        return _curve(sample, interval, axes)[[first, last]]

    whole = np.array([ends(member) for member in samples.members()])
    blocked = samples.blocks > 1 and last < samples.frames // samples.blocks
    parts = np.array([ends(block) for block in samples]) if blocked else whole
    near, far = whole.mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        exponent = np.log(far / near) / np.log(np.float64(last) / first)
    diffusive = bool(_DIFFUSIVE_EXPONENTS[0] < exponent < _DIFFUSIVE_EXPONENTS[1])
    if not diffusive:
        warnings.warn(
            f"The motion is not diffusive at lags of {first * interval:g} to {last * interval:g}, where ξ² grows as "
            f"t^{exponent:.2f}. There is no diffusivity: the run is too short, or the spheres drift.",
            NotDiffusive,
            stacklevel=2,
        )
    error = mean_and_error(list((parts[:, 1] - parts[:, 0]) / span))[1]
    slope = (far - near) / span, error
    coefficient = slope if diffusive else (np.nan, np.nan)
    result = samples.result({}, diffusivity=((), *coefficient), slope=((), *slope), exponent=((), exponent))
    return result.assign(diffusive=diffusive).assign_attrs(lags=(first * interval, last * interval), dimensions=axes)


def _curve(sample: Sample, interval: float, axes: int) -> Float[np.ndarray, " lag"]:
    return over_bodies(sample, lambda piece: _path(piece, interval)[..., :axes], lagged_square_distance)


def _path(sample: Sample, interval: float) -> Float[np.ndarray, "frame n axis"]:
    path = sample.position
    if (ambient := sample.ambient) is not None:
        # Where a run did not record it, what the flow carried a sphere is estimated by the trapezoidal rule.
        estimated = np.diff(path, axis=0) - interval * (ambient[1:] + ambient[:-1]) / 2
        recorded = np.diff(sample.displacement, axis=0)
        path = np.cumulative_sum(np.where(np.isnan(recorded), estimated, recorded), axis=0, include_initial=True)
    return path


def _warn_of_coarse_frames(samples: Samples) -> None:
    data = samples.data
    strain = float(abs(data["flow"]).max()) * samples.interval if "flow" in data else 0.0
    recorded = "displacement" in data and data["displacement"].isel(particle=0, axis=0).notnull().all()
    if strain > _COARSEST_STRAIN and not recorded:
        warnings.warn(
            f"This run did not record displacements relative to its flow, which strains by {strain:.2g} between "
            "frames. That is too coarse to work them out: the mean square displacement and the diffusivity may be "
            "far off. Simulate it again.",
            JaxsdWarning,
            stacklevel=3,
        )
