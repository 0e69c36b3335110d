"""One suspension on its way through a run."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.loops import Chunk
from jaxsd.integrate.schedule import Schedule
from jaxsd.model.status import STABLE, Status
from jaxsd.numerics.tracing import replaced
from jaxsd.runner.devices import batch_key
from jaxsd.solvers.base import GROWTH
from jaxsd.solvers.system import System


@dataclass(eq=False)
class Member:
    """Held in NumPy arrays, which any thread, device or process can take."""

    system: System
    schedule: Schedule
    cursor: Cursor
    index: int = 0
    abandoned: bool = False

    def __post_init__(self) -> None:
        self.system, self.cursor = jax.device_get((self.system, self.cursor))
        self.reach(self.cursor)

    def reach(self, cursor: Cursor) -> None:
        """Lists that overflowed grow here. The cursor keeps their size, so that a resumed run is the same run."""
        room = cursor.next_step.room
        if room is not None and cursor.status == Status.CROWDED:
            room = (GROWTH * room).astype(room.dtype)
            cursor = cursor._replace(next_step=cursor.next_step._replace(room=room), status=0 * cursor.status)
        self.cursor = cursor
        if room is not None and room != self.system.solver.room:
            self.system = replaced(self.system, solver=self.system.solver.with_room(float(room)))
            vars(self).pop("batch_key", None)

    @cached_property
    def batch_key(self) -> Hashable:
        return batch_key(self.system, self.cursor)

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.cursor.next_step.velocity).all()

    @property
    def stiffness(self) -> float:
        """The greatest so far, if that made it unstable, and else 0."""
        stiffness = float(self.cursor.diagnostics.stiffness or 0)
        return stiffness if stiffness > STABLE else 0.0

    @property
    def dt(self) -> float:
        """The length of its steps by now."""
        return float(self.cursor.clock.part(np.float64(self.schedule.dt)))

    @property
    def frames(self) -> int:
        """How many frames it has reached."""
        return int(self.cursor.clock.steps) // int(self.schedule.steps) + 1

    @property
    def steps_left(self) -> int:
        if self.failed or self.abandoned:
            return 0
        return max(self.schedule.intervals * int(self.schedule.steps) - int(self.cursor.clock.steps), 0)

    def next_chunk(self, brief: bool = False) -> Chunk:
        dt = np.asarray(self.schedule.dt, self.cursor.coordinates.orientation.dtype)
        end = self.cursor.clock.steps + min(self.steps_left, 1 if brief else self.steps_left)
        return Chunk(self.system, self.cursor, dt, np.array(self.schedule.steps, np.int32), np.array(end, np.int32))
