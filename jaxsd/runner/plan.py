"""What some jobs will cost, before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from humanize import naturaldelta

from jaxsd.files import check_disk
from jaxsd.machine import check_memory, readable_bytes
from jaxsd.runner.store import RunStore

_PROGRAM_BYTES = 600e6  # Python, JAX and the compiler
_MEMBER_BYTES = 20e3  # a member's model and cursor, apart from its arrays
_COMPILE_SECONDS = 8


@dataclass(frozen=True)
class Plan:
    """Counts, and estimates of what is left to do on `cores` ordinary CPU cores."""

    points: int
    runs: int
    finished_points: int
    cores: int
    seconds: float
    memory_bytes: float
    host_bytes: int
    disk_bytes: float

    @classmethod
    def of(cls, stores: Sequence[RunStore], cores: int) -> "Plan":
        left = [(store.job, 1 - store.steps_done / store.job.steps) for store in stores if not store.finished]
        busy = max(1, min(cores, sum(job.settings.ensemble for job, _ in left)))
        work = sum(share * job.steps * job.step_seconds for job, share in left)
        members = max((p.settings.ensemble * (_MEMBER_BYTES + 200 * p.settings.n) for p, _ in left), default=0)
        # A point is on disk twice for a moment: as checkpoints, and as the file that is made from them.
        twice = max((job.disk_bytes for job, _ in left), default=0)
        return cls(
            points=len(stores),
            runs=sum(store.job.settings.ensemble for store in stores),
            finished_points=len(stores) - len(left),
            cores=cores,
            seconds=work / busy + _COMPILE_SECONDS * len({job.settings.n for job, _ in left}),
            memory_bytes=_PROGRAM_BYTES + members + busy * max((job.solver_bytes for job, _ in left), default=0),
            host_bytes=int(members),
            disk_bytes=twice + sum(share * job.disk_bytes for job, share in left),
        )

    def check_room(self, folder: Path) -> None:
        check_memory("Keeping track of the members", self.host_bytes, ["a smaller ensemble"])
        check_disk(folder, self.disk_bytes)

    def __str__(self) -> str:
        counts = f"{self.runs:,} runs at {self.points:,} points, of which {self.finished_points:,} are finished."
        if self.finished_points == self.points:
            return counts
        return (
            f"{counts}\nEstimate for the rest: time {naturaldelta(self.seconds)} on {self.cores} CPU cores, "
            f"memory {readable_bytes(self.memory_bytes)}, disk {readable_bytes(self.disk_bytes)}."
        )
