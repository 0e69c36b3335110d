"""Checkpoints of a fit. Its stages come in a fixed order, so taking it up again is reading back those that are done."""

import hashlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsd import migrate
from jaxsd.files import PathLike, check_output, exclusive
from jaxsd.io.checkpoint import Checkpoints


class Journal:
    """The stages of a fit that are done. With no checkpoints, nothing is kept."""

    def __init__(self, checkpoints: Checkpoints | None = None):
        self._checkpoints = checkpoints
        self._done = iter(checkpoints.pieces() if checkpoints and checkpoints.record() else [])

    def remember(self, compute: Callable[[], Any], like: Any) -> Any:
        """The next stage's result, a tree of arrays with the structure of `like`."""
        if self._checkpoints is not None and (piece := next(self._done, None)) is not None:
            stored = np.load(io.BytesIO(np.asarray(self._checkpoints.read(piece)["leaves"]).tobytes()))
            return jax.tree.unflatten(jax.tree.structure(like), list(stored.values()))
        result = compute()
        if self._checkpoints is not None:
            np.savez(packed := io.BytesIO(), *jax.tree.leaves(result))  # Orbax refuses an empty array
            self._checkpoints.append({"kind": "fit"}, {"leaves": np.frombuffer(packed.getvalue(), np.uint8)})
        return result


@contextmanager
def journal_in(folder: PathLike | None, inputs: Any) -> Iterator[Journal]:
    """A fit's journal. It is named for all that went into the fit, and goes when the fit ends well."""
    if folder is None:
        yield Journal()
        return
    path = Path(folder) / f"fit-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.checkpoint"
    check_output(lock := path.with_name(f".{path.name}.lock"))
    with exclusive(lock, path):
        yield Journal(checkpoints := Checkpoints(path))
        checkpoints.remove()


def earlier_fits(folder: PathLike | None) -> Iterator[tuple[Path, list[dict[str, np.ndarray]]]]:
    """The unfinished fits that an earlier method left in a folder, each with the arrays of all its stages."""
    for path in sorted(Path(folder).glob("fit-*.checkpoint")) if folder is not None else ():
        checkpoints = Checkpoints(path)
        pieces = checkpoints.pieces() if checkpoints.record() else []
        if pieces and migrate.is_earlier_fit(checkpoints.read(pieces[0])):
            yield path, [checkpoints.read(piece) for piece in pieces]
