"""`jaxsd sweep`."""

from pathlib import Path

from jaxsd.cli.flags import Flag
from jaxsd.cli.startup import start_jax
from jaxsd.errors import SimulationError


def sweep(
    file: Path,
    /,
    *,
    out: Path,
    scheduler: str | None = None,
    dry_run: Flag = False,
    checkpoint_every: float | None = None,
) -> None:
    """Run every combination of the settings in a TOML file.

    The same command takes up a sweep that was interrupted, and runs only what is new in one that has grown.

    Args:
        file: Its keys are the options of `jaxsd run`, with underscores. A list is swept.
        out: The folder, which gets one NetCDF file for each point.
        scheduler: The address of a Dask scheduler. By default the work is done on this machine.
        dry_run: Check the file and print the plan, but run nothing.
        checkpoint_every: Seconds between checkpoints. By default 10, and more as a sweep grows long.
    """
    start_jax()
    from jaxsd.runner.sweep import run_sweep

    outcome = run_sweep(
        file, out, scheduler=scheduler, dry_run=dry_run, progress=True, checkpoint_every=checkpoint_every
    )
    if dry_run:
        return
    if outcome.failures:
        raise SimulationError(f"{len(outcome.failures)} of {outcome.plan.points} points failed. The rest are in {out}.")
    print(f"All points are in {out}. For tables and figures: jaxsd report {out}")
