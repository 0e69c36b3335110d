"""Would a stronger stresslet explain where we differ from the paper? Writes that part of docs/gallery/paper.md.

python -m experiments.strength
"""

import warnings

import numpy as np

import jaxsd as sd
from experiments.measures import contact, diffusion, of_velocity, well, well_closes
from experiments.paper_runs import FRACTIONS
from experiments.study import SIGNS, Blocks, Study, estimate, shown
from jaxsd.plot.style import COLOURS, GUIDE, finish, panels

LAMS = (1, 0.5, 0.3, 0.2, 0.1)
BURN_IN, LAGS = 200, (100, 200)
# Each measure, with what the paper says of it.
PANELS = {"φₐ where the well closes": (0.1, 0.14), "kurtosis at 0.3": (2.5, 3.5), "D at 0.025": (0.4, 1.6)}
PANELS |= {"D at 0.3": (0.4, 1.6)}


def measures(study: Study, lam: float, sign: int) -> dict[str, Blocks]:
    sweep = study.sweep("paper_strength", lam=lam, s0=sign / lam).sel(time=slice(BURN_IN, None))
    runs = [sweep.sel(area_fraction=fraction).compute() for fraction in FRACTIONS]
    found = [well_closes(FRACTIONS, [well(run) for run in runs]), of_velocity(runs[-1], "kurtosis")]
    found += [diffusion(LAGS, runs[0]), diffusion(LAGS, runs[-1])]
    return dict(zip(PANELS, found, strict=True)) | {"g at contact at 0.025": contact(runs[0])}


def scan(study: Study) -> None:
    (figure, axes), rows = panels(1, 4, (3.2, 3.1)), []
    for colour, (sign, kind) in zip(COLOURS, SIGNS.items(), strict=False):
        found, kind = [measures(study, lam, sign) for lam in LAMS], kind.split(",")[0]
        for lam, each in zip(LAMS, found, strict=True):
            # At λ = 1 the paper's longer runs give D.
            cells = ["" if lam == 1 and name.startswith("D") else shown(value) for name, value in each.items()]
            rows.append([kind, lam, *cells])
        for ax, name in zip(axes, PANELS, strict=True):
            values = np.transpose([estimate(each[name]) for each in found])
            ax.errorbar(LAMS, *values, color=colour, marker="o", capsize=2, label=kind if ax is axes[0] else None)
    for ax, (name, claimed) in zip(axes, PANELS.items(), strict=True):
        ax.axhspan(*claimed, color=GUIDE, alpha=0.15, linewidth=0, label="the paper" if ax is axes[0] else None)
        ax.set(xscale="log", yscale="log" if name.startswith("D") else "linear")
        ax.set_xticks(LAMS, map(str, LAMS))
        ax.set_xticks([], minor=True)
        finish(ax, "λ", name)
    study.save("strength", figure)
    study.write_table("paper.md", "strength", ["", "λ", *found[0]], rows)


if __name__ == "__main__":
    # The page says which slopes are only lower bounds.
    with warnings.catch_warnings(action="ignore", category=sd.JaxsdWarning):
        scan(Study())
