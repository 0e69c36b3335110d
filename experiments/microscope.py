"""Swimmers at a wall, Brownian beads among swimmers, and two checks of equilibrium. Writes docs/gallery/microscope.md.

python -m experiments.microscope
"""

import warnings

import numpy as np

from experiments.study import Study, in_blocks, measured, shown
from jaxsd import analysis, plot
from jaxsd.plot.style import COLOURS, GUIDE, band, finish, panels

BURN_IN = 100
# Hard spheres at φ = 0.2: Carnahan and Starling's g, and fits to exact many-body results.
CONTACT, SHORT_TIME, VISCOSITY = 1.758, 0.635, 1.808


def wall(study: Study) -> None:
    sweep, (figure, axes), rows = study.sweep("wall"), panels(1, 3, (4.0, 3.3)), []
    for b2, kind in zip(sweep["b2"].values, ("pushers", "neutral", "pullers"), strict=True):
        run, label = sweep.sel(b2=b2).compute(), f"{kind}, β = {b2 / 1.5:g}"
        profile = analysis.height_profile(run, BURN_IN, layers=0.9 + np.geomspace(0.1, 50, 19))
        for ax, quantity in zip(axes, ("density", "upward", "alignment"), strict=True):
            plot.height_profile(profile, ax, quantity=quantity, label=label if ax is axes[0] else None)
        close = analysis.height_profile(run, BURN_IN, layers=[1, 1.5]).isel(z=0)
        rows.append([label, *(measured(close, name) for name in ("at_wall", "mean_gap", "upward", "alignment"))])
    study.save("wall", figure)
    study.write_table("microscope.md", "wall", ["", "Share at the wall", "Mean gap", "⟨p·z⟩ there", "Alignment"], rows)


def beads(study: Study) -> None:
    sweep, (figure, (left, right)), rows = study.sweep("beads"), panels(1, 2), []
    fractions, radius = sweep["area_fraction"].values, sweep["particle_radius"].values.reshape(-1, 24)[0]
    swimmers, free = fractions * np.sum(radius == 1) / np.sum(radius**2), sweep.attrs["thermal_energy"] / radius[-1]
    for colour, b2, kind in zip(COLOURS, sweep["b2"].values, ("pushers", "pullers"), strict=False):
        runs = [sweep.sel(b2=b2, area_fraction=fraction).compute() for fraction in fractions]
        found = [analysis.diffusivity(run, BURN_IN, lags=(20, 40), species="passive") for run in runs]
        values, errors = ([each[name].item() for each in found] for name in ("slope", "slope_error"))
        right.errorbar(swimmers, values, errors, color=colour, marker="o", capsize=2, label=kind)
        rows.append([kind, *(f"{measured(each, 'slope')} ({each['exponent'].item():.1f})" for each in found)])
        curve = analysis.mean_square_displacement(runs[2], BURN_IN, species="passive").sel(lag=slice(1, 150))
        band(left, curve, "msd", f"{kind}, φₐ = {swimmers[2]:.2g}")
    left.loglog(curve["lag"], 4 * free * curve["lag"], "--", color=GUIDE, label="heat alone")
    right.axhline(free, linestyle="--", color=GUIDE, label="heat alone")
    right.set(xlim=(0, None), ylim=(0, None))
    finish(left, "lag", "beads' mean square displacement (radii²)")
    finish(right, "area fraction of swimmers", "beads' diffusivity (radii² / time)")
    study.save("beads", figure)
    study.write_table("microscope.md", "beads", ["Swimmers' φₐ", *(f"{each:.2g}" for each in swimmers)], rows)


def equilibrium(study: Study) -> None:
    settled = analysis.height_profile(study.sweep("boltzmann").compute(), 5)
    run = study.sweep("hard_spheres").compute().sel(time=slice(1, None))

    def contact(block: object) -> float:
        """Extrapolated, since the repulsion and the step blur the last hundredth of a radius."""
        g = analysis.pair_correlation(block, shells=np.linspace(2.02, 2.42, 11))
        return np.polyfit(g["r"] - 2, g["g"], 2)[-1]

    # A box slows a sphere by Hasimoto's amount, in a fluid that has the suspension's viscosity.
    n, fraction = run.sizes["particle"], run.attrs["volume_fraction"]
    slowing = (1.7601 * (fraction / n) ** (1 / 3) - fraction / n) / VISCOSITY
    steps = in_blocks(run, lambda block: np.mean(block["position"].diff("time").values ** 2))
    rows = [
        ["Heavy spheres over a wall: mean gap", measured(settled, "mean_gap"), 0.25],
        ["Hard spheres at φ = 0.2: g at contact", shown(in_blocks(run, contact)), CONTACT],
        ["Their short-time diffusivity", shown(steps / (2 * run.attrs["sample_every"]) + slowing), SHORT_TIME],
    ]
    study.write_table("microscope.md", "equilibrium", ["", "jaxsd", "Expected"], rows)


if __name__ == "__main__":
    # The table gives the exponent, which says how diffusive the motion is.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The motion is not diffusive")
        for part in (equilibrium, wall, beads):
            part(Study())
