"""Do the intervals of the fit without neighbours cover the truth? Writes a table and a figure of docs/fitting.md.

    python -m experiments.calibration_plain

Each data set has its own λ, sign, concentration, spread and noise, and is simulated apart from the fit: with
independent movies, random strengths and a finer step. Finished fits are kept.
"""

import json
from typing import Any

import numpy as np

import jaxsd as sd
from experiments.study import Study
from jaxsd.analysis.summary import with_error
from jaxsd.io.files import atomic
from jaxsd.plot.style import COLOURS, GUIDE, finish, panels

RADIUS, S0 = 2.0, 5.0
# The S₀ to give, and the number of data sets. Twenty are too few to tell a coverage of 95% from one of 80%.
MODES = {"S₀ fitted": (None, 60), "S₀ given": (S0, 100)}


def one_fit(study: Study, index: int, s0: float | None) -> dict[str, Any]:
    path = study.output / "calibration_plain" / f"{index}_{'free' if s0 is None else 'given'}.json"
    if not path.exists():
        random = np.random.default_rng([2024, index])
        lam = float(np.exp(random.uniform(np.log(0.6), np.log(2.5))))
        cells: dict[str, Any] = {"radius": RADIUS, "kind": ("puller", "pusher")[index % 2]}
        cells["area_fraction"] = random.uniform(0.1, 0.25)
        flaws = {"spread": random.uniform(0, 0.25), "noise": RADIUS * random.uniform(0, 0.04)} if index % 4 > 0 else {}
        interval = random.uniform(0.4, 0.8) * RADIUS / (lam * sd.Units(RADIUS, 1).to_simulation(S0, "stresslet"))
        tracks = sd.synthetic_tracks(
            lam=lam, s0=S0, frame_interval=interval, movies=24, frames=16, seed=index, **cells, **flaws
        )
        fit = sd.fit_swimmer(tracks, s0=s0, seed=index, **cells)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as draft:
            draft.write_text(json.dumps({"truth": lam, **cells, **flaws, "fit": fit.to_dict()}), encoding="utf-8")
        print(f"{index}: λ = {lam:.3f}, found {fit.lam:.3f} in {np.round(fit.lam_interval, 3)}", flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def main() -> None:
    study, rows = Study(), []
    figure, grid = panels(1, 2)
    for ax, (mode, (s0, data_sets)) in zip(grid, MODES.items(), strict=True):
        results = [one_fit(study, index, s0) for index in range(data_sets)]
        truth = np.array([result["truth"] for result in results])
        lam, interval, identifiable = (
            np.array([result["fit"][name] for result in results]) for name in ("lam", "lam_interval", "identifiable")
        )
        covered = (interval[:, 0] <= truth) & (truth <= interval[:, 1])
        counts = [f"{hits.sum()} of {hits.size}" for hits in (covered, covered[identifiable])]

        # A fit that is not identifiable claims no λ, so it has no error to report.
        truth, lam, interval = truth[identifiable], lam[identifiable], interval[identifiable]
        error, (low, high) = 100 * np.log(lam / truth), interval.T / truth
        scatter, width = error.std(ddof=1), 50 * np.median(np.log(high / low))
        bias = with_error(error.mean(), scatter / np.sqrt(error.size))
        rows.append([mode, *counts, bias, f"{scatter:.1f}", f"{width:.1f}"])
        ratio = lam / truth
        ax.errorbar(truth, ratio, [ratio - low, high - ratio], fmt="o", color=COLOURS[0], markersize=3, elinewidth=0.6)
        ax.axhline(1, color=GUIDE, linewidth=0.7)
        finish(ax, "true λ", "fitted λ / true λ, with 95% interval").set_title(mode, fontsize="medium")
    header = ["", "Covers the truth", "Of those identifiable", "Bias of ln λ, %", "Scatter, %", "Median half-width, %"]
    study.write_table("fitting.md", "calibration_plain", header, rows)
    study.save("calibration_plain", figure)


if __name__ == "__main__":
    main()
