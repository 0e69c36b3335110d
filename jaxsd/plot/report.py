"""One self-contained HTML page for a run or a sweep, with its numbers as CSV beside it."""

import base64
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from jaxsd.analysis.samples import Samples, sound_frames
from jaxsd.analysis.summary import default_burn_in, label_of, summary_of, with_error
from jaxsd.display import brief
from jaxsd.errors import InputError
from jaxsd.files import PathLike, atomic, check_distinct, check_output
from jaxsd.inputs.arguments import checked
from jaxsd.io.run_file import open_run
from jaxsd.io.spreadsheet import long_table, write_csv
from jaxsd.plot.animation import movie
from jaxsd.plot.pages import Drawing, flow_drawing, run_drawings, run_statistics, sweep_drawings
from jaxsd.plot.style import panels
from jaxsd.runner.grid import SweepGrid
from jaxsd.runner.results import sweep_statistics
from jaxsd.version import __version__

_MOVIE_STATES = 10_000_000  # bodies times frames
_MOVIE_FRAMES = 60
_NO_SETTINGS = ("settings", "failures", "warnings", "inferred", "code")
# How the page and each kind of table begin.
_SIGNATURES = (
    '<meta name="generator" content="jaxsd',
    "statistic,value,error,meaning",
    "statistic,variable,",
    "status,mean_speed,mean_speed_error,",
)


@checked
def write_report(
    source: PathLike,
    *,
    out: PathLike | None = None,
    burn_in: float | None = None,
    flow: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Report on a run's file or a sweep's folder, and return the files that were written.

    Args:
        out: The page. By default `run.html` beside `run.nc`, or `report.html` in a sweep's folder.
        burn_in: The time to discard. By default a tenth of the run, and at most 200.
        flow: Also draw the fluid's streamlines in the last frame of a run from `jaxsd run` or a sweep.
        overwrite: Replace files that are not an earlier report's. An earlier report is always replaced.
    """
    source = Path(source)
    if not source.exists():
        raise InputError(f"There is no file or folder {source}.")
    if flow and source.is_dir():
        raise InputError("The flow is drawn for one run. Name one of the sweep's .nc files.")
    page = Path(out) if out else source / "report.html" if source.is_dir() else source.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm") or page.resolve() == source.resolve():
        raise InputError(f"The page {page} must end in .html, and must not be the run itself.")
    names = [page.with_suffix(".csv")] + ([] if source.is_dir() else [page.with_name(f"{page.stem}_curves.csv")])
    check_distinct([page, *names], [source])
    for path in (page, *names):
        check_output(path, overwrite or _is_ours(path))
    content, tables = _of_sweep(source, burn_in) if source.is_dir() else _of_run(source, burn_in, flow)

    templates = jinja2.Environment(loader=jinja2.PackageLoader("jaxsd.plot", ""), autoescape=True)
    text = templates.get_template("report.html").render(title=source.resolve().name, version=__version__, **content)
    with atomic(page) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    for table, path in zip(tables, names, strict=True):
        write_csv(table, path)
    return [page, *names]


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        start = file.read(4000)
    return any(signature in start for signature in _SIGNATURES)


def _of_run(path: Path, burn_in: float | None, flow: bool) -> tuple[dict[str, Any], list[pd.DataFrame]]:
    with open_run(path) as data:
        streams = _pictures([flow_drawing(data)]) if flow else []
        burn_in = default_burn_in(data) if burn_in is None else burn_in
        results = run_statistics(samples := Samples(data, burn_in))
        numbers = summary_of(samples, results).drop_vars("only_slope")
        film = movie(sound_frames(data), frames=max(min(_MOVIE_FRAMES, _MOVIE_STATES // samples.n), 2))
        figures = [("The last frames.", film.data_address()), *_pictures(run_drawings(data, results)), *streams]
        settings = {name: brief(value) for name, value in data.attrs.items() if name not in _NO_SETTINGS}
        notices = [line for name in ("failures", "warnings") for line in str(data.attrs.get(name, "")).splitlines()]
        notices += [] if data.attrs.get("complete", 1) else ["This run is unfinished."]
    table = numbers.to_dataframe().reset_index()
    rows = [[label_of(row.statistic), with_error(row.value, row.error), row.meaning] for row in table.itertuples()]
    method = f"After a burn-in of {burn_in:g} time units, with standard errors over {numbers.errors_over}."
    content = {"header": ["Statistic", "Value", "Meaning"], "rows": rows, "figures": figures, "settings": settings}
    return content | {"method": method, "notices": notices}, [table, long_table(results)]


def _of_sweep(folder: Path, burn_in: float | None) -> tuple[dict[str, Any], list[pd.DataFrame]]:
    grid = SweepGrid.of_folder(folder)
    statistics = sweep_statistics(folder, burn_in)
    if "statistic" not in statistics.dims:
        raise InputError(f"No point of the sweep in {folder} has a file to report on yet.")
    names = statistics["statistic"].values.tolist()
    columns: dict[str, xr.DataArray] = {"status": statistics["status"]}
    for name in names:
        one = statistics.sel(statistic=name, drop=True)
        columns |= {name: one["value"], f"{name}_error": one["error"]}
        if (is_slope := one["only_slope"] == 1).any():
            columns[f"{name}_missing_because"] = xr.where(is_slope, "the motion is not diffusive", "")
    table = xr.Dataset(columns).expand_dims("_").to_dataframe(["_", *grid.swept]).reset_index().drop(columns="_")
    rows = [
        [*(brief(row[name]) for name in grid.swept), row["status"]]
        + ["" if row["status"] == "missing" else with_error(row[name], row[f"{name}_error"]) for name in names]
        for _, row in table.iterrows()
    ]
    unfinished = int(np.sum(table["status"] != "finished"))
    notices = [f"{unfinished} of {len(table)} points are unfinished or failed."] if unfinished else []
    if slopes := int((statistics["only_slope"] == 1).any("statistic").sum()):
        notices.append(f"At {slopes} of {len(table)} points the motion is not diffusive, so there is no diffusivity.")
    discarded = "a tenth of each run, and at most 200 time units" if burn_in is None else f"{burn_in:g} time units"
    content = {
        "header": [*grid.swept, "status", *(label_of(name) for name in names)],
        "rows": rows,
        "figures": _pictures(sweep_drawings(statistics)),
        "settings": {
            name: "; ".join(brief(str(each) if name == "species" else each) for each in values)
            for name, values in grid.listed().items()
        },
        "method": f"After a burn-in of {discarded}, with standard errors over members or time blocks.",
        "notices": notices,
    }
    return content, [table]


def _pictures(drawings: Iterable[Drawing]) -> list[tuple[str, str]]:
    pictures = []
    for caption, draw in drawings:
        figure, (ax,) = panels(size=(4.8, 4.0))
        draw(ax)
        figure.savefig(png := io.BytesIO(), format="png", dpi=110)
        pictures.append((caption, "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()))
    return pictures
