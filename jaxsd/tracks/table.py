"""Columns with known roles, and the numbers in them however they are written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Column

THOUSANDS_POINTS = r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"
_BLANKS = ["", "none", "nan", "na", "n/a", "#n/a", "null", "-"]


@dataclass
class Table:
    """See `Grid`. `movies` are the columns that may tell movies apart, and `every` has all columns."""

    cells: pd.DataFrame
    columns: dict[str, Column]
    notes: list[str]
    decimal_commas: bool = False
    block: Int[np.ndarray, " row"] | None = None
    movies: Sequence[Column] = ()
    every: Sequence[Column] = ()

    def text(self, column: Column) -> pd.Series:
        """Trimmed, with every spelling of "nothing" as missing."""
        cells = self.cells[column.place].astype("string").str.strip()
        return cells.mask(cells.str.lower().isin(_BLANKS))

    def numbers(self, role: str, quiet: bool = False) -> Float[np.ndarray, " row"]:
        cells = self.cells[self.columns[role].place]
        if pd.api.types.is_timedelta64_dtype(cells) or pd.api.types.is_datetime64_any_dtype(cells):
            self.columns[role] = self.columns[role]._replace(unit="s")
            return (cells - cells.min()).dt.total_seconds().to_numpy()
        return self.numbers_in(self.columns[role], quiet)

    def numbers_in(self, column: Column, quiet: bool = False) -> Float[np.ndarray, " row"]:
        """NaN where a cell is empty or is no number."""
        cells = self.cells[column.place]
        if not pd.api.types.is_numeric_dtype(cells):
            text = self.text(column)
            cells = pd.to_numeric(_with_decimal_point(text, column.title, self.decimal_commas), errors="coerce")
            unread = text[text.notna() & cells.isna()]
            if len(unread) and not quiet:
                complaint = f"{len(unread)} cells of {column.title!r} are not numbers, such as {unread.iloc[0][:40]!r}."
                if len(unread) > 0.2 * text.notna().sum():
                    raise InputError(f"{complaint} Correct them, or pick another column with --columns.")
                self.notes.append(complaint)
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.abs(values) < 1e30, values, np.nan)


def _with_decimal_point(text: pd.Series, title: str, decimal_commas: bool) -> pd.Series:
    text = (
        text.str.normalize("NFKC")
        .str.replace(r"^'|[\s\u00a0\u202f’']", "", regex=True)
        .str.replace("[−–]", "-", regex=True)
    )
    commas = text.str.contains(",", regex=False)
    points = text.str.contains(".", regex=False)
    if (decimal_commas or commas.any()) and points.any() and text[points].str.fullmatch(THOUSANDS_POINTS).all():
        return text.str.replace(".", "").str.replace(",", ".")
    if not commas.any():
        return text
    if not points.any():
        grouped = text[commas].str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+").all() and not commas.dropna().all()
        if grouped and not decimal_commas:
            raise InputError(
                f"In {title!r}, the comma of {text[commas].iloc[0]!r} may mark decimals or thousands. "
                "Save the file without a thousands separator, or with decimal points."
            )
        return text.str.replace(",", ".")
    if text[commas].str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all():
        return text.str.replace(",", "")
    raise InputError(f"{title!r} mixes decimal points, as in {text[points].iloc[0]!r}, with commas. Use one.")
