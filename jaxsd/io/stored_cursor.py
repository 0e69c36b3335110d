"""A cursor as the named arrays that checkpoints and a run's `restart` group hold, in every format."""

from typing import Any

import jax
import numpy as np

from jaxsd.dynamics.cursor import Cursor
from jaxsd.errors import InputError
from jaxsd.io.checkpoint import Arrays
from jaxsd.model.status import Status

# Each array of a cursor, with its stored name and the first format that always stores it. A field may be renamed
# freely, but a stored name never changes. The arrays of a behaviour's memory are memory_0, memory_1 and so on.
_STORED = {
    "place.wrapped.total": ("wrapped", 1),
    "place.wrapped.residue": ("wrapped_residue", 2),
    "place.cells": ("cells", 1),
    "place.orientation": ("orientation", 1),
    "place.strain.total": ("strain", 1),
    "place.strain.residue": ("strain_residue", 2),
    "place.displacement.total": ("displacement", 2),
    "place.displacement.residue": ("displacement_residue", 2),
    "clock.start_time": ("start_time", 1),
    "clock.steps": ("steps", 1),
    "clock.division.parts": ("parts", 4),
    "clock.division.done": ("parts_done", 4),
    "clock.division.ahead": ("parts_ahead", 4),
    "next_step.velocity": ("velocity", 1),
    "next_step.angular_velocity": ("angular_velocity", 1),
    "next_step.share": ("share", 1),
    "next_step.trend": ("trend", 3),
    "next_step.next_trend": ("next_trend", 3),
    "next_step.room": ("room", 3),
    "next_step.stress": ("stress", 1),
    "next_step.stresslet": ("stresslet", 3),
    "next_step.flow_velocity": ("flow_velocity", 3),
    "next_step.flow_change": ("flow_change", 4),
    "next_step.tumble_rate": ("tumble_rate", 3),
    "next_step.rotational_diffusion": ("rotational_diffusion", 3),
    "tally.shortened_steps": ("shortened_steps", 1),
    "tally.finite_steps": ("finite_steps", 1),
    "tally.stiffness": ("stiffness", 4),
    "status": ("status", 1),
    "noise.key": ("key", 1),
    "noise.first_tick": ("first_tick", 2),
}
_FIRST_FORMAT = dict(_STORED.values())
_FLAGS = {"overlapped": Status.OVERLAPPED, "unsolved": Status.UNSOLVED}  # which formats 1 and 2 have for a status


def arrays_of(cursor: Cursor) -> Arrays:
    """The cursor's arrays by their stored names. Empty ones are left out, since Orbax refuses them."""
    return {name: leaf for name, leaf in zip(_names(cursor), jax.tree.leaves(cursor), strict=True) if np.size(leaf)}


def restored(first: Cursor, stored: Arrays, version: int) -> Cursor:
    """The stored cursor. What its format did not yet have stays as it is in the run's `first` cursor."""
    if version < 3 and "status" not in stored:
        flagged = [code for name, code in _FLAGS.items() if stored.get(name)]
        stored = stored | {"status": np.array(max(flagged, default=Status.OK))}
    needed = arrays_of(first)
    _check_memory(stored, needed)
    if missing := [name for name in needed if name not in stored and _FIRST_FORMAT[name] <= version]:
        raise InputError(
            f"The stored run lacks {', '.join(missing)}, so it cannot go on. Nothing was changed. "
            "Choose another --out, or replace it with --force."
        )
    leaves, structure = jax.tree.flatten(first)
    named = zip(_names(first), leaves, strict=True)
    return jax.tree.unflatten(structure, (stored.get(name, leaf).astype(leaf.dtype) for name, leaf in named))


def _check_memory(stored: Arrays, needed: Arrays) -> None:
    def shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(array) for name, array in arrays.items() if name.startswith("memory")}

    if shapes(stored) != shapes(needed):
        raise InputError(
            f"The stored run has a memory of the shapes {list(shapes(stored).values())}, and its behaviour now starts "
            f"one of {list(shapes(needed).values())}. Restore the behaviour's module, or choose another --out."
        )


def _names(cursor: Cursor) -> list[str]:
    """The stored name of each leaf."""
    memory: Any = iter(range(len(jax.tree.leaves(cursor.memory))))
    return [
        f"memory_{next(memory)}" if path[0].name == "memory" else _STORED[".".join(key.name for key in path)][0]
        for path, _ in jax.tree_util.tree_leaves_with_path(cursor)
    ]
