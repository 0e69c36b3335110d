"""JSON: a list of tracks, as yupi writes, a table in any of pandas's forms, or one record on each line."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsd.errors import InputError


def is_json(text: str) -> bool:
    """A table's first title may be in brackets too."""
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]]|\[\s*-?[\d.]+\s*,)', text[:1000]))


def variables_of_json(text: str) -> dict[str, Any]:
    lines = text.strip().split("\n")
    is_by_lines = len(lines) > 1 and lines[0].startswith("{") and lines[0].rstrip().endswith("}")
    try:
        content = _converted([json.loads(line) for line in lines if line.strip()] if is_by_lines else json.loads(text))
    except (ValueError, RecursionError, OverflowError) as error:
        raise InputError(f"It begins as JSON, but cannot be read as that: {str(error)[:100]}.") from None
    return content if isinstance(content, dict) else {"list": content}


def _converted(value: Any) -> Any:
    """The content with lists of numbers as arrays, and tables as DataFrames."""
    if isinstance(value, list):
        return _of_list(value)
    if not isinstance(value, dict):
        return value
    if value.keys() >= {"columns", "data"}:
        return pd.DataFrame(value["data"], columns=value["columns"])
    if value and all(map(_is_record, value.values())):
        is_by_row = all(name.isdigit() for name in value)
        return pd.DataFrame.from_dict(value, orient="index" if is_by_row else "columns").reset_index(drop=True)
    if value.keys() == {"schema", "data"}:
        return _converted(value["data"])
    parts = {name: _converted(part) for name, part in value.items()}
    is_by_track = len(parts) > 1 and all(re.search(r"\d$", name) and isinstance(parts[name], dict) for name in parts)
    return list(parts.values()) if is_by_track else parts


def _of_list(items: list[Any]) -> Any:
    if items and all(map(_is_record, items)):
        return pd.DataFrame(items)
    if not any(isinstance(item, list | dict) for item in items):
        return np.array(items, object if any(isinstance(item, str) for item in items) else float)
    parts = [_converted(item) for item in items]
    if all(isinstance(part, np.ndarray) and part.shape == parts[0].shape for part in parts):
        return np.stack(parts)
    return [
        {name: part[name].to_numpy() for name in part} if isinstance(part, pd.DataFrame) else part for part in parts
    ]


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(part, list | dict) for part in value.values())
