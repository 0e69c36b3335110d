"""The fitted cells' tracks, as the camera would see them. Lengths are in radii until the end."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtr, ndtri

from jaxsd.driver.pool import one_blas_thread
from jaxsd.fit.boxes import DENSEST, MEMBERS
from jaxsd.fit.cell.camera import Camera, Errors, film, stay_score
from jaxsd.fit.cell.course import SPAN
from jaxsd.fit.cell.life import TICKS, Life, RandomDraws, Traits, live, random_axes, swim
from jaxsd.fit.crowd.suspension import Crowd
from jaxsd.fit.view import View
from jaxsd.model.shape import sphere_measure
from jaxsd.model.tracks import Tracks

_POINTS_AT_ONCE = 2**19
_LONGEST_CROWDED_MOVIE = 2000  # frames
Track = tuple[Int[np.ndarray, " frame"], Float[np.ndarray, "frame axis"]]


class Subject(NamedTuple):
    """One data set's cells and camera. `strength` is κ for each member of a suspension, used if `crowded`."""

    life: Life
    strength: Float[np.ndarray, " member"]
    crowded: bool
    camera: Camera
    grid: float
    view: View
    squirms: bool = False


def simulate_tracks(subject: Subject, radius: float, count: int, seed: int, longest: int | None = None) -> Tracks:
    """At least `count` tracks, of at most `longest` frames. Movies follow one another with frames left out between."""
    random = np.random.default_rng([seed, 1])
    with jax.enable_x64(True), one_blas_thread():
        make = _crowded if subject.crowded else _alone
        frames, positions = zip(*make(subject, count, longest or 2**62, random), strict=True)
    track = np.repeat(np.arange(len(frames)), [len(own) for own in frames])
    position, notes = radius * np.concatenate(positions), ("The tracks are simulated.",)
    return Tracks.in_order(track, np.concatenate(frames), position, subject.view.interval, notes)


def _alone(subject: Subject, count: int, longest: int, random: np.random.Generator) -> Iterator[Track]:
    """Each track has the frames of a measured one, and a cell that is as likely as any to last so long."""
    life, _, _, camera, grid, view, _ = subject
    measured = sorted(view.tracks, key=len)
    copies = -(-count // len(measured))
    frames = [own[own < longest] for own in measured for _ in range(copies)]
    steps = np.array([len(own) - 1 for own in measured]).repeat(copies)
    stay, traits = ndtri((np.cumsum(steps) - steps / 2) / steps.sum()), Traits.deal(random, len(frames))
    speed = math.sqrt(1 - camera.lingering**2) * traits.speed - camera.lingering * stay
    traits = traits._replace(speed=speed, rank=ndtr(speed))
    movie = random.permutation(len(frames)) // len(measured)

    # Paths are simulated in a few lengths, each of which is compiled once.
    sizes = 8 ** np.ceil(np.log([max(own[-1], 32) / 32 for own in frames]) / np.log(8)).astype(int) * 32
    for size in np.unique(sizes):
        cells = np.flatnonzero(sizes == size)
        length = max(max(frames[cell][-1] for cell in cells), 1)
        batches = -(-len(cells) * length // _POINTS_AT_ONCE)
        for number, batch in enumerate(np.resize(cells, (batches, -(-len(cells) // batches)))):
            chance = RandomDraws.draw(random, TICKS * length, len(batch), view.dimensions)
            start = random_axes(random, len(batch), view.dimensions)
            errors = Errors.draw(random, length + 1, len(batch), len(view.sides))
            own = Traits(*(part[batch] for part in traits))
            seen = np.asarray(_filmed(life, camera, own, chance, start, errors, view.interval, grid))
            for column, cell in enumerate(batch[: max(len(cells) - number * len(batch), 0)]):
                place = random.uniform(size=len(view.sides)) * view.sides
                first = 2 * view.movie_frames * movie[cell] + random.integers(
                    max(view.movie_frames - frames[cell][-1], 1)
                )
                path = seen[frames[cell], column]
                place -= path.mean(axis=0)
                yield first + frames[cell], path + (grid * np.round(place / grid) if grid else place)


@jax.jit
def _filmed(
    life: Life,
    camera: Camera,
    traits: Traits,
    chance: RandomDraws,
    start: Array,
    errors: Errors,
    interval: float,
    grid: float,
) -> Float[Array, "frame cell axis"]:
    tick = interval / TICKS
    return film(life, camera, *swim(live(life, traits, chance, tick), start, tick), traits, errors, interval, grid)


def _crowded(subject: Subject, count: int, longest: int, random: np.random.Generator) -> list[Track]:
    """Each member of a suspension gives a movie. Its box is repeated to fill the view.

    Where the edges do not explain how short the measured tracks are, the tracker has lost cells, and does so here.
    """
    life, strength, _, camera, grid, view, squirms = subject
    crowd = Crowd(
        min(view.fraction, DENSEST[view.planar]), view.planar, np.random.SeedSequence(random.integers(2**63)), squirms
    )
    crowd.settle(life, strength, 15, random)
    length, tracks, first = min(view.movie_frames, longest, _LONGEST_CROWDED_MOVIE), list[Track](), 0
    lasting = np.mean([min(own[-1] + 1, length) for own in view.tracks])
    lengths = np.sort([len(own) for own in view.tracks])
    shares = np.cumsum(lengths) / lengths.sum()
    while len(tracks) < count:
        recording = crowd.record(life, strength, view.interval, length, random)
        members = np.split(
            recording.filmed(life, camera, view.interval, grid, 2 * SPAN, random)[:length], MEMBERS, axis=1
        )
        for member in range(MEMBERS):
            pieces = list(_in_view(members[member:] + members[:member], crowd, view))
            loses_cells = view.has_edges and np.mean([len(frames) for _, frames, _ in pieces] or 0) > 1.3 * lasting
            for cell, frames, path in pieces:
                cuts = np.zeros(0, int)
                if loses_cells:
                    stay = stay_score(camera, crowd.traits.speed[member * crowd.n + cell], random.normal())
                    period = lengths[min(np.searchsorted(shares, ndtr(stay)), len(lengths) - 1)]
                    cuts = np.arange(random.integers(period), len(frames), period)
                parts = zip(np.split(first + frames, cuts), np.split(path[:, : len(view.sides)], cuts), strict=True)
                tracks += [part for part in parts if len(part[0]) > 1]
            first += 2 * length
            if len(tracks) >= count:
                break
    return tracks


def _in_view(
    members: list[Float[np.ndarray, "frame n axis"]], crowd: Crowd, view: View
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Every stretch that an image of a cell spends in the view. Other members lie behind the first."""
    assert crowd.domain.box is not None
    side, sides = crowd.domain.box[0], np.r_[view.sides, [view.depth] if view.depth else []]
    holds = np.prod(sides) * view.fraction / sphere_measure(view.dimensions)
    sides[:2] *= math.sqrt(min(view.cells / holds, 1))
    for layer in range(1 if view.planar else math.ceil(sides[2] / side)):
        for number, path in enumerate(members[layer % MEMBERS].swapaxes(0, 1)):
            judged = path if view.has_edges else np.broadcast_to(path[0], path.shape)
            cell = np.floor(judged / side).astype(int)
            for tile in itertools.product(*(range(math.ceil(each / side)) for each in sides[:2])):
                place = np.array([*tile, layer][: view.dimensions])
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
