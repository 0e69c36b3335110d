"""Which track, and which movie, each row of a table belongs to."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsd.tracks.columns import Column, lineage_columns, split_title
from jaxsd.tracks.table import Table

_NO_TRACK = (-1, -9, -99, -999, -9999, -(2**31))
_SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]|#N/A|Err:\d+|#{3,}"


def track_numbers(table: Table) -> Int[np.ndarray, " row"]:
    """−1 for a spot without a track: an empty cell, an error, or the −1 that some trackers write."""
    if "track" not in table.columns:
        if table.block is not None:
            table.notes.append("No column names a track, so each block of rows is one.")
            return table.block
        table.notes.append("No column names a track, so all rows are one.")
        return np.zeros(len(table.cells), dtype=int)
    numbers = table.numbers("track", quiet=True)
    cells = table.cells[table.columns["track"].place]
    if np.isnan(numbers).any() and not pd.api.types.is_numeric_dtype(cells):
        names = table.text(table.columns["track"])
        if (errors := names.str.fullmatch(_SPREADSHEET_ERROR).fillna(False)).any():
            table.notes.append(f"{names[errors].iloc[0]} is a spreadsheet's error, and names no track.")
            names = names.mask(errors)
        if (names.notna() & np.isnan(numbers)).sum() > 0.2 * names.notna().sum():
            return pd.factorize(names, sort=True)[0]
        # A few names among numbers are tracks all the same.
        others = pd.factorize(names.where(np.isnan(numbers)), sort=True)[0]
        numbers = np.where(others >= 0, np.nanmax(numbers, initial=0) + 1 + others, numbers)
    exact = cells.to_numpy() if pd.api.types.is_integer_dtype(cells) and not cells.isna().any() else numbers
    # Other trackers, such as Icy, number tracks by hashes, of which half are negative.
    negative = np.unique(numbers[numbers < 0])
    unlinked = negative if len(negative) == 1 and negative[0] in _NO_TRACK else negative[:0]
    return np.where(np.isnan(numbers) | np.isin(numbers, unlinked), -1, pd.factorize(exact, sort=True)[0])


def movie_numbers(
    table: Table, track: Int[np.ndarray, " row"], ticks: Float[np.ndarray, " row"]
) -> Int[np.ndarray, " row"]:
    """Each row's movie, from columns such as "movie" or "well", or from blocks of rows that each number their tracks
    afresh.
    """
    # A file name for each image names no movie: it would leave no two points on a track.
    columns = [column for column in table.movies if _count(track, _labels(table, column)) <= len(track) / 2]
    labels = [_labels(table, column) for column in columns]
    if table.block is not None and _count(track, ticks, *labels, table.block) > 1.05 * _count(track, ticks, *labels):
        labels.append(table.block)
    movie = _groups(*labels) if labels else np.zeros_like(track)
    if movie.any():
        source = " and ".join(repr(column.title) for column in columns) or "its blocks of rows"
        table.notes.append(f"It holds {movie.max() + 1} movies, by {source}.")
    return movie


def parents(
    table: Table, movie: Int[np.ndarray, " row"], ticks: Float[np.ndarray, " row"]
) -> Int[np.ndarray, " row"] | None:
    """The row that each comes from, or −1, where CellProfiler says. Its labels repeat, and daughters share one."""
    columns = lineage_columns(table.every)
    track = split_title(table.columns["track"].title)[0] if "track" in table.columns else "objectnumber"
    if columns is None or not re.fullmatch(r"trackobjectslabel\d*|objectnumber", track):
        return None
    image, number, *parent = (table.numbers_in(column, quiet=True) for column in columns)
    keys = pd.MultiIndex.from_arrays([movie, image, number])
    if not keys.is_unique:
        return None
    parent_rows = keys.get_indexer(pd.MultiIndex.from_arrays([movie, *parent]))
    table.notes.append("Each object is linked to the parent that CellProfiler names, also where a cell divides.")
    return np.where((parent_rows >= 0) & (ticks[parent_rows] < ticks), parent_rows, -1)


def lineages(parent: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Each row's first ancestor."""
    root = np.where(parent < 0, np.arange(len(parent)), parent)
    while (root != root[root]).any():
        root = root[root]
    return root


def column_that_parts(table: Table, rows: np.ndarray, track: np.ndarray, ticks: np.ndarray) -> Column | None:
    """A column of few values that gives every spot a track and frame of its own, as that of an unknown title may."""
    for column in table.every:
        labels = _labels(table, column)[rows]
        if _count(labels) <= len(rows) / 4 and _count(track[rows], ticks[rows], labels) == len(rows):
            return column
    return None


def _labels(table: Table, column: Column) -> Int[np.ndarray, " row"]:
    cells = table.cells[column.place]
    return pd.factorize(cells if pd.api.types.is_numeric_dtype(cells) else table.text(column))[0]


def _groups(*labels: Sequence | np.ndarray) -> Int[np.ndarray, " row"]:
    keys = pd.DataFrame(dict(enumerate(labels)))
    return keys.groupby(list(keys), dropna=False).ngroup().to_numpy()


def _count(*labels: Sequence | np.ndarray) -> int:
    return int(_groups(*labels).max(initial=-1)) + 1
