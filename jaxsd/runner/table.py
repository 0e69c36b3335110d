"""Tables of settings: from a TOML file, or from the run that a file records."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsd import migrate
from jaxsd.errors import InputError
from jaxsd.files import read_small
from jaxsd.runner.named_shapes import with_beads_read
from jaxsd.settings.options import Option
from jaxsd.settings.run import OPTIONS, check_name
from jaxsd.settings.species import SPECIES_OPTIONS
from jaxsd.text import decode

_LARGEST_FILE = 2_000_000  # bytes
_OF_RODS = (("bead_spacing", 1), ("bead_activity", 2))
_FOLLOW_FROM_OPTIONS = ("particle_lam", "particle_s0", "particle_speed", "box", "flow", "key", *dict(_OF_RODS))


def read_toml(path: Path) -> dict[str, Any]:
    """A start, or a file of beads, is found from the file's own folder."""
    try:
        table = tomllib.loads(decode(read_small(path, _LARGEST_FILE)).replace("\u00a0", " "))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. A setting is a value, or a list of values.") from None
    except (ValueError, InputError) as error:
        raise InputError(f"{path} is not valid TOML: {str(error).partition(';')[0].removesuffix('.')[:200]}.") from None
    if not table:
        raise InputError(f"{path} has no settings. Give at least one, such as lam = 2.")
    for name, value in table.items():
        if isinstance(value, dict) and name != "species":
            raise InputError(f"[{name[:60]}] is a table. Settings are top-level keys: remove that heading.")
        check_name(name)
    if isinstance(table.get("start"), str):
        table["start"] = str(path.parent / table["start"])
    return with_beads_read(table, path.parent)


def option_of(name: str) -> Option:
    """The option of a setting, or of a species' own setting such as "beads.radius"."""
    if "." in name:
        return SPECIES_OPTIONS[name.rpartition(".")[2]]
    check_name(name)
    return OPTIONS[name]


def is_swept(name: str, value: Any) -> bool:
    """A vector is a list too, and so is a mixture."""
    if not isinstance(value, list | tuple | range):
        return False
    return not option_of(name).is_vector or (len(value) > 0 and isinstance(value[0], list | tuple))


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with each list inside a species as a setting of its own, such as "beads.radius"."""
    species = table.get("species")
    if not isinstance(species, list | tuple) or not all(isinstance(each, Mapping) for each in species):
        return dict(table)
    flat = dict(table, species=[dict(each) for each in species])
    for each in flat["species"]:
        for key in [key for key in each if key in SPECIES_OPTIONS and key != "name" and is_swept(f".{key}", each[key])]:
            flat[f"{each.get('name')}.{key}"] = each.pop(key)
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The way back from `flattened`."""
    table = {name: value for name, value in flat.items() if "." not in name}
    for name in flat.keys() - table.keys():
        whose, _, key = name.rpartition(".")
        if whose not in [each["name"] for each in table.get("species") or ()]:
            raise InputError(f"There is no setting {name!r}, since there is no species {whose!r}.")
        table["species"] = [each | {key: flat[name]} if each["name"] == whose else each for each in table["species"]]
    return table


def recorded(path: Path) -> dict[str, Any]:
    """The settings of the run in `path`, which also holds its own start."""
    from jaxsd.io.run_file import open_run

    with open_run(path) as run:
        table = settings_in(run, path)
    return table | ({"start": str(path)} if table.get("start") else {})


def to_repeat(path: Path) -> dict[str, Any]:
    """The same without those that were worked out from others, so that they follow a change of those."""
    table = recorded(path)
    inferred = {"inferred", *migrate.inferred_settings(table)}
    return {name: value for name, value in table.items() if name not in inferred}


def settings_in(run: Any, path: Path | str) -> dict[str, Any]:
    """The settings of a dataset. A run from Python has them if options can say what its model was."""
    if "settings" in run.attrs:
        return json.loads(run.attrs["settings"])
    table = {name: np.asarray(value).tolist() for name, value in run.attrs.items() if name in OPTIONS}
    table = {name: bool(value) if OPTIONS[name].kind is bool else value for name, value in table.items()}
    flow = run["flow"].values if "flow" in run else np.zeros((1, 3, 3))
    shear = (0, 2 if table.get("wall") else 1)
    table["shear_rate"] = float(flow[(0, *shear)])
    table["open_space"] = "box" not in table
    if "bead_spacing" in run:
        table |= {
            "beads": run.sizes["bead"],
            "activity": run["bead_activity"].values[0].tolist(),
            "spacing": run["bead_spacing"].values.flat[0],
        }
    for name in {"weight", "bottom_heaviness"} & table.keys():
        table[name] /= table.get("beads", 1)
    constants = [name for name in run.data_vars if "time" not in run[name].dims and name not in _FOLLOW_FROM_OPTIONS]
    constants += [
        name
        for name in run.attrs
        if name in ("force", "torque", "repulsion", "springs") or (name in OPTIONS and OPTIONS[name].code)
    ]
    if (flow != flow[0]).any() or np.count_nonzero(flow[0]) > bool(table["shear_rate"]):
        constants.append("flow")
    if any(run[name].ndim > axes or np.ptp(run[name].values, axis=0).any() for name, axes in _OF_RODS if name in run):
        constants.append("rods")
    needed = {"stresslet": {"lam", "s0"}, "squirmer": {"b1", "b2"}}.get(table.get("swimmer", ""))
    if needed is None or not needed <= table.keys():
        constants.append("swimmer")
    if constants:
        raise InputError(
            f"{path} was saved from Python, and no option can give its {constants[0]}. Repeat it from Python."
        )
    return table
