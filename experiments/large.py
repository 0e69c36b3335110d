"""Does the number of swimmers matter in three dimensions? Writes the table and the figure of docs/gallery/large.md.

python -m experiments.large
"""

import numpy as np

from experiments.study import SIGNS, Study, cell, measured
from jaxsd import analysis, plot
from jaxsd.plot.style import panels

DURATIONS = {64: 400, 250: 150, 1000: 70, 2000: 60}
BURN_IN = 20


def sizes(study: Study) -> None:
    sweeps = {n: study.sweep("large", n=n, duration=duration) for n, duration in DURATIONS.items()}
    (figure, axes), rows = panels(2, 3, (4.0, 3.3)), []
    for (s0, title), (near, spectrum, structure) in zip(SIGNS.items(), np.reshape(axes, (2, 3)), strict=True):
        for n, sweep in sweeps.items():
            run, label = sweep.sel(s0=s0).compute(), f"N = {n:,}"
            summary = analysis.summary(run, BURN_IN)
            energy = analysis.energy_spectrum(run, BURN_IN)
            plot.velocity_correlation(analysis.velocity_correlation(run, BURN_IN), near, label=label)
            plot.structure_factor(analysis.structure_factor(run, BURN_IN), structure, label=label)
            plot.energy_spectrum(energy, spectrum, label=label)
            rows.append([f"{s0:+d}", f"{n:,}", DURATIONS[n]])
            rows[-1] += [cell(summary, name) for name in ("mean_speed", "variance", "kurtosis", "g_contact")]
            rows[-1] += [measured(energy.isel(k=0), "excess")]
            rows[-1] += [f"{analysis.number_fluctuations(run, BURN_IN)['exponent'].item():.2f}".replace("nan", "")]
        spectrum.set_title(title, fontsize="medium")
    header = ["s0", "N", "Duration", "Mean speed", "Variance", "Kurtosis", "g at contact", "Longest wave", "Exponent"]
    study.write_table("large.md", "sizes", header, rows)
    study.save("large", figure)


if __name__ == "__main__":
    sizes(Study())
