"""HDF5: plain arrays, idtracker.ai's trajectories, and pandas's tables. Nothing is ever unpickled."""

import io
import pickletools
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import role_of

_EXPORT = "Export the table as CSV."


def variables_of_hdf5(raw: bytes, check_size: Callable[[int], None]) -> dict[str, Any]:
    """A file's arrays, by their paths in the file. `check_size` gets the bytes that they would take."""
    with h5py.File(io.BytesIO(raw)) as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)
        arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        if any(array.external or array.is_virtual for array in arrays.values()):
            raise InputError(f"It is an HDF5 file whose numbers lie in other files. {_EXPORT}")
        check_size(sum(array.nbytes for array in arrays.values()))
        if tables := {name: _table(item) for name, item in items.items() if "pandas_type" in item.attrs}:
            # trackpy stores a table for each frame.
            is_by_frame = all(name.startswith("Frame_") for name in tables)
            return {"table": pd.concat(tables.values(), ignore_index=True)} if is_by_frame else tables
        variables = {name: array[()] for name, array in arrays.items() if array.dtype.kind in "fiuV" and array.shape}
        if "id_probabilities" in variables and np.ndim(variables.get("trajectories", 0)) == 3:
            return {"trajectories": _of_idtracker(variables["trajectories"], file.attrs.get("frames_per_second"))}
        return variables


def _of_idtracker(positions: np.ndarray, frame_rate: Any) -> pd.DataFrame:
    frame, track = np.indices(positions.shape[:2]).reshape(2, -1)
    clock = {"time (s)": frame / frame_rate} if frame_rate else {}
    axes = dict(zip("xyz", positions.reshape(len(frame), -1).T, strict=False))
    return pd.DataFrame({"frame": frame, "track": track, **axes, **clock})


def _table(group: h5py.Group) -> pd.DataFrame:
    if "table" in group:
        return _appendable_table(group["table"])
    if "axis0" not in group:
        raise InputError(f"It is an HDF5 file of pandas that holds no table with one row of titles. {_EXPORT}")
    columns: dict[str, Any] = {}
    for block in range(int(group.attrs["nblocks"])):
        titles = map(_text, group[f"block{block}_items"])
        values = group[f"block{block}_values"]
        if values.dtype.kind in "fiub":
            columns |= dict(zip(titles, values[()].T, strict=True))
        elif needed := [title for title in titles if role_of(title)]:
            raise InputError(f"In this HDF5 file, {needed[0]!r} holds Python objects, which could run code. {_EXPORT}")
    if "axis1" in group and role_of(index := _text(group["axis1"].attrs.get("name", b""))):
        columns.setdefault(index, group["axis1"][()])
    return pd.DataFrame(columns)


def _appendable_table(table: h5py.Dataset) -> pd.DataFrame:
    """pandas's format "table". The titles of each block are pickled, so only the pickle's texts are looked at."""
    rows = table[()]
    columns: dict[Any, Any] = {}
    for name in rows.dtype.names[1:]:
        operations = list(pickletools.genops(bytes(table.attrs[f"{name}_kind"])))
        if any("TUPLE" in operation.name for operation, _, _ in operations):
            raise InputError(f"It is an HDF5 file of pandas with several rows of titles, as DeepLabCut's. {_EXPORT}")
        titles = [argument for operation, argument, _ in operations if "UNICODE" in operation.name]
        values = rows[name].reshape(len(rows), -1).T
        columns |= dict(
            zip(titles, np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values, strict=True)
        )
    return pd.DataFrame(columns)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
