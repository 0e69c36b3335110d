"""Do the fit's intervals cover the truth? Writes the table and the figure of docs/gallery/calibration.md.

    python -m experiments.calibration

Each data set has its own λ, sign, spread, noise, tumbles, rotational diffusion and flutter. It is simulated apart from
the fit, in another box and with a finer step. Sets share a few set-ups, and so their compiled programs. Finished fits
are kept.
"""

import json
from typing import Any

import numpy as np

import jaxsd as sd
from experiments.study import Study
from jaxsd.analysis.summary import with_error
from jaxsd.files import atomic
from jaxsd.plot.style import COLOURS, GUIDE, finish, panels

RADIUS, SPEED, EFFORT, SERIES = 2.0, 20.0, 0.5, 2712
# The area fraction, the radii that a cell swims in a frame, and the ceiling in radii.
SET_UPS = (
    (0.06, 0.52, None),
    (0.13, 0.37, None),
    (0.1, 0.37, 4.0),
    (0.06, 0.52, None),
    (0.13, 0.37, None),
    (0.08, 0.52, 6.0),
)
DATA_SETS = 24
GROUPS = ("Open fluid", "In a chamber")


def data_set(index: int) -> tuple[sd.Tracks, dict[str, Any], dict[str, Any]]:
    """The tracks, the truth, and what the fit is told."""
    random, units = np.random.default_rng([SERIES, index]), sd.Units(RADIUS, SPEED)
    fraction, step, ceiling = SET_UPS[index % len(SET_UPS)]
    lam = float(np.exp(random.uniform(*np.log([0.4, 2.0]))))
    told = {"radius": RADIUS, "chamber": ceiling and RADIUS * ceiling}
    truth: dict[str, Any] = told | {"lam": lam, "s0": units.to_physical(1 / lam, "stresslet")}
    truth |= {"kind": ("puller", "pusher")[(index + index // len(SET_UPS)) % 2], "area_fraction": fraction}
    truth |= {"spread": random.uniform(0, 0.3), "noise": RADIUS * random.uniform(0.005, 0.04)}
    truth |= {"frame_interval": units.to_physical(step, "time"), "seed": SERIES + index}
    truth |= {"flutter": random.uniform(0, 0.2), "flutter_time": units.to_physical(random.uniform(2, 8), "time")}
    truth |= {"rotational_diffusion": units.to_physical(random.uniform(0.02, 0.2), "rate")}
    truth |= {"tumble_rate": units.to_physical(random.uniform(0, 0.1), "rate")}
    if ceiling:
        # Walls slow a cell, so it gets the stresslet that keeps its speed.
        alone = sd.Model(sd.Domain(planar=True, ceiling=ceiling)), sd.State([[0, 0, ceiling / 2]], [[1, 0, 0]])
        truth["s0"] /= float(sd.motion(*alone).velocity[0, 0])
    return sd.synthetic_tracks(**truth, cells=45, movies=2, frames=130, edges=True, settling=20), truth, told


def one_fit(study: Study, index: int) -> dict[str, Any]:
    path = study.output / "calibration" / f"{SERIES}_{index}.json"
    if not path.exists():
        tracks, truth, told = data_set(index)
        fit = sd.fit_swimmer(tracks, effort=EFFORT, seed=index, open_fluid=not told["chamber"], **told)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as draft:
            draft.write_text(json.dumps({"truth": truth, "fit": fit.to_dict()}), encoding="utf-8")
        found = f"{fit.kind} with {fit.lam:.3f} in {np.round(fit.lam_interval, 3)}"
        print(f"{index}: {truth['kind']} with λ = {truth['lam']:.3f}, found {found}", flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def covered(results: list[dict[str, Any]], name: str) -> str:
    truths = [(each["truth"] | {"swim_speed": SPEED})[name] for each in results]
    ends = [each["fit"][f"{name}_interval"] for each in results]
    hits = [low <= truth <= high for truth, (low, high) in zip(truths, ends, strict=True)]
    return f"{sum(hits)} of {len(hits)}"


def main() -> None:
    study, groups, rows = Study(), {name: [] for name in GROUPS}, []  # type: ignore[var-annotated]
    for index in range(DATA_SETS):
        result = one_fit(study, index)
        groups[GROUPS[bool(result["truth"]["chamber"])]].append(result)
    figure, (ax,) = panels(size=(6.0, 3.7))
    for (group, results), colour in zip(groups.items(), COLOURS, strict=False):
        signs = [each["fit"]["kind"] == each["truth"]["kind"] for each in results if each["fit"]["kind"]]
        # A fit that is not identifiable claims no λ, so it has no error to report.
        claimed = [each for each in results if each["fit"]["identifiable"]]
        truth = np.array([each["truth"]["lam"] for each in claimed])
        ratio = np.array([each["fit"]["lam"] for each in claimed]) / truth
        low, high = np.reshape([each["fit"]["lam_interval"] for each in claimed], (-1, 2)).T / truth
        error = 100 * np.log(ratio)
        rows.append(
            [group, covered(results, "lam"), len(claimed), f"{sum(signs)} of {len(signs)}"]
            + [with_error(error.mean(), error.std(ddof=1) / np.sqrt(len(error)))]
            + [f"{50 * np.median(np.log(high / low)):.0f}"]
            + [covered(results, name) for name in ("swim_speed", "rotational_diffusion", "tumble_rate")]
        )
        bars = [ratio - low, high - ratio]
        ax.errorbar(truth, ratio, bars, fmt="o", color=colour, markersize=3, lw=0.6, label=group)
    ax.axhline(1, color=GUIDE, linewidth=0.7)
    finish(ax, "true λ", "fitted λ / true λ, with 95% interval")
    header = ["", "λ covered", "Identifiable", "Signs right", "Bias of ln λ, %", "Median half-width, %"]
    study.write_table("calibration.md", "calibration", [*header, "Speed covered", "Dᵣ covered", "α covered"], rows)
    study.save("calibration", figure)


if __name__ == "__main__":
    main()
