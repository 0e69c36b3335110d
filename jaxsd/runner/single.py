"""Starting, resuming or extending one run."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxsd import machine
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.files import beside, check_output, exclusive
from jaxsd.runner.job import Job
from jaxsd.runner.job_runner import JobRunner
from jaxsd.runner.named_shapes import with_beads_read
from jaxsd.runner.plan import Plan
from jaxsd.runner.pool import local_pool
from jaxsd.runner.start_file import with_start
from jaxsd.runner.store import RunStore, stored_settings
from jaxsd.runner.table import flattened, is_swept
from jaxsd.settings.run import Settings, on_stored_frames, unused_by_swimmer


def settings_for(table: Mapping[str, Any], out: Path, replace: bool) -> Settings:
    """The default frames depend on the duration. A run that goes on keeps those that it began with."""
    for name, value in flattened(table).items():
        if is_swept(name, value):
            raise InputError(f"{name} is a list, and one run has one value. To run them all, use jaxsd sweep.")
    for name, reason in unused_by_swimmer(table).items():
        warnings.warn(f"{name} has no effect {reason}.", JaxsdWarning, stacklevel=2)
    table = with_start(with_beads_read(table))
    settings = Settings.from_table(table)
    if "sample_every" not in table and not replace:
        with suppress(InputError):  # the store says what is wrong with a file
            if stored := stored_settings(out):
                assert stored.sample_every is not None
                kept = Settings.from_table(on_stored_frames(table, stored.sample_every))
                if not kept.differences(stored):
                    if kept.duration != settings.duration:
                        message = f"{out} has frames {kept.sample_every:g} apart, so it goes on to {kept.duration:g}."
                        warnings.warn(message, JaxsdWarning, stacklevel=2)
                    return kept
    return settings


def run_job(settings: Settings, out: Path, replace: bool, progress: bool, checkpoint_every: float | None) -> RunStore:
    job = Job(settings)
    job.check_start()
    check_output(out)
    idle = [f"{name} has no effect {reason}." for name, reason in job.idle().items()]
    for message in [*idle, *job.doubts()]:
        warnings.warn(message, JaxsdWarning, stacklevel=2)
    with exclusive(beside(out, ".", ".lock"), out), local_pool() as pool:
        store = RunStore(job, out, replace)
        if store.finished and not store.checkpoints.pieces():
            raise InputError(
                f"{out} already exists, and holds this run. Raise --duration or --ensemble to extend it, "
                "choose another --out, or replace it with --force."
            )
        Plan.of([store], machine.cores()).check_room(out.parent)
        JobRunner([store], checkpoint_every).run(pool, progress)
    return store
