"""A table of spheres, as people save one: its named columns of numbers, in radii."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsd.errors import InputError

_SIZES = {"radius": 1.0, "r": 1.0, "diameter": 0.5}
_LABELS: tuple[str, ...] = ("", "id", "index", "n", "no", "number", "particle", "bead", "rowname")
_LABELS += ("name", "label", "note", "notes", "comment", "comments", "remark", "remarks")


def read_columns(
    path: str, what: str, in_space: Sequence[str], in_plane: Sequence[str], optional: Sequence[str] = ()
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The columns by name, with any size as `radius`; the lines that the rows stand in; and the titles left over.

    A table has all the columns `in_space`, or only those `in_plane`, and the others are then 0.
    """
    from jaxsd.tracks.columns import role_of, split_title
    from jaxsd.tracks.read import reading
    from jaxsd.tracks.table import Table

    with reading(path) as reader:
        content = reader.load({}, None)
        if isinstance(content, str):
            raise InputError(
                f"{what} is read here as a table with the columns {', '.join(in_space)}, and this is none."
            )
        grid = content[0]
        names: list[Any] = [
            role if (role := role_of(c.title)) in in_space else split_title(c.title)[0] for c in grid.columns
        ]
        if not grid.titled and len(names) in (len(in_space), len(in_space) + 1):
            names = [*in_space, "radius"][: len(names)]
        needed = in_space if set(names) & (set(in_space) - set(in_plane)) else in_plane
        if wrong := [name for name in needed if names.count(name) != 1]:
            raise InputError(f"{what} needs one column each of {', '.join(needed)}. Check {' and '.join(wrong)}.")
        size = next((name for name in _SIZES if name in names), None)
        columns = {name: grid.columns[names.index(name)] for name in (*needed, *optional, size) if name in names}
        if units := {column.unit for column in columns.values()} - {None, "radii", "radius", "a", "1", "-"}:
            raise InputError(f"Its lengths are in {units.pop()}, and must be in radii. Divide by the radius.")
        table = Table(grid.cells, columns, [], grid.decimal_commas)  # type: ignore[arg-type]
        rows = grid.cells.index.to_numpy()
        values = dict.fromkeys(in_space, 0.0 * rows) | {
            str(name): table.numbers(str(name), quiet=True) for name in columns
        }
        if size is not None:
            values["radius"] = _SIZES[size] * values.pop(size)
            if not (is_sound := values["radius"] >= 0).all():
                raise InputError(f"Row {rows[is_sound.argmin()]} needs a {size} of 0 or more.")
    titled = zip(grid.columns, names, strict=True)
    return values, rows, [repr(c.title) for c, name in titled if c not in columns.values() and name not in _LABELS]
