"""Writing files so that a crash, a full disk or a second process loses nothing."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from jaxsd.errors import InputError, JaxsdWarning, SimulationError
from jaxsd.inputs.values import flag
from jaxsd.machine import readable_bytes
from jaxsd.version import FORMAT_VERSION

_LONGEST_NAME = 255  # bytes
_LARGEST_RECORD = 20_000_000
PICTURES = (".png", ".pdf", ".svg")
PathLike = str | os.PathLike[str]


def beside(path: Path, before: str, after: str) -> Path:
    """A name that is made from that of `path`. Where it would be too long, a digest stands for the middle."""
    name = f"{before}{path.name}{after}"
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = f"{before}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:32]}{after[-200:]}"
    return path.with_name(name)


def check_version(version: Any, path: Path) -> None:
    if not str(version).isdigit():
        raise InputError(f"{path} was not written by jaxsd: it has no format version.")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jaxsd reads up to {FORMAT_VERSION}. Upgrade jaxsd."
        )


def check_output(path: Path, overwrite: bool = True) -> None:
    """Find out now, and not after the work, whether `path` can be written."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.exists(path) and not flag("overwrite", overwrite):
        raise InputError(f"{path} already exists. Choose another name, or replace it with --force (overwrite=True).")
    try:
        with suppress(FileNotFoundError):
            path.stat()  # finds a name that is too long
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


def check_distinct(outputs: Sequence[Path], inputs: Sequence[Path] = ()) -> None:
    """Not even --force lets one of a command's files take the place of another."""
    for index, path in enumerate(outputs):
        for other in (*inputs, *outputs[:index]):
            exist = path.exists() and other.exists()
            if path.samefile(other) if exist else os.path.normcase(path.resolve()) == os.path.normcase(other.resolve()):
                raise InputError(f"{path} would replace {other}, which this command needs too. Choose another name.")


def check_disk(folder: Path, needed: float) -> None:
    free = shutil.disk_usage(next(part for part in (folder, *folder.absolute().parents) if part.exists())).free
    if needed > free:
        raise SimulationError(
            f"This needs about {readable_bytes(needed)} of disk in {folder}, and {readable_bytes(free)} is free. "
            "Free some space, raise sample_every, or shorten the run."
        )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a path to write to. It takes the place of `path` only once it is whole and on the disk."""
    draft = beside(path.with_suffix(""), ".", f".writing{path.suffix}")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(draft, path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise SimulationError(f"Could not write {path}: {reason}. Put that right and run the same command.") from error
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def exclusive(lock: Path, guarded: Path) -> Iterator[None]:
    """The operating system holds the lock, so a process that is killed gives it up."""
    held = filelock.FileLock(lock, timeout=0)
    try:
        if _can_lock(lock.parent):
            held.acquire()
        else:
            warnings.warn(
                f"The file system of {guarded} has no locks, so nothing keeps a second process from working on it at "
                "the same time. Do not start one.",
                JaxsdWarning,
                stacklevel=3,
            )
    except filelock.Timeout:
        raise InputError(f"Another process is working on {guarded}. Wait for it, or choose another output.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        held.release()


def _can_lock(folder: Path) -> bool:
    """Many cluster file systems cannot. A lock file would not do there, since a killed job would leave it behind."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    with atomic(path) as draft:
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1), encoding="utf-8")


def read_small(path: Path, most: int) -> bytes:
    """A file that ought to be small. A wrong name may well be that of a huge one."""
    with path.open("rb") as file:
        if len(content := file.read(most + 1)) > most:
            raise InputError(f"it holds more than {readable_bytes(most)}")
    return content


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = dict(json.loads(read_small(path, _LARGEST_RECORD)))
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or move its folder away to start again.") from None
    check_version(record.get("format_version"), path)
    return record


def check_picture(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"The picture {path} must end in .png, .pdf or .svg.")
    check_output(path, overwrite)
