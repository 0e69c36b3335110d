"""`jaxsd export`."""

from pathlib import Path

from jaxsd.cli.flags import Flag


def export(file: Path, /, *, to: Path, member: int = 0, every: int = 1, force: Flag = False) -> None:
    """Write a run as GSD or extended XYZ, for OVITO.

    Args:
        file: The run's NetCDF file.
        to: The file to write: .gsd, .xyz or .extxyz.
        member: Which member of an ensemble, from 0.
        every: Keep every n-th frame.
        force: Replace the file if it exists.
    """
    from jaxsd.io.export import export as write
    from jaxsd.io.files import check_distinct
    from jaxsd.io.run_file import open_run

    check_distinct([to], [file])
    with open_run(file) as run:
        write(run, to, member=member, every=every, overwrite=force)
        members = run.sizes["member"]
    print(f"Wrote {to}" + (f": member {member} of {members}. Choose another with --member." if members > 1 else "."))
