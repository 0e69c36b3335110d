"""Cutting a run into nearly independent samples, and making means and standard errors from them.

Samples are members where there are at least four, and otherwise time blocks of each member, six or more in all.
One sample is in memory at a time, and of a large one only a piece.
"""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from jaxsd.analysis.dataset import (
    RunLike,
    domain_of,
    has_heat,
    kinds_of,
    lone_speeds,
    positions_of,
    species_of,
    to_dataset,
)
from jaxsd.analysis.shapes import shape_of
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.values import plain_number
from jaxsd.model.shape import Shape

_ENOUGH_MEMBERS = 4
_BLOCKS = 6
_FINEST_GAP = 4e-4
_STATES_AT_ONCE = 2**20  # bodies times frames


@dataclass(frozen=True)
class Sample:
    """Some frames of the `whole` of one member. Vectors have two components in a monolayer."""

    data: xr.Dataset
    whole: xr.Dataset
    dimensions: int
    species: str

    def by_frames(self) -> Iterator["Sample"]:
        """The samples in pieces of a few frames each, whose memory does not grow with the run's length."""
        frames = max(_STATES_AT_ONCE // self.data.sizes["particle"], 1)
        for first in range(0, self.data.sizes["time"], frames):
            yield dataclasses.replace(self, data=self.data.isel(time=slice(first, first + frames)))

    def by_bodies(self) -> Iterator[tuple["Sample", Bool[np.ndarray, " n"]]]:
        """The same in pieces of some bodies each, with those of them that are `chosen`."""
        bodies = max(_STATES_AT_ONCE // self.data.sizes["time"], 1)
        for first in range(0, self.data.sizes["particle"], bodies):
            if self.chosen[(piece := slice(first, first + bodies))].any():
                parts = {"data": self.data.isel(particle=piece), "whole": self.whole.isel(particle=piece)}
                yield dataclasses.replace(self, **parts), self.chosen[piece]  # type: ignore[arg-type]

    def _vectors(self, name: str) -> Float[np.ndarray, "frame n axis"]:
        return np.asarray(self.data[name].values[..., : self.dimensions], dtype=np.float64)

    @cached_property
    def position(self) -> Float[np.ndarray, "frame n axis"]:
        return positions_of(self.data)[..., : self.dimensions]

    @cached_property
    def orientation(self) -> Float[np.ndarray, "frame n axis"]:
        return self._vectors("orientation")

    @cached_property
    def ambient(self) -> Float[np.ndarray, "frame n axis"] | None:
        """The imposed flow at each sphere."""
        if "flow_velocity" in self.data:
            return self._vectors("flow_velocity")
        if "flow" not in self.data:
            return None
        return self.position @ self.data["flow"].values[: self.dimensions, : self.dimensions].T

    @cached_property
    def velocity(self) -> Float[np.ndarray, "frame n axis"]:
        """Relative to the imposed flow. With heat it is the mean up to the next frame, since a step's own is noise."""
        time = self.whole["time"].values
        if has_heat(self.data) and len(time) > 1:
            later = np.minimum(np.searchsorted(time, self.data["time"].values) + 1, len(time) - 1)
            frames, index = np.unique(np.r_[later - 1, later], return_inverse=True)
            both = dataclasses.replace(self, data=self.whole.isel(time=frames))
            path = (both.displacement if "displacement" in self.data else both.position)[index.reshape(2, -1)]
            return (path[1] - path[0]) / (time[later] - time[later - 1])[:, None, None]
        return self._vectors("velocity") - (0 if self.ambient is None else self.ambient)

    @cached_property
    def displacement(self) -> Float[np.ndarray, "frame n axis"]:
        """Relative to the imposed flow, as the run recorded it. Where it did not, this is NaN."""
        return self._vectors("displacement") if "displacement" in self.data else np.full_like(self.position, np.nan)

    @cached_property
    def free_speed(self) -> Float[np.ndarray, " n"]:
        """Each body's speed along p when alone, or NaN where the dataset does not say."""
        if "particle_s0" not in self.data:
            return np.full(self.data.sizes["particle"], np.nan)
        return lone_speeds(self.data)

    @cached_property
    def shape(self) -> Shape:
        return shape_of(self.data)

    @cached_property
    def radius(self) -> Float[np.ndarray, " n"]:
        return np.ones(self.data.sizes["particle"]) * self.shape.bead_radius

    @cached_property
    def chosen(self) -> Bool[np.ndarray, " n"]:
        """The bodies of the species that was asked for."""
        return self.of_species(self.species)

    def of_species(self, species: str) -> Bool[np.ndarray, " n"]:
        names = species_of(self.data)
        if species in names:
            return self.data["species"].values == species
        if species not in ("all", "swimmers", "passive"):
            known = ", ".join(map(repr, dict.fromkeys(["all", "swimmers", *names])))
            raise InputError(f"species must be {known} or 'passive', not {species!r}.")
        if species == "all":  # point tracers only mark the fluid
            return self.radius > 0
        if not (chosen := (kinds_of(self.data) == 0) == (species == "passive")).any():
            raise InputError(f"This run has no {species!r} spheres. Use another species.")
        return chosen


class Samples:
    """The sound frames of a run, after its burn-in. With `from_above`, those by a wall are projected on it."""

    def __init__(self, run: RunLike, burn_in: float = 0.0, species: str = "all", from_above: bool = False):
        data = sound_frames(to_dataset(run))
        time = data["time"].values
        if not 0 <= (burn_in := plain_number("burn_in", burn_in)) <= (time[-1] - time[0]) * (1 + 1e-7):
            raise InputError(f"burn_in must lie between 0 and the run's {time[-1] - time[0]:g}, not {burn_in:g}.")
        self.data = data.isel(time=slice(int(np.searchsorted(time - time[0], burn_in * (1 - 1e-7))), None))
        self.species = species
        self.burn_in = burn_in
        self.domain = domain_of(data)
        self.dimensions = 2 if from_above and self.domain.wall else self.domain.dimensions
        self.frames = self.data.sizes["time"]
        self.n = self.data.sizes["particle"]
        members = self.data.sizes["member"]
        self.blocks = 1 if members >= _ENOUGH_MEMBERS else max(1, min(-(-_BLOCKS // members), self.frames // 2))

    @property
    def interval(self) -> float:
        """The time between frames."""
        steps = np.diff(self.data["time"].values)
        if not len(steps):
            raise InputError("This statistic needs at least two frames after the burn-in.")
        # Times that were once float32 are even only to their last digit.
        if np.ptp(steps) > min(0.01 * steps.mean() + 3e-7 * np.abs(self.data["time"].values).max(), 0.9 * steps.mean()):
            raise InputError("This statistic needs frames that are evenly spaced in time.")
        return float(steps.mean())

    def sides(self, statistic: str) -> Float[np.ndarray, " axis"]:
        """The sides of the cell, for a statistic that needs a mean density."""
        if self.domain.box is None:
            raise InputError(f"Open space has no mean density, and so no {statistic}. Use a periodic box.")
        return np.array(self.domain.box[: self.dimensions])

    def warn_of_rounding(self) -> None:
        """Warn where rounding spoils a statistic of narrow gaps.

        Files before format 3 kept only float32's digits of a position.
        """
        last = self.data.isel(time=[0, -1])
        rounded = last["position"].dtype == np.float32 and ("wrapped" not in last or last["wrapped"].isnull().any())
        if rounded and (error := float(np.spacing(abs(last["position"].values).max()))) > _FINEST_GAP:
            message = (
                f"This run's positions were saved to {error:.1g} radii, which blurs narrow gaps. Simulate it again."
            )
            warnings.warn(message, JaxsdWarning, stacklevel=4)

    def __iter__(self) -> Iterator[Sample]:
        return self._cut(self.blocks)

    def members(self) -> Iterator[Sample]:
        return self._cut(1)

    def _cut(self, blocks: int) -> Iterator[Sample]:
        edges = np.linspace(0, self.frames, blocks + 1).round().astype(int)
        for member in range(self.data.sizes["member"]):
            for start, end in zip(edges, edges[1:], strict=False):
                whole = self.data.isel(member=member)
                yield Sample(whole.isel(time=slice(start, end)), whole, self.dimensions, self.species)

    def result(self, coords: dict[str, Any], **variables: tuple[Any, ...]) -> xr.Dataset:
        """A Dataset from (dimensions, value) or (dimensions, value, error) for each variable."""
        named = {}
        for name, (dimensions, value, *error) in variables.items():
            named[name] = (dimensions, value)
            if error:
                named[f"{name}_error"] = (dimensions, error[0])
        over = "members" if self.blocks == 1 else "time blocks"
        count = self.blocks * self.data.sizes["member"]
        attributes = {"burn_in": self.burn_in, "species": self.species, "errors_over": f"{count} {over}"}
        return xr.Dataset(named, coords, attributes | {"dimensions": self.dimensions})


def sound_frames(data: xr.Dataset) -> xr.Dataset:
    """The dataset without members that failed before the rest, and without the frames after all have."""
    finite = np.isfinite(data["velocity"].isel(particle=slice(1), axis=0).values).any(axis=-1)
    if finite.all() and finite.size:
        return data
    frames = finite.any(axis=0)
    members = finite[:, frames].all(axis=1)
    if not frames.any() or not members.any():
        raise InputError("This run has no finite frames to analyse.")
    if not members.all():
        left_out = data["member"].values[~members].tolist()
        warnings.warn(f"Members {left_out} failed or are unfinished, and are left out.", JaxsdWarning, stacklevel=4)
    return data.isel(member=np.flatnonzero(members), time=np.flatnonzero(frames))


def one_member(run: RunLike, member: int) -> xr.Dataset:
    data = to_dataset(run)
    if not -data.sizes["member"] <= member < data.sizes["member"]:
        raise InputError(f"member must lie between 0 and {data.sizes['member'] - 1}, not {member}.")
    return sound_frames(data.isel(member=[member])).isel(member=0)


def mean_and_error(values: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    return ratio_and_error(values, np.ones(np.shape(values)))


def ratio_and_error(totals: Sequence[Any] | np.ndarray, counts: Any) -> tuple[np.ndarray, np.ndarray]:
    """Σ totals / Σ counts over the samples, and its standard error. Both are NaN where there is too little."""
    top = np.asarray(totals, dtype=float)
    bottom = np.asarray(counts, dtype=float)
    bottom = np.broadcast_to(bottom.reshape(bottom.shape + (1,) * (top.ndim - bottom.ndim)), top.shape)
    seen = np.count_nonzero(bottom, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = top.sum(axis=0) / bottom.sum(axis=0)
        scatter = np.sum((top - ratio * bottom) ** 2, axis=0) * seen / (seen - 1)
        return ratio, np.where(seen > 1, np.sqrt(scatter) / bottom.sum(axis=0), np.nan)


def student_factor(freedom: float) -> float:
    """What an error from few samples is multiplied by, so that 1.96 errors still make a 95% interval."""
    return float(stdtrit(max(freedom, 2), 0.975) / 1.96)


def checked_edges(name: str, edges: Any) -> Float[np.ndarray, " edge"]:
    edges = np.asarray(edges, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or not np.isfinite(edges).all():
        raise InputError(f"{name} must be the edges of bins: two or more rising, finite numbers.")
    return edges


def bin_coordinates(name: str, edges: Float[np.ndarray, " edge"], units: str) -> dict[str, Any]:
    """The middles of the bins, with their edges alongside."""
    parts = {name: (edges[1:] + edges[:-1]) / 2, f"{name}_low": edges[:-1], f"{name}_high": edges[1:]}
    return {key: (name, values, {"units": units}) for key, values in parts.items()}
