"""When do pushing rods stir a whole box? The dilute solver beside kinetic theory. Writes into docs/gallery/onset.md.

python -m experiments.onset
"""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from PIL import Image

import jaxsd as sd
from experiments.kinetic import ROD, SPEED, STIRRING, growth_rate, measured_growth, rods, waves_of, with_wave
from experiments.study import Study
from jaxsd.plot.style import COLOURS, finish, panels

FRACTIONS, TUMBLE_RATES = (0.005, 0.01, 0.02, 0.04), (0.001, 0.003, 0.009, 0.027, 0.06)
MANY, MORE, STEP = 10_000, 100_000, 2.0
COARSE = 0.03  # a tolerance that still resolves the longest waves


def kept(study: Study, name: str, compute: Callable[[], Any]) -> Any:
    if not (path := study.output / "onset" / f"{name}.json").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()), encoding="utf-8")
        print(name, path.read_text(encoding="utf-8")[:200], flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def stirring(model: sd.Model, n: int) -> float:
    """The late energy of the longest waves, over that of swimmers that do not feel each other."""
    run = sd.simulate(model, sd.random_state(0, model.domain, n, shape=model.shape), 1200, 20, STEP, key=0)
    side, late = model.domain.box[0], np.s_[len(run.time) // 2 :]
    flow = run.velocity[late] - SPEED * run.orientation[late]
    energy = np.mean(np.sum(abs(waves_of(run.position[late], flow, side)) ** 2, axis=-1))
    return float(energy / (2 / 15 * n * (3 * STIRRING / side**2) ** 2))


def onset(study: Study) -> None:
    figure, (ax,) = panels(size=(5.6, 4.0))
    cases = [(fraction, rate) for fraction in FRACTIONS for rate in TUMBLE_RATES]
    energies = [
        kept(study, f"{case}", lambda case=case: stirring(rods(MANY, *case, tolerance=COARSE), MANY)) for case in cases
    ]
    dots = ax.scatter(*np.transpose(cases), c=energies, s=130, norm=LogNorm(1, 100), cmap="magma_r", edgecolors="black")
    figure.colorbar(dots, ax=ax, label="energy of the longest waves, over chance")
    fractions = np.geomspace(0.004, 0.05, 30)
    for n, style, label in ((MANY, "-", "theory, in this box"), (10**12, ":", "theory, unbounded")):
        ax.plot(fractions, [growth_rate(n, each) for each in fractions], style, color=COLOURS[0], label=label)
    ax.set(xscale="log", yscale="log", ylim=(6e-4, 0.2))
    ax.set_xticks(FRACTIONS, [f"{each:g}" for each in FRACTIONS])
    ax.set_xticks([], minor=True)
    finish(ax, "volume fraction", "tumble rate")
    study.save("onset", figure)

    spheres = sd.Model(
        sd.Domain(rods(MANY, 0.02).domain.box),
        sd.Swimmer(SPEED / STIRRING, -STIRRING),
        solver="dilute",
        tolerance=COARSE,
    )
    rows = [[f"Pushing rods, α = {rate:g}", f"{energies[cases.index((0.02, rate))]:.1f}"] for rate in TUMBLE_RATES[::2]]
    for name, model in (("Pulling rods", rods(MANY, 0.02, sign=1, tolerance=COARSE)), ("Pushing spheres", spheres)):
        rows.append([f"{name}, α = 0", f"{kept(study, name, lambda model=model: stirring(model, MANY)):.1f}"])
    study.write_table("onset.md", "stirring", ["At the number density of φ = 0.02", "Energy over chance"], rows)


def growth(study: Study) -> None:
    rows = []
    for fraction, rate in ((0.02, 0.0), (0.02, 0.005), (0.04, 0.0)):
        found = kept(study, f"growth {fraction} {rate}", lambda case=(fraction, rate): measured_growth(MORE, *case))
        rows.append([fraction, rate, f"{found:.4f}", f"{growth_rate(MORE, fraction) - rate:.4f}"])
    study.write_table("onset.md", "growth", ["φ", "Tumble rate", "Measured growth", "Linear theory"], rows)


def spectrum(model: sd.Model, run: sd.Run, frames: Sequence[int]) -> Float[np.ndarray, " shell"]:
    """The fluid's kinetic energy for each unit of wave number, in the shells of whole waves from 1 to 14."""
    side, numbers = model.domain.box[0], np.fft.fftfreq(32, 1 / 32)
    points = side / 32 * np.moveaxis(np.indices(3 * [32]), 0, -1)
    flows = [sd.fluid_velocity(model, sd.State(run.position[at], run.orientation[at]), points) for at in frames]
    energy = np.sum(abs(np.fft.fftn(flows, axes=(1, 2, 3), norm="forward")) ** 2, axis=-1).mean(axis=0) / 2
    shell = np.rint(np.linalg.norm(np.meshgrid(*3 * [numbers]), axis=0)).astype(int)
    return np.bincount(shell.ravel(), energy.ravel())[1:15] * side / (2 * np.pi)


def whirls(study: Study) -> None:
    model, pictures = rods(MORE, 0.02), []
    side, start = model.domain.box[0], sd.random_state(0, model.domain, MORE, shape=ROD)
    run, across = sd.simulate(model, start, 1200, 30, STEP), np.linspace(0, side, 120)
    points = np.stack(np.broadcast_arrays(across, across[:, None], side / 2), axis=-1)
    for frame, time in enumerate(run.time):
        flow = sd.fluid_velocity(model, sd.State(run.position[frame], run.orientation[frame]), points) / run.speed[0]
        figure, (ax,) = panels(size=(5.0, 4.2))
        mesh = ax.pcolormesh(across, across, np.linalg.norm(flow, axis=-1), cmap="magma", vmin=0, vmax=4.5)
        ax.streamplot(across, across, *np.moveaxis(flow, -1, 0)[:2], color="white", linewidth=0.5, arrowsize=0.6)
        ax.set(aspect="equal", xlabel="x (radii)", ylabel="y (radii)", xlim=(0, side), ylim=(0, side))
        ax.set_title(f"100,000 pushing rods, t = {time:g}", fontsize="medium")
        figure.colorbar(mesh, ax=ax, label="fluid speed over swimming speed", shrink=0.85)
        figure.set_dpi(70)
        (canvas := FigureCanvasAgg(figure)).draw()
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]).quantize(96))
    sd.plot.Movie(pictures, 6).save(study.docs / "figures" / "whirls.gif", overwrite=True)

    figure, (ax,) = panels()
    pulling = rods(MORE, 0.02, sign=1)
    spectra = {
        "pushers": spectrum(model, run, range(25, 41, 3)),
        "at random": spectrum(model, run, [0]),
        "pullers": spectrum(pulling, sd.simulate(pulling, start, 300, 30, STEP), range(5, 11)),
    }
    for name, energy in spectra.items():
        ax.loglog(np.arange(1, 15), energy, ".-", label=name)
    ax.set_xticks([1, 2, 5, 10], ["1", "2", "5", "10"])
    ax.set_xticks([], minor=True)
    finish(ax, "waves across the box", "the fluid's energy spectrum")
    study.save("whirls_spectrum", figure)


