"""One function that reads any tracker's file."""

import dataclasses
import gzip
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.files import PathLike
from jaxsd.inputs.arguments import checked
from jaxsd.inputs.values import positive_number, whole_number
from jaxsd.text import decode
from jaxsd.tracks.advice import columns_that_work, units_that_work
from jaxsd.tracks.columns import Columns, Naming, parse_naming
from jaxsd.tracks.interpret import interpreted
from jaxsd.tracks.readers import arrays, listings
from jaxsd.tracks.readers.delimited import sheet_of_text
from jaxsd.tracks.readers.json_files import is_json, variables_of_json
from jaxsd.tracks.readers.workbook import sheet_of_workbook
from jaxsd.tracks.sense import doubts_of
from jaxsd.tracks.sheet import Rows, TitledRows, grid_of
from jaxsd.tracks.tracks import Tracks, Velocities
from jaxsd.tracks.units import Calibration, UnitsMissing

Source: TypeAlias = PathLike | pd.DataFrame | np.ndarray
LARGEST_FILE = 500_000_000  # bytes, once unpacked
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"


@checked
def read_tracks(
    source: Source,
    *,
    pixel_size: float | None = None,
    frame_interval: float | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    columns: Columns = None,
    sheet: str | None = None,
    dimensions: int | None = None,
    count: int | None = None,
    remove_drift: bool = False,
    min_length: int | None = None,
    min_speed: float | None = None,
    z_step: float | None = None,
) -> Tracks | Velocities:
    """Tracks, or `Velocities` if the source is a list of them or a histogram. `.notes` says what was done.

    Args:
        source: A file, a DataFrame or an array.
        pixel_size: µm in one of the file's length units, where it states none or pixels.
        frame_interval: Seconds between frames. It overrules the file.
        length_unit, time_unit: Such as "um" and "s". They overrule the file.
        columns: Roles in order, as "time,x,y,z", or by title, as {"track": "Cell"}.
        sheet: The sheet of an Excel workbook, or the variable of a MATLAB, NumPy, HDF5 or JSON file.
        dimensions: Of a list or histogram of speeds: 2, or 3 if depth was measured too.
        count: The number of measurements behind a histogram.
        remove_drift: Subtract the mean velocity.
        min_length: Leave out tracks with fewer points.
        min_speed: Leave out stuck cells, whose whole range is less than this many µm for each second.
        z_step: µm in one of the file's units along z, such as the spacing of slices. By default as along x.
    """
    pixel_size = None if pixel_size is None else positive_number("pixel_size", pixel_size)
    frame_interval = None if frame_interval is None else positive_number("frame_interval", frame_interval)
    count = None if count is None else whole_number("count", count, minimum=2)
    if dimensions not in (None, 2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}.")
    z_step = None if z_step is None else positive_number("z_step", z_step)
    calibration = Calibration(pixel_size, frame_interval, length_unit, time_unit, z_step)
    naming = parse_naming(columns)
    with reading(source) as reader:
        content = reader.load(naming, sheet)
        tracks = _checked(content, calibration, dimensions, count)
        if isinstance(tracks, Velocities) and (remove_drift or min_length or min_speed):
            raise InputError("It has no tracks, so drift, short tracks and stuck cells cannot be removed.")

    idle = {"dimensions": dimensions, "count": count} if isinstance(tracks, Tracks) else {}
    notes = [f"Warning: --{name} has no effect on tracks, only on speeds." for name, given in idle.items() if given]
    if z_step and (isinstance(tracks, Velocities) or tracks.position.shape[1] < 3):
        notes.append("Warning: --z-step has no effect without tracks in three dimensions.")
    for note in (*tracks.notes, *notes):
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), JaxsdWarning, stacklevel=3)
    if isinstance(tracks, Velocities):
        return tracks
    tracks = tracks if min_length is None else tracks.without_short(min_length)
    # Stuck cells stand still in the image, so they go before the drift does.
    tracks = tracks if min_speed is None else tracks.without_stuck(min_speed)
    return tracks.without_drift() if remove_drift else tracks


def _checked(
    content: tuple[TitledRows, Naming] | str, calibration: Calibration, dimensions: int | None, count: int | None
) -> Tracks | Velocities:
    """The reading, with a warning among its notes if it makes no sense. A refusal or a doubt says what would work."""

    def other_columns() -> str:
        return "" if isinstance(content, str) else columns_that_work(*content)

    try:
        data = interpreted(content, calibration, dimensions, count)
    except UnitsMissing:
        raise
    except InputError as error:
        raise InputError(f"{error}{other_columns()}") from None
    links, units = doubts_of(data)
    doubts = [links and links + other_columns(), units and units + units_that_work(content, calibration)]
    return dataclasses.replace(data, notes=(*data.notes, *(f"Warning: {doubt}" for doubt in doubts if doubt)))


