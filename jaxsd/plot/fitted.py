"""A fit: the data against the best model, and the optimiser's way there."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsd.fit.result import Curve, Fit
from jaxsd.plot.style import COLOURS, GUIDE, PANEL, finish

_LABELS = {
    "speed": "speed (µm/s)",
    "along": "change of speed in a step (µm/s)",
    "across": "sideways change of velocity in a step (µm/s)",
}


def fit(result: Fit, figure: Figure | None = None) -> Figure:
    """A row of distributions for each data set, and a row of the optimiser's history. It sizes and fills a figure."""
    rows = 2 + max(curve.experiment for curve in result.curves)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(3 * 0.9 * PANEL[0], rows * 0.85 * PANEL[1])
    grid = list(figure.subplots(rows, 3).ravel())
    for curve in result.curves:
        _compare(grid[3 * curve.experiment + list(_LABELS).index(curve.quantity)], curve, several=rows > 2)
    _history(grid[-3:], result)
    for ax in grid:
        ax.set_visible(ax.has_data())
    claim = "λ = {:.3g} ({:.3g} to {:.3g})".format(result.lam, *result.lam_interval)
    verdict = (claim if result.identifiable else "λ is not identifiable") + (
        "" if result.good_fit else "; the fit is poor"
    )
    figure.suptitle(f"Swimming speed {result.swim_speed:.3g} µm/s; {verdict}")
    return figure


def _compare(ax: Axes, curve: Curve, several: bool) -> None:
    both = np.concatenate([np.quantile(values, [0.01, 0.999]) for values in (curve.data, curve.model)])
    if curve.quantity == "speed":
        edges = np.linspace(0, 1.15 * both.max(), 45)
        widths, ylabel = np.diff(edges), "probability density (s/µm)"
    else:
        edges = np.geomspace(max(both.min(), 1e-4 * both.max(), 1e-12), max(both.max(), 1e-9), 35)
        widths, ylabel = np.diff(np.log10(edges)), "probability in a decade"
        ax.set_xscale("log")
    weight = np.full(len(curve.data), 1 / len(curve.data)) if curve.weight is None else curve.weight
    name = f"data set {curve.experiment + 1}" if several else "data"
    ax.stairs(np.histogram(curve.data, edges, weights=weight)[0] / widths, edges, fill=True, color="0.75", label=name)
    ax.stairs(
        np.histogram(curve.model, edges)[0] / len(curve.model) / widths,
        edges,
        color=COLOURS[1],
        label="model",
        linewidth=1.5,
    )
    finish(ax, _LABELS[curve.quantity], ylabel)


def _history(row: list[Axes], result: Fit) -> None:
    history = result.history
    row[0].plot(history["step"], history["loss"], color=COLOURS[0])
    finish(row[0], "optimiser step", "loss (an unbiased estimate)")
    for ax, name, label, interval in (
        (row[1], "swim_speed", "swimming speed (µm/s)", result.swim_speed_interval),
        (row[2], "lam", "λ", result.lam_interval if result.identifiable else None),
    ):
        ax.plot(history["step"], history[name], color=COLOURS[0], label="optimiser")
        if interval is not None:
            ax.axhspan(*interval, color=GUIDE, alpha=0.25, linewidth=0, label="final 95% interval")
        finish(ax, "optimiser step", label)
