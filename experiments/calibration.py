"""Do the fit's intervals cover the truth for lively cells? Writes a table and a figure of docs/fitting.md.

    python -m experiments.calibration

Each data set has its own λ, sign, concentration, tumbles, rotational diffusion, flutter, spread and noise. It is
simulated apart from the fit, in another box and with a finer step, and is seen in a field of view with edges. Every
ninth is a layer of a three-dimensional suspension, seen from above. Finished fits are kept.
"""

import json
from typing import Any

import numpy as np

import jaxsd as sd
from experiments.study import Study
from jaxsd.analysis.summary import with_error
from jaxsd.io.files import atomic
from jaxsd.plot.style import COLOURS, GUIDE, finish, panels

RADIUS, SPEED = 2.0, 20.0
DATA_SETS, EFFORT = 40, 0.5


def data_set(index: int, series: int = 2031) -> tuple[sd.Tracks, dict[str, Any]]:
    random, units = np.random.default_rng([series, index]), sd.Units(RADIUS, SPEED)
    lam = float(np.exp(random.uniform(*np.log([0.4, 2.0]))))
    truth: dict[str, Any] = {"lam": lam, "s0": units.to_physical(1 / lam, "stresslet"), "radius": RADIUS}
    truth |= {"kind": ("puller", "pusher")[index % 2], "spread": random.uniform(0, 0.3)}
    truth |= {"noise": RADIUS * random.uniform(0.005, 0.04), "flutter": random.uniform(0, 0.2)}
    truth |= {"rotational_diffusion": units.to_physical(random.uniform(0.02, 0.2), "rate")}
    truth |= {"tumble_rate": units.to_physical(random.uniform(0, 0.1), "rate")}
    truth |= {"flutter_time": units.to_physical(random.uniform(2, 8), "time")}
    truth |= {"frame_interval": units.to_physical(random.uniform(0.3, 0.7), "time")}
    truth |= {"area_fraction": random.uniform(0.04, 0.16)}
    if index % 3 == 2:
        ceiling = random.uniform(4, 8)
        # Walls slow a cell, so it gets the stresslet that keeps its speed.
        alone = sd.Model(sd.Domain(planar=True, ceiling=ceiling)), sd.State([[0, 0, ceiling / 2]], [[1, 0, 0]])
        truth |= {"chamber": RADIUS * ceiling, "s0": truth["s0"] / float(sd.motion(*alone).velocity[0, 0])}
    movies = {"cells": 45, "movies": 2, "frames": 130}
    return sd.synthetic_tracks(**truth, **movies, edges=True, settling=20, seed=series + index), truth


def one_fit(study: Study, index: int) -> dict[str, Any]:
    path = study.output / "calibration" / f"{index}.json"
    if not path.exists():
        tracks, truth = data_set(index)
        fit = sd.fit_swimmer(
            tracks, radius=RADIUS, volume_fraction=truth.get("volume_fraction"), effort=EFFORT, seed=index
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as draft:
            draft.write_text(json.dumps({"truth": truth, "fit": fit.to_dict()}), encoding="utf-8")
        found = f"{fit.kind} with {fit.lam:.3f} in {np.round(fit.lam_interval, 3)}"
        print(f"{index}: {truth['kind']} with λ = {truth['lam']:.3f}, found {found}", flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def covers(result: dict[str, Any], name: str) -> bool:
    low, high = result["fit"][f"{name}_interval"]
    return bool(low <= (result["truth"] | {"swim_speed": SPEED})[name] <= high)


def main() -> None:
    study, rows = Study(), []
    results = [one_fit(study, index) for index in range(DATA_SETS)]
    figure, (ax,) = panels(size=(6.0, 3.7))
    for view, colour in zip(("Monolayer", "Projection"), COLOURS, strict=False):
        own = [each for each in results if ("depth" in each["truth"]) == (view == "Projection")]
        signs = [each["fit"]["kind"] == each["truth"]["kind"] for each in own if each["fit"]["kind"]]
        # A fit that is not identifiable claims no λ, so it has no error to report.
        claimed = [each for each in own if each["fit"]["identifiable"]]
        truth = np.array([each["truth"]["lam"] for each in claimed])
        ratio = np.array([each["fit"]["lam"] for each in claimed]) / truth
        low, high = np.reshape([each["fit"]["lam_interval"] for each in claimed], (-1, 2)).T / truth
        error = 100 * np.log(ratio)
        counts = [[covers(each, "lam") for each in group] for group in (own, claimed)] + [signs]
        counts += [
            [covers(each, name) for each in own] for name in ("swim_speed", "rotational_diffusion", "tumble_rate")
        ]
        row = [view, *(f"{sum(hits)} of {len(hits)}" for hits in counts)]
        if len(claimed) > 1:
            row += [with_error(error.mean(), error.std(ddof=1) / np.sqrt(len(error)))]
            row += [f"{50 * np.median(np.log(high / low)):.0f}"]
        rows.append(row + (9 - len(row)) * [""])
        if claimed:
            ax.errorbar(truth, ratio, [ratio - low, high - ratio], fmt="o", color=colour, markersize=3, lw=0.6)
    ax.axhline(1, color=GUIDE, linewidth=0.7)
    finish(ax, "true λ", "fitted λ / true λ, with 95% interval")
    header = ["", "λ covered", "Of those identifiable", "Signs right", "Speed covered", "Dᵣ covered", "α covered"]
    study.write_table("fitting.md", "calibration", [*header, "Bias of ln λ, %", "Median half-width, %"], rows)
    study.save("calibration", figure)


if __name__ == "__main__":
    main()
