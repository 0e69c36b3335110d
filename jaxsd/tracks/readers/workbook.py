"""Excel workbooks, old and new."""

import io

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import Naming
from jaxsd.tracks.sheet import HEAD_ROWS, Sheet, as_rows, is_data, title_score


def sheet_of_workbook(raw: bytes, naming: Naming, wanted: str | None) -> tuple[str, Sheet]:
    """The sheet that is asked for, or the one of positions. A tracker's workbook has sheets of speeds beside it."""
    book = pd.ExcelFile(io.BytesIO(raw), engine="calamine")
    heads = {str(name): as_rows(book.parse(name, header=None, nrows=HEAD_ROWS)) for name in book.sheet_names}
    ranks = {
        name: max((title_score(row, naming) // 50 + is_data(row) / 2 for row in rows), default=0)
        for name, rows in heads.items()
    }
    chosen = [name for name in heads if (name == wanted if wanted else ranks[name] == max(ranks.values()))]
    if len(chosen) != 1:
        raise InputError(f"Its sheets are {', '.join(map(repr, chosen or heads))}. Choose one with --sheet.")

    def body(first: int) -> tuple[pd.DataFrame, bool]:
        return book.parse(chosen[0], header=None).iloc[first:].infer_objects(), False

    return chosen[0], Sheet(heads[chosen[0]], body)
