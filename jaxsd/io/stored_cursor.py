"""A cursor as the named arrays that checkpoints and a run's `restart` group hold, under the names of every format."""

from typing import Any

import jax
import numpy as np

from jaxsd.dynamics.cursor import Cursor
from jaxsd.errors import InputError
from jaxsd.io.checkpoint import Arrays
from jaxsd.model.status import Status

_FLAGS = {"overlapped": Status.OVERLAPPED, "unsolved": Status.UNSOLVED}  # which formats 1 and 2 have for a status


def arrays_of(cursor: Cursor) -> Arrays:
    """Empty ones are left out, since Orbax refuses them."""
    return {name: leaf for name, leaf in zip(_names(cursor), jax.tree.leaves(cursor), strict=True) if np.size(leaf)}


def restored(first: Cursor, stored: Arrays) -> Cursor:
    """What is not stored stays as it is in the run's `first` cursor."""
    if not stored:
        return first
    flagged = [code for name, code in _FLAGS.items() if stored.get(name)]
    stored = {"status": np.array(max(flagged, default=Status.OK)), **stored}
    theirs, ours = (
        {name: np.shape(a) for name, a in each.items() if name.startswith("memory")}
        for each in (stored, arrays_of(first))
    )
    if theirs != ours:
        raise InputError(
            f"The stored run has a memory of the shapes {list(theirs.values())}, and its behaviour now starts one of "
            f"{list(ours.values())}. Restore the behaviour's module, or choose another --out."
        )
    leaves, structure = jax.tree.flatten(first)
    named = zip(_names(first), leaves, strict=True)
    found = [stored[name].astype(leaf.dtype) if name in stored else leaf for name, leaf in named]
    return jax.tree.unflatten(structure, found)


def _names(cursor: Cursor) -> list[str]:
    def name(path: Any) -> str:
        *_, outer, own = "", *(key.name for key in path)
        return {"total": outer, "residue": f"{outer}_residue"}.get(own, own)

    paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(cursor)]
    first = next((index for index, path in enumerate(paths) if path[0].name == "memory"), 0)
    return [f"memory_{index - first}" if path[0].name == "memory" else name(path) for index, path in enumerate(paths)]