def two_levels(study: Study, n: int = 1000) -> None:
    """What each level makes of one state, in which the rods lean with a wave: their flow, and their turning in it."""

    def ratios(fraction: float) -> list[float]:
        dilute = rods(n, fraction)
        side, full = dilute.domain.box[0], sd.Model(dilute.domain, dilute.swimmer, shape=ROD, solver="iterative")
        # Each rod is placed within a sphere of its own, so that it touches no other however it turns.
        state = with_wave(sd.random_state(0, dilute.domain, n, shape=sd.Sphere(3.05)), side, 0.8)
        p, answers = state.orientation / np.linalg.norm(state.orientation, axis=1)[:, None], []
        for moving in (sd.motion(model, state) for model in (dilute, full)):
            turning = np.cross(moving.angular_velocity, p)
            parts = [(moving.velocity - SPEED * p)[:, 0], turning[:, 0] * p[:, 2] + turning[:, 2] * p[:, 0]]
            answers.append(abs(waves_of(state.position, np.transpose(parts), side)[2]))
        return (answers[0] / answers[1]).tolist()

    rows = [
        [each, *(f"{ratio:.2f}" for ratio in kept(study, f"levels {each}", partial(ratios, each)))]
        for each in (0.005, 0.02, 0.04)
    ]
    study.write_table(
        "onset.md", "levels", ["φ", "Flow, dilute over full", "Rate of alignment, dilute over full"], rows
    )


def main() -> None:
    study = Study()
    for part in (growth, onset, whirls, two_levels):
        part(study)


if __name__ == "__main__":
    main()
