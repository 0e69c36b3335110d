"""Statistics as CSV."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxsd.files import atomic


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with atomic(path) as draft:
        table.map(_inert).rename(columns=_inert).to_csv(draft, index=False, encoding="utf-8")


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def long_table(results: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """One row for each value of each curve, with its error and whichever coordinates it has."""
    parts = []
    for statistic, result in results.items():
        for name, values in result.data_vars.items():
            if values.ndim and not str(name).endswith("_error"):
                curve = xr.Dataset({"value": values, "error": result.get(f"{name}_error", values * float("nan"))})
                part = curve.reset_coords(drop=True).to_dataframe().reset_index()
                parts.append(part.assign(statistic=statistic, variable=name))
    table = pd.concat(parts, ignore_index=True)
    first = ["statistic", "variable"]
    last = ["value", "error"]
    return table[[*first, *(name for name in table if name not in first + last), *last]]
