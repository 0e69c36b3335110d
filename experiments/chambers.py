"""The paper's monolayer between walls, and swimmers in a channel flow. Writes the studies of docs/gallery/chambers.md.

python -m experiments.chambers
"""

import numpy as np
import xarray as xr

import jaxsd as sd
from experiments.study import SIGNS, Study, in_blocks, measured, shown
from jaxsd import analysis, plot
from jaxsd.plot.style import band, finish, panels

BURN_IN = 50
CEILINGS = (10, 6, 4, 3)


def lone_speed(ceiling: float | None) -> float:
    domain = sd.Domain(None, planar=True, ceiling=ceiling)
    return float(sd.motion(sd.Model(domain), sd.State([domain.middle], [[1, 0, 0]])).velocity[0, 0])


def layers(study: Study) -> None:
    held, free = study.sweep("layers", ceiling=list(CEILINGS)), study.sweep("layers")
    (figure, axes), rows = panels(1, 3, (4.0, 3.3)), []
    for s0 in SIGNS:
        for ceiling in (None, *CEILINGS):
            run = (free.sel(s0=s0) if ceiling is None else held.sel(s0=s0, ceiling=ceiling)).compute()
            name, alone = "open fluid" if ceiling is None else f"H = {ceiling}", lone_speed(ceiling)
            velocity, clusters = analysis.velocity_distribution(run, BURN_IN), analysis.clusters(run, BURN_IN)
            contact = analysis.pair_correlation(run, BURN_IN, shells=[2, 2.025])
            numbers = [
                (velocity / alone, "mean_speed"),
                (velocity, "kurtosis"),
                (contact, "g"),
                (clusters, "mean_size"),
            ]
            rows.append([SIGNS[s0].split(",")[0], name, f"{alone:.2f}", *(measured(*each) for each in numbers)])
            if s0 > 0:
                band(axes[0], velocity, "pdf", name)
                band(axes[1], analysis.pair_correlation(run, BURN_IN, shells=np.arange(2, 6, 0.15)), "g")
                plot.cluster_sizes(clusters, axes[2])
    axes[1].set_yscale("log")
    finish(axes[0], "component of the velocity", "probability density")
    finish(axes[1], "distance (radii)", "g(r)")
    study.save("layers", figure)
    header = ["", "", "Lone speed", "Mean speed over that", "Kurtosis", "g at contact", "Mean cluster"]
    study.write_table("chambers.md", "layers", header, rows)


def channel(study: Study) -> None:
    sweep, (figure, (left, right)), rows = study.sweep("channel"), panels(1, 2), []
    for b2, kind in zip(sweep["b2"].values, ("pushers", "pullers"), strict=True):
        for flow in sweep["poiseuille"].values:
            run, label = sweep.sel(b2=b2, poiseuille=flow).compute(), f"{kind}, flow {flow:g}"
            profile = analysis.height_profile(run, BURN_IN, layers=np.linspace(1, 7, 13))
            band(left, profile, "density", label)
            run = run.sel(time=slice(BURN_IN, None))
            z, heading = run["position"].sel(axis="z"), run["orientation"].sel(axis="x")
            by_height = heading.groupby_bins(z, np.linspace(1, 7, 13)).mean()
            right.plot(profile["z"], by_height, color=left.lines[-1].get_color())
            numbers = (
                in_blocks(run, lambda part, name=name: _along(part, name)) for name in ("orientation", "velocity")
            )
            rows.append([kind, f"{flow:g}", measured(profile, "at_wall"), *map(shown, numbers)])
    finish(left, "height z (radii)", "probability density (per radius)")
    finish(right, "height z (radii)", "⟨p·x⟩, which is negative upstream")
    study.save("channel", figure)
    study.write_table("chambers.md", "channel", ["", "Flow", "Share at a wall", "⟨p·x⟩", "Mean velocity along x"], rows)


def _along(run: xr.Dataset, name: str) -> float:
    return run[name].sel(axis="x").mean().item()


if __name__ == "__main__":
    for part in (layers, channel):
        part(Study())
