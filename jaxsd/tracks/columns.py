"""What a column's title says: its role, and its unit."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsd.errors import InputError
from jaxsd.tracks.units import canonical, plain

_AXIS = "(?:position|pos|centroid|center|centre|location|coord|coordinate|locationcenter)"
_TIME_UNITS = "secs?|(milli)?seconds?|minutes|hours"  # which may be a clock's whole title
_NUMBER = "(id|n|no|nr|num|number|index|name)?"


def _axis(letter: str, index: int, matrix: str) -> list[str]:
    # TRex has the head as X, and the body's centre as X#wcentroid.
    return [
        f"{letter}wcentroid",
        f"{_AXIS}{letter}|{letter}{_AXIS}?",
        f"areashapecenter{letter}|{letter}m|centroid{index}|{matrix}",
    ]


# role: names without spaces or punctuation. A later name counts only where no earlier one is found.
_NAMES = {
    "track": [
        f"(track|trajectory|traj){_NUMBER}|trackobjectslabel\\d*|tid",
        "(particle|cell|object)(id|no|number)?",
        "id",
    ],
    "frame": ["frames?(id|idx|n|no|nr|num|number|index)?", "slice(n|no|number)?|time(point|index)", "imagenumber"],
    "time": ["positiont", "t|time", "timestamp", _TIME_UNITS],
    "x": _axis("x", 1, "col|column"),
    "y": _axis("y", 0, "row"),
    "z": [f"{_AXIS}z|z{_AXIS}?", "areashapecenterz|zm"],
    **{f"v{axis}": [f"(v|u|vel|velocity){axis}|{axis}velocity"] for axis in "xyz"},
    "speed": ["(swim|swimming|mean|current|instantaneous)?speeds?", "velocity|velocities|v|u|bin(center|centre)?"],
    "count": ["counts?|n|number|frequency"],
    "density": ["density|pdf|probability(density)?|prob|p|f|fu|pv|fraction|percent"],
    "unit": ["units?"],
    "movie": [
        "(metadata)?(movie|video|film|recording|file|well|site|field|fov|series|scene|experiment|exp|trial|sample"
        f"|replicate|rep|condition|treatment|dataset|plate|arena|group|source){_NUMBER}"
    ],
}
_CENTRE = "(body|cell)?(cent(er|re|roid)|mid(dle|point)?)(ofmass)?|(mid|cell)?body|com|thorax"
SPEED_ROLES = ("vx", "vy", "vz", "speed", "count", "density")
REPEAT = "..."  # ends --columns where the axes come again for each further cell
Columns = Sequence[str] | Mapping[str, str] | str | None
Naming = Mapping[str, int | str]


class Column(NamedTuple):
    place: int
    title: str
    unit: str | None


def parse_naming(columns: Columns) -> dict[str, int | str]:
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
        role = REPEAT if name in (REPEAT, "…") else role_of(name)
        if role is None or role in naming:
            raise InputError(f"--columns has {name!r}. Name each once, from {', '.join(_NAMES)}; - skips a column.")
        naming[role] = title.strip() if by_title else place
    return naming


def role_of(title: str) -> str | None:
    name = split_title(title)[0]
    return next((role for role, forms in _NAMES.items() if re.fullmatch("|".join([role, *forms]), name)), None)


def split_title(title: str) -> tuple[str, str | None]:
    """The bare name and the unit of a title such as "X (µm)", "x_um" or "time / s"."""
    text, unit = without_unit(title)
    return re.sub(r"[^a-z0-9]", "", plain(text)), unit


def without_unit(title: str) -> tuple[str, str | None]:
    text = title.strip()[:200]
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", text):
        return bracketed[1], bracketed[2] or None
    for mark in re.finditer(r"[\s_/,.]+(?:in )?", text):
        unit = text[mark.end() :].replace("_per_", "/").replace("_", "/")
        if mark.start() and canonical(unit):
            return text[: mark.start()], unit
    return text, text if re.fullmatch(_TIME_UNITS, plain(text)) else None


def columns_of(titles: Sequence[str]) -> list[Column]:
    return [Column(place, title.strip(), split_title(title)[1]) for place, title in enumerate(titles)]


def candidates(columns: Sequence[Column], naming: Naming) -> dict[str, list[Column]]:
    """The columns that could fill each role. What the user named comes first, even if it is not there."""
    by_role = {
        role: [column for column in columns if plain(wanted) == plain(column.title)]
        if isinstance(wanted, str)
        else list(columns[wanted : wanted + 1])
        for role, wanted in naming.items()
        if role != REPEAT
    }
    taken = {column.place for matches in by_role.values() for column in matches}
    names = {column: split_title(column.title)[0] for column in columns if column.place not in taken}
    if "centroid2" in names.values():  # scikit-image's axes are then z, y and x
        names = {
            column: {"centroid0": "zm", "centroid1": "ym", "centroid2": "xm"}.get(name, name)
            for column, name in names.items()
        }
    for role, forms in _NAMES.items():
        for form in forms:
            if role not in by_role and (matches := [each for each, name in names.items() if re.fullmatch(form, name)]):
                by_role[role] = matches
    return by_role


def lineage_columns(columns: Sequence[Column]) -> list[Column] | None:
    """CellProfiler's numbers of each image and object, and those of the object's parent."""
    forms = ("imagenumber", "objectnumber", r"trackobjectsparentimagenumber\d*", r"trackobjectsparentobjectnumber\d*")
    matches = [
        next((each for each in columns if re.fullmatch(form, split_title(each.title)[0])), None) for form in forms
    ]
    return None if None in matches else matches  # type: ignore[return-value]


def central_part(parts: Sequence[str]) -> tuple[int, str]:
    """Which of a body's tracked parts to follow, and a note on that."""
    for place, part in enumerate(parts):
        if re.fullmatch(_CENTRE, split_title(part)[0]):
            return place, f"Of {len(parts)} parts of each body, {part!r} is followed."
    return 0, (
        f"Warning: No part of the body is named as its centre, so {parts[0]!r} is followed, which may swing as the "
        f"body turns. The others are {', '.join(map(repr, parts[1:20]))}. Choose one with --columns."
    )


def are_body_parts(names: Sequence[str]) -> bool:
    """Whether these are parts of one body, as against the names of cells."""
    return any(re.fullmatch(f"{_CENTRE}|head|nose|snout|front|tail|tip", split_title(name)[0]) for name in names)
