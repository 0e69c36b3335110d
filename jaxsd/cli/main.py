"""`jaxsd`: finds the command, and turns errors into messages."""

import io
import logging
import signal
import sys
import warnings
from typing import Any

from cyclopts import App

from jaxsd.cli import bench, export, fit, report, run, sweep, tracks
from jaxsd.cli.signals import ended_by_a_second_signal
from jaxsd.cli.startup import discard_if_damaged_cache
from jaxsd.errors import Interrupted, JaxsdError, JaxsdWarning
from jaxsd.version import __version__

app = App(
    name="jaxsd",
    help="Differentiable Stokesian Dynamics of swimming micro-organisms.",
    version=__version__,
    help_format="plaintext",
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)
COMMANDS: list[Any] = [run.run, sweep.sweep, report.report, export.export, tracks.tracks, fit.fit, bench.bench]
for order, command in enumerate(COMMANDS):
    app.command(command, sort_key=order)


def _hide_orphaned_writes(unraisable: Any) -> None:
    """When one of Orbax's reads or writes fails, the others complain that their loop is gone. We report the cause."""
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


def _is_not_raised_too(record: logging.LogRecord) -> bool:
    """Orbax logs a traceback for each error that it raises. Its warnings are shown."""
    return record.levelno < logging.ERROR


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 0 on success, 1 on an error, and 128 plus the signal's number after one."""
    sys.unraisablehook = _hide_orphaned_writes
    logging.getLogger("absl").addFilter(_is_not_raised_too)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a redirected stream on Windows has no Greek letters
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), ended_by_a_second_signal():
        show = warnings.showwarning
        warnings.filterwarnings("always", "Error reading persistent compilation cache")

        def show_briefly(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, JaxsdWarning):
                print(f"Warning: {message}", file=sys.stderr)
            elif not discard_if_damaged_cache(str(message)):
                show(message, category, *where)

        warnings.showwarning = show_briefly  # type: ignore[assignment]
        try:
            app(arguments)
        except JaxsdError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt as stop:
            print(str(stop) or "Stopped.", file=sys.stderr)
            return 128 + (stop.signal_number if isinstance(stop, Interrupted) else signal.SIGINT)
    return 0
