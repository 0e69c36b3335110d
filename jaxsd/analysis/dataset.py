"""A run as an xarray Dataset: the layout that files have and that statistics read."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxsd.dynamics.run import Run
from jaxsd.errors import InputError
from jaxsd.model.domain import Domain
from jaxsd.model.rod import Rod
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.values import replaced
from jaxsd.version import __version__

RunLike = Run | xr.Dataset
KINDS = ("passive", "puller", "pusher", "neutral")

_VECTORS = ("member", "time", "particle", "axis")
# name: (dimensions, attributes)
FRAME_VARIABLES = {
    "position": (_VECTORS, {"long_name": "centre, not wrapped into the box", "units": "radii"}),
    "orientation": (_VECTORS, {"long_name": "swimming direction", "units": "1"}),
    "velocity": (_VECTORS, {"long_name": "velocity in the laboratory", "units": "radii per time unit"}),
    "displacement": (_VECTORS, {"long_name": "displacement relative to the imposed flow", "units": "radii"}),
    "strain": (_VECTORS[:2], {"long_name": "tilt of the sheared box", "units": "1"}),
    "stress": ((*_VECTORS[:2], "part", "axis", "column"), {"long_name": "bulk stress of the particles"}),
}


def to_dataset(run: RunLike) -> xr.Dataset:
    """`position`, `orientation` and `velocity` on (member, time, particle, axis). A lone run has one member."""
    if isinstance(run, xr.Dataset):
        if missing := {"position", "orientation", "velocity"} - set(run.data_vars):
            raise InputError(f"This dataset is not a run: it lacks {', '.join(sorted(missing))}.")
        if extra := set(run.position.dims) - set(_VECTORS):
            raise InputError(f"Pick one point of the sweep first, with .sel({sorted(map(str, extra))[0]}=...).")
        return run if "member" in run.dims else run.expand_dims("member")
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run or a Dataset, not {type(run).__name__}. For a file, use jaxsd.open_run.")

    def by_member(array: Any) -> Any:
        return None if array is None else np.asarray(array).reshape(-1, *array.shape[run.time.ndim - 1 :])

    time = by_member(run.time)
    if not np.allclose(time, time[0]):
        raise InputError("The members of this run have different clocks. Start them all at one time.")
    lam, s0, flow, shape, speed = jax.tree.map(by_member, (run.lam, run.s0, run.flow, run.shape, run.speed))
    dataset = skeleton(run.domain, _clock(time[0], run.sample_every), lam, s0, flow, shape=shape, speed=speed)
    frames = {name: by_member(getattr(run, name)) for name in FRAME_VARIABLES if name != "stress"}
    if run.stress is not None:
        frames["stress"] = np.stack([by_member(getattr(run.stress, part)) for part in dataset.part.values], axis=2)
    for name, values in frames.items():
        if values is not None:
            dataset[name] = (FRAME_VARIABLES[name][0], values, FRAME_VARIABLES[name][1])
    return dataset.assign_attrs({"dt": float(np.max(run.dt))} | ({"solver": run.solver} if run.solver else {}))


def _clock(time: Float[np.ndarray, " frame"], sample_every: float | None) -> Float[np.ndarray, " frame"]:
    """float32 keeps too few digits of a late time to tell how far apart frames are."""
    if time.dtype == np.float64 or sample_every is None:
        return time
    even = float(str(time[0])) + sample_every * np.arange(len(time))
    return even if np.allclose(time, even, rtol=1e-6, atol=1e-6 * sample_every) else time


def skeleton(
    domain: Domain,
    time: Float[np.ndarray, " frame"],
    lam: Float[np.ndarray, "member n"],
    s0: Float[np.ndarray, "member n"],
    flow: Float[np.ndarray, "member 3 3"] | None,
    attributes: Mapping[str, object] | None = None,
    shape: Shape | None = None,
    speed: Float[np.ndarray, "member n"] | None = None,
) -> xr.Dataset:
    """Everything but the frames. The arrays of `shape` have a member axis too."""
    members, n = s0.shape
    dataset = xr.Dataset(
        {"particle_lam": (("member", "particle"), lam), "particle_s0": (("member", "particle"), s0)},
        coords={
            "member": np.arange(members),
            "time": (
                "time",
                np.asarray(time, np.float64),
                {"long_name": "time, in which a swimmer covers λ|S₀| radii"},
            ),
            "particle": np.arange(n),
            "axis": list("xyz"),
            "column": list("xyz"),
            "part": ["active", "induced", "contact"],
        },
        attrs={**(attributes or {}), "planar": int(domain.planar), "jaxsd_version": __version__},
    )
    if domain.box is not None:
        dataset["box"] = ("axis", np.array(domain.box), {"units": "radii"})
        dataset.attrs["box"] = np.array(domain.box)
    if flow is not None:
        dataset["flow"] = (("member", "axis", "column"), flow, {"long_name": "gradient of the imposed flow"})
    if domain.wall:
        dataset.attrs["wall"] = 1
    if speed is not None:
        dataset["particle_speed"] = (("member", "particle"), speed, {"long_name": "speed along p when alone"})
    if shape is not None and shape.size is not None:
        dataset["particle_radius"] = (("member", "particle"), shape.size.reshape(members, -1) + np.zeros(n))
    if isinstance(shape, Rod):
        dataset["bead_spacing"] = ("member", shape.spacing, {"units": "bead radii"})
        dataset["bead_activity"] = (("member", "bead"), shape.activity)
        dataset.coords["bead"] = np.arange(shape.beads)
    return dataset


def shape_of(member: xr.Dataset) -> Shape:
    """Of one member, in NumPy's arrays. A sweep pads what a point does not have with NaN."""
    stored = member["particle_radius"].values if "particle_radius" in member else np.array(np.nan)
    radius = None if np.isnan(stored).all() else stored
    activity = member["bead_activity"].values if "bead_activity" in member else np.zeros(0)
    if not len(activity := activity[np.isfinite(activity)]):
        return replaced(Sphere(), radius=radius)
    return replaced(Rod(len(activity)), spacing=member["bead_spacing"].values, activity=activity, radius=radius)


def lone_speeds(dataset: xr.Dataset) -> Float[np.ndarray, "*member n"]:
    with np.errstate(invalid="ignore"):
        usual = np.abs(dataset["particle_lam"].values * dataset["particle_s0"].values)
    speed = dataset["particle_speed"].values if "particle_speed" in dataset else usual
    return np.where(np.isnan(speed), usual, speed)


def kinds_of(dataset: xr.Dataset) -> Int[np.ndarray, "*member n"]:
    """Each body's place in `KINDS`."""
    s0 = dataset["particle_s0"].values
    return np.select([s0 > 0, s0 < 0, np.abs(lone_speeds(dataset)) > 0], [1, 2, 3])


def domain_of(dataset: xr.Dataset) -> Domain:
    box = dataset["box"].values.tolist() if "box" in dataset else None
    # Where a sweep's points differ, these are coordinates.
    planar, wall = (bool(dataset.attrs.get(name, dataset.get(name, 0))) for name in ("planar", "wall"))
    return Domain(box, planar and not wall, wall)
