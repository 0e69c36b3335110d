"""ImageJ plugins that list their tracks in turn: MTrackJ's .mdf files, MTrack2's table and MOSAIC's report."""

import re

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.sheet import TitledRows, is_number


def is_mtrackj(text: str) -> bool:
    return text.lstrip().startswith("MTrackJ")


def is_mtrack2(text: str) -> bool:
    return re.match(r"\s*Frame\tX1\tY1\tFlag1[^\n]*\nTracks \d+ to \d+", text) is not None


def is_mosaic(text: str) -> bool:
    return re.search(r"^%% Trajectory \d", text, re.MULTILINE) is not None


def grid_of_mtrackj(text: str) -> TitledRows:
    """A point is "Point id x y z t c". Each cluster numbers its tracks afresh, so they are counted here."""
    rows = []
    track = 0
    for words in map(str.split, text.split("\n")):
        track += words[:1] == ["Track"]
        if words[:1] == ["Point"]:
            rows.append([track, *words[2:6]])
    return _grid(rows, ["track", "x (px)", "y (px)", "z (slices)", "frame"], "It is MTrackJ's data file.")


def grid_of_mtrack2(text: str) -> TitledRows:
    """MTrack2's listing.

    Under "Tracks m to n" each line is a frame, and x, y and a flag for each. A table of their lengths may follow.
    """
    rows = []
    first = None
    for line in text.split("\n"):
        cells = [cell.strip() for cell in line.split("\t")]
        if heading := re.match(r"Tracks (\d+) to", line):
            first = int(heading[1])
        elif cells[0] and not is_number(cells[0]):
            first = None
        elif first is not None:
            rows += [[first + at // 3, cells[0], *cells[at : at + 2]] for at in range(1, len(cells), 3) if cells[at]]
    return _grid(rows, ["track", "frame", "x (px)", "y (px)"], "It is MTrack2's table.")


def grid_of_mosaic(text: str) -> TitledRows:
    """MOSAIC's listing.

    Under "%% Trajectory n" each line is a frame, x, y and moments, with z before those if the legend says so.
    """
    titles = ["track", "frame", "x (px)", "y (px)"] + (["z (px)"] if re.search(r"column: z.coordinate", text) else [])
    rows = []
    track = 0
    for line in text.split("\n"):
        track += bool(re.match(r"%% Trajectory \d", line))
        if track and (words := line.split()) and is_number(words[0]):
            rows.append([track, *words[: len(titles) - 1]])
    return _grid(rows, titles, "It is MOSAIC's report.")


def _grid(rows: list[list], titles: list[str], note: str) -> TitledRows:
    if not rows:
        raise InputError(f"{note} It has no points.")
    filled = [[*row, *len(titles) * [None]][: len(titles)] for row in rows]
    return TitledRows.of(pd.DataFrame(filled, columns=titles), note)
