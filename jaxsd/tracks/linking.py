"""From a table of spots to tracks."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsd.errors import InputError
from jaxsd.tracks.cleaning import marked_as_lost
from jaxsd.tracks.identity import column_that_parts, lineages, movie_numbers, parents, track_numbers
from jaxsd.tracks.table import Table
from jaxsd.tracks.tracks import Tracks
from jaxsd.tracks.units import Calibration, UnitsMissing

_TIMING_TOLERANCE = 0.25  # of a frame


def tracks_of_table(table: Table, calibration: Calibration) -> Tracks:
    notes = calibration.notes
    clock = "time" if table.columns.keys() & {"frame", "time"} == {"time"} else "frame"
    axes = [axis for axis in "xyz" if axis in table.columns]
    position = np.stack([table.numbers(axis) for axis in axes], axis=1)
    if len(axes) == 3 and np.isnan(position[:, 2]).all():
        position = position[:, :2]
        axes = axes[:2]
    track = track_numbers(table)
    if clock in table.columns:
        ticks = table.numbers(clock)
    else:
        table.notes.append("No column gives the frame, so each row of a track is taken to be the next one.")
        ticks = pd.Series(track).groupby(track).cumcount().to_numpy(float)
    movie = movie_numbers(table, track, ticks)
    parent = parents(table, movie, ticks)
    track = track if parent is None else lineages(parent)
    track = np.where(track >= 0, movie * (track.max(initial=0) + 1) + track, -1)
    notes += table.notes

    kept = np.ones(len(track), bool)
    for good, reason in (
        (np.isfinite(position).all(axis=1) & np.isfinite(ticks), f"rows without a position or a {clock}"),
        (track >= 0, "spots that belong to no track"),
    ):
        kept = _drop(kept, good, reason, notes)
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((ticks[rows], track[rows]))]
    is_seen = ~marked_as_lost(track[rows], position[rows])
    rows = rows[_drop(np.ones_like(is_seen), is_seen, "spots at (0, 0) or (−1, −1), which mark a lost cell", notes)]
    if parent is None:
        rows = _without_doubles(rows, track, ticks, position, table, notes)
        earlier = np.flatnonzero(np.diff(track[rows]) == 0)
        later = earlier + 1
    else:
        earlier = pd.Index(rows).get_indexer(parent[rows])
        later = np.flatnonzero(earlier >= 0)
        earlier = earlier[later]
    track = track[rows]
    ticks = ticks[rows]
    if not len(earlier):
        raise InputError("No track has two points. Check which column is the track, and name it with --columns.")

    frame, stated = _frames(table, clock, rows, ticks, ticks[later] - ticks[earlier], calibration)
    # Cells of different movies are no neighbours, so the movies follow one another.
    frame = frame + movie[rows] * 2 * (np.ptp(frame) + 1)
    position, interval = in_units(
        calibration, position[rows], [_length_unit(table, axis, rows) for axis in axes], stated
    )
    return assemble(track, frame, position, np.stack([earlier, later], axis=1), interval, notes)


def in_units(
    calibration: Calibration,
    position: Float[np.ndarray, "point axis"],
    lengths: list[str | None],
    interval: float | None,
) -> tuple[Float[np.ndarray, "point axis"], float]:
    """The positions in µm, without a z that never changes; and the frame interval.

    One message asks for all that is missing.
    """
    problems = []
    deep = position.shape[1] == 3 and np.ptp(position[:, 2]) > 0
    try:
        scale = [*map(calibration.microns, lengths[:2]), *([calibration.depth(lengths[2])] if deep else [])]
    except InputError as error:
        problems.append(str(error))
    try:
        interval = calibration.interval(interval)
    except InputError as error:
        problems.append(str(error))
    if problems or interval is None:
        raise UnitsMissing(" ".join(problems))
    return position[:, : len(scale)] * scale, interval


def assemble(
    track: Int[np.ndarray, " point"],
    frame: Int[np.ndarray, " point"],
    position: Float[np.ndarray, "point axis"],
    links: Int[np.ndarray, "link 2"],
    interval: float,
    notes: list[str],
) -> Tracks:
    gaps = int(np.sum(np.diff(frame[links], axis=1) != 1))
    if gaps == len(links):
        raise InputError(
            "No track is seen in two consecutive frames. If only every n-th frame was tracked, "
            "name that column with --columns time=TITLE and give the --frame-interval between tracked frames."
        )
    notes.append(f"The tracks are in {position.shape[1]} dimensions.")
    if gaps:
        notes.append(f"Left out {gaps} links across missing frames: they are not steps.")
    return Tracks(np.unique(track, return_inverse=True)[1], frame, position, links, interval, tuple(notes))


def _drop(kept: Bool[np.ndarray, " row"], good: Bool[np.ndarray, " row"], reason: str, notes: list[str]) -> np.ndarray:
    if lost := np.sum(kept & ~good):
        notes.append(f"Left out {lost} {reason}.")
    return kept & good


def _without_doubles(
    rows: np.ndarray, track: np.ndarray, ticks: np.ndarray, position: np.ndarray, table: Table, notes: list[str]
) -> Int[np.ndarray, " point"]:
    spots = pd.DataFrame(np.column_stack([track[rows], ticks[rows], position[rows]]))
    first = ~spots.duplicated().to_numpy()
    clash = np.zeros(len(rows), dtype=bool)
    clash[first] = spots[first].duplicated([0, 1], keep=False)
    parting = column_that_parts(table, rows[first], track, ticks) if clash.sum() > 0.05 * len(rows) else None
    if parting or clash.sum() > len(rows) / 2 or (clash.any() and "track" not in table.columns):
        raise InputError(
            f"{clash.sum()} spots share their track and frame with another. Name the column that tells tracks apart "
            "with --columns track=TITLE, or the one that tells movies apart with movie=TITLE."
        )
    kept = _drop(np.ones_like(first), first, "repeated rows", notes)
    return rows[_drop(kept, ~clash, "spots where a track has several in one frame, as when it branches", notes)]


def _frames(
    table: Table, clock: str, rows: np.ndarray, ticks: np.ndarray, advances: np.ndarray, calibration: Calibration
) -> tuple[Int[np.ndarray, " point"], float | None]:
    """Frame numbers, and the seconds between frames if the file gives them."""
    seconds = calibration.seconds(table.columns["time"].unit) if "time" in table.columns else None
    if clock == "frame":
        if (np.abs(ticks) > 1e12).any():
            raise InputError(f"Its frames reach {np.abs(ticks).max():g}. If they are times, use --columns time=TITLE.")
        if (ticks != np.round(ticks)).any():
            title = table.columns["frame"].title
            raise InputError(f"{title!r} holds fractions, and so counts no frames.")
        time = table.numbers("time", quiet=True)[rows] if seconds else None
        stated = None if time is None or seconds is None else _slope(ticks, time * seconds)
        if stated is not None:
            calibration.doubt_whole_seconds(stated, refuse=table.columns["time"].title.upper() == "POSITION_T")
        return ticks.astype(np.int64), stated

    shortest = np.quantile(advances, 0.02, method="lower")
    period = advances[advances < 1.6 * shortest].mean()
    if np.mean(np.abs(advances / period - np.round(advances / period)) > _TIMING_TOLERANCE) > 0.02:
        raise InputError(f"The times in {table.columns['time'].title!r} are not evenly spaced. Add a column of frames.")
    moments, moment = np.unique(ticks, return_inverse=True)
    between = np.diff(moments) / period
    if between.sum() > 1e12:
        raise InputError(f"The times in {table.columns['time'].title!r} lie too far apart. Add a column of frames.")
    # Counting frames from one moment to the next keeps rounded times from drifting.
    counted = (
        np.r_[0, np.cumsum(np.round(between))] if between.min() > 0.5 else np.round((moments - moments[0]) / period)
    )
    if seconds is None and period != 1:
        calibration.note(f"One frame is {period:g} in {table.columns['time'].title!r}.")
    return counted[moment].astype(np.int64), None if seconds is None else float(f"{period * seconds:.10g}")


def _slope(frame: np.ndarray, time: np.ndarray) -> float | None:
    """Seconds for each frame, if one clock serves all rows."""
    frame = frame[np.isfinite(time)]
    time = time[np.isfinite(time)]
    if len(frame) < 2 or not np.ptp(frame):
        return None
    slope, offset = np.polyfit(frame - frame[0], time, 1)
    steady = slope > 0 and np.abs(time - offset - slope * (frame - frame[0])).max() < slope
    return float(f"{slope:.10g}") if steady else None


def _length_unit(table: Table, axis: str, rows: np.ndarray) -> str | None:
    if table.columns[axis].unit or "unit" not in table.columns:
        return table.columns[axis].unit or table.columns["x"].unit
    units = (
        pd.Series(table.cells[table.columns["unit"].place].iloc[rows].unique())
        .dropna()
        .astype(str)
        .str.strip()
        .unique()
    )
    if len(units) > 1:
        raise InputError(f"Its rows are in several units: {', '.join(units)}. Convert them to one.")
    return next(iter(units), None)
