"""The README's moving picture: `python -m experiments.front_page`. The notebook on shapes has its scenes."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxsd as sd
from experiments.study import Study
from jaxsd.plot.animation import Movie

FRAMES = 100


def bacterium() -> sd.Run:
    model = sd.Model(sd.Domain(wall=True), shape=sd.shapes.bacterium())
    return sd.simulate(model, sd.State([[0, 0, 1.3]], [[1, 0, 0]]), 1.125 * FRAMES, 1.125)


def strokes() -> sd.Run:
    """The lag between the arms before and after Adam."""
    gaits = [sd.shapes.three_spheres(arm=4.5, amplitude=1.5, lag=lag) for lag in (0.4, 1.75)]
    model = sd.Model(sd.Domain(planar=True), shape=gaits, species=["before", "after"])
    every = 2 * np.pi * 9 / 8  # which shows one stroke in eight frames, and lets nine pass
    return sd.simulate(model, sd.State([[0, 12, 0], [0, -12, 0]], 2 * [[1, 0, 0]]), every * FRAMES, every)


def gear(n: int = 13) -> sd.Run:
    shapes = [sd.shapes.gear()] + (n - 1) * [sd.Rod(2, radius=0.7)]
    domain = sd.Domain((32, 32, 32), planar=True)
    state = sd.random_state(0, domain, n, shape=shapes)
    state = sd.State(state.position - state.position[0] + domain.middle, state.orientation)
    is_gear = np.arange(n) == 0
    swimmer = sd.Swimmer(lam=3.0, s0=-0.12, rotational_diffusion=0.02 * ~is_gear)
    model = sd.Model(domain, swimmer, shape=shapes, loads=sd.HarmonicTrap(0.1 * is_gear, domain.middle))
    return sd.simulate(model, state, 6 * FRAMES, 2.0, dt=0.2, key=0)


def filmed(run: sd.Run, title: str) -> list[Image.Image]:
    figure = plt.figure(figsize=(3.9, 4.1), dpi=80, layout="constrained")
    figure.suptitle(title, fontsize="medium")
    ax = figure.subplots()
    if run.domain.wall:
        ax.plot(*run.position[:, 0, :2].T, color="0.7", linewidth=0.8)
    return sd.plot.movie(run, ax, frames=FRAMES, from_above=True).frames


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    scenes = {
        "A bacterium over a wall": bacterium,
        "A stroke that Optax improved": strokes,
        "Swimmers turn a gear": gear,
    }
    films = [filmed(scene(), title) for title, scene in scenes.items()]
    rows = (np.hstack([np.asarray(frame.convert("RGB")) for frame in row]) for row in zip(*films, strict=True))
    frames = [Image.fromarray(row).quantize(48, Image.Quantize.FASTOCTREE) for row in rows]
    Movie(frames, 12).save(Study().docs / "figures" / "swimmers.gif", overwrite=True)
