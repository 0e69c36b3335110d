"""From the text of a setting to `Beads` or a `Gait`. A file's beads go into that text, so a run holds all it needs."""

import inspect
from collections.abc import Mapping
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from jaxsd import shapes
from jaxsd.errors import InputError
from jaxsd.model.beads import Beads, Gait
from jaxsd.runner.columns import read_columns
from jaxsd.settings.calls import calls_in, names_a_file, written


def named_shape(text: str) -> Beads | Gait:
    parts = []
    for name, parameters in calls_in(text):
        make = Beads if name == "beads" else getattr(shapes, name)
        known = [
            each for each in inspect.signature(make.__init__ if make is Beads else make).parameters if each != "self"
        ]
        if unknown := sorted(parameters.keys() - known):
            raise InputError(f"{name} has no parameter {unknown[0]!r}. Its parameters are {', '.join(known)}.")
        parts.append(make(**({"position": None} if make is Beads else {}) | parameters))
    if len(parts) > 1 and any(isinstance(part, Gait) for part in parts):
        raise InputError("Only rigid beads can be joined by +, and not a gait. For bodies that differ, use species.")
    return reduce(add, parts)


def with_beads_read(table: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """`table` with the content of every file of beads that it names, also in a list or a species."""

    def read(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [read(each) for each in value]
        if isinstance(value, Mapping):
            return with_beads_read(value, folder)
        return _content(folder / value) if names_a_file(value) else value

    return {name: read(value) if name in ("shape", "obstacles", "species") else value for name, value in table.items()}


def _content(path: Path) -> str:
    columns, rows, unused = read_columns(str(path), "A file of beads", ("x", "y", "z"), ("x", "y"), ("activity",))
    if unused:
        raise InputError(
            f"{path} has the column {unused[0]}, and a file of beads may have only x, y, z, radius and activity. "
            "Rename it, or remove it."
        )
    if not (is_whole := np.isfinite(list(columns.values())).all(axis=0)).all():
        raise InputError(f"In {path}, row {rows[is_whole.argmin()]} lacks a number.")
    position = np.transpose([columns.pop(axis) for axis in "xyz"])
    return written(("beads", {name: values.tolist() for name, values in (columns | {"position": position}).items()}))
