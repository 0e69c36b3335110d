"""From a file's content and the user's options to tracks or speeds. It changes neither, so it can be tried again."""

import dataclasses
from contextlib import suppress

from jaxsd.errors import InputError
from jaxsd.tracks.cleaning import without_jumps
from jaxsd.tracks.columns import REPEAT, Naming
from jaxsd.tracks.linking import tracks_of_table
from jaxsd.tracks.readers.wide import as_long
from jaxsd.tracks.readers.xml_files import tracks_of_xml
from jaxsd.tracks.roles import table_of
from jaxsd.tracks.sense import doubts_of
from jaxsd.tracks.sheet import TitledRows
from jaxsd.tracks.speeds import velocities_of_table
from jaxsd.tracks.tracks import Tracks, Velocities
from jaxsd.tracks.units import Calibration


def interpreted(
    content: tuple[TitledRows, Naming] | str,
    calibration: Calibration,
    dimensions: int | None = None,
    count: int | None = None,
) -> Tracks | Velocities:
    """The points in a file's content.

    `content` is a grid with the naming that is left to apply to it, or the text of an XML file.
    """
    calibration = dataclasses.replace(calibration, notes=[])
    if isinstance(content, str):
        return without_jumps(tracks_of_xml(content, calibration))
    grid, naming = content
    table = table_of(*as_long(dataclasses.replace(grid, notes=[*grid.notes]), naming))
    calibration.note(f"Read {', '.join(f'{role} from {column.title!r}' for role, column in table.columns.items())}.")
    if "x" not in table.columns:
        return velocities_of_table(table, calibration, dimensions, count)
    tracks = without_jumps(tracks_of_table(table, calibration))
    if REPEAT in naming and not grid.titled and doubts_of(tracks).links:
        with suppress(InputError):
            if not doubts_of(along_rows := _along_rows(grid, naming, calibration)).links:
                return along_rows
    return tracks


def _along_rows(grid: TitledRows, naming: Naming, calibration: Calibration) -> Tracks:
    note = "It makes sense only along its rows, so each track is read as a row of x and then a row of y."
    turned = TitledRows.of(grid.cells.dropna(how="all").T.infer_objects(), *grid.notes, note, titled=False)
    turned.decimal_commas = grid.decimal_commas
    return without_jumps(
        tracks_of_table(table_of(*as_long(turned, naming)), dataclasses.replace(calibration, notes=[]))
    )
