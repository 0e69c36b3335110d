"""All that reading an earlier format takes. Every function leaves what is of the present format as it is.

Format 1 had only dense solvers, and always took the short stride. Format 2 added the matrix-free solver, squirmers and
displacements. Format 3 added a status code, wrapped positions and the record of what was inferred. Format 4 added
divided steps and the fingerprint of a user's code. `io/stored_cursor.py` has the first format of each stored array.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsd.integrate.schedule import SHORT
from jaxsd.model.status import Status
from jaxsd.settings.run import DENSE_IN_STORED_RUNS, unused_by_swimmer

STRIDE_OF_FORMAT_1 = SHORT  # whose checkpoints do not say what their step was
_FLAGS = {"overlapped": Status.OVERLAPPED, "unsolved": Status.UNSOLVED}


def cursor_arrays(stored: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """A stored cursor's arrays, with a status in place of the flags of formats 1 and 2."""
    if version >= 3 or "status" in stored:
        return stored
    flagged = [code for name, code in _FLAGS.items() if stored.get(name)]
    return stored | {"status": np.array(max(flagged, default=Status.OK))}


def inferred_settings(table: Mapping[str, Any]) -> list[str]:
    """The names of a run's settings that were worked out from others."""
    if "inferred" in table:
        return table["inferred"].split()
    # Before format 3 that was not kept. The solver most often was, if it is the one that "auto" came to.
    is_large = table["n"] * table.get("beads", 1) > DENSE_IN_STORED_RUNS and not table.get("wall")
    return ["solver"] if table.get("solver") == ("iterative" if is_large else "fast") else []


def sweep_table(table: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The settings of a sweep's manifest, in the words that now give the same runs."""
    table = dict(table)
    if version < 3 and unused_by_swimmer(table):  # squirmers were run then
        table["swimmer"] = "squirmer"
    if version == 1 and "solver" not in table and np.max(table.get("n", 0)) > DENSE_IN_STORED_RUNS:
        table["solver"] = "fast"
    return table


def is_earlier_fit(stage: Mapping[str, np.ndarray]) -> bool:
    """Whether a fit's checkpoint is of a method before format 4."""
    return "leaves" not in stage


def speed_of_earlier_fit(stages: Sequence[Mapping[str, np.ndarray]]) -> float:
    """The cells' speed, whose logarithm leads their parameters."""
    parameters = _leaves(stages[0])[1] if "stage" in stages[0] else stages[0]["000000"]
    return float(np.exp(np.ravel(parameters)[0]))


def lam_of_earlier_fit(stages: Sequence[Mapping[str, np.ndarray]]) -> float | None:
    """The last λ that it had reached, if it had one yet."""
    if "stage" in stages[0]:  # the last leaf but one is a history of the loss, λ and the speed
        reached = [leaves[-2][-1, 1] for leaves in map(_leaves, stages) if len(leaves) > 1]
        return float(reached[-1]) if np.isfinite(reached[-1]) else None
    reached = [stage["000001"] for stage in stages if stage["000000"].shape == () == stage["000001"].shape]
    return float(np.exp(reached[-1])) if reached else None


def _leaves(stage: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The arrays of a stage of format 3."""
    return list(np.load(io.BytesIO(stage["stage"].tobytes())).values())
