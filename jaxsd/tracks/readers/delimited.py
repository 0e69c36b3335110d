"""Text whose cells are parted by commas, tabs, semicolons, bars or spaces."""

import csv
import io
import re
from functools import partial

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Naming, role_of
from jaxsd.tracks.sheet import HEAD_ROWS, Rows, Sheet, is_data, is_number, locate, title_score
from jaxsd.tracks.table import THOUSANDS_POINTS
from jaxsd.tracks.units import canonical

_SEPARATORS = ("\t", ";", ",", "|", " ")


def sheet_of_text(text: str, naming: Naming) -> Sheet:
    lines = text.split("\n", HEAD_ROWS)
    heads = {separator: [_cells(line, separator) for line in lines[:HEAD_ROWS]] for separator in _SEPARATORS}
    separator = max(heads, key=lambda each: _fitness(heads[each], naming))
    head = heads[separator]
    titles, first = locate(head, naming)
    if separator == " " and titles is not None and first is not None:
        head[titles] = _joined(lines[titles], head[titles], max(len(row) for row in head[first:] if is_data(row)))
    return Sheet(head, partial(_body, lines, head, separator))


def _cells(line: str, separator: str) -> list[str]:
    # NumPy and MATLAB write their titles as a comment.
    line = re.sub(r"^\s*[#%]+[ ]*(?=[A-Za-z\"])(?![A-Z/0]+[!?]|N/A)", "", line)
    try:
        return next(
            csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def _fitness(head: Rows, naming: Naming) -> tuple[int, bool, float, int]:
    """The right separator gives known titles, as many cells as are named, and cells that are numbers."""
    titles, first = locate(head, naming)
    rows = [[cell for cell in row if cell.strip()] for row in head[first or 0 :]]
    cells = [cell for row in rows for cell in row]
    score, width = 0 if titles is None else title_score(head[titles], naming), max(map(len, rows), default=0)
    lone_column = len(naming) == 1 and 0 in naming.values() or (score >= 50 and len(head[titles or 0]) == 1)
    return score, lone_column and width == 1, round(sum(map(is_number, cells)) / max(len(cells), 1), 1), width


def _joined(line: str, words: list[str], width: int) -> list[str]:
    """Titles such as "x (um)" or "track id" hold the separator, and are put together again."""
    if len(words) <= width:
        return words
    if len(aligned := re.split(r"\s{2,}", line.strip("#% "))) == width:
        return aligned
    titles: list[str] = []
    for word in words:
        is_unit = word[:1] in "([" or word == "/" or canonical(word) not in (None, "frame")
        if titles and (is_unit or titles[-1].count("(") > titles[-1].count(")") or _is_one_name(titles[-1], word)):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    if len(titles) != width:
        raise InputError(
            f"Its titles make {len(words)} words over {width} columns, so some hold a space. Put those in quotes, or "
            "take the titles out and name the columns in order with --columns."
        )
    return titles


def _is_one_name(first: str, second: str) -> bool:
    return role_of(first + second) is not None and (role_of(first), role_of(second)) != ("x", "time")


def _body(lines: list[str], head: Rows, separator: str, first: int) -> tuple[pd.DataFrame, bool]:
    commas = separator != "," and _has_decimal_commas(head[first:])
    text = "\n".join(lines[first:])
    width = max(map(len, head[max(first - 4, 0) :]))
    options = {"sep": r"\s+" if separator == " " else separator, "decimal": "," if commas else ".", "header": None}
    for _ in range(2):
        try:
            cells = pd.read_csv(
                io.StringIO(text),
                names=range(width + 1),
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **options,
            )
            return cells, commas
        except pd.errors.ParserError as error:
            if not (longer := re.search(r"in line (\d+), saw (\d+)", str(error))):
                break
            # Cells of a wide table may start late, so a later row may be the longest.
            width = max(len(_cells(line, separator)) for line in text.split("\n"))
    where = f"Line {first + int(longer[1])} has {longer[2]} cells" if longer else "A quotation mark is never closed"
    raise InputError(f"Its rows do not form a table. {where}. Correct that, and save it again.")


def _has_decimal_commas(rows: Rows) -> bool:
    """Only where the first rows leave no doubt. Other commas are looked at column by column."""
    cells = [cell.strip() for row in rows for cell in row if is_number(cell)]
    decimal_points = any("." in cell and not re.fullmatch(THOUSANDS_POINTS, cell) for cell in cells)
    return not decimal_points and bool(re.search(r"\d,(\d{1,2}|\d{4,})\b|\b0,\d", " ".join(cells)))
