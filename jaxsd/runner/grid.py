"""A sweep's table of settings, and the points that it stands for."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsd import migrate
from jaxsd.errors import InputError
from jaxsd.files import read_record, write_record
from jaxsd.runner.table import flattened, is_swept, nested, option_of
from jaxsd.settings.run import (
    DENSE_IN_STORED_RUNS,
    EXTENSIBLE,
    OPTIONS,
    Settings,
    on_stored_frames,
)
from jaxsd.settings.species import Species

MOST_POINTS = 10_000
MOST_RUNS = 1_000_000
MANIFEST = "sweep.json"


class SweepGrid:
    """The points of a sweep.

    `values` has every given setting's values, and `swept` names those that were given as lists.
    """

    def __init__(self, table: Mapping[str, Any]):
        self.values: dict[str, list[Any]] = {}
        self.swept: list[str] = []
        for name, given in flattened(table).items():
            if isinstance(given, Mapping) and name != "species":
                raise InputError(f"[{name}] is a table. Settings are top-level keys: remove that heading.")
            option = option_of(name)
            given = np.asarray(given).tolist() if hasattr(given, "__array__") else given
            if isinstance(given, list | tuple | range) and not len(given):
                raise InputError(f"{name} is an empty list, so there is nothing to run. Give it a value.")
            listed = is_swept(name, given)
            self.values[name] = [option.checked(value) for value in (given if listed else [given])]
            if len(set(self.values[name])) < len(self.values[name]):
                raise InputError(f"{name} lists a value twice: {given}. For repeats, raise ensemble.")
            if listed:
                self.swept.append(name)
        points = math.prod(self.shape)
        runs = points * max(self.values.get("ensemble", [1]))
        if points > MOST_POINTS or runs > MOST_RUNS:
            raise InputError(
                f"This sweep has {points:,} points and {runs:,} runs. The limits are {MOST_POINTS:,} and "
                f"{MOST_RUNS:,}. Split it into several."
            )

    @classmethod
    def of_folder(cls, folder: Path) -> "SweepGrid":
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} is not the folder of a sweep: it has no {MANIFEST}.")
        record = read_record(folder / MANIFEST)
        return cls(migrate.sweep_table(record.get("settings", {}), record["format_version"]))

    def _is_large(self) -> bool:
        return max(self.values.get("n", [0])) > DENSE_IN_STORED_RUNS

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.values[name]) for name in self.swept)

    def tables(self) -> Iterator[dict[str, Any]]:
        """The settings of each point, in the order of `shape`, with the last swept setting changing fastest."""
        for combination in itertools.product(*self.values.values()):
            yield dict(zip(self.values, map(_plain, combination), strict=True))

    def points(self) -> Iterator[Settings]:
        return (Settings.from_table(nested(table)) for table in self.tables())

    def listed(self) -> dict[str, list[Any]]:
        return {name: [*map(_plain, values)] for name, values in self.values.items()}

    def labels(self) -> list[str]:
        return [
            ", ".join(f"{name} = {table[name]}" for name in self.swept) or "the only point" for table in self.tables()
        ]

    def file_name(self, settings: Settings) -> str:
        """A point's file. It follows from the point's settings alone, so it stays when the grid grows."""
        shown = {"phi": settings.area_fraction or settings.volume_fraction, "n": settings.n}
        shown = {name: value for name, value in shown.items() if value is not None}
        shown |= {name: getattr(settings, name) for name in (("lam", "s0") if settings.b1 is None else ("b1", "b2"))}
        shown |= {name: getattr(settings, name) for name in EXTENSIBLE if name in self.swept}
        return "_".join(f"{name}={value:.10g}" for name, value in shown.items()) + f"_{settings.digest().hex()[:10]}.nc"

    def on_frames_of(self, stored: "SweepGrid") -> "SweepGrid":
        """The default frames depend on the duration. A sweep that grows keeps its frames, and its solver."""
        if "solver" not in self.values and stored.values.get("solver") == ["fast"] and stored._is_large():
            return SweepGrid({name: self._given(name) for name in self.values} | {"solver": "fast"}).on_frames_of(
                stored
            )
        if "sample_every" in self.values or {"duration", "sample_every"} & {*self.swept, *stored.swept}:
            return self
        (kept,) = stored._taken("sample_every")
        (sample_every,) = self._taken("sample_every")
        return (
            self
            if kept == sample_every
            else SweepGrid(on_stored_frames({name: self._given(name) for name in self.values}, kept))
        )

    def joined(self, stored: "SweepGrid", folder: Path) -> "SweepGrid":
        """What `folder` holds once this grid has run in it too. Each setting must keep a value that it had."""
        table: dict[str, Any] = {}
        for name in dict.fromkeys([*stored.values, *self.values]):
            old = stored._taken(name)
            new = self._taken(name)
            listed = [name in grid.swept for grid in (stored, self)]
            if name == "start":  # the same start may be found by another path
                table[name] = new[0]
            elif name in EXTENSIBLE and not any(listed):
                table[name] = max(old + new)
            elif set(old) & set(new) and (name not in EXTENSIBLE or all(listed)):
                union = list(dict.fromkeys(old + new))
                table[name] = union if any(listed) else union[0]
            else:
                raise InputError(
                    f"{folder} holds a different sweep, with {name} = {stored._given(name)}, not {self._given(name)}. "
                    "Choose another --out. To grow a sweep, add values to its lists and keep the old ones."
                )
        return SweepGrid(
            {name: [*map(_plain, value)] if isinstance(value, list) else _plain(value) for name, value in table.items()}
        )

    def save(self, folder: Path) -> None:
        write_record(folder / MANIFEST, {"settings": {name: self._given(name) for name in self.values}})

    def _taken(self, name: str) -> list[Any]:
        """The values of a setting, also where it was left to its default."""
        if name in self.values:
            return self.values[name]
        if name == "solver":
            return [next(self.points()).identity().get("solver", "fast")]
        return [OPTIONS[name].default if name in EXTENSIBLE else getattr(next(self.points()), name, None)]

    def _given(self, name: str) -> Any:
        values = [_plain(value) for value in self._taken(name)]
        return values if name in self.swept else values[0]


def _plain(value: Any) -> Any:
    """A mixture as the tables that it was given as."""
    return [each.given for each in value] if isinstance(value, tuple) and isinstance(value[0], Species) else value
