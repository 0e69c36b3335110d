"""One function that reads any tracker's file."""

import io
import zipfile
from pathlib import Path

import pandas as pd

from jaxsd.analysis.tracks import Tracks, Velocities
from jaxsd.errors import InputError
from jaxsd.io.files import PathLike
from jaxsd.io.tracks import layout
from jaxsd.io.tracks.columns import Naming, parse_naming
from jaxsd.io.tracks.linking import tracks_of_table
from jaxsd.io.tracks.speeds import velocities_of_table
from jaxsd.io.tracks.table import Table
from jaxsd.io.tracks.trackmate import tracks_of_xml
from jaxsd.io.tracks.units import Calibration
from jaxsd.model.values import positive_number, whole_number

LARGEST_FILE = 500_000_000  # bytes, once unpacked
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_tracks(
    source: PathLike | pd.DataFrame,
    *,
    pixel_size: float | None = None,
    frame_interval: float | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    columns: Naming = None,
    sheet: str | None = None,
    dimensions: int | None = None,
    count: int | None = None,
    remove_drift: bool = False,
    min_length: int | None = None,
    min_speed: float | None = None,
) -> Tracks | Velocities:
    """Tracks, or `Velocities` if the source is a list of them or a histogram. `.notes` says what was done.

    Args:
        pixel_size: µm in one of the file's length units, where it states none or pixels.
        frame_interval: Seconds between frames. It overrules the file.
        length_unit, time_unit: Such as "um" and "s". They overrule the file.
        columns: Roles in order, as "time,x,y,z", or by title, as {"track": "Cell"}.
        sheet: The sheet of an Excel workbook.
        dimensions: Of a list or histogram of speeds: 2, or 3 if depth was measured too.
        count: The number of measurements behind a histogram.
        remove_drift: Subtract the mean velocity.
        min_length: Leave out tracks with fewer points.
        min_speed: Leave out stuck cells, whose whole range is less than this many µm for each second.
    """
    pixel_size = None if pixel_size is None else positive_number("pixel_size", pixel_size)
    frame_interval = None if frame_interval is None else positive_number("frame_interval", frame_interval)
    count = None if count is None else whole_number("count", count, minimum=2)
    if dimensions not in (None, 2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}.")
    calibration, naming = Calibration(pixel_size, frame_interval, length_unit, time_unit), parse_naming(columns)
    try:
        content = _load(source, naming, sheet)
        if isinstance(content, str):
            tracks = tracks_of_xml(content, calibration)
        else:
            used = ", ".join(f"{role} from {column.title!r}" for role, column in content.columns.items())
            calibration.note(f"Read {used}.")
            if "x" not in content.columns:
                if remove_drift or min_length or min_speed:
                    raise InputError("It has no tracks, so drift, short tracks and stuck cells cannot be removed.")
                return velocities_of_table(content, calibration, dimensions, count)
            tracks = tracks_of_table(content, calibration)
    except InputError as error:
        raise InputError(f"{'The table' if isinstance(source, pd.DataFrame) else source}: {error}") from None

    tracks = tracks if min_length is None else tracks.without_short(min_length)
    # Stuck cells stand still in the image, so they go before the drift does.
    tracks = tracks if min_speed is None else tracks.without_stuck(min_speed)
    return tracks.without_drift() if remove_drift else tracks


def _load(source: PathLike | pd.DataFrame, naming: layout.Naming, sheet: str | None) -> Table | str:
    """A table, or the text of an XML file. The content decides: ImageJ gives its text files the ending .xls."""
    if isinstance(source, pd.DataFrame):
        return layout.from_dataframe(source, naming)
    try:
        _check_size(Path(source).stat().st_size)
        with open(source, "rb") as file:
            raw = file.read(LARGEST_FILE + 1)  # a pipe has no size to ask for
        _check_size(len(raw))
        if raw.startswith(_XLSX):
            _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if raw.startswith((_XLSX, _XLS)):
        return layout.from_excel(raw, naming, sheet)
    text = layout.decode(raw)
    return text if text[:1000].lstrip().startswith("<") else layout.from_text(text, naming)


def _check_size(size: int) -> None:
    if size > LARGEST_FILE:
        raise InputError(
            f"It holds {size / 1e6:,.0f} MB, and the limit is {LARGEST_FILE / 1e6:,.0f} MB. "
            "Export fewer columns or frames."
        )
