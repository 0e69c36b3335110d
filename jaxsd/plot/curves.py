"""Each statistic as a curve, with a band of one standard error. Calls on one `ax` add curves in turn."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxsd.inputs.arguments import checked
from jaxsd.plot.style import GUIDE, SPEED, TIME, axes, band, finish, log_scale

QUANTITIES = {"g": "g", "alignment": "⟨p₁·p₂⟩"}


def mean_square_displacement(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the mean square displacement over the shorter half of the lags, with guides of slope 2 (ballistic) and 1
    (diffusive).
    """
    ax = axes(ax)
    last = max(1, result.sizes["lag"] // 2)
    shown = result.isel(lag=np.unique(np.geomspace(1, last, 200).round().astype(int)))
    lag = shown["lag"].values
    msd = shown["msd"].values
    if not ax.lines and msd.min() > 0:
        for end, slope, style, name in ((0, 2, ":", "slope 2"), (-1, 1, "--", "slope 1")):
            part = lag[np.abs(np.log10(lag / lag[end])) <= 1]
            ax.plot(part, 2.5 * msd[end] * (part / lag[end]) ** slope, style, color=GUIDE, linewidth=1, label=name)
    band(ax, shown, "msd", label)
    ax.set_xscale("log")
    log_scale(ax, msd)
    return finish(ax, f"lag ({TIME})", "mean square displacement (radii²)")


@checked
def velocity_distribution(
    result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None, compare: bool = True
) -> Axes:
    """Draw the distribution of velocities.

    With `compare`, each component beside swimmers that do not interact and the normal law; else their mean.
    """
    ax = axes(ax)
    if compare:
        for axis in result["axis"].values:
            band(ax, result.sel(axis=axis), "component", f"{label + ', ' if label else ''}$u_{axis}$")
        if result["non_interacting"].max() < 10 * result["pdf"].max():  # passive spheres have only a spike at 0
            ax.plot(result["u"], result["non_interacting"], ":", color=GUIDE, label="no interactions")
        ax.plot(result["u"], result["normal"], "--", color=GUIDE, linewidth=1, label="normal law")
        ax.set_ylim(0, 1.5 * max(float(result["component"].max()), float(result["normal"].max())))
    else:
        band(ax, result, "pdf", label)
    return finish(ax, f"velocity component ({SPEED})", "probability density (time / radii)")


def speed_distribution(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the speeds from `velocity_distribution`, beside the speeds that normal components would give."""
    ax = axes(ax)
    band(ax, result, "speed_pdf", label or "simulated")
    ax.plot(result["speed"], result["maxwell"], "--", color=GUIDE, linewidth=1, label="Maxwell law")
    return finish(ax, f"speed ({SPEED})", "probability density (time / radii)")


def pair_correlation(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    ax = axes(ax)
    band(ax, result, "g", label, marker=".", markersize=3)
    ax.axhline(1, color=GUIDE, linewidth=0.6)
    log_scale(ax, result["g"])
    return finish(ax, "r (radii)", "g(r)")


@checked
def angular_profile(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    quantity: Literal["g", "alignment"] = "g",
    shell: int = 0,
    label: str | None = None,
) -> Axes:
    """Draw, from `angular_correlation`: one shell against θ."""
    ax = axes(ax)
    ring = result.isel(r=shell)
    band(ax, ring, quantity, label or f"{ring['r_low'].item():g} < r ≤ {ring['r_high'].item():g}", marker=".")
    ax.set_xticks(np.linspace(0, np.pi, 5), ["0\nahead", "π/4", "π/2", "3π/4", "π\nbehind"])
    return finish(ax, "θ (rad)", QUANTITIES[quantity])


@checked
def height_profile(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    quantity: Literal["density", "upward", "alignment"] = "density",
    label: str | None = None,
) -> Axes:
    ax = axes(ax)
    band(ax, result.isel(z=result["density"].values > 0), quantity, label, marker=".", markersize=3)
    if "ceiling" in result.attrs:
        ax.set_xlim(0, result.attrs["ceiling"])
    else:
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    if quantity == "density":
        log_scale(ax, result["density"])
    else:
        ax.axhline(0, color=GUIDE, linewidth=0.6)
    names = {"density": "probability density (per radius)", "upward": "⟨p·z⟩", "alignment": "⟨3(p·z)² − 1⟩ / 2"}
    return finish(ax, "height z (radii)", names[quantity])


def cluster_sizes(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    ax = axes(ax)
    seen = result.isel(size=result["share"].values > 0)
    band(ax, seen, "share", label, marker="o", markersize=4)
    log_scale(ax, seen["share"])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "cluster size (bodies)", "share of the bodies")


def cluster_lifetimes(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    ax = axes(ax)
    seen = result.isel(lifetime=result["probability"].values > 0)
    band(ax, seen, "probability", label, marker="o", markersize=4)
    log_scale(ax, seen["probability"])
    return finish(ax, f"cluster lifetime ({TIME})", "share of the clusters")


def order(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    for name, style in (("polar", "--"), ("nematic", ":")):
        band(ax, result, f"{name}_series", name, linewidth=0.7)
        chance = result[f"{name}_by_chance"].item()
        ax.axhline(chance, color="black", linestyle=style, linewidth=1, zorder=3, label=f"{name} by chance")
    ax.set_ylim(0, 1.02)
    return finish(ax, f"time ({TIME})", "order")


def autocorrelation(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each over its value at no lag, until the orientation has long been forgotten."""
    ax = axes(ax)
    forgotten = np.flatnonzero(np.r_[result["orientation"].values < 0.1, True])[0]
    shown = result.isel(lag=slice(max(2, min(2 * forgotten, result.sizes["lag"] // 2))))
    for name in ("velocity", "orientation"):
        band(ax, shown[[name, f"{name}_error"]] / (shown[name].values[0] or 1), name, name)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    return finish(ax, f"lag ({TIME})", "autocorrelation")


def velocity_correlation(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    ax = axes(ax)
    band(ax, result, "velocity", label, marker=".", markersize=3)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    return finish(ax, "r (radii)", "⟨u₁·u₂⟩ / ⟨u²⟩")


def structure_factor(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    ax = axes(ax)
    band(ax, result, "structure", label, marker=".", markersize=3)
    ax.axhline(1, color=GUIDE, linewidth=0.6)
    return finish(ax, "k (per radius)", "S(k)")


def energy_spectrum(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Beside that of spheres which move independently."""
    return finish(_beside_uncorrelated(result, axes(ax), "energy", label), "k (per radius)", "E(k) (radii³ / time²)")


def number_fluctuations(result: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Beside those of spheres which are placed independently."""
    ax = _beside_uncorrelated(result, axes(ax), "deviation", label)
    return finish(ax, "mean number in a part of the box", "its standard deviation")


def _beside_uncorrelated(result: xr.Dataset, ax: Axes, name: str, label: str | None) -> Axes:
    guide = result["uncorrelated"]
    first = not ax.lines
    band(ax, result, name, label, marker=".", markersize=3)
    ax.plot(guide[guide.dims[0]], guide, "--", color=GUIDE, linewidth=1, label="uncorrelated" if first else None)
    ax.set_xscale("log")
    ticks = LogLocator(subs=(1, 3) if np.ptp(np.log10(ax.get_xlim())) < 4 else (1,))
    ax.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())
    log_scale(ax, result[name])
    return ax
