"""A folder of numbered Orbax checkpoints, each a flat set of named arrays with a checksum.

Orbax gives a piece its name only once it is whole, so a process may die at any moment.
"""

import hashlib
import re
import shutil
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxsd.errors import InputError, SimulationError
from jaxsd.io.files import read_record, write_record

Arrays = dict[str, np.ndarray]


class Checkpoints:
    """`record.json` says what the pieces belong to."""

    def __init__(self, folder: Path):
        self.folder = folder.absolute()
        self._record = self.folder / "record.json"

    def pieces(self) -> list[Path]:
        return sorted(piece for piece in self.folder.glob("*") if piece.name.isdigit())

    def record(self) -> dict[str, Any] | None:
        """None if nothing has been saved."""
        return read_record(self._record) if self.pieces() else None

    def append(self, record: Mapping[str, Any], arrays: Arrays) -> None:
        pieces = self.pieces()
        piece = self.folder / f"{int(pieces[-1].name) + 1 if pieces else 0:08d}"
        try:
            self.folder.mkdir(exist_ok=True)
            for unfinished in self.folder.glob(f"{piece.name}?*"):
                shutil.rmtree(unfinished)
            if not pieces:
                write_record(self._record, record)
            checkpointer().save(piece, {**arrays, "checksum": _checksum(arrays)})
        except (OSError, ValueError) as error:
            raise SimulationError(
                f"Could not write a checkpoint in {self.folder}: {_brief(error)}. Is the disk full? "
                "Earlier checkpoints stand: put that right and run the same command."
            ) from error

    def read(self, piece: Path) -> Arrays:
        try:
            arrays = {name: np.asarray(value) for name, value in checkpointer().restore(piece).items()}
            if not np.array_equal(arrays.pop("checksum"), _checksum(arrays)):
                raise ValueError("its checksum does not match")
        except Exception as error:  # Orbax and TensorStore report damage in many ways
            raise self.damaged(piece, _brief(error)) from error
        return arrays

    def damaged(self, piece: Path, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {piece} is damaged: {reason}. Nothing was changed. "
            "Move it, and any with a higher number, out of that folder to go on from the one before."
        )

    def remove(self) -> None:
        _discard(self.folder)


@cache
def checkpointer() -> Any:
    # Orbax takes a second or two to import, which a short run need not pay.
    import orbax.checkpoint as ocp

    return ocp.PyTreeCheckpointer()


def _discard(folder: Path) -> None:
    """Renamed first, because a folder that is half deleted would look damaged."""
    trash = folder.with_name(f".{folder.name}.discarded")
    shutil.rmtree(trash, ignore_errors=True)
    if folder.exists():
        shutil.rmtree(folder.rename(trash), ignore_errors=True)


def _checksum(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + np.ascontiguousarray(arrays[name]).tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def _brief(error: Exception) -> str:
    """TensorStore's messages run to pages."""
    if system := re.search(r"OS error \d+: (.*?)]", str(error)):
        return system[1]
    return str(error).split(" [")[0].split("\n")[0][:200] or type(error).__name__
