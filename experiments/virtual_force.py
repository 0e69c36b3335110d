"""How good is the virtual force? Writes the first part of docs/gallery/swimmers.md.

python -m experiments.virtual_force

Every body swims at 1 when alone. A dumbbell with one active bead swims unaided, which fixes its stresslet. The other
three bodies are given that stresslet, and the two spheres also the paper's.
"""

import warnings
from typing import Any

import jax
import numpy as np

import jaxsd as sd
from experiments.measures import of_velocity, variance_of
from experiments.study import Study, shown
from jaxsd import analysis, plot
from jaxsd.plot.style import COLOURS, finish, panels
from jaxsd.runner.job import Job
from jaxsd.settings.run import Settings

KINDS = {-1: "pushers", 1: "pullers"}
BURN_IN = 100
OFFSETS = np.arange(0.5, 6.1, 0.5)
APART, MEETING_TIME = 30.0, 60


def model_of(body: dict[str, Any]) -> sd.Model:
    return Job(Settings(open_space=True, planar=True, n=2, **body)).model


def alone(**body: Any) -> tuple[float, float]:
    """The speed, and the whole stresslet as an S₀."""
    now = sd.motion(model_of(body), sd.State([[0, 0, 0]], [[1, 0, 0]]))
    return float(now.velocity[0, 0]), body["s0"] * sum(body["activity"]) + 1.5 * float(now.stresslet[0, 0, 0])


def bodies(sign: int) -> dict[tuple[float, str], dict[str, Any]]:
    """Their settings, by the size of the stresslet and by name."""
    off_centre = {"beads": 2, "activity": (1, 0) if sign < 0 else (0, 1), "lam": 0}
    speed, stresslet = alone(**off_centre, s0=sign)
    strong, centred = abs(stresslet) / speed, {"beads": 2, "activity": (1, 1)}
    drift, share = alone(**centred, s0=1, lam=1)
    found = {}
    for size in (1, strong):
        found[size, "paper's sphere"] = {"lam": 1 / size, "s0": sign * size}
        found[size, "squirmer"] = {"b2": 1.5 * sign * size}
    found[strong, "dumbbell, virtual force"] = centred | {"s0": sign * strong / share, "lam": share / strong / drift}
    found[strong, "dumbbell, off-centre"] = off_centre | {"s0": sign / speed}
    # Rounding keeps a run's identity from depending on the last digits.
    return {key: jax.tree.map(lambda value: round(value, 4), body) for key, body in found.items()}


def passing(study: Study) -> None:
    figure, axes = panels(2, 4, (3.3, 2.9))
    starts = [sd.State([[-APART / 2, b / 2, 0], [APART / 2, -b / 2, 0]], [[1, 0, 0], [-1, 0, 0]]) for b in OFFSETS]
    for row, sign in zip(np.reshape(axes, (2, 4)), KINDS, strict=True):
        for index, ((size, name), body) in enumerate(bodies(sign).items()):
            run = sd.simulate_ensemble(model_of(body), starts, MEETING_TIME, 0.25, dt=0.025)
            paths, turns = row[:2] if size == 1 else row[2:]
            style = {"color": COLOURS[index % 2 if index < 4 else index - 2]}
            paths.plot(*run.position[2, :, 0, :2].T, label=name if sign < 0 else None, **style)
            angle = np.unwrap(np.arctan2(run.orientation[:, :, 0, 1], run.orientation[:, :, 0, 0]))[:, -1]
            turns.plot(OFFSETS, np.degrees(angle), marker=".", **style)
            paths.set(xlim=(-10, 10), ylim=(-6, 12), title=f"{KINDS[sign]}, |S₀| = {size:.2g}")
            finish(paths, "x (radii)", "y (radii)")
            finish(turns, "offset (radii)", "turn (degrees)")
    study.save("passing", figure)


def monolayers(study: Study) -> None:
    (figure, axes), rows = panels(2, 2, (4.6, 3.2)), []
    for row, sign in zip(np.reshape(axes, (2, 2)), KINDS, strict=True):
        for (size, name), body in bodies(sign).items():
            changes = body | ({"area_fraction": [0.1]} if size > 1 else {})
            sweep, ax = study.sweep("propulsion", **changes).sel(time=slice(BURN_IN, None)), row[int(size > 1)]
            for fraction in sweep["area_fraction"].values:
                run = sweep.sel(area_fraction=fraction).compute()
                found = [variance_of(run), of_velocity(run, "kurtosis")]
                others = [analysis.order(run)["polar"].item(), analysis.clusters(run)["clustered"].item()]
                rows.append([KINDS[sign], f"{size:.2g}", fraction, name, *map(shown, found)])
                rows[-1] += [f"{value:.2f}" for value in others]
            velocity = analysis.velocity_distribution(sweep.sel(area_fraction=0.1).compute())
            plot.velocity_distribution(velocity, ax, label=name, compare=False)
            ax.set(
                title=f"{KINDS[sign]}, |S₀| = {size:.2g}",
                ylim=(0, 1.25 * max(line.get_ydata().max() for line in ax.lines)),
            )
    study.save("propulsion", figure)
    header = ["", "\\|S₀\\|", "φₐ", "Body", "Variance", "Kurtosis", "Polar order", "In clusters"]
    study.write_table("swimmers.md", "monolayers", header, sorted(rows, key=lambda row: row[:3]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The motion is not diffusive")
        passing(Study())
        monolayers(Study())
