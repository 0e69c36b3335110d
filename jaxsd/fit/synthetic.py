"""Simulated tracks with a known answer, to try a fit on or to plan an experiment with.

They are made with `simulate_ensemble` alone, in fine steps, and share only their flutter with the fit's own cells.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsd.behaviours import Lively
from jaxsd.errors import InputError
from jaxsd.fit.geometry import Geometry, sign_of
from jaxsd.inputs.arguments import checked
from jaxsd.inputs.values import positive_number, real_array, whole_number
from jaxsd.model.domain import Domain
from jaxsd.model.units import Units
from jaxsd.runner.simulate import simulate_ensemble
from jaxsd.runner.starts import random_state
from jaxsd.tracks.tracks import Tracks


@checked
def synthetic_tracks(
    *,
    lam: float,
    s0: float,
    radius: float,
    kind: Literal["puller", "pusher"],
    frame_interval: float,
    area_fraction: float | None = None,
    volume_fraction: float | None = None,
    viscosity: float = 1.0,
    spread: float = 0.0,
    noise: float = 0.0,
    movies: int = 40,
    frames: int = 20,
    settling: float = 40.0,
    seed: int = 0,
    cells: int | None = None,
    rotational_diffusion: float = 0.0,
    tumble_rate: float = 0.0,
    flutter: float = 0.0,
    flutter_time: float = 1.0,
    edges: bool = False,
    depth: float | None = None,
    swimmer: Literal["stresslet", "squirmer"] = "stresslet",
    chamber: float | None = None,
    height: float | None = None,
    length: float | None = None,
) -> Tracks:
    """Independent movies, seen from above. Units are those of `fit_swimmer`.

    Args:
        settling: How many radii the cells swim before a movie starts.
        cells: In each movie's periodic box. By default about 20.
        rotational_diffusion: In rad²/s.
        tumble_rate: In 1/s.
        flutter: The coefficient of variation of one cell's S₀, which forgets itself in `flutter_time` seconds.
        edges: Show the box as a field of view, at whose edges tracks end. Otherwise they are unwrapped, and so have
            lost their neighbours.
        depth: In three dimensions, the thickness in µm of the layer that is in focus. It needs `edges`.
        swimmer: A squirmer has the same speed and stresslet, and so β = ±1/λ.
        chamber, height, length: As for `fit_swimmer`.
    """
    lam = positive_number("lam", lam)
    interval = positive_number("frame_interval", frame_interval)
    units = Units(radius, lam * Units(radius, 1, viscosity).to_simulation(positive_number("s0", s0), "stresslet"))
    movies = whole_number("movies", movies)
    frames = whole_number("frames", frames, 2)
    real_array("spread, noise and flutter", [spread, noise, flutter], minimum=0)
    fraction = volume_fraction if area_fraction is None else area_fraction
    planar = area_fraction is not None
    if fraction is None or (planar and volume_fraction is not None):
        raise InputError("Give either area_fraction, for a monolayer, or volume_fraction, for three dimensions.")
    if depth is not None and (planar or not edges):
        raise InputError("depth is that of a view into three dimensions. Give volume_fraction and edges=True too.")
    geometry = Geometry.of(radius, planar, chamber, height, length, swimmer)
    n = cells or geometry.cells_in_box(positive_number("The fraction", fraction))
    domain = geometry.domain(fraction, n)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    width = _log_spread(spread)
    drives = np.exp(width * random.normal(size=(movies, n)) - width**2 / 2)
    rates = {"tumble_rate": tumble_rate, "rotational_diffusion": rotational_diffusion}
    rates = {name: units.to_simulation(rate, "rate") for name, rate in rates.items()}
    lag = units.to_simulation(interval, "time")
    memory = units.to_simulation(positive_number("flutter_time", flutter_time), "time")

    with jax.enable_x64(True):
        life = Lively(flutter=jnp.asarray(_log_spread(flutter)), flutter_time=memory) if flutter else None
        models = [geometry.model(domain, each, sign_of(kind) / lam, rates, behaviour=life) for each in drives]
        key = jax.random.key(seed + 1)
        keys = [jax.random.fold_in(jax.random.key(seed), movie) for movie in range(movies)]
        states = [random_state(key, domain, n, shape=geometry.shape) for key in keys]
        coarse = 0.15 * min(1, 2 * lam) / math.exp(width)
        state = simulate_ensemble(models, states, settling, settling, dt=coarse, key=key).check().final
        run = simulate_ensemble(models, state, lag * (frames - 1), lag, dt=0.05 * min(1, 2 * lam), key=key).check()
    path = np.asarray(run.position)
    path = path - path[:, :1] // domain.box * domain.box  # every movie starts in the box
    path = path.transpose(0, 2, 1, 3).reshape(-1, 3)
    cell, frame = np.divmod(np.arange(len(path)), frames)
    seen = np.ones(len(path), bool)
    track = cell
    if edges:
        path, seen, track = _in_box(path, cell, domain, np.inf if depth is None else depth / radius)
    position = radius * path[:, :2] + noise * random.normal(size=(len(path), 2))
    frame = frame + 2 * frames * (cell // n)
    return Tracks.in_order(track[seen], frame[seen], position[seen], interval, ("The tracks are simulated.",))


def _log_spread(variation: float) -> float:
    """The standard deviation of ln |S₀| for a log-normal law with this coefficient of variation."""
    return math.sqrt(math.log1p(variation**2))


def _in_box(path: np.ndarray, cell: np.ndarray, domain: Domain, depth: float) -> tuple[np.ndarray, ...]:
    """Positions in the box, which of them are in focus, and a new track wherever a cell comes into view."""
    image, path = np.divmod(path, np.array(domain.box))
    image[:, 2] *= np.isfinite(depth)
    seen = path[:, 2] < depth
    changes = np.diff(np.c_[cell, image, seen], axis=0).any(axis=1)
    return path, seen, np.r_[0, np.cumsum(changes)]
