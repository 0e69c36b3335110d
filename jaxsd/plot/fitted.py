"""A fit: the data beside the best model."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.fit.statistics.response import EDGES, NeighbourResponse
from jaxsd.plot.style import COLOURS, GUIDE, PANEL, finish, log_scale
from jaxsd.tracks.tracks import Tracks

_SIDES = (("measured", "0.35"), ("simulated", COLOURS[1]))
_SHOWN_TRACKS = 40
_SHOWN_POINTS = 4000
_LONGEST_LAG = 1000  # frames
_MOST_WINDOWS = 100_000
_TURNING_LAG = 5


def fit(result: Fit, figure: Figure | None = None) -> Figure:
    """For each set of tracks: measured and simulated tracks, speeds, turns, the correlation of headings, the mean
    square displacement, and the response to neighbours. Speeds without tracks get the optimiser's history.

    It sizes and fills a figure.
    """
    compared = {each.experiment: each for each in result.comparisons}
    by_data_set = [_panels(result, curve, compared.get(curve.experiment)) for curve in result.curves]
    columns = 4 if any(len(panels) == 7 for panels in by_data_set) else 3
    rows = [-(-len(panels) // columns) for panels in by_data_set]
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(columns * 0.85 * PANEL[0], sum(rows) * 0.95 * PANEL[1] + 0.55)
    grid = figure.add_gridspec(sum(rows), columns)
    for number, panels in enumerate(by_data_set):
        axes = [figure.add_subplot(grid[columns * sum(rows[:number]) + place]) for place in range(len(panels))]
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
        if len(by_data_set) > 1:
            axes[2].set_title(f"data set {number + 1}", fontsize="medium")
    verdict = "λ = {:.3g} ({:.3g} to {:.3g})".format(result.lam, *result.lam_interval)
    claims = [
        f"Swimming speed {result.swim_speed:.3g} µm/s" if result.swims else "No swimming shows",
        verdict if result.identifiable else "λ is not identifiable",
    ]
    if result.kind:
        claims.append(f"{result.kind}s")
    if not result.good_fit:
        claims.append("the fit is poor")
    figure.suptitle("; ".join(claims) + f"\n{result.geometry}")
    return figure


def _panels(result: Fit, curve: Curve, comparison: Comparison | None) -> list[Callable[[Axes], None]]:
    """What draws each panel of one data set."""
    speeds = partial(_speeds, curve)
    if comparison is None:
        lam_interval = result.lam_interval if result.identifiable else None
        speed = partial(_history, result, "swim_speed", "swimming speed (µm/s)", result.swim_speed_interval)
        return [speed, partial(_history, result, "lam", "λ", lam_interval), speeds]
    paths = [_some_paths(tracks) for tracks in comparison.tracks]
    reach = 1.05 * np.quantile([np.abs(path).max() for of_side in paths for path in of_side], 0.95) or 1
    above = [partial(_paths, each, side, 1, reach) for each, side in zip(paths, _SIDES, strict=True)]
    response = partial(_response, comparison.response, result.subjects[curve.experiment].slopes)
    turns, headings, displacement = (partial(panel, comparison) for panel in (_turns, _headings, _displacement))
    if comparison.tracks[0].position.shape[1] == 2:
        return [*above, speeds, turns, headings, displacement, response]
    beside = [partial(_paths, each, side, 2, reach) for each, side in zip(paths, _SIDES, strict=True)]
    return [*above, speeds, *beside, turns, headings, displacement, response]


def _some_paths(tracks: Tracks) -> list[Float[np.ndarray, "point axis"]]:
    """Whole tracks, each from the origin. Long ones are drawn more often, as they count more."""
    count = int(np.clip(_SHOWN_POINTS / np.bincount(tracks.track)[tracks.track].mean(), 3, _SHOWN_TRACKS))
    paths = []
    for track in np.unique(np.random.default_rng(0).choice(tracks.track, count)):
        points = np.flatnonzero(tracks.track == track)
        path = tracks.position[points[np.argsort(tracks.frame[points])]]
        paths.append(path - path[0])
    return paths


def _paths(paths: list[np.ndarray], side: tuple[str, str], up: int, reach: float, ax: Axes) -> None:
    """The paths as seen with the axis number `up` pointing up."""
    name, colour = side
    ax.add_collection(LineCollection([path[:, [0, up]] for path in paths], colors=colour, linewidths=0.7))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    title = f"{name} tracks" + (", from the side" if up == 2 else "")
    finish(ax, "x (µm)", f"{'xyz'[up]} (µm)").set_title(title, fontsize="medium")


def _histograms(ax: Axes, edges: np.ndarray, data: np.ndarray, model: np.ndarray, weight: np.ndarray | None) -> None:
    weight = np.full(len(data), 1 / len(data)) if weight is None else weight
    ax.stairs(
        np.histogram(data, edges, weights=weight)[0] / np.diff(edges), edges, fill=True, color="0.75", label="measured"
    )
    density = np.histogram(model, edges)[0] / len(model) / np.diff(edges)
    ax.stairs(density, edges, color=COLOURS[1], label="simulated", linewidth=1.5)


def _speeds(curve: Curve, ax: Axes) -> None:
    fastest = max(np.quantile(values, 0.995) for values in (curve.data, curve.model))
    _histograms(ax, np.linspace(0, 1.15 * fastest, 45), curve.data, curve.model, curve.weight)
    finish(ax, "speed (µm/s)", "probability density (s/µm)")


def _angles(tracks: Tracks, lag: int) -> np.ndarray:
    moves = np.diff(tracks.position[tracks.chains(2 * lag)[:, ::lag]], axis=1)
    lengths = np.linalg.norm(moves, axis=-1).prod(axis=1)
    cosine = np.vecdot(moves[:, 0], moves[:, 1])[lengths > 0] / lengths[lengths > 0]
    return np.sort(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _turns(comparison: Comparison, ax: Axes) -> None:
    for lag, style in ((1, "-"), (_TURNING_LAG, "--")):
        for tracks, (name, colour) in zip(comparison.tracks, _SIDES, strict=True):
            if len(angles := _angles(tracks, lag)):
                share = np.linspace(0, 1, 200)
                label = f"{name}, steps of {lag} frame{('s' if lag > 1 else '')}"
                ax.plot(np.quantile(angles, share), share, style, color=colour, label=label)
    finish(ax, "turning angle (°)", "cumulative share")


def _lags(comparison: Comparison) -> Int[np.ndarray, " lag"]:
    """From 1 to half of the length of the track that a measured point typically lies on."""
    track = comparison.tracks[0].track
    longest = int(np.clip(np.median(np.bincount(track)[track]) / 2, 2, _LONGEST_LAG))
    return np.unique(np.r_[np.geomspace(1, longest, 12), np.linspace(1, longest, 80)].round().astype(int))


def _earlier(tracks: Tracks, lags: Int[np.ndarray, " lag"]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each lag, the points that have one so many frames before them, and those earlier points."""
    before = tracks.predecessors()
    later = np.arange(len(tracks.track))[:: len(tracks.track) // _MOST_WINDOWS + 1]
    earlier = later
    for lag in range(1, lags.max() + 1):
        earlier = before[earlier]
        if lag in lags and np.sum(earlier >= 0) >= 10:
            yield lag, later[earlier >= 0], earlier[earlier >= 0]


def _headings(comparison: Comparison, ax: Axes) -> None:
    """A heading is taken over a few frames where tracks are long, since a single step may be mostly noise."""
    lags = _lags(comparison)
    span = max(int(lags.max()) // 50, 1)
    for tracks, (name, colour) in zip(comparison.tracks, _SIDES, strict=True):
        heading = np.full_like(tracks.position, np.nan)
        start, end = tracks.chains(span)[:, [0, -1]].T
        move = tracks.position[end] - tracks.position[start]
        heading[end] = move / np.maximum(np.linalg.norm(move, axis=1, keepdims=True), 1e-300)
        cosines = {lag: np.vecdot(heading[later], heading[earlier]) for lag, later, earlier in _earlier(tracks, lags)}
        means = {lag: np.nanmean(each) for lag, each in cosines.items() if lag >= span and np.isfinite(each).any()}
        ax.plot(tracks.frame_interval * np.array(list(means)), list(means.values()), color=colour, label=name)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    finish(ax, "lag (s)", "correlation of headings")


def _displacement(comparison: Comparison, ax: Axes) -> None:
    for tracks, (name, colour) in zip(comparison.tracks, _SIDES, strict=True):
        square = {
            lag: np.sum((tracks.position[later] - tracks.position[earlier]) ** 2) / len(later)
            for lag, later, earlier in _earlier(tracks, _lags(comparison))
        }
        ax.plot(tracks.frame_interval * np.array(list(square)), list(square.values()), color=colour, label=name)
        log_scale(ax, list(square.values()))
    ax.set_xscale("log")
    finish(ax, "lag (s)", "mean square displacement (µm²)")


def _response(measured: NeighbourResponse, fitted: np.ndarray, ax: Axes) -> None:
    """Each band's slope, from changes of speed and of heading. `fitted` is NaN where nothing was simulated."""
    bands = np.arange(len(EDGES))
    for side, (name, marker) in enumerate((("speed", "o"), ("heading", "s"))):
        at = bands + 0.3 * side - 0.15
        shown = np.isfinite(measured.errors[side])
        if shown.any():
            bars = at[shown], measured.slopes[side, shown], 1.96 * measured.errors[side, shown]
            ax.errorbar(*bars, fmt=marker, color=_SIDES[0][1], markersize=4, linewidth=1, label=f"measured, by {name}")
    if np.isfinite(fitted).any():
        at = bands + np.array([[-0.15], [0.15]])
        ax.plot(at.ravel(), fitted.ravel(), "_", color=_SIDES[1][1], markersize=16, mew=2, label="simulated")
    if not ax.has_data():
        ax.text(0.5, 0.55, "too few cells meet", ha="center", transform=ax.transAxes)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set_xticks(bands, [*(f"{low:g} to {high:g}" for low, high in itertools.pairwise(EDGES)), f"over {EDGES[-1]:g}"])
    ax.set_xlim(-0.5, len(EDGES) - 0.5)
    finish(ax, "distance to the neighbour (radii)", "response (pullers above 0)")


def _history(result: Fit, name: str, label: str, interval: tuple[float, float] | None, ax: Axes) -> None:
    ax.plot(result.history["step"], result.history[name], ".-", markersize=2, color=COLOURS[0], label="optimiser")
    if interval is not None:
        ax.axhspan(*interval, color=GUIDE, alpha=0.25, linewidth=0, label="final 95% interval")
    finish(ax, "optimiser step", label)
