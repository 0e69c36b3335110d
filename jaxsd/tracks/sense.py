"""Whether a reading makes sense, whatever the layout that it came from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsd.tracks.tracks import Tracks, Velocities

_FEWEST_STEPS = 12  # from which their lengths say anything
_LIKE_CHANCE = 0.3  # a mean step, over that between spots which are paired at random
_ACROSS_VIEW = 0.25  # a mean step, over the view's diagonal
_PERSISTENT = 0.3  # the mean cosine between two steps in a row. Spots that are paired at random have about −0.5
_LEAST_STEP = 1e-3  # µm
_LEAST_VIEW = 1.0  # µm
_WIDEST_VIEW = 1e6  # µm
_SLOWEST = 1e-5  # µm/s
_FASTEST = 5e4  # µm/s
_CHECK_UNITS = "Its units are probably others: check --length-unit, --pixel-size and --frame-interval."


class Doubts(NamedTuple):
    """What is probably wrong with the links, and with the units; or None."""

    links: str | None = None
    units: str | None = None


def doubts_of(data: Tracks | Velocities) -> Doubts:
    speed = data.summary()["mean_speed"] or 0.0
    units = f"Its mean speed is {speed:.3g} µm/s" if speed and not _SLOWEST < speed < _FASTEST else None
    links = None
    if isinstance(data, Tracks):
        view = float(np.linalg.norm(np.ptp(data.position, axis=0)))
        step = speed * data.frame_interval
        if 0 < step < _LEAST_STEP or view > _WIDEST_VIEW or (0 < view < _LEAST_VIEW and np.ptp(data.track)):
            units = f"Its steps are {step:.3g} µm long, in a view of {view:.3g} µm"
        links = _of_links(data, step, view)
    return Doubts(links, units and f"{units}, which no microscope would see. {_CHECK_UNITS}")


def _of_links(tracks: Tracks, step: float, view: float) -> str | None:
    if len(tracks.steps) < _FEWEST_STEPS or not step or _persistence(tracks) > _PERSISTENT:
        return None
    linked, by_chance = _against_chance(tracks)
    if len(linked) >= _FEWEST_STEPS and linked.mean() > _LIKE_CHANCE * by_chance.mean():
        return (
            f"Its steps are {linked.mean() / max(by_chance.mean(), 1e-300):.0%} as long as those between spots that "
            "are paired at random. The spots were probably never linked into tracks, or the column that was read as "
            "the track numbers them afresh in each frame."
        )
    if step > _ACROSS_VIEW * view:
        return (
            f"Its steps cross {step / view:.0%} of the view, and do not follow each other. Different cells were "
            "probably linked as one, or the columns have other roles, or the cells only jitter."
        )
    return None


def _persistence(tracks: Tracks) -> float:
    first, second = np.diff(tracks.position[tracks.chains(2)], axis=1).swapaxes(0, 1)
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    # Weighted by the lengths, so that a few huge jumps are not outvoted.
    return float(np.vecdot(first, second).sum() / sizes.sum()) if sizes.any() else 0.0


def _against_chance(tracks: Tracks) -> tuple[Float[np.ndarray, " step"], Float[np.ndarray, " step"]]:
    """The steps that end in a frame with other spots, and how long each would be to one of those."""
    start, end = tracks.steps.T
    order = np.argsort(tracks.frame, kind="stable")
    first, last = (np.searchsorted(tracks.frame[order], tracks.frame[end], side) for side in ("left", "right"))
    start, end, first, count = (part[last - first > 1] for part in (start, end, first, last - first))
    other = order[first + (np.argsort(order)[end] - first + np.random.default_rng(0).integers(1, count)) % count]
    linked, by_chance = (
        np.linalg.norm(tracks.position[each] - tracks.position[start], axis=1) for each in (end, other)
    )
    return linked, by_chance
