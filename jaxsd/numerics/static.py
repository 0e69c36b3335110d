"""Users' modules may have fields that are no arrays, such as a network's activation, a flag or a name.

Compiled code takes only arrays. So each such field is put into a `Static`, which has no leaves, and is taken out again
before the module is used.
"""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxsd.numerics.tracing import replaced

Tree = TypeVar("Tree")


@jax.tree_util.register_static
class Static:
    def __init__(self, value: Any):
        self.value = value

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.value(*arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or type(other.value) is not type(self.value):
            return False
        try:
            return other.value is self.value or bool(other.value == self.value)
        except (TypeError, ValueError):  # it holds arrays
            return False

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        return repr(self.value)


def frozen(tree: Tree) -> Tree:
    """Numbers stay leaves, so that they can vary without a new compilation, unless a field is declared an `int`."""

    def one(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
            values = [(field, vars(node)[field.name]) for field in fields if field.name in vars(node)]
            return replaced(node, **{f.name: Static(v) if _is_count(f, v) else frozen(v) for f, v in values})
        return node if eqx.is_array_like(node) and not isinstance(node, bool) else Static(node)

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


def _is_count(field: dataclasses.Field, value: Any) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    words = str(field.type).replace("'", " ").replace("[", " ").replace(",", " ").split()
    return "int" in words and all(type(part) is int for part in parts)


def thawed(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )


def name_of(part: Any) -> str:
    """The name of a user's function or module, for messages."""
    part = part.value if isinstance(part, Static) else part
    return getattr(part, "__name__", type(part).__name__)
