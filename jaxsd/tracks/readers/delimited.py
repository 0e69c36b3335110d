"""Text whose cells are parted by commas, tabs, semicolons, bars or spaces."""

import csv
import io
import itertools
import re
from functools import partial

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Naming, role_of
from jaxsd.tracks.sheet import HEAD_ROWS, Rows, Sheet, is_data, is_number, locate
from jaxsd.tracks.table import THOUSANDS_POINTS
from jaxsd.tracks.units import canonical

_SEPARATORS = "\t;|, "  # the likeliest first, where several part the rows evenly
_SAMPLE_ROWS = 40


def sheet_of_text(text: str, naming: Naming) -> Sheet:
    lines = text.split("\n", HEAD_ROWS)
    separator = "\t" if _is_one_column(lines[:HEAD_ROWS], naming) else _separator(lines[:HEAD_ROWS])
    head = [_cells(line, separator) for line in lines[:HEAD_ROWS]]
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


def _is_one_column(lines: list[str], naming: Naming) -> bool:
    """A list of speeds has no separator, so a comma in it marks decimals."""
    first, *rest = [line for line in lines if line.strip()] or [""]
    is_named = list(naming.values()) == [0] or (role_of(first) == "speed" and not re.search(r"[,;\t|]", first))
    return is_named and all(map(is_number, rest))


def _separator(lines: list[str]) -> str:
    """The separator of the table's commonest rows and of the line above them. Aligned columns have no even one."""
    lines = [re.sub(r'"[^"]*"', "0", line).replace("'", "") for line in lines]
    counts = [len(re.findall(r"\d+", line)) for line in lines]
    commonest = max(filter(None, counts), key=lambda count: (counts.count(count), count), default=0)
    first = next((index for index, count in enumerate(counts) if 2 * count >= commonest), 0)
    rows = itertools.cycle(line for line, count in zip(lines, counts, strict=True) if count == commonest)
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    try:
        sample = "\n".join([lines[max(first - 1, 0)], *itertools.islice(rows, _SAMPLE_ROWS)])
        return sniffer.sniff(sample.replace('"', ""), _SEPARATORS).delimiter
    except csv.Error:
        return " "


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
    """Whether commas mark decimals, which is said only where the first rows leave no doubt.

    Other commas are looked at column by column.
    """
    cells = [cell.strip() for row in rows for cell in row if is_number(cell)]
    decimal_points = any("." in cell and not re.fullmatch(THOUSANDS_POINTS, cell) for cell in cells)
    return not decimal_points and bool(re.search(r"\d,(\d{1,2}|\d{4,})\b|\b0,\d", " ".join(cells)))
