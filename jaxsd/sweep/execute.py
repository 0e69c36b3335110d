"""Running one point into a file, or a grid into a folder."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsd.driver import resources
from jaxsd.driver.pool import local_pool
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.io.files import PathLike, check_disk, check_output, exclusive
from jaxsd.model.values import positive_number
from jaxsd.sweep.campaign import Campaign
from jaxsd.sweep.cluster import cluster_pool
from jaxsd.sweep.grid import MANIFEST, Grid
from jaxsd.sweep.ledger import Ledger
from jaxsd.sweep.plan import Plan
from jaxsd.sweep.point import Point
from jaxsd.sweep.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """What a sweep planned, each point's file, and the reason of each point that failed."""

    plan: Plan
    files: list[Path]
    failures: dict[str, str]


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
    grid, folder = Grid(settings) if isinstance(settings, Mapping) else Grid.from_toml(Path(settings)), Path(out)
    points = [_checked_point(grid, each) for each in grid.points()]
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A sweep needs a folder.")
    with ExitStack() as stack:
        if not dry_run:
            pool = stack.enter_context(local_pool() if scheduler is None else cluster_pool(scheduler))
            _make_folder(folder)
            stack.enter_context(exclusive(folder / ".lock", folder))
        whole = grid.joined(Grid.of_folder(folder), folder) if (folder / MANIFEST).exists() else grid
        ledgers = [Ledger(point, folder / grid.file_name(point.settings)) for point in points]
        plan = Plan.of(ledgers, resources.cores())
        if progress:
            print(plan, flush=True)
        if not dry_run:
            _check_room(folder, plan, checkpoint_every)
            whole.save(folder)
            Campaign(ledgers, checkpoint_every).run(pool, progress)

    failures = {grid.label(ledger.point.settings): " ".join(ledger.failures) for ledger in ledgers if ledger.failures}
    for ledger in ledgers:
        for message in ledger.warnings + ([] if progress else ledger.failures):
            warnings.warn(f"At {grid.label(ledger.point.settings)}: {message}", JaxsdWarning, stacklevel=2)
    if progress:
        for label, reason in failures.items():
            print(f"Failed at {label}: {reason}")
    return Outcome(plan, [ledger.path for ledger in ledgers], failures)


def run_point(settings: Settings, out: Path, replace: bool, progress: bool, checkpoint_every: float | None) -> Ledger:
    """Start, resume or extend the run in `out`."""
    point = Point(settings)
    check_output(out)
    with exclusive(out.with_name(f".{out.name}.lock"), out), local_pool() as pool:
        ledger = Ledger(point, out, replace)
        if ledger.finished and not ledger.checkpoints.pieces():
            raise InputError(
                f"{out} already exists, and holds this run. Raise --duration or --ensemble to extend it, "
                "choose another --out, or replace it with --force."
            )
        _check_room(out.parent, Plan.of([ledger], resources.cores()), checkpoint_every)
        Campaign([ledger], checkpoint_every).run(pool, progress)
    return ledger


def _checked_point(grid: Grid, settings: Settings) -> Point:
    try:
        return Point(settings)
    except InputError as error:
        raise InputError(f"At {grid.label(settings)}: {error}" if grid.swept else str(error)) from None


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another --out.") from None
    check_output(folder / MANIFEST)


def _check_room(folder: Path, plan: Plan, checkpoint_every: float | None) -> None:
    if checkpoint_every is not None:
        positive_number("checkpoint_every", checkpoint_every)
    resources.check_memory(0, plan.host_bytes)
    check_disk(folder, plan.disk_bytes)
