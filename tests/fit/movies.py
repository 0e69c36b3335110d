"""Tracks that the fit's tests make for themselves."""

import dataclasses

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import jaxsd as sd
from tests.support import directions


def straight_tracks(seed=0, movies=50, noise=0.0, shared=0.0, dimensions=2):
    """Twenty cells a movie, with a spread of speeds. `shared` scales a whole movie's."""
    random = np.random.default_rng(seed)
    speed = np.exp(0.2 * random.normal(size=(movies, 20)) + shared * random.normal(size=(movies, 1)))
    velocity = (0.5 * speed[..., None] * directions(random, speed.shape, dimensions)).reshape(-1, 1, 3)
    position = (velocity * np.arange(12)[:, None]).reshape(movies, 20, 12, 3)[..., :dimensions]
    return tracks_of((position + noise * random.normal(size=position.shape)).swapaxes(1, 2))


def tracks_of(movies):
    """From positions by movie, frame, cell and axis."""
    _, frames, cells, dimensions = movies.shape
    position = movies.swapaxes(1, 2).reshape(-1, dimensions)
    track, frame = np.divmod(np.arange(len(position)), frames)
    earlier = np.flatnonzero(frame < frames - 1)
    return sd.Tracks(track, frame + 2 * frames * (track // cells), position, np.c_[earlier, earlier + 1], 0.1)


def shuffled(tracks, seed):
    """Each track at a random place and time."""
    random, count = np.random.default_rng(seed), tracks.track.max() + 1
    middle = pd.DataFrame(tracks.position).groupby(tracks.track).transform("mean").to_numpy()
    position = tracks.position - middle + random.uniform(0, tracks.position.max(), (count, 2))[tracks.track]
    first = pd.Series(tracks.frame).groupby(tracks.track).transform("min").to_numpy()
    start = random.integers(tracks.frame.max() + 2 - np.bincount(tracks.track))
    return dataclasses.replace(tracks, position=position, frame=tracks.frame - first + start[tracks.track])


def blurred(speed, turning, diffusivity, cells=60, frames=120, seed=0):
    """Cells far apart, in µm and seconds. The shutter is open for the whole of each frame of 0.1 s."""
    random, shape, tick = np.random.default_rng(seed), (20 * frames, cells), 0.1 / 20
    heading = random.uniform(0, 2 * np.pi, cells) + random.normal(0, (2 * turning * tick) ** 0.5, shape).cumsum(0)
    speeds = speed * np.linspace(0.7, 1.3, cells)[:, None]
    moves = speeds * tick * np.stack([np.cos(heading), np.sin(heading)], -1)
    path = (moves + random.normal(0, (2 * diffusivity * tick) ** 0.5, (*shape, 2))).cumsum(0)
    seen = path.reshape(frames, 20, cells, 2).mean(1) + random.normal(0, 0.02, (frames, cells, 2))
    return tracks_of((seen + random.uniform(0, 5000, (cells, 2)))[None])


def lagging_beads(*tracker, diffusivity=0.1):
    """Brownian beads, as a tracker with this linear filter reports them."""
    random = np.random.default_rng(0)
    path = random.normal(0, (0.2 * diffusivity) ** 0.5, (1500, 20, 2)).cumsum(axis=0)
    return tracks_of((lfilter(*tracker, path, axis=0) + random.uniform(0, 5000, (20, 2)))[None])


def helices(period, radius=3.0, pace=0.6, wander=0.0):
    """Ten cells in three dimensions. The period is in frames, and their axes `wander` by so many radians in each."""
    random, frames = np.random.default_rng(0), np.arange(500)[:, None]
    phase = 2 * np.pi * (frames / period + random.uniform(size=10))
    axis = random.normal(0, wander, phase.shape).cumsum(axis=0)
    path = np.stack([np.cos(axis), np.sin(axis), 0 * axis], axis=-1).cumsum(axis=0) * pace
    path += radius * np.stack([0 * phase, np.cos(phase), np.sin(phase)], axis=-1)
    path = np.einsum("cij,fcj->fci", Rotation.from_quat(random.normal(size=(10, 4))).as_matrix(), path)
    return tracks_of((path + random.uniform(0, 5000, (10, 3)) + random.normal(0, 0.1, path.shape))[None])
