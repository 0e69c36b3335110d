"""Wide tables, with a row for each frame and a pair of columns for each cell. DeepLabCut's files are such."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import REPEAT, Column, Naming, are_body_parts, central_part, columns_of, role_of, without_unit
from jaxsd.tracks.roles import found_in
from jaxsd.tracks.sheet import TitledRows
from jaxsd.tracks.table import Table
from jaxsd.tracks.units import plain

_LIKELY = 0.6  # DeepLabCut's own cut-off
Cell = dict[str, Column]  # by axis


class _Part(NamedTuple):
    column: Column
    axis: str
    label: str


def as_long(grid: TitledRows, naming: Naming) -> tuple[TitledRows, Naming]:
    """A wide grid with a row for each spot, and the naming that is left to apply. Any other grid is left alone."""
    by_role = found_in(grid, naming)
    if REPEAT in naming:
        cells = _repeated(grid, naming)
    elif "track" in naming or ("track" in by_role and grid.cells[by_role["track"][0].place].duplicated().any()):
        return grid, naming
    else:
        cells = _by_title(grid)
        if len(cells) > 1 and naming.keys() & {"x", "y"}:
            grid.notes.append(
                f"Only one of {len(cells)} pairs of x and y is read. For all, leave x and y out of --columns."
            )
        if not (len(cells) > 1 or _deeplabcuts_frames(grid)) or naming.keys() & {"x", "y"}:
            return grid, naming
    clocks = {role: by_role[role][0] for role in ("frame", "time") if by_role.get(role)}
    if frames := _deeplabcuts_frames(grid):
        cells = _one_for_each_animal(grid, cells)
        clocks = {"frame": frames}
    elif not clocks:
        _check_no_clock(grid, cells)

    axes = [axis for axis in ("x", "y", "z", "likelihood") if all(axis in cell for cell in cells)]
    if any(len({cell[axis].unit for cell in cells} - {None}) > 1 for axis in axes):
        raise InputError("Its pairs of x and y are in different units. Choose one pair with --columns x=TITLE,y=TITLE.")
    table = Table(grid.cells, {}, grid.notes, grid.decimal_commas)
    long = {"track": np.repeat(np.arange(len(cells)), len(grid.cells))}
    long |= {role: np.tile(table.numbers_in(column), len(cells)) for role, column in clocks.items()}
    long |= {} if clocks else {"frame": np.tile(np.arange(len(grid.cells)), len(cells))}
    long |= {axis: np.concatenate([table.numbers_in(cell[axis]) for cell in cells]) for axis in axes}
    spots = pd.DataFrame(long).dropna(subset=["x", "y"], how="all")
    grid.notes.append(f"It is a wide table of {len(cells)} cells.")
    if "likelihood" in spots and (unsure := spots["likelihood"] < _LIKELY).any():
        grid.notes.append(f"Left out {unsure.sum()} spots with a likelihood below {_LIKELY}.")
        spots = spots[~unsure]
    result = TitledRows.of(spots, *grid.notes)
    sources = clocks | cells[0]
    result.columns = [c._replace(unit=sources[c.title].unit) if c.title in sources else c for c in result.columns]
    return result, {}


def _part(column: Column) -> _Part | None:
    """The axis and the cell's label in a title such as "X1", "x_2 (um)", "cell3.y" or "x"."""
    title = plain(without_unit(column.title)[0])
    if re.search(r"#\w*centroid", title):  # TRex's other points of the same body
        return None
    if (role := role_of(title)) in ("x", "y", "z") or title == "likelihood":
        return _Part(column, role or title, "")
    bare = re.sub(r"\b(pos|position|centroid)\b|^pos(?=[xyz])|(?<=[xyz])pos", "", title.replace("_", " "))
    match = re.fullmatch(r"(?P<before>.*[\W\d]|)(?P<axis>[xyz])(?P<after>[\W\d].*|)", bare)
    return match and _Part(column, match["axis"], re.sub(r"\W+", "", match["before"] + match["after"]))


def _by_title(grid: TitledRows) -> list[Cell]:
    """Labels must be numbered, or absent, for their pairs to count as cells: head_x and tail_x are one cell's."""
    parts = [part for part in map(_part, grid.columns) if part]
    cells: dict[tuple[str, int], Cell] = {}
    repeats = Counter[tuple[str, str]]()
    for column, axis, label in parts:
        cells.setdefault((label, repeats[label, axis]), {})[axis] = column
        repeats[label, axis] += 1
    pairs = {key: cell for key, cell in cells.items() if {"x", "y"} <= cell.keys()}
    if len({re.sub(r"\d+", "", label) for label, _ in pairs}) <= 1:
        return list(pairs.values())
    return [cell for (label, _), cell in pairs.items() if label == ""]


def _repeated(grid: TitledRows, naming: Naming) -> list[Cell]:
    places = {role: at for role, at in naming.items() if role in ("x", "y", "z") and isinstance(at, int)}
    if not {"x", "y"} <= places.keys():
        raise InputError("Before the ... of --columns, name the first cell's columns in order, as in frame,x,y,...")
    period = int(naming[REPEAT]) - min(places.values())
    shifts = range(0, len(grid.columns) - max(places.values()), max(period, 1))
    if not shifts or period <= max(places.values()) - min(places.values()):
        raise InputError(f"--columns must end with the ..., and fit the {len(grid.columns)} columns.")
    return [{axis: grid.columns[at + shift] for axis, at in places.items()} for shift in shifts]


def _check_no_clock(grid: TitledRows, cells: list[Cell]) -> None:
    first = min(column.place for cell in cells for column in cell.values())
    if unknown := [column.title for column in grid.columns[:first] if column.title and column.title != "row name"]:
        raise InputError(f"It has no column for frame, unless that is {unknown[0]!r}. Use --columns 'frame=TITLE'.")
    grid.notes.append("No column gives the frame, so each row is taken to be the next one.")


def _deeplabcuts_frames(grid: TitledRows) -> Column | None:
    return next((column for column in grid.columns[:2] if column.title == "coords"), None)


def _one_for_each_animal(grid: TitledRows, cells: list[Cell]) -> list[Cell]:
    rows = {row[0]: columns_of(row) for row in grid.above if row}

    def named(row: str, cell: Cell) -> str:
        return rows[row][cell["x"].place].title if row in rows else ""

    if "individuals" not in rows and not are_body_parts([named("bodyparts", cell) for cell in cells]):
        grid.notes.append("It is DeepLabCut's, and each body part is taken to be a cell.")
        return cells
    animals: dict[str, list[Cell]] = {}
    for cell in cells:
        animals.setdefault(named("individuals", cell), []).append(cell)
    if len(animals) > 1 and "single" in animals:
        del animals["single"]
        grid.notes.append("Left out the unique body parts, under 'single', which are landmarks as a rule.")
    chosen = []
    for parts in animals.values():
        place, note = central_part([named("bodyparts", cell) for cell in parts])
        chosen.append(parts[place])
        if len(parts) > 1 and note not in grid.notes:
            grid.notes.append(note)
    grid.notes.append("It is DeepLabCut's.")
    return chosen
