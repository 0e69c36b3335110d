"""What each column of a table means."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsd.errors import InputError
from jaxsd.io.tracks.units import canonical, plain

_AXIS = "(?:position|pos|centroid|center|centre|location|coord|coordinate)"
# role: names without spaces or punctuation. A later name counts only where no earlier one is found.
_NAMES = {
    "track": ["(track|trajectory|traj)(id|n|no|nr|num|number|index)?", "(particle|cell|object)(id|no|number)?", "id"],
    "frame": ["frames?(id|n|no|nr|num|number|index)?", "slice(n|no|number)?|time(point|index)"],
    "time": ["positiont", "t|time|timestamp"],
    **{axis: [f"{_AXIS}{axis}|{axis}{_AXIS}?"] for axis in "xyz"},
    **{f"v{axis}": [f"(v|u|vel|velocity){axis}|{axis}velocity"] for axis in "xyz"},
    "speed": ["(swim|swimming|mean)?speeds?", "velocity|velocities|v|u|bin(center|centre)?"],
    "count": ["counts?|n|number|frequency"],
    "density": ["density|pdf|probability(density)?|prob|p|f|fu|pv|fraction|percent"],
    "unit": ["units?"],
}
Naming = Sequence[str] | Mapping[str, str] | str | None


class Column(NamedTuple):
    place: int
    title: str
    unit: str | None


def parse_naming(columns: Naming) -> dict[str, int | str]:
    """Roles by place, as in "time,x,y,-,z", or by title, as in "track=Cell,x=PosX"."""
    if isinstance(columns, str):
        columns = [part.strip() for part in columns.split(",")]
    if isinstance(columns, Mapping):
        columns = [f"{role}={title}" for role, title in columns.items()]
    naming: dict[str, int | str] = {}
    for place, part in enumerate(columns or ()):
        name, by_title, title = part.partition("=")
        if name in ("", "-", "_"):
            continue
        role = next(
            (role for role, forms in _NAMES.items() if re.fullmatch("|".join([role, *forms]), plain(name))), None
        )
        if role is None or role in naming:
            raise InputError(f"--columns has {name!r}. Name each once, from {', '.join(_NAMES)}; - skips a column.")
        naming[role] = title.strip() if by_title else place
    return naming


def _split(title: str) -> tuple[str, str | None]:
    """The bare name and the unit of a title such as "X (µm)", "x_um" or "time / s"."""
    text = title.strip()
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", text):
        return _bare(bracketed[1]), bracketed[2] or None
    for mark in re.finditer(r"[\s_/,.]+(?:in )?", text):
        unit = text[mark.end() :].replace("_per_", "/").replace("_", "/")
        if mark.start() and canonical(unit):
            return _bare(text[: mark.start()]), unit
    return _bare(text), None


def _bare(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", plain(title))


def candidates(titles: Sequence[str], naming: Mapping[str, int | str]) -> dict[str, list[Column]]:
    """The columns that could fill each role."""
    names, columns = [], []
    for place, title in enumerate(titles):
        name, unit = _split(title)
        names.append(name)
        columns.append(Column(place, title.strip(), unit))
    found = {
        role: [column for column in columns if plain(wanted) == plain(column.title)]
        if isinstance(wanted, str)
        else columns[wanted : wanted + 1]
        for role, wanted in naming.items()
    }
    taken = {column.place for matches in found.values() for column in matches}
    for role, forms in _NAMES.items():
        for form in forms:
            if role not in found:
                matches = [c for c in columns if c.place not in taken and re.fullmatch(form, names[c.place])]
                found |= {role: matches} if matches else {}
    return found


def is_header(titles: Sequence[str], naming: Mapping[str, int | str]) -> bool:
    roles = {role for role, matches in candidates(titles, naming).items() if matches}
    return {"x", "y"} <= roles or bool(roles & {"vx", "speed"})


def assign(titles: Sequence[str], naming: Mapping[str, int | str]) -> dict[str, Column]:
    """The column of each role that matters for this kind of table."""
    found = candidates(titles, naming)
    listed = ", ".join(repr(title.strip()) for title in titles[:30])
    for role in naming:
        if not found[role]:
            raise InputError(f"--columns asks for {role} = {naming[role]!r}, but the columns are {listed}.")
    speeds = ("vx", "vy", "vz", "speed", "count", "density")
    if found.keys() & {"x", "y"} and not naming.keys() & set(speeds):
        found = {role: matches for role, matches in found.items() if role not in speeds}
        missing = [axis for axis in "xy" if axis not in found] + ["frame"] * (not found.keys() & {"frame", "time"})
    else:
        found = {role: matches for role, matches in found.items() if role in speeds}
        missing = [] if found.keys() & {"vx", "speed"} else ["x", "y"]
    if missing:
        raise InputError(
            f"It has no column for {' or '.join(missing)} among {listed}. "
            f"Name it with --columns, such as --columns '{missing[0]}=TITLE'."
        )
    for role, matches in found.items():
        if len(matches) > 1:
            raise InputError(
                f"The columns {' and '.join(repr(match.title) for match in matches)} could each be {role}. "
                f"Choose with --columns '{role}={matches[0].title}'."
            )
    return {role: matches[0] for role, matches in found.items()}
