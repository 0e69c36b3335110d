"""Checkpoints of a fit. Its stages come in a fixed order, so taking it up again is reading back those that are done."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxsd.io.checkpoint import Checkpoints

Result = TypeVar("Result")


class Journal:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None):
        self._checkpoints = None if folder is None else Checkpoints(folder)
        self._done = iter(self._checkpoints.pieces() if self._checkpoints and self._checkpoints.record() else [])

    def remember(self, compute: Callable[[], Result], like: Result) -> Result:
        """The next stage's result, a tree of arrays with the structure of `like`."""
        if self._checkpoints is not None and (piece := next(self._done, None)) is not None:
            arrays = self._checkpoints.read(piece)
        else:
            arrays = {f"{index:06d}": np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(compute()))}
            if self._checkpoints is not None:
                self._checkpoints.append({"kind": "fit"}, arrays)
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in sorted(arrays)])

    def close(self) -> None:
        if self._checkpoints is not None:
            self._checkpoints.remove()
