"""A sheet is rows of cells, from a text file or a workbook. Here its titles, units and rows of data are told apart."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Column, Naming, candidates, columns_of, role_of
from jaxsd.tracks.units import canonical

HEAD_ROWS = 200
_NUMBER = re.compile(r"\s*'?[-+−]?[.,]?\d([\d.,]|[ \u00a0\u202f’']\d{3}\b)*([eE][-+]?\d+)?\s*")
Rows = Sequence[Sequence[str]]


class Sheet(NamedTuple):
    """A table as it was found.

    `head` has the first rows as text. `body` gives every row from one on, blank ones too, and whether commas mark
    decimals.
    """

    head: Rows
    body: Callable[[int], tuple[pd.DataFrame, bool]]


@dataclass
class TitledRows:
    """Rows of data under their titles.

    Attributes:
        cells: With columns numbered from 0. Its index is each row's line in the file, where there is one.
        block: Counts the interruptions above each row: blank lines, labels, or the titles again.
        above: The rows between the top and the data, with the titles.
    """

    columns: list[Column]
    cells: pd.DataFrame
    block: Int[np.ndarray, " row"] | None = None
    titled: bool = True
    above: Rows = ()
    decimal_commas: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, frame: pd.DataFrame, *notes: str, titled: bool = True) -> "TitledRows":
        titles = [str(title) if titled else f"column {place + 1}" for place, title in enumerate(frame.columns)]
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        return cls(columns_of(titles), cells, titled=titled, notes=list(notes))

    def first_rows(self) -> Rows:
        return [[column.title for column in self.columns], *as_rows(self.cells.head(3))]


def as_rows(cells: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(cell) else str(cell) for cell in row] for row in cells.to_numpy(dtype=object)]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return bool(filled) and 3 * sum(map(is_number, filled)) >= len(filled)


def title_score(row: Sequence[str], naming: Naming) -> int:
    """How well a row serves as titles: positions count before speeds, and then the number of roles."""
    if is_data(row):
        return 0
    by_title = {role: wanted for role, wanted in naming.items() if isinstance(wanted, str)}
    roles = {role for role, matches in candidates(columns_of(row), by_title).items() if matches}
    return len(roles) + (100 if {"x", "y"} <= roles else 50 if roles & {"vx", "speed"} else 0)


def locate(head: Rows, naming: Naming) -> tuple[int | None, int | None]:
    """The row of titles, and the first row of data."""
    scores = [title_score(row, naming) for row in head]
    if max(scores, default=0) >= 50:
        titles = int(np.argmax(scores))
        return titles, next((index for index in range(titles + 1, len(head)) if is_data(head[index])), None)
    # Titles that are not known stand above the table, which is the commonest width of data.
    widths = [len(row) for row in head if is_data(row)]
    if not widths:
        return None, None
    width = max(widths, key=widths.count)
    full = (i for i, row in enumerate(head) if is_data(row) and len(row) >= width - 1 and sum(map(is_number, row)) > 1)
    first = next(full, None) if width > 2 else None
    first = next(index for index, row in enumerate(head) if is_data(row)) if first is None else first
    above = [index for index in range(first) if len(head[index]) >= width - 1 and any(head[index])]
    above = [index for index in above if len(head[index]) > 1 or width == 1]
    return max(above, key=lambda index: (scores[index], not _is_units(head[index]), index), default=None), first


def grid_of(sheet: Sheet, naming: Naming) -> TitledRows:
    at, first = locate(sheet.head, naming)
    if first is None:
        raise InputError("It has no rows of numbers.")
    cells, decimal_commas = sheet.body(first)
    filled = np.flatnonzero(cells.notna().any().to_numpy())
    width = int(filled[-1]) + 1 if len(filled) else 0
    if at is None:
        titles = [f"column {place + 1}" for place in range(width)]
    else:
        titles = _in_line(list(sheet.head[at]), cells, width)
    columns = columns_of(titles)
    for row in sheet.head[at + 1 : first] if at is not None else ():
        for column, cell in zip(columns, row, strict=False):
            if _is_unit(cell) and role_of(column.title) != "frame":
                columns[column.place] = column._replace(unit=cell.strip("()[] \t"))
    cells = cells.reindex(columns=range(len(columns))).set_axis(first + 1 + np.arange(len(cells)))
    interrupts = _interruptions(cells, titles)
    notes = []
    if (end := _second_table(cells, interrupts)) is not None:
        notes.append(f"Warning: Another table, with other titles, begins in row {cells.index[end]}. It was left out.")
        cells = cells.iloc[:end].infer_objects()
        interrupts = interrupts[:end]
    block = np.cumsum(interrupts & ~np.r_[True, interrupts[:-1]])[~interrupts]
    # A blank line after every row parts nothing.
    parted = len(block) and 0 < block[-1] < len(block) / 2
    cells = cells[~interrupts].infer_objects() if interrupts.any() else cells
    return TitledRows(
        columns, cells, block if parted else None, at is not None, sheet.head[:first], decimal_commas, notes
    )


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(\[].*[)\]]", cell.strip()) or canonical(cell) not in (None, "frame"))


def _is_units(row: Sequence[str]) -> bool:
    return 2 * sum(map(_is_unit, row)) >= len(row)


def _in_line(titles: list[str], cells: pd.DataFrame, width: int) -> list[str]:
    """R leaves its row names untitled. Any other cell without a title is a fault."""
    if width <= len(titles):
        return titles
    whole = cells.dropna(how="all")
    counts_rows = whole[0].is_unique and role_of(titles[0]) not in ("frame", "time")
    if width == len(titles) + 1 and whole[width - 1].notna().mean() > 0.9 and counts_rows:
        return ["row name", *titles]
    spilled = cells.iloc[:, len(titles) :].notna().any(axis=1).to_numpy()
    raise InputError(
        f"Row {spilled.argmax() + 1} of its data has more cells than the {len(titles)} titles. "
        "Give every column a title; with decimal commas, separate cells by semicolons."
    )


def _interruptions(cells: pd.DataFrame, titles: Sequence[str]) -> np.ndarray:
    """Rows that are blank, that repeat the titles, or that only label what follows, such as "track # 2"."""
    interrupts = cells.isna().all(axis=1).to_numpy().copy()
    titled = np.zeros(len(cells), int)
    is_short = cells.notna().sum(axis=1) <= 2
    for place, dtype in cells.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            text = cells[place].astype("string").str.strip()
            short = is_short & text.str.match(r"(?i)[#%]|track|traj|particle|cell\b")
            interrupts |= (short & (len(titles) > 2) & ~text.str.fullmatch(r"#\S*[!?A]")).fillna(False).to_numpy(bool)
            if titles[place].strip():
                titled += (text == titles[place].strip()).fillna(False).to_numpy(bool)
    # One column may well hold its own title, as "checked" does.
    return interrupts | (titled >= max(min(2, sum(bool(title.strip()) for title in titles)), 1))


def _second_table(cells: pd.DataFrame, interrupts: np.ndarray) -> int | None:
    """The row of its titles: three or more different words and no number, with numbers below."""
    words = cells.select_dtypes(exclude="number")
    if words.shape[1] < 3:
        return None
    wordy = words.apply(
        lambda column: column.astype("string").str.contains("^[^0-9]*[A-Za-z]{2}").fillna(False)
    ).to_numpy(bool)
    for row in np.flatnonzero((wordy.sum(axis=1) == cells.notna().sum(axis=1).to_numpy()) & ~interrupts)[:20]:
        titles, *below = as_rows(cells.iloc[row : row + 2])
        if row and len({*titles} - {""}) >= 3 and below and is_data(below[0]):
            return int(row)
    return None
