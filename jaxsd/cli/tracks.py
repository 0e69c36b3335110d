"""`jaxsd tracks`, and the options for reading that `jaxsd fit` shares."""

import dataclasses
import json as json_format
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxsd.cli.flags import Flag

if TYPE_CHECKING:
    from jaxsd.tracks.tracks import Tracks, Velocities


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a file.

    Args:
        pixel_size: µm in one of the file's length units, where it states none or pixels.
        z_step: µm in one of the file's units along z, such as the spacing of slices. By default as along x.
        frame_interval: Seconds between frames. It overrules the file.
        length_unit: nm, um, mm, cm, m or pixel. It overrules the file.
        time_unit: Of the file's times or speeds: us, ms, s, min or h. It overrules the file.
        columns: Roles in order, as time,x,y,z, or by title, as track=Cell,x=PosX. A dash skips a column, and
            frame,x,y,... reads a pair of columns for each cell.
        sheet: The sheet of an Excel workbook, or the variable of a MATLAB or NumPy file.
        dimensions: Of a list or histogram of speeds: 2, or 3 if depth was measured too.
        count: The number of measurements behind a histogram.
        remove_drift: Subtract the mean velocity.
        min_length: Leave out tracks with fewer points.
        min_speed: Leave out stuck cells, whose whole range is less than this many µm for each second.
    """

    pixel_size: float | None = None
    z_step: float | None = None
    frame_interval: float | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    columns: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    sheet: str | None = None
    dimensions: int | None = None
    count: int | None = None
    remove_drift: Flag = False
    min_length: int | None = None
    min_speed: float | None = None


ReadingOptions = Annotated[Reading | None, Parameter(name="*", group="Reading")]


def read_aloud(file: Path, reading: Reading | None, json: bool) -> "Tracks | Velocities":
    """Read a file, and say what was read: on standard error, if standard output is for JSON."""
    from jaxsd.tracks.read import read_tracks

    data = read_tracks(file, **dataclasses.asdict(reading or Reading()))
    lines = [_headline(file, data), *(note for note in data.notes if not note.startswith("Warning: "))]
    print("\n  ".join(lines), file=sys.stderr if json else sys.stdout)
    return data


def _headline(file: Path, data: "Tracks | Velocities") -> str:
    summary = data.summary()
    counts = ", ".join(f"{summary[name]:,} {name}" for name in ("tracks", "points", "steps") if summary[name])
    return f"{file}: {counts or 'a histogram'}; mean speed {summary['mean_speed']:.5g} µm/s."


def tracks(
    file: Path,
    /,
    *,
    reading: ReadingOptions = None,
    json: Flag = False,
    picture: Path | None = None,
    force: Flag = False,
) -> None:
    """Read a tracker's file, and say what is in it.

    Args:
        file: Text, Excel, XML, MATLAB or NumPy, as a tracker saved it; or a list or histogram of speeds.
        json: Print one JSON object, with mean_speed in µm/s.
        picture: Also draw the tracks and their speeds as they were read, as PNG, PDF or SVG.
        force: Replace the picture if it exists.
    """
    from jaxsd.files import check_distinct, check_picture

    if picture is not None:
        check_distinct([picture], [file])
        check_picture(picture, force)
    data = read_aloud(file, reading, json)
    if json:
        print(json_format.dumps({**data.summary(), "notes": data.notes}))
    if picture is not None:
        from jaxsd.plot.measured import reading as draw
        from jaxsd.plot.style import save_figure

        save_figure(draw(data, _headline(Path(file.name), data)), picture)
        print(f"Wrote {picture}.", file=sys.stderr if json else sys.stdout)
