"""`jaxsd run`."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from jaxsd.cli.flags import Flag, SettingFlags, given
from jaxsd.cli.startup import start_jax
from jaxsd.errors import InputError, JaxsdWarning, SimulationError
from jaxsd.settings.run import OPTIONS, overruled

_LARGEST_PICTURE = 100_000_000  # bytes


def run(
    file: Path | None = None,
    /,
    *,
    flags: Annotated[SettingFlags | None, Parameter(name="*", group="Settings")] = None,
    like: Path | None = None,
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
        file: Settings in TOML, with underscores in their names. Flags overrule it.
        like: Take the settings that this run's file records. A TOML file and flags overrule them.
        out: The NetCDF file.
        picture: Also save the last frame and the velocity distribution, as PNG, PDF or SVG.
        checkpoint_every: Seconds between checkpoints. By default 10, and more as a run grows long.
        force: Replace files that exist.
        quiet: Show no progress bar and no statistics.
    """
    start_jax()
    from jaxsd.files import check_distinct, check_picture
    from jaxsd.runner.single import run_job, settings_for

    settings = settings_for(_table(like, file, given(flags)), out, force)
    inputs = [path for path in (file, settings.start and Path(settings.start)) if path and path != like]
    check_distinct([out, *([picture] if picture else [])], inputs)
    # A picture says which run it shows, and only that run replaces it.
    title = f"jaxsd run {settings.digest().hex()[:16]}"
    if picture is not None:
        check_picture(picture, overwrite=force or _is_titled(picture, title))
    store = run_job(settings, out, force, not quiet, checkpoint_every)
    for message in store.warnings:
        warnings.warn(message, JaxsdWarning, stacklevel=1)
    if store.failures:
        raise SimulationError("\n".join(store.failures) + (f"\nSee {out}." if store.finished else ""))
    if picture is not None or not quiet:
        _show(out, picture, title, quiet)


def _table(like: Path | None, file: Path | None, flags: dict[str, Any]) -> dict[str, Any]:
    from jaxsd.runner.table import read_toml, to_repeat

    if file is not None and not file.exists() and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(file)):
        raise InputError(
            f"{file} is one value too many. Each option of jaxsd run takes one value, or three for a vector. To run "
            "several, list them in a file for jaxsd sweep, as in s0 = [1, -1]."
        )
    table = to_repeat(like) if like else {}
    given = overruled(read_toml(file) if file else {}, flags)
    for name, option in OPTIONS.items():
        if option.code and table.get(name) and name not in given:
            flag = f"--{name.replace('_', '-')} {table[name]}"
            raise InputError(
                f"{like} used a {name.replace('_', ' ')}, whose code a file never runs. If you trust it: {flag}"
            )
    return overruled(table, given)


def _is_titled(picture: Path, title: str) -> bool:
    from jaxsd.files import read_small

    with suppress(OSError, InputError):
        return title.encode() in read_small(picture, _LARGEST_PICTURE)
    return False


def _show(out: Path, picture: Path | None, title: str, quiet: bool) -> None:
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

            save_figure(overview(dataset, burn_in), picture, title=title)
            if not quiet:
                print(f"Wrote {picture}.")
