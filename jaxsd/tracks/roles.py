"""Which column of a grid plays which role. Where that is in doubt, the user is asked."""

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import (
    SPEED_ROLES,
    Column,
    Naming,
    candidates,
    central_part,
    lineage_columns,
    split_title,
    without_unit,
)
from jaxsd.tracks.sheet import TitledRows, is_number
from jaxsd.tracks.table import Table

_NAME_POSITIONS = "Name them with --columns 'x=TITLE,y=TITLE', or all columns in order."


def table_of(grid: TitledRows, naming: Naming) -> Table:
    if not grid.titled and not naming:
        raise InputError(
            f"It has {len(grid.columns)} columns and no header. Name them in order with --columns, from track, frame, "
            "time, x, y, z and speed."
        )
    by_role = found_in(grid, naming)
    listed = _listed(grid)
    if "track" in by_role and not by_role.keys() & {"x", "y"}:
        by_role |= _central_node(grid)
    _refuse_steps([*by_role["x"], *by_role.get("y", ())] if "x" in by_role else [] if naming else grid.columns)
    if "track" in by_role and "track" not in naming:
        by_role["track"] = _imaris_parent(grid, by_role["track"])
    if "x" in by_role and "z" not in by_role and grid.titled:
        _doubt_depth(grid, by_role["x"][0])
    used = {column.place for matches in by_role.values() for column in matches}
    others = [each for each in grid.columns if each.place not in used and each.title and _holds_numbers(grid, each)]
    movies = by_role.pop("movie", [])

    if by_role.keys() & {"x", "y"} and not naming.keys() & set(SPEED_ROLES):
        by_role = {role: matches for role, matches in by_role.items() if role not in SPEED_ROLES}
        _check_positions(by_role, naming, others, grid)
        if others and not grid.titled:
            grid.notes.append(f"{len(others)} more columns were not read.")
    else:
        _check_speeds(by_role, naming, others, listed)
        by_role = {role: matches for role, matches in by_role.items() if role in SPEED_ROLES}
    columns = {role: _only(grid, role, matches) for role, matches in by_role.items()}
    return Table(grid.cells, columns, grid.notes, grid.decimal_commas, grid.block, movies, grid.columns)


def found_in(grid: TitledRows, naming: Naming) -> dict[str, list[Column]]:
    """`candidates`, where every column that the user named is there."""
    by_role = candidates(grid.columns, naming)
    for role in naming:
        if not by_role.get(role, True):
            raise InputError(f"--columns asks for {role} = {naming[role]!r}, but the columns are {_listed(grid)}.")
    return by_role


def _listed(grid: TitledRows) -> str:
    return ", ".join(repr(column.title) for column in grid.columns[:30])


def _central_node(grid: TitledRows) -> dict[str, list[Column]]:
    """SLEAP has the columns NODE.x and NODE.y for each part of a body."""
    by_title = {without_unit(column.title)[0].lower(): column for column in grid.columns}
    nodes = [title[:-2] for title in by_title if title.endswith(".x") and title[:-1] + "y" in by_title]
    if not nodes:
        return {}
    place, note = central_part(nodes)
    if len(nodes) > 1:
        grid.notes.append(note)
    return {axis: [by_title[title]] for axis in "xyz" if (title := f"{nodes[place]}.{axis}") in by_title}


def _refuse_steps(columns: list[Column]) -> None:
    if steps := [each for each in columns if split_title(each.title)[0].startswith("trackobjectstrajectory")]:
        raise InputError(
            f"CellProfiler's {steps[0].title!r} holds each step, and no position. Export the measurements "
            "Location_Center_X and Location_Center_Y too."
        )


def _imaris_parent(grid: TitledRows, tracks: list[Column]) -> list[Column]:
    """Whether Parent is the track.

    In Imaris ID is the spot, and Parent its track. In btrack ID is the track, and parent its mother.
    """
    parent = [column for column in grid.columns if split_title(column.title)[0] == "parent"]
    return parent if parent and grid.cells[tracks[0].place].dropna().is_unique else tracks


def _doubt_depth(grid: TitledRows, x: Column) -> None:
    titles = {x.title[:at] + "z" + x.title[at + 1 :] for at, letter in enumerate(x.title) if letter in "xX"}
    for column in grid.columns:
        if column.title.lower() in map(str.lower, titles) and grid.cells[column.place].nunique() > 1:
            grid.notes.append(
                f"Warning: {column.title!r} is not read. If it is the depth, add z={column.title} to --columns."
            )


def _holds_numbers(grid: TitledRows, column: Column) -> bool:
    cells = grid.cells[column.place].dropna().head(20)
    return bool(len(cells)) and all(is_number(str(cell)) for cell in cells)


def _check_positions(by_role: dict[str, list[Column]], naming: Naming, others: list[Column], grid: TitledRows) -> None:
    missing = [axis for axis in "xy" if axis not in by_role]
    # Rows are taken as consecutive frames only where no column could say otherwise, or the user has named them all.
    if not by_role.keys() & {"frame", "time"} and others and not any(isinstance(at, int) for at in naming.values()):
        missing.append("frame")
    if missing:
        example = ",".join(f"{role}=TITLE" for role in missing)
        raise InputError(
            f"It has no column for {' or '.join(missing)} among {_listed(grid)}. Use --columns '{example}'."
        )
    names = {role: split_title(matches[0].title)[0] for role, matches in by_role.items() if role not in naming}
    if (
        names.get("track") == "objectnumber"
        and names.get("frame") == "imagenumber"
        and not lineage_columns(grid.columns)
    ):
        raise InputError(
            "CellProfiler numbers its objects afresh in each image, so ObjectNumber is no track. Add the module "
            "TrackObjects to the pipeline, or name the column of tracks with --columns track=TITLE."
        )


def _check_speeds(by_role: dict[str, list[Column]], naming: Naming, others: list[Column], listed: str) -> None:
    if any(split_title(column.title)[0] == "numberspots" for column in others) and not naming:
        raise InputError(
            "It is TrackMate's table of tracks, which has one row for each. Export its table of spots instead."
        )
    speeds = by_role.get("vx") or by_role.get("speed")
    if not speeds:
        raise InputError(f"It has no column for x or y among {listed}. {_NAME_POSITIONS}")
    in_doubt = by_role.keys() & {"frame", "time"} or not speeds[0].unit
    if len(others) >= 2 and in_doubt and not naming.keys() & set(SPEED_ROLES):
        raise InputError(
            f"It has no column that is known as x or y, but positions may be among {listed}. {_NAME_POSITIONS} "
            f"The column {speeds[0].title!r} may be in other units, and is read alone only if --columns names it."
        )


def _only(grid: TitledRows, role: str, matches: list[Column]) -> Column:
    """trackpy writes its frames twice."""
    first: pd.Series = grid.cells[matches[0].place]
    if not all(first.equals(grid.cells[other.place]) for other in matches[1:]):
        raise InputError(
            f"The columns {' and '.join(repr(match.title) for match in matches)} could each be {role}. "
            f"Choose with --columns '{role}=TITLE', or name all columns in order."
        )
    return matches[0]
