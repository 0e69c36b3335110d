"""Starting, resuming or extending one run."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxsd.driver import resources
from jaxsd.driver.pool import local_pool
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.io.files import beside, check_output, exclusive
from jaxsd.job.campaign import Campaign
from jaxsd.job.job import Job
from jaxsd.job.ledger import Ledger, stored_settings
from jaxsd.job.plan import Plan
from jaxsd.job.start import with_start
from jaxsd.job.table import flattened, is_swept
from jaxsd.model.settings import Settings, on_stored_frames, unused_by_swimmer


def settings_for(table: Mapping[str, Any], out: Path, replace: bool) -> Settings:
    """The default frames depend on the duration. A run that goes on keeps those that it began with."""
    for name, value in flattened(table).items():
        if is_swept(name, value):
            raise InputError(f"{name} is a list, and one run has one value. To run them all, use jaxsd sweep.")
    for name, reason in unused_by_swimmer(table).items():
        warnings.warn(f"{name} has no effect {reason}.", JaxsdWarning, stacklevel=2)
    table = with_start(table)
    settings = Settings.from_table(table)
    if "sample_every" not in table and not replace:
        with suppress(InputError):  # the ledger says what is wrong with a file
            if stored := stored_settings(out):
                assert stored.sample_every is not None
                kept = Settings.from_table(on_stored_frames(table, stored.sample_every))
                if not kept.differences(stored):
                    if kept.duration != settings.duration:
                        message = f"{out} has frames {kept.sample_every:g} apart, so it goes on to {kept.duration:g}."
                        warnings.warn(message, JaxsdWarning, stacklevel=2)
                    return kept
    return settings


def run_job(settings: Settings, out: Path, replace: bool, progress: bool, checkpoint_every: float | None) -> Ledger:
    job = Job(settings)
    job.check_start()
    check_output(out)
    idle = [f"{name} has no effect {reason}." for name, reason in job.settings.idle().items()]
    for message in [*idle, *job.doubts()]:
        warnings.warn(message, JaxsdWarning, stacklevel=2)
    with exclusive(beside(out, ".", ".lock"), out), local_pool() as pool:
        ledger = Ledger(job, out, replace)
        if ledger.finished and not ledger.checkpoints.pieces():
            raise InputError(
                f"{out} already exists, and holds this run. Raise --duration or --ensemble to extend it, "
                "choose another --out, or replace it with --force."
            )
        Plan.of([ledger], resources.cores()).check_room(out.parent)
        Campaign([ledger], checkpoint_every).run(pool, progress)
    return ledger
