"""A run as an xarray Dataset: the layout that files have and that statistics read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxsd.dynamics.run import Run
from jaxsd.errors import InputError
from jaxsd.model.domain import Domain
from jaxsd.version import __version__

RunLike = Run | xr.Dataset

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
    dataset = skeleton(
        run.domain, _clock(time[0], run.sample_every), by_member(run.lam), by_member(run.s0), by_member(run.flow)
    )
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
) -> xr.Dataset:
    """Everything but the frames."""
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
    return dataset


def domain_of(dataset: xr.Dataset) -> Domain:
    return Domain(dataset["box"].values.tolist() if "box" in dataset else None, bool(dataset.attrs.get("planar", 0)))
