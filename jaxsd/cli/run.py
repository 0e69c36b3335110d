"""`jaxsd run`."""

import warnings
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxsd.cli.startup import start_jax
from jaxsd.errors import JaxsdWarning, SimulationError
from jaxsd.sweep.settings import Settings

Flag = Annotated[bool, Parameter(negative="", show_default=False)]


def run(
    *,
    settings: Annotated[Settings | None, Parameter(name="*", negative_iterable="")] = None,
    out: Path = Path("run.nc"),
    picture: Path | None = None,
    checkpoint_every: float | None = None,
    force: Flag = False,
    quiet: Flag = False,
) -> None:
    """Simulate a suspension, and save it as NetCDF.

    Lengths are in radii, and in one time unit a lone swimmer covers λ|S₀| radii.

    The same command takes up an interrupted run. A longer duration or a larger ensemble extends a finished one.

    Args:
        out: The NetCDF file.
        picture: Also save the last frame and the velocity distribution, as PNG, PDF or SVG.
        checkpoint_every: Seconds between checkpoints. By default 10, and more as a run grows long.
        force: Replace files that exist.
        quiet: Show no progress bar and no statistics.
    """
    start_jax()
    from jaxsd.io.files import check_picture
    from jaxsd.sweep.execute import run_point

    if picture is not None:
        check_picture(picture, overwrite=force or out.exists())
    ledger = run_point(settings or Settings(), out, force, not quiet, checkpoint_every)
    for message in ledger.warnings:
        warnings.warn(message, JaxsdWarning, stacklevel=1)
    if ledger.failures:
        raise SimulationError("\n".join(ledger.failures) + (f"\nSee {out}." if ledger.finished else ""))
    if picture is not None or not quiet:
        _show(out, picture, quiet)


def _show(out: Path, picture: Path | None, quiet: bool) -> None:
    from jaxsd.analysis.summary import default_burn_in, summary
    from jaxsd.cli.tables import print_summary
    from jaxsd.io.run_file import open_run

    with open_run(out) as dataset:
        burn_in = default_burn_in(dataset)
        if not quiet:
            print_summary(summary(dataset, burn_in))
            print(f"Wrote {out}. For every statistic and figure: jaxsd report {out}")
        if picture is not None:
            from jaxsd.plot.pages import overview
            from jaxsd.plot.style import save_figure

            save_figure(overview(dataset, burn_in), picture)
            if not quiet:
                print(f"Wrote {picture}.")
