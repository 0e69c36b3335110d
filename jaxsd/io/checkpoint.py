"""A folder of numbered Orbax checkpoints, each a flat set of named arrays with a checksum.

Orbax gives a piece its name only once it is whole, so a process may die at any moment.
"""

import hashlib
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxsd.errors import InputError, SimulationError
from jaxsd.files import beside, read_record, write_record

Arrays = dict[str, np.ndarray]


class Checkpoints:
    """The pieces in one folder. `record.json` says what the pieces belong to."""

    def __init__(self, folder: Path):
        self.folder = folder.absolute()
        self._record = self.folder / "record.json"
        self._proven = False

    def pieces(self) -> list[Path]:
        return sorted(piece for piece in self.folder.glob("*") if piece.name.isdigit())

    def record(self) -> dict[str, Any] | None:
        """What the pieces belong to, or None if nothing has been saved."""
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
            with _staged(piece, writing=True) as place:
                checkpointer().save(place, {**arrays, "checksum": _checksum(arrays)})
        except (OSError, ValueError) as error:
            raise SimulationError(
                f"Could not write a checkpoint in {self.folder}: {_brief(error)}. Is the disk full? "
                "Earlier checkpoints stand: put that right and run the same command."
            ) from error
        if not self._proven:
            self._prove(piece)

    def _prove(self, piece: Path) -> None:
        """The first piece is read back at once, so that no long run depends on checkpoints that cannot be."""
        try:
            self.read(piece)
        except InputError as error:
            shutil.rmtree(piece, ignore_errors=True)
            raise SimulationError(
                f"A checkpoint in {self.folder} could not be read back: {_brief(error.__cause__ or error)}. "
                "Choose an output on another file system."
            ) from error
        self._proven = True

    def is_foreign(self) -> bool:
        """Whether something else has this folder's name."""
        if not self.folder.is_dir():
            return self.folder.exists()
        return not self._record.exists() and any(not entry.name.startswith(".") for entry in self.folder.iterdir())

    def read(self, piece: Path) -> Arrays:
        try:
            with _staged(piece, writing=False) as place:
                arrays = {name: np.asarray(value) for name, value in checkpointer().restore(place).items()}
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


@contextmanager
def _staged(piece: Path, writing: bool) -> Iterator[Path]:
    """Where Orbax works. It takes its own paths for patterns and addresses, so any but a plain one is kept from it."""
    if re.fullmatch(
        r"[\w /.,=+-]*", piece.resolve().as_posix().removeprefix(piece.drive), re.ASCII
    ) and "orbax" not in str(piece):
        yield piece
        return
    with tempfile.TemporaryDirectory() as folder:
        place = Path(folder, piece.name)
        yield place if writing else shutil.copytree(piece, place)
        if writing:
            shutil.copytree(place, piece.with_name(f"{piece.name}.copying")).rename(piece)


def _discard(folder: Path) -> None:
    """Renamed first, because a folder that is half deleted would look damaged."""
    trash = beside(folder, ".", ".discarded")
    shutil.rmtree(trash, ignore_errors=True)
    if folder.exists():
        shutil.rmtree(folder.rename(trash), ignore_errors=True)


def _checksum(arrays: Arrays) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + np.ascontiguousarray(arrays[name]).tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def _brief(error: BaseException) -> str:
    """TensorStore's messages run to pages."""
    if system := re.search(r"OS error \d+: (.*?)]", str(error)):
        return system[1]
    return str(error).split(" [")[0].split("\n")[0][:200] or type(error).__name__