class Reader:
    """Finds a source's family by its content, since ImageJ gives its text files the ending .xls."""

    def __init__(self, source: Source):
        self.source = source
        self.understood: Rows = ()  # the first rows, for a refusal to show

    def load(self, naming: Naming, sheet: str | None) -> tuple[TitledRows, Naming] | str:
        """A grid with the naming that is left to apply to it, or the text of an XML file."""
        content = self._load(naming, sheet)
        self.understood = content[0].first_rows() if not isinstance(content, str) else ()
        return content

    def _load(self, naming: Naming, sheet: str | None) -> tuple[TitledRows, Naming] | str:
        if isinstance(self.source, pd.DataFrame):
            return arrays.grid_of_dataframe(self.source), naming
        if isinstance(self.source, np.ndarray):
            return arrays.grid_of_variables({"array": self.source}, naming, None)
        raw = _read(Path(self.source))
        if raw.startswith(b"\x93NUMPY") or (raw.startswith(_ZIP) and _holds_arrays(raw)):
            with _as_damaged("NumPy file"):
                return arrays.grid_of_variables(arrays.variables_of_numpy(raw), naming, sheet)
        if raw.startswith(b"MATLAB") and b"MAT-file" in raw[:128]:
            with _as_damaged("MATLAB file"):
                return arrays.grid_of_variables(arrays.variables_of_matlab(raw), naming, sheet)
        if raw.startswith(b"\x89HDF"):
            from jaxsd.tracks.readers.hdf5 import variables_of_hdf5

            with _as_damaged("HDF5 file"):
                return arrays.grid_of_variables(variables_of_hdf5(raw, _check_size), naming, sheet)
        if raw.startswith((_ZIP, _XLS)):
            with _as_damaged("Excel workbook"):
                name, rows = sheet_of_workbook(raw, naming, sheet)
                self.understood = rows.head
                grid = grid_of(rows, naming)
            grid.notes.append(f"Read the sheet {name!r}.")
            return grid, naming
        text = decode(raw)
        if is_json(text):
            with _as_damaged("JSON file of tracks"):
                return arrays.grid_of_variables(variables_of_json(text), naming, sheet)
        if sheet is not None:
            warnings.warn("--sheet has no effect on a text file.", JaxsdWarning, stacklevel=4)
        if text[:1000].lstrip().startswith("<"):
            return text
        if listings.is_mtrackj(text):
            return listings.grid_of_mtrackj(text), naming
        if listings.is_mtrack2(text):
            return listings.grid_of_mtrack2(text), naming
        if listings.is_mosaic(text):
            return listings.grid_of_mosaic(text), naming
        self.understood = [[line] for line in text[:1000].split("\n")]
        rows = sheet_of_text(text, naming)
        self.understood = rows.head
        return grid_of(rows, naming), naming


@contextmanager
def reading(source: Source) -> Iterator[Reader]:
    """A refusal in here names the source, and shows its first rows as they were understood."""
    reader = Reader(source)
    try:
        yield reader
    except InputError as error:
        rows = [row for row in reader.understood if any(row)][:4]
        lines = [" | ".join(ascii(cell)[1:-1] if not cell.isprintable() else cell for cell in row) for row in rows]
        shown = "".join(f"\n    {line[:110]}{('…' if len(line) > 110 else '')}" for line in lines)
        name = "The table" if isinstance(source, pd.DataFrame | np.ndarray) else source
        raise InputError(
            f"{name}: {error}" + (f"\nIts first rows were understood as:{shown}" if rows else "")
        ) from None


@contextmanager
def _as_damaged(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"A package that reads this {kind} is missing or too old: {error}") from None
    except Exception:  # each library has errors of its own, and none is written for users
        raise InputError(f"It is damaged, or is no {kind}. Export the tracks as CSV.") from None


def _holds_arrays(raw: bytes) -> bool:
    with _as_damaged("Excel workbook"):
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    _check_size(sum(part.file_size for part in parts))
    return all(part.filename.endswith(".npy") for part in parts)


def _read(path: Path) -> bytes:
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    if raw.startswith(b"\x1f\x8b"):
        with _as_damaged("gzip file"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(LARGEST_FILE + 1)
    _check_size(len(raw))
    return raw


def _check_size(size: int) -> None:
    if size > LARGEST_FILE:
        raise InputError(
            f"It holds {size / 1e6:,.0f} MB or more, and the limit is {LARGEST_FILE / 1e6:,.0f} MB. "
            "Export fewer columns or frames."
        )
