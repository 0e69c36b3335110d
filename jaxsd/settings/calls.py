"""A shape or obstacles as a setting: the name of a ready one with its parameters, as in "helix(pitch=4)".

The text is parsed, and never run.
"""

import ast
import re
import reprlib
from typing import Any

from jaxsd.errors import InputError

READY = ("bacterium", "helix", "three_spheres", "alga", "gear", "wall_of_posts", "beads")
Call = tuple[str, dict[str, Any]]


def names_a_file(text: Any) -> bool:
    """A name with brackets, such as "cell (2).csv", is known by its extension."""
    return isinstance(text, str) and bool(re.search(r"\.[A-Za-z]\w*$" if "(" in text else "[./]", text))


def calls_in(text: str) -> list[Call]:
    """The calls that are joined by +."""

    def calls(node: ast.expr) -> list[Call]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return calls(node.left) + calls(node.right)
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        if not isinstance(call.func, ast.Name) or call.func.id not in READY or call.args:
            raise ValueError
        return [(call.func.id, {str(each.arg): _plain(each.value) for each in call.keywords})]

    try:
        return calls(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f"{reprlib.repr(text)} is no shape. Name a file of beads, or one of {', '.join(READY[:-1])}, with any "
            "parameters by name and as plain numbers: helix(pitch=4, left_handed=false)."
        ) from None


def checked_calls(text: Any) -> str | None:
    """The text in one spelling, so that the same shape names the same run."""
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError(f'A shape is text, such as "helix(pitch=4)", not {reprlib.repr(text)}.')
    return " + ".join(map(written, calls_in(text)))


def written(call: Call) -> str:
    name, parameters = call
    return f"{name}({', '.join(f'{key}={value}' for key, value in sorted(parameters.items()))})" if parameters else name


def _plain(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_plain(each) for each in node.elts]
    if isinstance(node, ast.Name) and node.id in ("true", "false"):
        return node.id == "true"
    if not isinstance(value := ast.literal_eval(node), int | float) or not abs(value) < 1e30:
        raise ValueError
    return int(value) if isinstance(value, float) and value.is_integer() else value
