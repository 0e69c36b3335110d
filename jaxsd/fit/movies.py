"""The fitted cells' tracks, as the camera would see them. Lengths are in radii until the end."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from jaxsd.fit import ensemble, lone
from jaxsd.fit.camera import STAY_SCORES, TICKS, stay_score
from jaxsd.fit.data import View
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.life import CellScores, relative_speeds
from jaxsd.fit.statistics.course import PROBES
from jaxsd.numerics.compiling import one_blas_thread, quick_jit
from jaxsd.tracks.tracks import Tracks

_POINTS_AT_ONCE = 2**19
_LONGEST_CROWDED_MOVIE = 2000  # frames
Track = tuple[Int[np.ndarray, " frame"], Float[np.ndarray, "frame axis"]]


class Subject(NamedTuple):
    """One data set's cells and camera. Cells that are as good as alone have no `scene`.

    Attributes:
        signed: Whether the data or the user gave the sign of S₀.
        slopes: Of the fitted suspensions' response to neighbours, and NaN where it was not simulated.
    """

    setting: ensemble.DataSetNumbers
    view: View
    geometry: Geometry
    scene: ensemble.Suspension | None
    driven: Float[np.ndarray, " driven"]
    signed: bool
    slopes: Float[np.ndarray, "2 band"]


def simulate_tracks(subject: Subject, radius: float, count: int, seed: int, longest: int | None = None) -> Tracks:
    """At least `count` tracks, of at most `longest` frames. Movies follow one another with frames left out between."""
    random = np.random.default_rng([seed, 1])
    with jax.enable_x64(True), one_blas_thread():
        make = _alone if subject.scene is None else _crowded
        frames, positions = zip(*make(subject, count, longest or 2**62, random), strict=True)
    track = np.repeat(np.arange(len(frames)), [len(of_track) for of_track in frames])
    position = radius * np.concatenate(positions)
    notes = ("The tracks are simulated.",)
    return Tracks.in_order(track, np.concatenate(frames), position, float(subject.setting.lens.interval), notes)


def _alone(subject: Subject, count: int, longest: int, random: np.random.Generator) -> Iterator[Track]:
    """Each track has the frames of a measured one, and a cell that is as likely as any to last so long."""
    (life, camera, lens, *_), view, geometry = subject[:3]
    filmed = quick_jit(lone.filmed)
    grid = lens.grid
    measured = sorted(view.tracks, key=_steps)
    copies = -(-count // len(measured))
    frames = [of_track[of_track < longest] for of_track in measured for _ in range(copies)]
    steps = np.maximum([_steps(of_track) for of_track in measured], 0.5).repeat(copies)
    stay = ndtri((np.cumsum(steps) - steps / 2) / steps.sum())
    traits = CellScores.deal(random, len(frames))
    # A few long tracks hold most of the long steps, so the copies of each track span all the speeds.
    dealt = random.permuted(np.sort(traits.speed).reshape(copies, -1), axis=1).T.ravel()
    lingering = np.clip(camera.lingering + _by_edges(subject.setting, traits), -0.95, 0.95)
    speed = math.sqrt(1 - lingering**2) * dealt - lingering * stay
    traits = traits._replace(speed=speed, rank=ndtr(speed))
    movie = random.permutation(len(frames)) // len(measured)

    # Paths are simulated in a few lengths, each of which is compiled once.
    sizes = 8 ** np.ceil(np.log([max(of_track[-1], 32) / 32 for of_track in frames]) / np.log(8)).astype(int) * 32
    for size in np.unique(sizes):
        cells = np.flatnonzero(sizes == size)
        length = max(max(frames[cell][-1] for cell in cells), 1)
        batches = -(-len(cells) * length // _POINTS_AT_ONCE)
        for number, batch in enumerate(np.resize(cells, (batches, -(-len(cells) // batches)))):
            scores = CellScores(*(part[batch] for part in traits))
            paths = lone.Paths.draw(random, scores, length + 1, geometry.dimensions, len(view.sides))
            seen = np.asarray(filmed(life, camera, jax.tree.map(np.float64, paths), lens)[0])
            for column, cell in enumerate(batch[: max(len(cells) - number * len(batch), 0)]):
                place = random.uniform(size=len(view.sides)) * view.sides
                first = 2 * view.movie_frames * movie[cell] + random.integers(
                    max(view.movie_frames - frames[cell][-1], 1)
                )
                path = seen[frames[cell], column]
                place -= path.mean(axis=0)
                yield first + frames[cell], path + (grid * np.round(place / grid) if grid else place)


def _by_edges(setting: ensemble.DataSetNumbers, traits: CellScores) -> float:
    """The `lingering` that favours slow cells in the longest steps as much as the edges of the view do."""
    scales = setting.scales
    probe = max(at for at, windows in enumerate(scales.windows) if PROBES[at].quantity == "step" and windows.any())
    step = np.mean(scales.low[probe] + scales.high[probe]) / 2 * relative_speeds(setting.life, traits)
    staying = np.prod(np.maximum(1 - 2 / np.pi * np.outer(step, scales.exits), 1e-3), axis=1)
    windows = scales.windows[probe] * np.exp(-(STAY_SCORES**2) / 2) + 1e-9
    return -np.average(traits.speed, weights=staying) / max(np.average(STAY_SCORES, weights=windows), 0.01)


def _steps(frames: Int[np.ndarray, " frame"]) -> int:
    """The tracks' steps, without links across missing frames, which the fit does not count either."""
    return int(np.sum(np.diff(frames) == 1))


