"""A progress bar on standard error, in a terminal or a notebook."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_SECONDS = 30


@contextmanager
def progress_bar(label: str, total: float, show: bool, done: float = 0) -> Iterator[Callable[[float], None]]:
    """Yields the function that advances the bar. A log file gets a line now and then instead."""
    if not show:
        yield lambda amount: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    logged = time.monotonic()
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left"),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        bar.reset(task, completed=done)  # type: ignore[arg-type]

        def advance(amount: float) -> None:
            nonlocal logged
            bar.advance(task, amount * (1 + 1e-9))  # rounding must not leave it short of the end
            if not (console.is_terminal or console.is_jupyter) and time.monotonic() - logged > _LOG_SECONDS:
                console.print(bar.get_renderable())
                logged = time.monotonic()

        yield advance
