"""What the default step and single precision do to the statistics. Writes the tables of docs/gallery/step.md.

python -m experiments.convergence
"""

import json

import numpy as np
import xarray as xr

from experiments.paper_runs import FRACTIONS
from experiments.study import HERE, Study, cell
from jaxsd import analysis
from jaxsd.analysis.dataset import domain_of
from jaxsd.analysis.summary import with_error

KINDS = {"pullers": 1, "pushers": -1}


def smallest_gap(run: xr.Dataset) -> float:
    position = run["position"].values.astype(float)
    first, second = np.triu_indices(position.shape[-2], 1)
    separation = domain_of(run).space().nearest(position[..., first, :] - position[..., second, :])
    return np.linalg.norm(separation, axis=-1).min() - 2


def main() -> None:
    study = Study()
    reference = json.loads((HERE.parent / "tests" / "data" / "statistics.json").read_text(encoding="utf-8"))
    default, steps, single = (study.sweep(name) for name in ("paper", "time_step", "float32"))

    rows = []
    for kind, s0 in KINDS.items():
        for fraction in FRACTIONS:
            run, theirs = default.sel(s0=s0, area_fraction=fraction).compute(), reference[kind][str(fraction)]
            ours = analysis.summary(run, 200).sel(statistic=["variance", "g_contact"])
            spread = analysis.diffusivity(run, 200, lags=(100, 200))
            found = [*zip(ours["value"].values, ours["error"].values, strict=True)]
            found.append((spread["slope"].item(), spread["slope_error"].item()))
            rows.append([kind, fraction])
            for name, (value, error) in zip(("variance", "g_contact", "diffusivity"), found, strict=True):
                noise = np.hypot(error, theirs[f"{name}_error"])
                rows[-1].append(with_error(100 * (value / theirs[name] - 1), 100 * noise / theirs[name]))
    study.write_table("step.md", "reference", ["", "φₐ", "Variance, %", "g at contact, %", "D, %"], rows)

    rows = []
    for kind, s0 in KINDS.items():
        runs = {f"dt = {dt}": steps.sel(s0=s0, dt=dt) for dt in steps["dt"].values} | {"float32": single.sel(s0=s0)}
        for name, lazy in runs.items():
            summary = analysis.summary(run := lazy.compute(), 100)
            rows.append([kind, name, cell(summary, "variance"), cell(summary, "g_contact"), f"{smallest_gap(run):.1e}"])
    study.write_table("step.md", "steps", ["", "", "Variance", "g at contact", "Smallest gap"], rows)


if __name__ == "__main__":
    main()
