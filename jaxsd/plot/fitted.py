"""A fit: the data beside the best model."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.fit.statistics.response import EDGES, NeighbourResponse
from jaxsd.plot.style import COLOURS, GUIDE, PANEL, finish, log_scale
from jaxsd.tracks.tracks import Tracks

_SIDES = (("measured", "0.35"), ("simulated", COLOURS[1]))
_SHOWN_TRACKS = 40
_SHOWN_FRAMES = 60
_TURNING_LAG = 5


def fit(result: Fit, figure: Figure | None = None) -> Figure:
    """For each set of tracks: measured and simulated tracks, speeds, turns, the mean square displacement, and the
    response to neighbours. Speeds without tracks get the optimiser's history. It sizes and fills a figure."""
    compared = {each.experiment: each for each in result.comparisons}
    speeds = result.curves
    rows = len(speeds) + len(compared)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(3 * 0.9 * PANEL[0], rows * 0.95 * PANEL[1] + 0.55)
    grid = iter(figure.subplots(rows, 3, squeeze=False))
    for curve in speeds:
        top = next(grid)
        _speeds(top[2], curve)
        if comparison := compared.get(curve.experiment):
            _tracks(top[:2], comparison)
            below = next(grid)
            _turns(below[0], comparison)
            _displacement(below[1], comparison)
            _response(below[2], comparison.responses[0], result.subjects[curve.experiment].slopes)
        else:
            _history(top[:2], result)
        if len(speeds) > 1:
            top[2].set_title(f"data set {curve.experiment + 1}", fontsize="medium")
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


def _tracks(row: Sequence[Axes], comparison: Comparison) -> None:
    """A few tracks of each, from one origin and to one scale. Long tracks are drawn more often, as they count more."""
    drawn = []
    random = np.random.default_rng(0)
    for tracks in comparison.tracks:
        chosen = np.unique(random.choice(tracks.track, _SHOWN_TRACKS))
        points = (np.flatnonzero(tracks.track == track) for track in chosen)
        pieces = (
            tracks.position[of_track[np.argsort(tracks.frame[of_track])[:_SHOWN_FRAMES]], :2] for of_track in points
        )
        drawn.append([path - path[0] for path in pieces])
    reach = 1.05 * np.quantile([np.abs(path).max() for paths in drawn for path in paths], 0.95) or 1
    for ax, paths, (name, colour) in zip(row, drawn, _SIDES, strict=True):
        ax.add_collection(LineCollection(paths, colors=colour, linewidths=0.7))
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        finish(ax, "x (µm)", "y (µm)").set_title(f"{name} tracks", fontsize="medium")


def _histograms(ax: Axes, edges: np.ndarray, data: np.ndarray, model: np.ndarray, weight: np.ndarray | None) -> None:
    weight = np.full(len(data), 1 / len(data)) if weight is None else weight
    ax.stairs(
        np.histogram(data, edges, weights=weight)[0] / np.diff(edges), edges, fill=True, color="0.75", label="measured"
    )
    density = np.histogram(model, edges)[0] / len(model) / np.diff(edges)
    ax.stairs(density, edges, color=COLOURS[1], label="simulated", linewidth=1.5)


def _speeds(ax: Axes, curve: Curve) -> None:
    fastest = max(np.quantile(values, 0.995) for values in (curve.data, curve.model))
    _histograms(ax, np.linspace(0, 1.15 * fastest, 45), curve.data, curve.model, curve.weight)
    finish(ax, "speed (µm/s)", "probability density (s/µm)")


def _angles(tracks: Tracks, lag: int) -> np.ndarray:
    moves = np.diff(tracks.position[tracks.chains(2 * lag)[:, ::lag]], axis=1)
    lengths = np.linalg.norm(moves, axis=-1).prod(axis=1)
    cosine = np.vecdot(moves[:, 0], moves[:, 1])[lengths > 0] / lengths[lengths > 0]
    return np.sort(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _turns(ax: Axes, comparison: Comparison) -> None:
    for lag, style in ((1, "-"), (_TURNING_LAG, "--")):
        for tracks, (name, colour) in zip(comparison.tracks, _SIDES, strict=True):
            if len(angles := _angles(tracks, lag)):
                share = np.linspace(0, 1, 200)
                label = f"{name}, steps of {lag} frame{('s' if lag > 1 else '')}"
                ax.plot(np.quantile(angles, share), share, style, color=colour, label=label)
    finish(ax, "turning angle (°)", "cumulative share")


def _displacement(ax: Axes, comparison: Comparison) -> None:
    for tracks, (name, colour) in zip(comparison.tracks, _SIDES, strict=True):
        ends = {lag: tracks.position[tracks.chains(lag)[:, [0, lag]]] for lag in (1, 2, 3, 5, 8, 12, 18, 27, 40)}
        square = {
            lag: np.sum(np.diff(pairs, axis=1) ** 2) / len(pairs) for lag, pairs in ends.items() if len(pairs) >= 10
        }
        ax.plot(tracks.frame_interval * np.array(list(square)), list(square.values()), ".-", color=colour, label=name)
        log_scale(ax, list(square.values()))
    ax.set_xscale("log")
    finish(ax, "lag (s)", "mean square displacement (µm²)")


def _response(ax: Axes, measured: NeighbourResponse, fitted: np.ndarray) -> None:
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


def _history(row: Sequence[Axes], result: Fit) -> None:
    for ax, name, label, interval in (
        (row[0], "swim_speed", "swimming speed (µm/s)", result.swim_speed_interval),
        (row[1], "lam", "λ", result.lam_interval if result.identifiable else None),
    ):
        ax.plot(result.history["step"], result.history[name], ".-", markersize=2, color=COLOURS[0], label="optimiser")
        if interval is not None:
            ax.axhspan(*interval, color=GUIDE, alpha=0.25, linewidth=0, label="final 95% interval")
        finish(ax, "optimiser step", label)
