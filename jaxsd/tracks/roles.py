"""Which column of a grid plays which role. Where that is in doubt, the user is asked."""

import pandas as pd

from jaxsd.errors import InputError
from jaxsd.tracks.columns import SPEED_ROLES, Column, Naming, candidates, split_title
from jaxsd.tracks.sheet import Grid, is_number
from jaxsd.tracks.table import Table

_NAME_POSITIONS = (
    "Name them with --columns 'x=TITLE,y=TITLE'; or, if each cell has its own pair, all in order as in frame,x,y,..."
)


def table_of(grid: Grid, naming: Naming) -> Table:
    if not grid.titled and not naming:
        raise InputError(
            f"It has {len(grid.columns)} columns and no header. Name them in order with --columns, such as --columns "
            "track,frame,x,y or time,x,y,z or speed; or frame,x,y,... if there is a pair of columns for each cell."
        )
    found = candidates(grid.columns, naming)
    listed = ", ".join(repr(column.title) for column in grid.columns[:30])
    for role in naming:
        if not found.get(role, True):
            raise InputError(f"--columns asks for {role} = {naming[role]!r}, but the columns are {listed}.")
    used = {column.place for matches in found.values() for column in matches}
    others = [each for each in grid.columns if each.place not in used and each.title and _holds_numbers(grid, each)]
    movies = found.pop("movie", [])

    if found.keys() & {"x", "y"} and not naming.keys() & set(SPEED_ROLES):
        found = {role: matches for role, matches in found.items() if role not in SPEED_ROLES}
        _check_positions(found, naming, others, listed)
        if others and not grid.titled:
            grid.notes.append(
                f"{len(others)} more columns were not read. If they are other cells, end --columns with ,..."
            )
    else:
        _check_speeds(found, naming, others, listed)
        found = {role: matches for role, matches in found.items() if role in SPEED_ROLES}
    columns = {role: _only(grid, role, matches) for role, matches in found.items()}
    return Table(grid.cells, columns, grid.notes, grid.decimal_commas, grid.block, movies, grid.columns)


def _holds_numbers(grid: Grid, column: Column) -> bool:
    cells = grid.cells[column.place].dropna().head(20)
    return bool(len(cells)) and all(is_number(str(cell)) for cell in cells)


def _check_positions(found: dict[str, list[Column]], naming: Naming, others: list[Column], listed: str) -> None:
    missing = [axis for axis in "xy" if axis not in found]
    # Rows are taken as consecutive frames only where no column could say otherwise, or the user has named them all.
    if not found.keys() & {"frame", "time"} and others and not any(isinstance(at, int) for at in naming.values()):
        missing.append("frame")
    if missing:
        example = ",".join(f"{role}=TITLE" for role in missing)
        raise InputError(f"It has no column for {' or '.join(missing)} among {listed}. Use --columns '{example}'.")
    names = {role: split_title(matches[0].title)[0] for role, matches in found.items() if role not in naming}
    if names.get("track") == "objectnumber" and names.get("frame") == "imagenumber":
        raise InputError(
            "CellProfiler numbers its objects afresh in each image, so ObjectNumber is no track. Add the module "
            "TrackObjects to the pipeline, or name the column of tracks with --columns track=TITLE."
        )


def _check_speeds(found: dict[str, list[Column]], naming: Naming, others: list[Column], listed: str) -> None:
    speeds = found.get("vx") or found.get("speed")
    if not speeds:
        raise InputError(f"It has no column for x or y among {listed}. {_NAME_POSITIONS}")
    in_doubt = found.keys() & {"frame", "time"} or not speeds[0].unit
    if len(others) >= 2 and in_doubt and not naming.keys() & set(SPEED_ROLES):
        raise InputError(
            f"It has no column that is known as x or y, but positions may be among {listed}. {_NAME_POSITIONS} "
            f"The column {speeds[0].title!r} may be in other units, and is read alone only if --columns names it."
        )


def _only(grid: Grid, role: str, matches: list[Column]) -> Column:
    """trackpy writes its frames twice."""
    first: pd.Series = grid.cells[matches[0].place]
    if not all(first.equals(grid.cells[other.place]) for other in matches[1:]):
        raise InputError(
            f"The columns {' and '.join(repr(match.title) for match in matches)} could each be {role}. "
            f"Choose with --columns '{role}=TITLE', or name all columns in order."
        )
    return matches[0]
