"""`jaxsd export`."""

from pathlib import Path

from jaxsd.cli.flags import Flag
from jaxsd.errors import InputError


def export(
    file: Path,
    /,
    *,
    to: Path,
    member: int = 0,
    every: int = 1,
    radius: float | None = None,
    speed: float | None = None,
    force: Flag = False,
) -> None:
    """Write a run as GSD or extended XYZ, for OVITO, or as a tracker's CSV.

    Args:
        file: The run's NetCDF file.
        to: The file to write: .gsd, .xyz, .extxyz or .csv.
        member: Which member of an ensemble, from 0.
        every: Keep every n-th frame.
        radius: For tracks in µm and seconds: the radius of a unit sphere, in µm.
        speed: With it, the speed of a swimmer with λ|S₀| = 1, in µm/s.
        force: Replace the file if it exists.
    """
    from jaxsd.files import check_distinct
    from jaxsd.io.export import export as write
    from jaxsd.io.run_file import open_run
    from jaxsd.model.units import Units

    if (radius is None) != (speed is None):
        raise InputError("--radius and --speed set the units together. Give both, or neither for radii and time units.")
    units = None if radius is None or speed is None else Units(radius, speed)
    check_distinct([to], [file])
    with open_run(file) as run:
        write(run, to, member=member, every=every, overwrite=force, units=units)
        members = run.sizes["member"]
    print(f"Wrote {to}" + (f": member {member} of {members}. Choose another with --member." if members > 1 else "."))
