"""The polar order of squirmers, and the flow of rods, in three dimensions. Writes the rest of docs/swimmers.md.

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
    finish(right, "time", "polar order")
    study.save("polar_order", figure)
    row = ["Polar order", *(f"{value:.2f} ± {error:.2f}" for value, error in zip(values, errors, strict=True))]
    study.write_table("swimmers.md", "polar", ["β", *(f"{value:g}" for value in beta)], [row])


def rods(study: Study) -> None:
    sweep, (figure, axes), rows = study.sweep("rods"), panels(2, 2, (4.6, 3.2)), []
    for (growth, spectrum), lam in zip(np.reshape(axes, (2, 2)), sweep["lam"].values, strict=True):
        for colour, (s0, kind) in zip(COLOURS, SIGNS.items(), strict=False):
            run = sweep.sel(lam=lam, s0=s0).compute()
            frames = [run.isel(time=[frame]) for frame in range(run.sizes["time"])]
            longest = [analysis.energy_spectrum(each, waves=1, swimming=False)["energy"].item() for each in frames]
            growth.semilogy(run["time"], longest, color=colour, label=kind)
            energy = analysis.energy_spectrum(run, GROWING_TIME, swimming=False)
            plot.energy_spectrum(energy, spectrum)
            speed = run["particle_speed"].mean().item()
            rows.append([f"{speed:.2f}", kind, f"{longest[0]:.2g}", measured(energy.isel(k=0), "energy")])
            rows[-1] += [measured(analysis.velocity_distribution(run, GROWING_TIME), "mean_speed")]
            rows[-1] += [f"{analysis.velocity_correlation(run, GROWING_TIME, shells=[8, 10])['velocity'].item():.2f}"]
        finish(growth, "time", "E at the longest wave").set_title(f"rods that swim at {speed:.2f}", fontsize="medium")
    study.save("rods", figure)
    header = ["Lone speed", "", "Longest wave: at the start", "later", "Mean speed", "Correlation at r = 9"]
    study.write_table("swimmers.md", "rods", header, rows)


if __name__ == "__main__":
    polar_order(Study())
    rods(Study())
