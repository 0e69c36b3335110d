"""Running a grid into a folder."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsd import machine
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.files import PathLike, check_output, exclusive
from jaxsd.inputs.arguments import checked
from jaxsd.runner.cluster import cluster_pool
from jaxsd.runner.grid import MANIFEST, SweepGrid
from jaxsd.runner.job import Job
from jaxsd.runner.job_runner import JobRunner
from jaxsd.runner.named_shapes import with_beads_read
from jaxsd.runner.plan import Plan
from jaxsd.runner.pool import local_pool
from jaxsd.runner.start_file import with_start
from jaxsd.runner.store import RunStore
from jaxsd.runner.table import option_of, read_toml
from jaxsd.settings.run import Settings, unused_by_swimmer


@dataclass(frozen=True)
class Outcome:
    """What a sweep planned, each point's file, and the reason of each point that failed."""

    plan: Plan
    files: list[Path]
    failures: dict[str, str]


@checked
def run_sweep(
    settings: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = False,
    checkpoint_every: float | None = None,
) -> Outcome:
    """Run every combination of the listed settings. Called again, it runs only what is not yet in `out`.

    Args:
        settings: A TOML file, or the same table as a dict. Its keys are the options of `jaxsd run`.
        out: The folder, which gets one NetCDF file for each point.
        scheduler: The address of a Dask scheduler, or a `Client`. By default, this machine's devices.
        dry_run: Check and plan, but write nothing.
        progress: Print the plan, and show a progress bar.
        checkpoint_every: Seconds between checkpoints. By default 10, and more as a run grows long.
    """
    folder = Path(out)
    table = with_start(with_beads_read(settings) if isinstance(settings, Mapping) else read_toml(Path(settings)))
    grid = (
        SweepGrid(table).on_frames_of(SweepGrid.of_folder(folder)) if (folder / MANIFEST).exists() else SweepGrid(table)
    )
    labels = grid.labels()
    points = [_checked_point(settings, label, grid) for settings, label in zip(grid.points(), labels, strict=True)]
    files = [folder / grid.file_name(point.settings) for point in points]
    for message in _doubts(grid, points, labels, files):
        warnings.warn(message, JaxsdWarning, stacklevel=3)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A sweep needs a folder.")
    with ExitStack() as stack:
        if not dry_run:
            pool = stack.enter_context(local_pool() if scheduler is None else cluster_pool(scheduler))
            _make_folder(folder)
            stack.enter_context(exclusive(folder / ".lock", folder))
        whole = grid.joined(SweepGrid.of_folder(folder), folder) if (folder / MANIFEST).exists() else grid
        stores = [RunStore(point, path) for path, point in dict(zip(files, points, strict=True)).items()]
        plan = Plan.of(stores, machine.cores())
        if progress:
            print(plan, flush=True)
        if not dry_run:
            plan.check_room(folder)
            job_runner = JobRunner(stores, checkpoint_every)
            whole.save(folder)
            job_runner.run(pool, progress)

    label = dict(zip(files, labels, strict=True))
    failures = {label[store.path]: " ".join(store.failures) for store in stores if store.failures}
    for store in stores:
        for message in store.warnings + ([] if progress else store.failures):
            warnings.warn(f"At {label[store.path]}: {message}", JaxsdWarning, stacklevel=3)
    if progress:
        for where, reason in failures.items():
            print(f"Failed at {where}: {reason}")
    return Outcome(plan, files, failures)


def _doubts(grid: SweepGrid, points: list[Job], labels: list[str], files: list[Path]) -> list[str]:
    """An option may be idle at some points of a scan, so only what never acts is worth a word."""
    tables = list(grid.tables())
    idle = [point.idle() | unused_by_swimmer(table) for point, table in zip(points, tables, strict=True)]
    doubts = sorted(set.intersection(*(set(point.doubts()) for point in points)))
    for name, reason in {name: reason for of_point in idle for name, reason in of_point.items()}.items():
        if all(
            name in of_point or table.get(name) == option_of(name).default
            for of_point, table in zip(idle, tables, strict=True)
        ):
            doubts.append(f"{name} has no effect {reason}.")
    first: dict[Path, str] = {}
    if twins := [
        (first[path], label)
        for path, label in zip(files, labels, strict=True)
        if first.setdefault(path, label) != label
    ]:
        doubts.append(
            f"{len(twins)} points are the same run as another, and share its file, "
            f"such as ({twins[0][0]}) and ({twins[0][1]})."
        )
    return doubts


def _checked_point(settings: Settings, label: str, grid: SweepGrid) -> Job:
    try:
        job = Job(settings)
        job.check_start()
        return job
    except InputError as error:
        raise InputError(f"At {label}: {error}" if grid.swept else str(error)) from None


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another --out.") from None
    check_output(folder / MANIFEST)
