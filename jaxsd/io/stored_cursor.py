"""A cursor as the named arrays that checkpoints and a run's `restart` group hold, in every format."""

from typing import Any

import jax
import numpy as np

from jaxsd import migrate
from jaxsd.errors import InputError
from jaxsd.integrate.cursor import Cursor
from jaxsd.io.checkpoint import Arrays

# Each array of a cursor, with its stored name and the first format that always stores it. A field may be renamed
# freely, but a stored name never changes. The arrays of a behaviour's memory are memory_0, memory_1 and so on.
_STORED = {
    "coordinates.wrapped.total": ("wrapped", 1),
    "coordinates.wrapped.residue": ("wrapped_residue", 2),
    "coordinates.cells": ("cells", 1),
    "coordinates.orientation": ("orientation", 1),
    "coordinates.normal": ("normal", 4),
    "coordinates.strain.total": ("strain", 1),
    "coordinates.strain.residue": ("strain_residue", 2),
    "coordinates.displacement.total": ("displacement", 2),
    "coordinates.displacement.residue": ("displacement_residue", 2),
    "clock.start_time": ("start_time", 1),
    "clock.steps": ("steps", 1),
    "clock.division.parts": ("parts", 4),
    "clock.division.done": ("parts_done", 4),
    "clock.division.ahead": ("parts_ahead", 4),
    "next_step.velocity": ("velocity", 1),
    "next_step.angular_velocity": ("angular_velocity", 1),
    "next_step.step_fraction": ("share", 1),
    "next_step.previous_velocity": ("trend", 3),
    "next_step.interaction_velocity": ("next_trend", 3),
    "next_step.room": ("room", 3),
    "next_step.outputs.stress": ("stress", 1),
    "next_step.outputs.stresslet": ("stresslet", 3),
    "next_step.outputs.power": ("power", 4),
    "next_step.outputs.flow_velocity": ("flow_velocity", 3),
    "next_step.outputs.flow_change": ("flow_change", 4),
    "next_step.outputs.tumble_rate": ("tumble_rate", 3),
    "next_step.outputs.rotational_diffusion": ("rotational_diffusion", 3),
    "diagnostics.shortened_steps": ("shortened_steps", 1),
    "diagnostics.finite_steps": ("finite_steps", 1),
    "diagnostics.stiffness": ("stiffness", 4),
    "status": ("status", 1),
    "noise.key": ("key", 1),
    "noise.first_tick": ("first_tick", 2),
}
_FIRST_FORMAT = dict(_STORED.values())


def arrays_of(cursor: Cursor) -> Arrays:
    """The cursor's arrays by their stored names. Empty ones are left out, since Orbax refuses them."""
    return {name: leaf for name, leaf in zip(_names(cursor), jax.tree.leaves(cursor), strict=True) if np.size(leaf)}


def restored(first: Cursor, stored: Arrays, version: int) -> Cursor:
    """The stored cursor. What its format did not yet have stays as it is in the run's `first` cursor."""
    stored = migrate.cursor_arrays(stored, version)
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
        f"memory_{next(memory)}" if path[0].name == "memory" else _STORED[_dotted(path)][0]
        for path, _ in jax.tree_util.tree_leaves_with_path(cursor)
    ]


def _dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
