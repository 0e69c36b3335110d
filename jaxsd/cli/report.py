"""`jaxsd report`."""

from pathlib import Path

from jaxsd.cli.flags import Flag


def report(
    source: Path, /, *, out: Path | None = None, burn_in: float | None = None, flow: Flag = False, force: Flag = False
) -> None:
    """Write a page of statistics and figures, and the same as CSV.

    Args:
        source: A run's NetCDF file, or a sweep's folder.
        out: The HTML page. By default it goes beside the file, or into the folder.
        burn_in: Time units to discard. By default a tenth of the run, and at most 200.
        flow: Also draw the streamlines of a run's last frame.
        force: Replace files that are not an earlier report's.
    """
    from jaxsd.plot.report import write_report

    print("Wrote", ", ".join(map(str, write_report(source, out=out, burn_in=burn_in, flow=flow, overwrite=force))))
