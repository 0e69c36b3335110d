"""Advice on a file that was refused, or whose reading is in doubt. Each piece is tried, and given only if it works."""

import dataclasses
import itertools
import shlex
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import REPEAT, Column, Naming, candidates, parse_naming
from jaxsd.tracks.interpret import interpreted
from jaxsd.tracks.sense import doubts_of
from jaxsd.tracks.sheet import TitledRows
from jaxsd.tracks.tracks import Tracks
from jaxsd.tracks.units import Calibration

_MOST_TRIALS = 40
_MOST_ROWS = 50_000
_MOST_GIVEN = 3
_MOST_COLUMNS = 500  # past which trials would take too long
_IN_ORDER = (  # the longest first
    *("track,frame,x,y,z", "track,frame,x,y", "frame,track,x,y", "x,y,frame,track", "time,x,y,z", "time,x,y"),
    *("x,y,z", "x,y", "frame,x,y,...", "x,y,..."),
)


def columns_that_work(grid: TitledRows, naming: Naming) -> str:
    """Sentences that give the values of --columns with which the file reads as tracks that make sense."""
    if len(grid.columns) > _MOST_COLUMNS:
        return ""
    grid = dataclasses.replace(
        grid, cells=grid.cells.head(_MOST_ROWS), block=None if grid.block is None else grid.block[:_MOST_ROWS]
    )
    working: dict[tuple, str] = {}
    for columns in itertools.islice(_choices(grid, naming), _MOST_TRIALS):
        with suppress(InputError):
            tracks = interpreted((grid, parse_naming(columns)), Calibration(1, 1, "pixel", None, 1))
            if isinstance(tracks, Tracks) and _is_convincing(tracks, grid):
                summary = tracks.summary()
                axes = tracks.position.shape[1]
                reads = f"{summary['tracks']:,} track{('s' if summary['tracks'] != 1 else '')} in {axes} dimensions"
                sentence = (
                    f" --columns {shlex.quote(columns)} reads {reads}, with steps of {summary['mean_speed']:.3g}."
                )
                working.setdefault((summary["tracks"], summary["steps"]), sentence)
    return "".join(list(working.values())[:_MOST_GIVEN])


def units_that_work(content: tuple[TitledRows, Naming] | str, calibration: Calibration) -> str:
    working = []
    for unit in ("m", "mm", "nm"):
        with suppress(InputError):
            data = interpreted(content, dataclasses.replace(calibration, pixel_size=None, length_unit=unit))
            if doubts_of(data).units is None:
                working.append(f" With --length-unit {unit} the mean speed is {data.summary()['mean_speed']:.3g} µm/s.")
    return "".join(working)


def _is_convincing(tracks: Tracks, grid: TitledRows) -> bool:
    """Beside making sense, it uses most rows and has no jumps."""
    complete = len(tracks.steps) >= 0.4 * grid.cells.notna().any(axis=1).sum()
    warned = any(note.startswith("Warning: ") for note in tracks.notes)
    return complete and not warned and doubts_of(tracks).links is None


def _choices(grid: TitledRows, naming: Naming) -> Iterator[str]:
    if not grid.titled:
        yield from (order for order in _IN_ORDER if _fits(order.split(","), grid))
        return
    first_matches = {role: matches[0] for role, matches in candidates(grid.columns, naming).items() if matches}
    kept = {role: first_matches[role].title for role in naming if role in first_matches}
    others = [
        c
        for c in grid.columns
        if c.title and "," not in c.title and c not in [first_matches.get(axis) for axis in "xyz"]
    ]
    labels = [c for c in others if 1 < grid.cells[c.place].nunique() <= len(grid.cells) / 2]
    counters = [c for c in others if c != first_matches.get("track") and _is_whole(grid, c)]
    measured = [c for c in others if pd.api.types.is_float_dtype(grid.cells[c.place]) and not _is_whole(grid, c)]
    places = (
        [{}]
        if {"x", "y"} <= first_matches.keys()
        else [{"x": x.title, "y": y.title} for x, y in itertools.pairwise(measured)]
    )
    clocks = [{}] if first_matches.keys() & {"frame", "time"} else [{"frame": c.title} for c in counters]
    clocks += (
        [{"time": first_matches["frame"].title}] if "frame" in first_matches and "time" not in first_matches else []
    )
    parts = [{}, *({role: c.title} for c in labels for role in ("track", "movie")[: 1 + ("track" in first_matches)])]
    if _fits(["frame", "x", "y", REPEAT], grid):
        yield "frame,x,y,..."
    for place, clock, part in itertools.product(places, clocks, parts):
        if len(set((roles := kept | place | clock | part).values())) == len(roles) and roles != kept:
            yield ",".join(f"{role}={title}" for role, title in roles.items())


def _fits(roles: list[str], grid: TitledRows) -> bool:
    """Whether a naming fits the columns.

    It leaves no column of numbers unread, and takes none that counts for a position.
    """
    numeric = [
        c.place for c in grid.columns if pd.to_numeric(grid.cells[c.place], errors="coerce").notna().mean() > 0.1
    ]
    if REPEAT in roles:
        roles = (
            roles[:-3] + ["x", "y"] * ((len(grid.columns) - len(roles) + 3) // 2)
            if len(grid.columns) >= len(roles) + 1
            else []
        )
    counts = [_counts(grid.cells[place]) for place, role in zip(grid.cells, roles, strict=False) if role in "xyz"]
    return len(roles) == len(numeric) and not any(counts)


def _counts(cells: pd.Series) -> bool:
    """Whether a column counts, as a clock or a track's number does: nearly all its changes are the same."""
    changes = pd.to_numeric(cells, errors="coerce").diff().dropna().round(9)
    return bool(len(changes)) and changes.value_counts().iloc[0] > 0.75 * len(changes)


def _is_whole(grid: TitledRows, column: Column) -> bool:
    cells = grid.cells[column.place].dropna()
    return pd.api.types.is_numeric_dtype(cells) and bool((cells % 1 == 0).all())