def _crowded(subject: Subject, count: int, longest: int, random: np.random.Generator) -> list[Track]:
    """Each member of a suspension gives a movie. Its box is repeated to fill the view.

    Where the edges do not explain how short the measured tracks are, the tracker has lost cells, and does so here.
    """
    setting, view, geometry, scene, driven = subject[:5]
    assert scene is not None
    crowd = ensemble.begin(scene, setting, driven, random)
    filmed = ensemble.compiled(ensemble.filmed, True)
    length = min(view.movie_frames, longest, _LONGEST_CROWDED_MOVIE)
    tracks = list[Track]()
    first = 0
    lasting = np.mean([min(of_track[-1] + 1, length) for of_track in view.tracks])
    lengths = np.sort([len(of_track) for of_track in view.tracks])
    shares = np.cumsum(lengths) / lengths.sum()
    while len(tracks) < count:
        stretches = [crowd.path[:, -1:]]
        for _ in range(-(-length // scene.frames)):
            crowd = ensemble.run(scene, setting, driven, crowd)[1]
            stretches.append(crowd.path[:, -TICKS * scene.frames :])
        cells = [CellScores(*scores) for scores in zip(*map(np.asarray, crowd.traits), strict=True)]
        seen = scene._replace(axes=len(view.sides))
        members = [
            np.asarray(filmed(seen, setting, scores, path, jax.random.key(random.integers(2**31))))[:length]
            for scores, path in zip(cells, np.concatenate(stretches, axis=1), strict=True)
        ]
        for member, traits in enumerate(cells):
            pieces = list(_in_view(members[member:] + members[:member], scene.side, view, geometry))
            loses_cells = view.has_edges and np.mean([len(frames) for _, frames, _ in pieces] or 0) > 1.3 * lasting
            for cell, frames, path in pieces:
                cuts = np.zeros(0, int)
                if loses_cells:
                    stay = stay_score(
                        setting.camera, traits._replace(speed=traits.speed[cell], stay=random.normal(size=()))
                    )
                    period = lengths[min(np.searchsorted(shares, ndtr(stay)), len(lengths) - 1)]
                    cuts = np.arange(random.integers(period), len(frames), period)
                parts = zip(np.split(first + frames, cuts), np.split(path[:, : len(view.sides)], cuts), strict=True)
                tracks += [part for part in parts if len(part[0]) > 1]
            first += 2 * length
            if len(tracks) >= count:
                break
    return tracks


def _in_view(
    members: list[Float[np.ndarray, "frame n axis"]], side: float, view: View, geometry: Geometry
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Every stretch that an image of a cell spends in the view. Other members lie behind the first."""
    sides = np.r_[view.sides, [view.depth] if view.depth else []]
    sides[:2] *= math.sqrt(min(view.cells * geometry.measure / (np.prod(sides) * view.fraction), 1))
    for layer in range(1 if geometry.planar else math.ceil(sides[2] / side)):
        for number, path in enumerate(members[layer % len(members)].swapaxes(0, 1)):
            judged = path if view.has_edges else np.broadcast_to(path[0], path.shape)
            cell = np.floor(judged / side).astype(int)
            for tile in itertools.product(*(range(math.ceil(each / side)) for each in sides[:2])):
                place = np.array([*tile, layer][: geometry.dimensions])
                for origin in np.unique(cell, axis=0):
                    shift = side * (place - origin)
                    inside = ((judged + shift >= 0) & (judged + shift < sides)).all(axis=1)
                    for frames in _runs(inside):
                        # An image is met once for each box that it visits, and counts in the one where it enters.
                        if (cell[frames[0]] == origin).all():
                            yield number, frames, path[frames] + shift


def _runs(inside: Bool[np.ndarray, " frame"]) -> list[Int[np.ndarray, " frame"]]:
    frames = np.flatnonzero(inside)
    return [run for run in np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1) if len(run) > 1]
