"""The polar order of squirmers, and the flow of rods, in three dimensions. Writes the rest of docs/gallery/swimmers.md.

python -m experiments.collective
"""

import numpy as np

from experiments.study import SIGNS, Study, measured
from jaxsd import analysis, plot
from jaxsd.plot.style import COLOURS, GUIDE, band, finish, panels

ORDERING_TIME, GROWING_TIME = 300, 60


def polar_order(study: Study) -> None:
    sweep, (figure, (left, right)) = study.sweep("polar_order"), panels(1, 2)
    beta, runs = sweep["b2"].values / 1.5, [sweep.sel(b2=b2).compute() for b2 in sweep["b2"].values]
    found = [analysis.order(run, ORDERING_TIME) for run in runs]
    values, errors = ([each[name].item() for each in found] for name in ("polar", "polar_error"))
    left.errorbar(beta, values, errors, color=COLOURS[0], marker="o", capsize=2)
    left.axhline(np.sqrt(8 / (3 * np.pi * sweep.sizes["particle"])), color=GUIDE, linestyle="--", label="at random")
    left.set_ylim(0, 1)
    for value, run in zip(beta, runs, strict=True):
        if value in (-3, -0.5, 0, 0.5, 3):
            band(right, analysis.order(run), "polar_series", f"β = {value:g}", linewidth=0.8)
    finish(left, "β", "polar order")
    finish(right, "time", "polar order").legend(
        frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5)
    )
    study.save("polar_order", figure)
    row = ["Polar order", *(f"{value:.2f}" for value in values)]
    study.write_table("swimmers.md", "polar", ["β", *(f"{value:g}" for value in beta)], [row])


def rods(study: Study) -> None:
    sweep, (figure, (growth, spectrum, reach)), rows = study.sweep("rods"), panels(1, 3, (4.0, 3.3)), []
    for colour, (s0, kind) in zip(COLOURS, SIGNS.items(), strict=False):
        run = sweep.sel(s0=s0).compute()
        frames = [run.isel(time=[frame]) for frame in range(run.sizes["time"])]
        longest = [analysis.energy_spectrum(each, waves=1, swimming=False)["energy"].item() for each in frames]
        growth.semilogy(run["time"], longest, color=colour, label=kind)
        energy = analysis.energy_spectrum(run, GROWING_TIME, swimming=False)
        plot.energy_spectrum(energy, spectrum)
        plot.velocity_correlation(analysis.velocity_correlation(run, GROWING_TIME), reach)
        rows.append([kind, f"{run['particle_speed'].mean().item():.2f}"])
        rows[-1] += [measured(analysis.velocity_distribution(run, GROWING_TIME), "mean_speed")]
        rows[-1] += [f"{longest[0]:.2g}", measured(energy.isel(k=0), "energy")]
        rows[-1] += [measured(analysis.velocity_correlation(run, GROWING_TIME, shells=[8, 10]), "velocity")]
    finish(growth, "time", "E at the longest wave")
    study.save("rods", figure)
    header = ["", "Lone speed", "Mean speed", "Longest wave: at the start", "later", "Correlation at r = 9"]
    study.write_table("swimmers.md", "rods", header, rows)


if __name__ == "__main__":
    polar_order(Study())
    rods(Study())
