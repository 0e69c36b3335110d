"""Tables of settings: from a TOML file, or from the run that a file records."""

import json
import tomllib
from pathlib import Path
from typing import Any

from jaxsd.errors import InputError
from jaxsd.io.text import decode
from jaxsd.model.settings import check_name


def read_toml(path: Path) -> dict[str, Any]:
    """A start is found from the file's own folder."""
    try:
        table = tomllib.loads(decode(path.read_bytes()).replace("\u00a0", " "))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path} is not valid TOML: {str(error).removesuffix('.')}.") from None
    if not table:
        raise InputError(f"{path} has no settings. Give at least one, such as lam = 2.")
    for name, value in table.items():
        if isinstance(value, dict):
            raise InputError(f"[{name}] is a table. Settings are top-level keys: remove that heading.")
        check_name(name)
    if isinstance(table.get("start"), str):
        table["start"] = str(path.parent / table["start"])
    return table


def recorded(path: Path) -> dict[str, Any]:
    """The settings of the run in `path`, which also holds its own start."""
    from jaxsd.io.run_file import open_run

    with open_run(path) as run:
        if "settings" not in run.attrs:
            raise InputError(f"{path} was saved from Python, and records no settings to repeat.")
        table = json.loads(run.attrs["settings"])
    return table | ({"start": str(path)} if table.get("start") else {})
