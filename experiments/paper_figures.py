"""The paper's figures, each with both signs of S₀ side by side."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper_runs import FRACTIONS, Runs
from experiments.study import SIGNS
from jaxsd import analysis, plot
from jaxsd.plot.style import COLOURS, band, finish, panels

_THREE = (0.025, 0.1, 0.3)


def figures(runs: Runs) -> Iterator[tuple[str, Figure]]:
    yield "snapshots", _snapshots(runs)
    yield "diffusion", _diffusion(runs)
    for name, rows in (
        ("velocity", (_dilute_components, _dense_components, _dense_tails)),
        ("concentration", (_all_distributions, _near_field)),
        ("pairs", (_pair_map, _radial, _shells)),
        ("alignment", (_alignment_map, _alignment_along_r, _alignment_around)),
    ):
        figure, grid = panels(len(rows), 2, (5.2, 3.8))
        for row, draw in enumerate(rows):
            for ax, (s0, title) in zip(grid[2 * row :], SIGNS.items(), strict=False):
                ax.set_title(f"{title}{draw(ax, runs, s0)}", fontsize="medium")
        yield name, figure
    yield "size", _size(runs)


def _label(fraction: float) -> str:
    return f"φₐ = {fraction}"


def _snapshots(runs: Runs) -> Figure:
    figure, grid = panels(2, 3, (3.8, 3.7))
    for ax, sixths in zip(grid, (1, 2, 4, 6), strict=False):
        plot.snapshot(runs.whole(0.05, -1), ax, frame=round(runs.duration * sixths / 6))
    for ax, (s0, title) in zip(grid[4:], SIGNS.items(), strict=True):
        plot.trajectories(runs.whole(0.3, s0), ax).set_title(f"{title}, φₐ = 0.3", fontsize="medium")
    return figure


def _diffusion(runs: Runs) -> Figure:
    figure, (*spreads, last) = panels(1, 3, (4.2, 3.8))
    for ax, colour, (s0, title) in zip(spreads, COLOURS, SIGNS.items(), strict=False):
        for fraction in FRACTIONS:
            plot.mean_square_displacement(
                analysis.mean_square_displacement(runs(fraction, s0)), ax, label=_label(fraction)
            )
        ax.set_title(title, fontsize="medium")
        found = [analysis.diffusivity(runs(fraction, s0), lags=runs.lags) for fraction in FRACTIONS]
        values, errors = ([each[name].item() for each in found] for name in ("slope", "slope_error"))
        last.errorbar(FRACTIONS, values, errors, color=colour, marker="o", capsize=2, label=title)
    last.set(xscale="log", yscale="log")
    last.set_xticks(FRACTIONS, map(str, FRACTIONS))
    last.set_xticks([], minor=True)
    finish(last, "area fraction", "diffusivity (radii² / time)")
    return figure


def _dilute_components(ax: Axes, runs: Runs, s0: int) -> str:
    plot.velocity_distribution(analysis.velocity_distribution(runs(0.025, s0)), ax)
    return ", φₐ = 0.025"


def _dense_components(ax: Axes, runs: Runs, s0: int) -> str:
    plot.velocity_distribution(analysis.velocity_distribution(runs(0.3, s0)), ax)
    return ", φₐ = 0.3"


def _dense_tails(ax: Axes, runs: Runs, s0: int) -> str:
    title = _dense_components(ax, runs, s0)
    ax.set(ylim=(1e-4, 3), yscale="log")
    ax.legend(loc="lower center", fontsize="small", frameon=False)
    return title


def _all_distributions(ax: Axes, runs: Runs, s0: int) -> str:
    for fraction in FRACTIONS:
        plot.velocity_distribution(
            analysis.velocity_distribution(runs(fraction, s0)), ax, label=_label(fraction), compare=False
        )
    return ""


def _near_field(ax: Axes, runs: Runs, s0: int) -> str:
    for fraction in (0.025, 0.3):
        for variant, name in (("", "full"), ("far_field", "far field")):
            result = analysis.velocity_distribution(runs(fraction, s0, variant))
            plot.velocity_distribution(result, ax, label=f"{fraction}, {name}", compare=False)
    return ""


def _pair_map(ax: Axes, runs: Runs, s0: int) -> str:
    plot.polar_map(analysis.angular_correlation(runs(0.05, s0)), ax, limits=(0.5, 120))
    return ", φₐ = 0.05"


def _radial(ax: Axes, runs: Runs, s0: int) -> str:
    inset = ax.inset_axes((0.17, 0.5, 0.42, 0.45))
    for fraction in _THREE:
        result = analysis.pair_correlation(runs(fraction, s0))
        plot.pair_correlation(result, ax, label=_label(fraction))
        plot.pair_correlation(result.sel(r=slice(2, 2.2)), inset).set(xlabel="", ylabel="")
    return ""


def _shells(ax: Axes, runs: Runs, s0: int) -> str:
    for colour, fraction in zip(COLOURS, _THREE, strict=False):
        result = analysis.angular_correlation(runs(fraction, s0), shells=[2, 2.025, 2.05])
        plot.angular_profile(result, ax, label=_label(fraction))
        band(ax, result.isel(r=1), "g", color=colour, linestyle="--", gid=None)
    return "; second shell dashed"


def _alignment_map(ax: Axes, runs: Runs, s0: int) -> str:
    result = analysis.angular_correlation(runs(0.05, s0), shells=np.linspace(2, 5, 16))
    plot.polar_map(result, ax, quantity="alignment")
    return ", φₐ = 0.05"


def _alignment_along_r(ax: Axes, runs: Runs, s0: int) -> str:
    for colour, fraction in zip(COLOURS, _THREE, strict=False):
        result = analysis.angular_correlation(runs(fraction, s0), shells=np.linspace(2, 6, 17), sectors=10)
        band(ax, result.isel(theta=9), "alignment", _label(fraction), color=colour)
        band(ax, result.isel(theta=7), "alignment", color=colour, linestyle="--")
    finish(ax, "r (radii)", "⟨p₁·p₂⟩")
    return "; θ = π solid, 3π/4 dashed"


def _alignment_around(ax: Axes, runs: Runs, s0: int) -> str:
    for fraction in _THREE:
        result = analysis.angular_correlation(runs(fraction, s0), shells=[2, 2.1])
        plot.angular_profile(result, ax, quantity="alignment", label=_label(fraction))
    return ", 2 < r ≤ 2.1"


def _size(runs: Runs) -> Figure:
    figure, grid = panels(1, 2, (5.2, 3.8))
    for ax, fraction in zip(grid, (0.025, 0.3), strict=True):
        for n in (20, 30, 40):
            run = runs(fraction) if n == 20 else runs(fraction, -1, "size", n=n)
            plot.velocity_distribution(analysis.velocity_distribution(run), ax, label=f"N = {n}", compare=False)
        ax.set_title(f"{SIGNS[-1]}, {_label(fraction)}", fontsize="medium")
    return figure
