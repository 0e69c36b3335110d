"""Three dimensions beside the monolayer, and passive spheres among swimmers. Writes docs/gallery/studies.md.

python -m experiments.beyond
"""

import warnings

import numpy as np
import xarray as xr

import jaxsd as sd
from experiments.study import SIGNS, Study, cell
from jaxsd import analysis, plot
from jaxsd.analysis.summary import with_error
from jaxsd.plot.style import COLOURS, finish, panels

BURN_IN = 40
LAGS = (25, 55)  # the latest that a sixth of a three-dimensional run holds


def three_dimensions(study: Study) -> None:
    sweeps = {"monolayer": (study.sweep("paper"), "area_fraction"), "3D": (study.sweep("bulk"), "volume_fraction")}
    (curves, distributions), (maps, surroundings), rows = panels(2, 2), panels(2, 2, (5.0, 4.0)), []
    for row, (geometry, (sweep, setting)) in enumerate(sweeps.items()):
        for column, (s0, kind) in enumerate(SIGNS.items()):
            place, title = 2 * row + column, f"{geometry}, {kind}"
            for fraction in sweep[setting].values[-3:]:
                run = sweep.sel({setting: fraction, "s0": s0}).compute()
                velocity = analysis.velocity_distribution(run, BURN_IN)
                plot.velocity_distribution(velocity, distributions[place], label=f"φ = {fraction}", compare=False)
                if geometry == "3D":  # the paper's page has the monolayer's numbers
                    summary = analysis.summary(run, BURN_IN)
                    numbers = [cell(summary, name) for name in ("variance", "kurtosis", "g_contact")]
                    rows.append([f"{s0:+d}", fraction, *numbers, *_diffusion(run)])
            distributions[place].set_title(title, fontsize="medium")
            angular = analysis.angular_correlation(sweep.sel({setting: 0.1, "s0": s0}).compute(), BURN_IN, sectors=12)
            plot.polar_map(angular, surroundings[place], limits=(0.5, 120)).set_title(title, fontsize="medium")
    study.save("bulk_velocity", curves)
    study.save("bulk_pairs", maps)
    header = ["s0", "φ", "Variance", "Kurtosis", "g at contact", "Slope D", "Exponent", "Extrapolated D"]
    study.write_table("studies.md", "bulk", header, rows)


def _diffusion(run: xr.Dataset) -> list[str]:
    """The slope of ξ² still grows at these lags. What is left is ∫⟨u·u⟩dt/d, with the decay that orientations show."""
    found = analysis.diffusivity(run, BURN_IN, lags=LAGS)
    memory = analysis.autocorrelation(run, BURN_IN).sel(lag=slice(*LAGS))
    rate = -np.polyfit(memory["lag"], np.log(np.maximum(memory["orientation"], 1e-3)), 1)[0]
    rest = memory["velocity"].mean().item() / rate / found.attrs["dimensions"]
    slope, error = found["slope"].item(), found["slope_error"].item()
    return [with_error(slope, error), f"{found['exponent'].item():.2f}", f"{slope + rest:.2g}"]


def tracers(study: Study) -> None:
    sweep, (figure, (left, right)), rows = study.sweep("tracers"), panels(1, 2), []
    fractions = sweep["area_fraction"].values
    for colour, (s0, kind) in zip(COLOURS, SIGNS.items(), strict=False):
        runs = [sweep.sel(s0=s0, area_fraction=fraction).compute() for fraction in fractions]
        for ax, species in ((left, "passive"), (right, "swimmers")):
            found = [analysis.diffusivity(run, 100, lags=(100, 200), species=species) for run in runs]
            values, errors = ([each[name].item() for each in found] for name in ("slope", "slope_error"))
            ax.errorbar(0.75 * fractions, values, errors, color=colour, marker="o", capsize=2, label=kind)
            rows.append([f"{species}, s0 = {s0:+d}", *map(with_error, values, errors)])
    for ax, name in ((left, "passive spheres'"), (right, "swimmers'")):
        ax.set(xlim=(0, None), ylim=(0, None))
        finish(ax, "area fraction of swimmers", f"{name} diffusivity (radii² / time)")
    study.save("tracers", figure)
    study.write_table("studies.md", "tracers", ["Swimmers' φₐ", *(f"{0.75 * f:.3g}" for f in fractions)], rows)


if __name__ == "__main__":
    # The tables give the exponent, which says how diffusive the motion is.
    with warnings.catch_warnings(action="ignore", category=sd.JaxsdWarning):
        three_dimensions(Study())
        tracers(Study())
