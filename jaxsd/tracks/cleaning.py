"""What trackers get wrong: a fixed position for a cell that is lost, and jumps from one cell to another."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsd.tracks.tracks import Tracks

_MARKS = (0.0, -1.0)
_FAR = 5  # typical steps, from a mark to the nearest real point of its track
_WILD = 12  # typical steps
_BEYOND_ALL = 3  # times the longest steps that the cells otherwise take
_CONTINUED = 0.25  # of a long step, by which the one before or after it goes the same way if the cell really swam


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


def without_jumps(tracks: Tracks) -> Tracks:
    """The tracks without the lone steps that are wildly longer than those of their track, and longer than any cell
    takes.

    A cell that rests and then swims off takes several long steps in a row, and keeps them.
    """
    is_step = np.diff(tracks.frame[tracks.links], axis=1)[:, 0] == 1
    start, end = tracks.steps.T
    velocity = tracks.velocity
    speed = np.linalg.norm(velocity, axis=1)
    moving = pd.Series(np.where(speed > 0, speed, np.nan))
    if moving.isna().all():
        return tracks
    typical = np.fmax(moving.groupby(tracks.track[start]).transform("median"), moving.median())
    arriving, leaving = np.zeros((2, *tracks.position.shape))
    arriving[end] = velocity
    leaving[start] = velocity
    ahead = np.maximum(np.vecdot(arriving[start], velocity), np.vecdot(leaving[end], velocity))
    is_wild = speed > _WILD * typical.to_numpy()
    is_jump = is_wild & (speed > _BEYOND_ALL * np.quantile(speed[~is_wild], 0.99)) & (ahead < _CONTINUED * speed**2)
    if not is_jump.any():
        return tracks
    longest = np.argmax(speed * is_jump)
    place = ", ".join(f"{part:.5g}" for part in tracks.position[start[longest]])
    note = (
        f"Warning: Left out {is_jump.sum()} steps that are over {_WILD} times as long as is usual on their track, "
        f"up to {speed[longest] * tracks.frame_interval:.3g} µm from ({place}). They are taken for jumps between "
        "cells, or between movies (--columns movie=TITLE)."
    )
    links = np.delete(tracks.links, np.flatnonzero(is_step)[is_jump], axis=0)
    return dataclasses.replace(tracks, links=links, notes=(*tracks.notes, note))
