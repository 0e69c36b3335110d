"""Checkpoints of a fit. Its stages come in a fixed order, so taking it up again is reading back those that are done."""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsd.errors import JaxsdWarning
from jaxsd.io.checkpoint import Checkpoints
from jaxsd.io.files import PathLike, check_output, exclusive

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


class Journals(ExitStack):
    """The journals of one fit, which go when it ends well. Each is named for all that went into it."""

    def __init__(self, folder: PathLike | None):
        super().__init__()
        self._folder, self._open = folder, list[Journal]()

    def open(self, inputs: tuple) -> Journal:
        if path := self._path(inputs):
            check_output(lock := path.with_name(f".{path.name}.lock"))
            self.enter_context(exclusive(lock, path))
        self._open.append(Journal(path))
        return self._open[-1]

    def announce_unused(self, inputs: tuple) -> None:
        if (path := self._path(inputs)) and Checkpoints(path).pieces():
            warnings.warn(
                f"{path} holds an unfinished fit of this data by an earlier method, whose cells had no life of their "
                "own. Its descent and steady states are of no use to this one, so the whole fit has to be redone. "
                "The folder is left as it is, and can be deleted.",
                JaxsdWarning,
                stacklevel=3,
            )

    def _path(self, inputs: tuple) -> Path | None:
        name = f"fit-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.checkpoint"
        return None if self._folder is None else Path(self._folder) / name

    def __exit__(self, kind: Any, *details: Any) -> Any:
        for journal in self._open if kind is None else ():
            journal.close()
        return super().__exit__(kind, *details)
