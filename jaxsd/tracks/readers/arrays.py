"""Files of named arrays, such as MATLAB's and NumPy's, and tables in memory. Nothing is ever unpickled."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Naming, role_of
from jaxsd.tracks.sheet import TitledRows

_NUMERIC = re.compile(rb"double|single|u?int\d+")
_POSITIONS = r"pos(itions?)?|xyz?|axes|coord(inate)?s?|centroids?|cent(er|re)s?|locations?|points|r"


def grid_of_dataframe(frame: pd.DataFrame) -> TitledRows:
    # trackpy keeps the frame in the index, and often as a column too.
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return TitledRows.of(frame.reset_index(levels) if levels else frame)


def variables_of_numpy(raw: bytes) -> dict[str, Any]:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        return {"array": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError("It holds Python objects, which could run code. Save it as arrays of numbers.") from None


def variables_of_matlab(raw: bytes) -> dict[str, Any]:
    if raw.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(raw)) as file:
            # Text, objects and empty arrays are stored as numbers too.
            plain = {
                name: item
                for name, item in file.items()
                if _NUMERIC.fullmatch(np.bytes_(item.attrs.get("MATLAB_class", b"double")))
                and "MATLAB_empty" not in item.attrs
            }
            return {
                name: item[()].T for name, item in plain.items() if getattr(item, "dtype", np.dtype("O")).kind in "fiu"
            }
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(io.BytesIO(raw), simplify_cells=True).items() if name[:2] != "__"}


def grid_of_variables(variables: Mapping[str, Any], naming: Naming, wanted: str | None) -> tuple[TitledRows, Naming]:
    """Vectors with names such as x and y form a table. Otherwise one variable must hold all."""
    if wanted is None and (grid := _of_vectors(_with_axes(variables), naming)):
        return grid, naming
    names = [name for name, value in variables.items() if (name == wanted if wanted else _size(value) > 3)]
    if len(names) != 1:
        raise InputError(
            f"Its variables are {', '.join(map(repr, names or variables)) or 'none'}. Choose with --sheet."
        )
    value = variables[names[0]]
    if isinstance(value, pd.DataFrame):  # whose titles say what `--columns frame,track,x,y` would of an array
        is_said = all(isinstance(at, int) and role in value for role, at in naming.items())
        return grid_of_dataframe(value), {} if is_said else naming
    if not isinstance(value, Mapping | list | np.ndarray):
        raise InputError(f"{names[0]!r} is a single value, and no table of numbers.")
    if isinstance(value, Mapping):
        return grid_of_variables(value, naming, None)
    if isinstance(value, list) or value.dtype == object:
        return _of_tracks(list(np.ravel(value) if isinstance(value, np.ndarray) else value), naming), naming
    if value.dtype.names:
        return TitledRows.of(pd.DataFrame(value.ravel())), naming
    if value.dtype.kind not in "fiu" or value.ndim > 3:
        raise InputError(f"{names[0]!r} is no table of numbers, but {value.dtype} of shape {value.shape}.")
    return (TitledRows.of(pd.DataFrame(value), titled=False), naming) if value.ndim < 3 else _of_cube(value, naming)


def _size(value: Any) -> int:
    return (
        4 if isinstance(value, Mapping | list) or getattr(value, "dtype", None) == np.dtype(object) else np.size(value)
    )


def _of_vectors(variables: Mapping[str, Any], naming: Naming) -> TitledRows | None:
    vectors = {
        name: np.ravel(value)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and np.squeeze(value).ndim == 1
    }
    named = [name for name in vectors if role_of(name) in ("x", "vx", "speed") or name in naming.values()]
    if not named:
        return None
    return TitledRows.of(
        pd.DataFrame({name: vector for name, vector in vectors.items() if len(vector) == len(vectors[named[0]])})
    )


def _with_axes(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    """The variables, with a matrix of positions as the vectors x, y and z.

    yupi's `axes` has a row for each, and gives a `dt`.
    """
    matrices = [
        name for name, value in fields.items() if re.fullmatch(_POSITIONS, name.lower()) and np.ndim(value) == 2
    ]
    if len(matrices) != 1 or any(role_of(name) == "x" for name in fields):
        return fields
    matrix = np.asarray(fields[matrices[0]])
    axes = matrix if matrices[0] == "axes" or matrix.shape[1] > 3 else matrix.T
    if len(axes) not in (2, 3):
        return fields
    vectors = {name: value for name, value in fields.items() if name != matrices[0]} | dict(
        zip("xyz", axes, strict=False)
    )
    has_clock = any(role_of(name) in ("time", "frame") and np.size(value) > 1 for name, value in fields.items())
    if not has_clock and isinstance(dt := fields.get("dt"), int | float):
        vectors["time"] = (fields.get("t_0") or 0) + dt * np.arange(axes.shape[1])
    elif not has_clock and len(vectors) > len(axes):
        vectors["frame"] = np.arange(axes.shape[1])
    return vectors


def _of_track(track: Any, naming: Naming) -> TitledRows | None:
    if isinstance(track, Mapping):
        if grid := _of_vectors(_with_axes(track), naming):
            return grid
        matrices = [value for value in track.values() if isinstance(value, np.ndarray) and value.ndim == 2]
        if len(matrices) != 1:
            return None
        track = matrices[0]
    return TitledRows.of(pd.DataFrame(np.atleast_2d(track)), titled=False)


def _of_tracks(tracks: list[Any], naming: Naming) -> TitledRows:
    """A cell array of matrices, or an array of structures, has one track in each place."""
    grids = [_of_track(track, naming) for track in tracks]
    if not (filled := [grid for grid in grids if grid is not None and grid.cells.size]):
        fields = ", ".join(map(repr, list(tracks[0])[:20])) if tracks and isinstance(tracks[0], Mapping) else "none"
        raise InputError(
            f"None of its entries is a matrix, or has a field position, or fields x and y. The first has {fields}. "
            "If two of those are lists of coordinates, name them with --columns x=FIELD,y=FIELD."
        )
    if any([c.title for c in grid.columns] != [c.title for c in filled[0].columns] for grid in filled if grid.titled):
        shared = [c.title for c in filled[0].columns if all(c.title in (d.title for d in g.columns) for g in filled)]
        filled = [TitledRows.of(g.cells.set_axis([c.title for c in g.columns], axis=1)[shared]) for g in filled]
    whole = filled[0]
    whole.block = np.repeat(np.arange(len(filled)), [len(grid.cells) for grid in filled])
    whole.cells = pd.concat([grid.cells for grid in filled], ignore_index=True)
    return whole


def _of_cube(positions: np.ndarray, naming: Naming) -> tuple[TitledRows, Naming]:
    order = sorted(naming, key=lambda role: str(naming[role]))
    if set(order[:2]) != {"track", "frame"} or len(order) != 2 + positions.shape[2]:
        raise InputError(
            f"It is an array of shape {positions.shape}. Say which of its first two axes is which, and what lies along "
            "the last, with --columns track,frame,x,y or frame,track,x,y."
        )
    counters = np.indices(positions.shape[:2]).reshape(2, -1).T
    return TitledRows.of(pd.DataFrame(np.c_[counters, positions.reshape(len(counters), -1)], columns=order)), {}
