"""One point of a sweep. Joining pads all points to one layout, and this takes a selected one back to its own."""

import json
from collections.abc import Collection

import numpy as np
import xarray as xr

_LAYOUT = "own_layout"
_ASIDE = "own_"  # before the name of a variable that a swept setting has too


def ready_to_join(run: xr.Dataset, swept: Collection[str]) -> xr.Dataset:
    layout = {
        "attributes": {name: np.asarray(value).tolist() for name, value in run.attrs.items()},
        "variables": {name: (values.dims, values.dtype.str) for name, values in run.data_vars.items()},
        "sizes": dict(run.sizes),
    }
    clashing = {name: _ASIDE + str(name) for name in run.data_vars if name in swept}
    return run.rename_vars(clashing).assign({_LAYOUT: np.array(json.dumps(layout), object)})


def as_its_own(point: xr.Dataset) -> xr.Dataset:
    """A dataset that is no point of a sweep stays as it is."""
    if _LAYOUT not in point or not isinstance(text := point[_LAYOUT].values.item(), str):
        return point
    layout = json.loads(text)
    attributes = layout["attributes"]
    sizes = layout["sizes"]
    indices = {name: np.arange(sizes.get(name, 0)) for name in ("member", "particle", "bead", "obstacle")}
    indices["time"] = attributes["sample_every"] * np.arange(sizes["time"])
    kept = {
        name: np.isin(point[name], labels) for name, labels in indices.items() if name in point.dims and name in sizes
    }
    point = point.isel({name: inside for name, inside in kept.items() if not inside.all()})
    point = point.drop_vars([name for name, labels in point.coords.items() if not labels.ndim and name not in sizes])
    variables = {}
    for name, (dimensions, dtype) in layout["variables"].items():
        if (values := point.get(_ASIDE + name, point.get(name))) is not None:
            values = values.isel({extra: 0 for extra in values.dims if extra not in dimensions}, drop=True)
            variables[name] = values if values.dtype == dtype else values.astype(dtype)
    coords = {name: labels for name, labels in point.coords.items() if name in sizes}
    return xr.Dataset(
        variables, coords, {name: np.array(v) if isinstance(v, list) else v for name, v in attributes.items()}
    )
