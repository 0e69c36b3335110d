"""Reading a sweep's folder, finished or not."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxsd.analysis.points import ready_to_join
from jaxsd.analysis.summary import default_burn_in, summary
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.files import PathLike
from jaxsd.inputs.arguments import checked
from jaxsd.io.run_file import open_run
from jaxsd.runner.grid import SweepGrid


@checked
def open_sweep(folder: PathLike) -> xr.Dataset:
    """Every run, lazily, with the swept settings as coordinates. `.sel(...)` of one point goes into any statistic.

    What is not there yet is NaN, and `finished` says which points are whole.
    """
    grid, paths = _files(Path(folder))
    runs = [ready_to_join(open_run(path).chunk({"member": 1}), grid.swept) if path.exists() else None for path in paths]
    finished = [run is not None and bool(run.attrs["complete"]) for run in runs]
    return _on_grid(grid, runs).assign(finished=(grid.swept, np.reshape(finished, grid.shape)))


@checked
def sweep_statistics(folder: PathLike, burn_in: float | None = None) -> xr.Dataset:
    """`analysis.summary` of each point, on the swept settings. The burn-in is by default a tenth, and at most 200."""
    grid, paths = _files(Path(folder))
    summaries: list[xr.Dataset | None] = []
    for label, path in zip(grid.labels(), paths, strict=True):
        summaries.append(None)
        if path.exists():
            with open_run(path) as run:
                try:
                    result = summary(run, default_burn_in(run) if burn_in is None else burn_in)
                except InputError as error:
                    warnings.warn(f"At {label}: {error}", JaxsdWarning, stacklevel=3)
                    continue
                status = "failed" if run.attrs["failures"] else "finished" if run.attrs["complete"] else "unfinished"
            summaries[-1] = result.assign(meaning=result["meaning"].astype(object), status=np.array(status, object))
    statistics = _on_grid(grid, summaries)
    if "status" not in statistics:
        return statistics.assign(status=(grid.swept, np.full(grid.shape, "missing", object)))
    return statistics.assign(status=statistics["status"].fillna("missing"))


def _files(folder: Path) -> tuple[SweepGrid, list[Path]]:
    grid = SweepGrid.of_folder(folder)
    return grid, [folder / grid.file_name(settings) for settings in grid.points()]


def _on_grid(grid: SweepGrid, parts: list[xr.Dataset | None]) -> xr.Dataset:
    coords = {name: [_coordinate(value) for value in grid.values[name]] for name in grid.swept}
    coords |= {"species": list(range(len(grid.values["species"])))} if "species" in coords else {}
    there = {index: part for index, part in enumerate(parts) if part is not None}
    if not there:
        return xr.Dataset(coords=coords)
    joined = xr.concat(list(there.values()), "point", data_vars="all", join="outer", combine_attrs="drop_conflicts")
    joined = joined.assign_coords(point=list(there)).reindex(point=np.arange(len(parts)))
    # Aligning sorts the labels, which would lose their order.
    for name in {"statistic", "part"} & set(map(str, joined.dims)):
        joined = joined.sel({name: list(dict.fromkeys(v for part in there.values() for v in part[name].values))})
    index = xr.DataArray(np.arange(len(parts)).reshape(grid.shape), dims=grid.swept)
    return joined.drop_vars("point").isel(point=index).assign_coords(coords)


def _coordinate(value: Any) -> Any:
    return (
        " ".join(f"{part:g}" for part in value) if isinstance(value, tuple) and isinstance(value[0], float) else value
    )
