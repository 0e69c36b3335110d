"""The statistics that are averages over frames, frame by frame. The names are those of the statistics' results."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.order import order, orders_of
from jaxsd.analysis.rheology import rheology
from jaxsd.analysis.samples import Samples, checked_edges
from jaxsd.analysis.structure import ideal_count, pair_correlation, pair_counts, shell_edges
from jaxsd.analysis.velocity import velocity_distribution
from jaxsd.errors import InputError
from jaxsd.integrate.stress import Stress

ByFrame = dict[str, Float[np.ndarray, "frame ..."]]


def _order(run: RunLike, species: str = "all") -> ByFrame:
    (sample,) = Samples(run, species=species).members()
    return dict(zip(("polar", "nematic"), orders_of(sample.orientation[:, sample.chosen]), strict=True))


def _velocity_distribution(run: RunLike, bins: ArrayLike | None = None, species: str = "all") -> ByFrame:
    """The densities need `bins`, since the usual ones follow each member's own speed."""
    (sample,) = Samples(run, species=species).members()
    velocity = sample.velocity[:, sample.chosen]
    speed = np.linalg.norm(velocity, axis=-1)
    values = {"mean_speed": speed.mean(axis=1)}
    if bins is not None:
        edges = checked_edges("bins", bins)
        values["pdf"] = _densities(velocity.reshape(len(velocity), -1), edges)
        values["speed_pdf"] = _densities(speed, np.r_[0, edges[edges > 1e-12]])
    return values


def _densities(values: Float[np.ndarray, "frame value"], edges: np.ndarray) -> Float[np.ndarray, "frame bin"]:
    frames = np.arange(len(values))
    counts, *_ = np.histogram2d(frames.repeat(values.shape[1]), values.ravel(), [np.r_[frames, len(frames)], edges])
    return counts / (values.shape[1] * np.diff(edges))


def _pair_correlation(
    run: RunLike, shells: ArrayLike | None = None, species: str = "all", neighbours: str = "all"
) -> ByFrame:
    samples = Samples(run, species=species, from_above=True)
    (sample,) = samples.members()
    edges = shell_edges(samples, shells)
    around = sample.of_species(neighbours)
    ideal = ideal_count(samples, sample, edges, around) / samples.frames
    return {"g": pair_counts(samples, sample, edges, around) / ideal}


def _rheology(run: RunLike) -> ByFrame:
    (sample,) = Samples(run).members()
    parts = sample.data["stress"].values
    stress = Stress(*parts.swapaxes(0, 1))
    values: dict[str, Any] = {"stress": parts, **dict(zip(("n1", "n2"), stress.normal_differences, strict=True))}
    if "flow" in sample.data and (rate := float(sample.data["flow"][0, 1])):
        values["viscosity"] = stress.viscosity(rate)
    return values


_BY_FRAME: dict[Callable[..., Any], Callable[..., ByFrame]] = {
    order: _order,
    pair_correlation: _pair_correlation,
    rheology: _rheology,
    velocity_distribution: _velocity_distribution,
}


def _function_of(statistic: Any) -> Any:
    return inspect.unwrap(statistic.func if isinstance(statistic, partial) else statistic)


def is_statistic(observable: Any) -> bool:
    """Whether it is a function of `jaxsd.analysis`, or a `functools.partial` of one."""
    function = _function_of(observable)
    if not (inspect.isfunction(function) and function.__module__.startswith("jaxsd.analysis.")):
        return False
    if function not in _BY_FRAME:
        known = ", ".join(each.__name__ for each in _BY_FRAME)
        raise InputError(f"Of jaxsd.analysis, only {known} can be observed, and not {function.__name__}.")
    allowed = list(inspect.signature(_BY_FRAME[function]).parameters)[1:]
    if getattr(observable, "args", ()) or set(getattr(observable, "keywords", ())) - set(allowed):
        raise InputError(f"As an observable, {function.__name__} takes only the keywords {allowed}.")
    return True


def needs_stress(observable: Any) -> bool:
    return _function_of(observable) is rheology


def by_frame(statistic: Any, run: RunLike) -> ByFrame:
    """The statistic of each frame of one member."""
    return _BY_FRAME[_function_of(statistic)](run, **getattr(statistic, "keywords", {}))
