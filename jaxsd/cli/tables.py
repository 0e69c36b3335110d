"""Statistics in a terminal."""

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxsd.analysis.summary import label_of, with_error


def print_summary(summary: xr.Dataset) -> None:
    caption = f"After a burn-in of {summary.burn_in:g}. Standard errors over {summary.errors_over}; a is the radius."
    table = Table("Statistic", "Value", "Meaning", caption=caption, box=box.SIMPLE_HEAD, caption_justify="left")
    table.columns[1].no_wrap = True
    for name, row in summary.to_dataframe().iterrows():
        table.add_row(Text(label_of(str(name))), with_error(row["value"], row["error"]), row["meaning"])
    Console().print(table)
