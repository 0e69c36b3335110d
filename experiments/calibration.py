"""Do the fit's intervals cover the truth? Writes the table and the figure of docs/gallery/calibration.md.

    python -m experiments.calibration

Each data set has its own λ, sign, spread, noise and behaviour. It is simulated apart from the fit, with a finer step.
Sets share a few set-ups, and so their compiled programs. Finished fits are kept.
"""

import json
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

import jaxsd as sd
from experiments.study import Study
from jaxsd.analysis.summary import with_error
from jaxsd.files import atomic
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.pair_table import lone_speed
from jaxsd.plot.style import COLOURS, GUIDE, finish, panels

RADIUS = 2.0
SPEED = 20.0
UNITS = sd.Units(RADIUS, SPEED)
EFFORT = 0.5
SERIES = 103
COLUMNS = {"lam": "λ", "swim_speed": "Speed", "rotational_diffusion": "Dᵣ", "tumble_rate": "Tumble rate"}


class DataSet(NamedTuple):
    """Tracks, the true values under the names that the fit gives them, and what the fit is told."""

    tracks: sd.Tracks
    truth: dict[str, Any]
    told: dict[str, Any]


def cells(random: np.random.Generator, index: int, step: float, **told: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arguments of `synthetic_tracks` for cells that swim `step` radii in a frame, and the truth about them."""
    geometry = Geometry.of(
        RADIUS, True, told.get("chamber"), None, told.get("length"), told.get("swimmer", "stresslet")
    )
    lam = math.exp(random.uniform(*np.log([0.4, 2.0])))
    truth = {"lam": lam, "kind": ("puller", "pusher")[index % 2], "spread": random.uniform(0, 0.3)}
    truth["s0"] = UNITS.to_physical(1 / lam, "stresslet") / lone_speed(geometry)
    camera = {"noise": RADIUS * random.uniform(0.005, 0.04), "frame_interval": UNITS.to_physical(step, "time")}
    arguments = truth | camera | told | {"radius": RADIUS, "seed": int(random.integers(2**30)), "settling": 20}
    width = math.sqrt(math.log1p(truth["spread"] ** 2))
    for name, share in {"slowest_tenth_below": 0.1, "median_speed": 0.5, "fastest_tenth_above": 0.9}.items():
        truth[name] = SPEED * math.exp(width * NormalDist().inv_cdf(share) - width**2 / 2)
    return arguments, truth | {"swim_speed": SPEED}


def lively(fraction: float, step: float, movies: int = 2, n: int = 45, **told: Any) -> Callable[..., DataSet]:
    """Cells that tumble, diffuse and flutter, in a view with edges. Rods do not tumble, since others would block it."""

    def make(random: np.random.Generator, index: int) -> DataSet:
        arguments, truth = cells(random, index, step, **told)
        life = {"flutter": random.uniform(0, 0.2), "flutter_time": UNITS.to_physical(random.uniform(2, 8), "time")}
        life["rotational_diffusion"] = UNITS.to_physical(random.uniform(0.02, 0.2), "rate")
        life["tumble_rate"] = UNITS.to_physical(random.uniform(0, 0.1), "rate") * ("length" not in told)
        view = {"area_fraction": fraction, "cells": n, "movies": movies, "frames": 130, "edges": True}
        return DataSet(sd.synthetic_tracks(**arguments, **life, **view), truth | life | {"tumble_angle": 90}, told)

    return make


def plain(fraction: float) -> Callable[..., DataSet]:
    """Cells with no life of their own, in short movies that do not show their neighbours."""

    def make(random: np.random.Generator, index: int) -> DataSet:
        arguments, truth = cells(random, index, 0.25)
        tracks = sd.synthetic_tracks(**arguments, area_fraction=fraction, movies=30, frames=25)
        return DataSet(tracks, truth, {"area_fraction": fraction, "kind": truth["kind"]})

    return make


def towards_light(params: dict[str, Any], domain: sd.Domain) -> sd.Model:
    swimmer = sd.Swimmer(1.0, params["speed"], rotational_diffusion=0.5)
    return sd.Model(domain, swimmer, behaviour=sd.behaviours.Phototaxis(gain=params["gain"]))


def own_model(random: np.random.Generator, index: int) -> DataSet:
    truth = {"gain": random.uniform(0.2, 1), "speed": random.uniform(3.6, 4.4)}
    model = towards_light(truth, domain := sd.Domain.monolayer(20, 0.002))
    keys = random.integers(2**30, size=3).tolist()
    starts = sd.random_state(keys[0], domain, 20, members=6)
    settled = sd.simulate_ensemble(model, starts, 8, 8, 0.02, key=keys[1]).final
    run = sd.simulate_ensemble(model, settled, 10, 0.1, 0.02, key=keys[2])
    tracks = run.to_tracks(sd.Units(RADIUS, RADIUS), noise=0.02, seed=index)
    return DataSet(tracks, truth, {"model": towards_light, "guess": {"gain": 0.0, "speed": 3.0}})


GROUPS = {
    "Open fluid": 8 * [lively(0.06, 0.52)] + 8 * [lively(0.13, 0.37)],
    "In a chamber": 4 * [lively(0.1, 0.37, chamber=4 * RADIUS)] + 4 * [lively(0.08, 0.52, chamber=6 * RADIUS)],
    "Squirmers": 3 * [lively(0.1, 0.37, swimmer="squirmer")],
    "Rods": 6 * [lively(0.1, 0.37, movies=4, n=14, length=6 * RADIUS)],
    "Plain cells": 6 * [plain(0.3)] + 6 * [plain(0.12)],
    "A model of one's own": 3 * [own_model],
}


def one_fit(study: Study, group: str, index: int) -> dict[str, Any]:
    """The truth, the fit, and each of its intervals with its value."""
    numbers = [SERIES, list(GROUPS).index(group), index]
    path = study.output / "calibration" / "{}_{}_{}.json".format(*numbers)
    if not path.exists():
        tracks, truth, told = GROUPS[group][index](np.random.default_rng(numbers), index)
        fit = sd.fit_swimmer(tracks, radius=RADIUS, effort=EFFORT, seed=index, open_fluid="chamber" not in told, **told)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as draft:
            draft.write_text(json.dumps({"truth": truth, "fit": fit.to_dict()}), encoding="utf-8")
        print(group, index, flush=True)
    result = json.loads(path.read_text(encoding="utf-8"))
    found = result["fit"]
    named = [name for name in COLUMNS if name in result["truth"]]
    claims = {name: {"value": found[name], "interval": found[f"{name}_interval"]} for name in named}
    return result | {"claims": claims | found["cell"] | found["parameters"]}


def covered(results: list[dict[str, Any]], is_counted: Callable[[str], bool]) -> str:
    """A term that the cells lack has the true value 0."""
    hits = [
        claim["interval"][0] <= each["truth"].get(name, 0) <= claim["interval"][1]
        for each in results
        for name, claim in each["claims"].items()
        if is_counted(name)
    ]
    return f"{sum(hits)} of {len(hits)}" if hits else ""


def bias(results: list[dict[str, Any]], name: str) -> str:
    """In per cent. A small tumble rate may be found as 0, so the rates are compared by their sums."""
    pairs = [(each["claims"][name]["value"], each["truth"][name]) for each in results if name in each["claims"]]
    found, truth = np.reshape([pair for pair in pairs if pair[0] is not None], (-1, 2)).T
    if not truth.any():
        return ""
    errors = np.log(found / truth) if name == "lam" else (found - truth) / truth.mean()
    return with_error(100 * errors.mean(), 100 * errors.std(ddof=1) / np.sqrt(len(errors)))


def main() -> None:
    study = Study()
    figure, (ax,) = panels(size=(6.0, 3.7))
    coverage = []
    biases = []
    for number, (group, makers) in enumerate(GROUPS.items()):
        results = [one_fit(study, group, index) for index in range(len(makers))]
        others = covered(results, lambda name: name not in COLUMNS)
        coverage.append([group, *(covered(results, name.__eq__) for name in COLUMNS), others])
        # A fit that is not identifiable claims no λ, so it has no error to report.
        if not (claimed := [each for each in results if each["fit"]["identifiable"] and "lam" in each["truth"]]):
            continue
        truth = np.array([each["truth"]["lam"] for each in claimed])
        ratio = np.array([each["fit"]["lam"] for each in claimed]) / truth
        low, high = np.array([each["fit"]["lam_interval"] for each in claimed]).T / truth
        half_width = f"{50 * np.median(np.log(high / low)):.0f}"
        of_cell = [bias(results, name) for name in list(COLUMNS)[1:]]
        biases.append([group, f"{len(claimed)} of {len(results)}", half_width, bias(claimed, "lam"), *of_cell])
        style = {"fmt": "osD^v"[number], "color": COLOURS[number % len(COLOURS)], "markersize": 3, "lw": 0.6}
        ax.errorbar(truth, ratio, [ratio - low, high - ratio], label=group, **style)
    ax.axhline(1, color=GUIDE, linewidth=0.7)
    finish(ax, "true λ", "fitted λ / true λ, with 95% interval")
    study.write_table("calibration.md", "coverage", ["", *COLUMNS.values(), "All other terms"], coverage)
    header = ["", "λ identifiable", "Its median half-width", *(f"Bias: {name}" for name in COLUMNS.values())]
    study.write_table("calibration.md", "bias", header, biases)
    study.save("calibration", figure)


if __name__ == "__main__":
    main()
