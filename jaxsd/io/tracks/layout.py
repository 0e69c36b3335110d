"""Finding the table in a text file, a spreadsheet or a DataFrame."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.io.tracks.columns import Column, assign, is_header
from jaxsd.io.tracks.table import THOUSANDS_POINTS, Table
from jaxsd.io.tracks.units import canonical

_HEAD_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"\s*'?[-+−]?[.,]?\d([\d.,]|[ \u00a0\u202f’']\d{3}\b)*([eE][-+]?\d+)?\s*")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type
Naming = Mapping[str, int | str]


def decode(raw: bytes) -> str:
    """Numbers are the same in every code page, and so is µ in those of Windows, so the last guess does no harm."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), "utf-8")
    head = raw[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if re.search("[\uff01-\uff5e]", text):
        text = text.translate(_FULL_WIDTH)
    if "\x00" in text[:2000]:
        raise InputError("It is neither text nor an Excel workbook. Export the tracks as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def from_text(text: str, naming: Naming) -> Table:
    lines = text.lstrip("\n").split("\n", _HEAD_LINES)
    head = lines[:_HEAD_LINES]
    options = [(separator, [_fields(line, separator) for line in head]) for separator in _SEPARATORS]
    separator, rows = max(options, key=lambda option: _fitness(option[1], naming))
    first, titles, columns = _layout(rows, naming)
    width = max(len(row) for row in [titles, *rows[first:]])
    decimal = "," if separator != "," and _has_decimal_commas(rows[first:], columns) else "."
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            cells = pd.read_csv(
                io.StringIO("\n".join(lines[first:])),
                sep=r"\s+" if separator == " " else separator,
                names=range(width),
                index_col=False,
                decimal=decimal,
                skipinitialspace=True,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(f"Its rows do not form a table: {str(error).strip()}") from None
    if (spilled := cells.iloc[:, len(titles) :].notna().any(axis=1)).any():
        raise InputError(
            f"Row {spilled.argmax() + 1} of its data has more cells than the {len(titles)} titles. "
            "Give every column a title; with decimal commas, separate cells by semicolons."
        )
    return Table(cells, columns, [], decimal == ",")


def from_excel(raw: bytes, naming: Naming, sheet: str | None) -> Table:
    try:
        book = pd.ExcelFile(io.BytesIO(raw))
        heads = {name: _as_rows(pd.read_excel(book, name, header=None, nrows=_HEAD_LINES)) for name in book.sheet_names}
    except Exception as error:  # each engine has errors of its own
        raise InputError(f"It cannot be read as an Excel workbook: {error}") from None
    fitting = [name for name, rows in heads.items() if any(is_header(row, naming) for row in rows)]
    # A tracker's workbook has sheets of speeds beside the one of positions.
    placed = [name for name in fitting if any("x" in _roles(row, naming) for row in heads[name])]
    chosen = [name for name in heads if str(name) == sheet] if sheet else placed or fitting or list(heads)
    if len(chosen) != 1:
        raise InputError(f"Its sheets are {', '.join(map(repr, chosen or heads))}. Choose one with --sheet.")
    first, _, columns = _layout(heads[chosen[0]], naming)
    cells = pd.read_excel(book, chosen[0], header=None).iloc[first:].infer_objects()
    return Table(cells, columns, [f"Read the sheet {chosen[0]!r}."])


def _roles(titles: Sequence[str], naming: Naming) -> dict[str, Column]:
    try:
        return assign(titles, naming)
    except InputError:
        return {}


def from_dataframe(frame: pd.DataFrame, naming: Naming) -> Table:
    # trackpy keeps the frame in the index, and often as a column too.
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    columns = assign([str(title) for title in frame.columns], naming)
    return Table(frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True), columns, [])


def _as_rows(cells: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(cell) else str(cell) for cell in row] for row in cells.to_numpy(dtype=object)]


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def _is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return bool(filled) and 3 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)


def _fitness(rows: list[list[str]], naming: Naming) -> tuple[int, bool]:
    """The most roles that one row names under a separator, then whether that separator splits the data at all."""
    by_title = {role: wanted for role, wanted in naming.items() if isinstance(wanted, str)}
    roles = max((len(_roles(row, by_title)) + is_header(row, by_title) for row in rows if not _is_data(row)), default=0)
    return roles, len(naming) != 1 and roles != 2 and any(len(row) > 1 and _is_data(row) for row in rows)


def _layout(rows: list[list[str]], naming: Naming) -> tuple[int, list[str], dict[str, Column]]:
    """The first row of data, the titles, and the columns with any units that a row under the titles gives."""
    by_title = {role: wanted for role, wanted in naming.items() if isinstance(wanted, str)}
    headers = [index for index, row in enumerate(rows) if not _is_data(row) and is_header(row, by_title)]
    if headers:
        header = max(headers, key=lambda index: bool(_roles(rows[index], by_title).get("x")) or len(rows[index]) / 1e4)
        titles = rows[header]
        columns = assign(titles, naming)
        probe = columns.get("x") or columns.get("vx") or columns["speed"]
        numeric = (
            i
            for i in range(header + 1, len(rows))
            if _NUMBER.fullmatch("".join(rows[i][probe.place : probe.place + 1]))
        )
        first = next(numeric, None)
    else:
        first = next((index for index, row in enumerate(rows) if _is_data(row) and len(row) >= len(naming)), None)
        above = [row for row in rows[:first] if first is not None and len(row) == len(rows[first])]
        if first is not None and not above and len(by_title) == len(naming):
            raise InputError(
                f"It has {len(rows[first])} columns and no header. Name them in order with --columns, "
                "such as --columns track,frame,x,y or time,x,y,z or speed."
            )
        header = first or 0
        titles = above[-1] if above else [f"column {i + 1}" for i in range(max(map(len, rows), default=0))]
        columns = assign(titles, naming) if first is not None else {}
    if first is None:
        raise InputError("It has no rows of numbers.")
    while first > header + 1 and _is_data(rows[first - 1]):  # rows whose first position is empty
        first -= 1
    for row in rows[header + 1 : first]:
        for role, column in columns.items():
            cell = "".join(row[column.place : column.place + 1]).strip()
            if re.fullmatch(r"[(\[].*[)\]]", cell) or (role != "frame" and canonical(cell)):
                columns[role] = column._replace(unit=cell.strip("()[] "))
    return first, titles, columns


def _has_decimal_commas(rows: list[list[str]], columns: dict[str, Column]) -> bool:
    """Only where the first rows leave no doubt. Other commas are looked at column by column."""
    cells = [row[column.place].strip() for row in rows for column in columns.values() if column.place < len(row)]
    decimal_points = any("." in cell and not re.fullmatch(THOUSANDS_POINTS, cell) for cell in cells)
    return not decimal_points and bool(re.search(r"\d,(\d{1,2}|\d{4,})\b|\b0,\d", " ".join(cells)))
