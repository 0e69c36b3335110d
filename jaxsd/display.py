"""The small table that a notebook shows for a model or a run."""

from collections.abc import Mapping
from html import escape

import numpy as np


def summary_table(title: str, rows: Mapping[str, object]) -> str:
    body = "".join(f"<tr><th>{escape(name)}</th><td>{escape(brief(value))}</td></tr>" for name, value in rows.items())
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"


def brief(value: object) -> str:
    """A value in a few characters: long arrays are given by their range."""
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return str(value)
    if array.size > 9:
        return f"{array.size} values from {array.min():.4g} to {array.max():.4g}"
    return ", ".join(f"{number:.6g}" for number in array.ravel())
