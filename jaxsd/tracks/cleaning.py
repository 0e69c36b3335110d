"""What trackers get wrong: a fixed position for a cell that is lost, and jumps from one cell to another."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsd.model.tracks import Tracks

_MARKS = (0.0, -1.0)
_FAR = 5  # typical steps, from a mark to the nearest real point of its track
_WILD = 12  # typical steps


def marked_as_lost(
    track: Int[np.ndarray, " point"], position: Float[np.ndarray, "point axis"]
) -> Bool[np.ndarray, " point"]:
    """Points at (0, 0) or (−1, −1), unless the track leads there. They must be sorted by track and frame."""
    marked = np.any([(position[:, :2] == mark).all(axis=1) for mark in _MARKS], axis=0)
    real = pd.DataFrame(np.where(marked[:, None], np.nan, position)).groupby(track)
    steps = np.linalg.norm(real.diff(), axis=1) if marked.any() else np.zeros(0)
    if not np.isfinite(steps).any():
        return np.zeros_like(marked)
    typical = np.fmax(pd.Series(steps).groupby(track).transform("median"), np.nanmedian(steps))
    nearest = np.fmin(*(np.linalg.norm(filled - position, axis=1) for filled in (real.ffill(), real.bfill())))
    return marked & ~(nearest <= _FAR * typical.to_numpy())


def describe_jumps(tracks: Tracks) -> list[str]:
    """A note on steps that are wildly longer than those of their track, and of most tracks."""
    steps, speed = tracks.steps, np.linalg.norm(tracks.velocity, axis=1)
    moving = pd.Series(np.where(speed > 0, speed, np.nan))
    if moving.isna().all():
        return []
    typical = np.fmax(moving.groupby(tracks.track[steps[:, 0]]).transform("median"), moving.median())
    wild = speed > _WILD * typical.to_numpy()
    if not wild.any():
        return []
    place = ", ".join(f"{part:.5g}" for part in tracks.position[steps[speed.argmax(), 0]])
    return [
        f"Warning: {wild.sum()} steps are over {_WILD} times as long as is usual on their track, up to "
        f"{speed.max() * tracks.frame_interval:.3g} µm from ({place}). They may be jumps between cells or between "
        "movies (--columns movie=TITLE). They were kept; without them the mean speed is "
        f"{speed[~wild].mean():.5g} µm/s."
    ]
