"""Measured motion: tracks of cells, or a bare distribution of their velocities."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number, whole_number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Tracks:
    """Points in µm, and the links that join each to the next on its track.

    Attributes:
        track: Each point's track, numbered from 0.
        links: The earlier and the later point of each link. Tracks may branch, and a link may span a gap.
        frame_interval: Seconds from one frame to the next.
        notes: What was read, and what was left out and why.
    """

    track: Int[np.ndarray, " point"]
    frame: Int[np.ndarray, " point"]
    position: Float[np.ndarray, "point axis"]
    links: Int[np.ndarray, "link 2"]
    frame_interval: float
    notes: tuple[str, ...] = ()

    @classmethod
    def in_order(
        cls, track: np.ndarray, frame: np.ndarray, position: np.ndarray, frame_interval: float, notes: tuple[str, ...]
    ) -> "Tracks":
        """Tracks from points that are sorted by track, and by frame within each."""
        earlier = np.flatnonzero(track[1:] == track[:-1])
        return cls(track, frame, position, np.stack([earlier, earlier + 1], axis=1), frame_interval, notes)

    @property
    def steps(self) -> Int[np.ndarray, "step 2"]:
        """The links between consecutive frames."""
        return self.links[np.diff(self.frame[self.links], axis=1)[:, 0] == 1]

    @property
    def velocity(self) -> Float[np.ndarray, "step axis"]:
        """The velocity of each step, in µm/s."""
        return np.diff(self.position[self.steps], axis=1)[:, 0] / self.frame_interval

    def summary(self) -> dict[str, float | int | None]:
        speed = np.linalg.norm(self.velocity, axis=-1)
        counts = {"tracks": len(np.unique(self.track)), "points": len(self.track), "steps": len(speed)}
        return {**counts, "mean_speed": float(speed.mean())}

    def to_dataframe(self) -> "pd.DataFrame":
        """A table that states its units, so that `read_tracks` reads it back."""
        import pandas as pd  # a run that needs no table starts sooner without it

        columns = {f"{axis} (um)": values for axis, values in zip("xyz", self.position.T, strict=False)}
        time = self.frame * self.frame_interval
        return pd.DataFrame({"track": self.track, "frame": self.frame, "time (s)": time, **columns})

    def predecessors(self) -> Int[np.ndarray, " point+1"]:
        """The point one frame before each, or −1. The last place answers for "no point", so that it can be followed."""
        before = np.full(len(self.track) + 1, -1)
        steps = self.steps
        before[steps[:, 1]] = steps[:, 0]
        return before

    def chains(self, length: int) -> Int[np.ndarray, "chain length+1"]:
        """Every run of points on `length` consecutive steps."""
        before = self.predecessors()
        steps = self.steps
        points = [steps[:, 1], steps[:, 0]]
        for _ in range(length - 1):
            points.append(before[points[-1]])
        return np.stack(points[::-1], axis=1)[points[-1] >= 0]

    def without_drift(self) -> "Tracks":
        """The tracks less the mean velocity of all steps.

        One drift serves for all frames, since a frame's own mean is noise.
        """
        drift = self.velocity.mean(axis=0)
        moved = self.position - drift * self.frame_interval * (self.frame - self.frame.min())[:, None]
        note = f"Removed a drift of ({', '.join(f'{part:.3g}' for part in drift)}) µm/s."
        return dataclasses.replace(self, position=moved, notes=(*self.notes, note))

    def without_short(self, points: int) -> "Tracks":
        enough = np.bincount(self.track) >= whole_number("min_length", points)
        return self._keep(enough[self.track], f"with fewer than {points} points")

    def without_stuck(self, speed: float) -> "Tracks":
        """A stuck cell jitters, so it is judged by how far it ranges over its whole track."""
        import pandas as pd

        columns = pd.DataFrame(np.column_stack([self.frame, self.position])).groupby(self.track)
        span = (columns.transform("max") - columns.transform("min")).to_numpy()
        least = positive_number("min_speed", speed) * span[:, 0] * self.frame_interval
        return self._keep(np.linalg.norm(span[:, 1:], axis=1) >= least, f"that range less than {speed:g} µm a second")

    def _keep(self, kept: Bool[np.ndarray, " point"], reason: str) -> "Tracks":
        note = f"Left out {len(np.unique(self.track[~kept]))} tracks ({np.sum(~kept)} points) {reason}."
        links = (np.cumsum(kept) - 1)[self.links[kept[self.links].all(axis=1)]]
        rest = Tracks(
            self.track[kept], self.frame[kept], self.position[kept], links, self.frame_interval, (*self.notes, note)
        )
        if not len(rest.steps):
            raise InputError(f"{note} No step is left. Loosen --min-length or --min-speed.")
        return rest


@dataclass(frozen=True, eq=False)
class Velocities:
    """Speeds without tracks: a list, or a histogram.

    Attributes:
        speed: In µm/s. A histogram's bins are each spread over several values.
        weight: The share of each value.
        dimensions: How many components of the velocity were seen: 1, 2 or 3.
        count: The number of measurements, if it is known.
        frame_interval: The seconds over which each was measured; None if it is instantaneous.
    """

    speed: Float[np.ndarray, " value"]
    weight: Float[np.ndarray, " value"]
    dimensions: int
    kind: Literal["list", "histogram"]
    count: int | None
    frame_interval: float | None = None
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, float | int | None]:
        return {"tracks": 0, "points": 0, "steps": self.count, "mean_speed": float(self.speed @ self.weight)}
