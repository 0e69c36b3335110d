"""Simulated tracks with a known answer, to try a fit on or to plan an experiment with."""

import math
from typing import Literal

import jax
import numpy as np

from jaxsd.analysis.tracks import Tracks
from jaxsd.driver.simulate import simulate_ensemble
from jaxsd.fit.suspension import concentration, domain_for, sign_of
from jaxsd.fit.units import log_spread, speed_per_stresslet
from jaxsd.model.model import Model
from jaxsd.model.placement import random_state
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.values import positive_number, real_array, whole_number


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
) -> Tracks:
    """Independent movies of about 20 cells each, seen from above. Units are those of `fit_swimmer`.

    Args:
        settling: How many radii the cells swim before a movie starts.
    """
    lam, radius, interval = (
        positive_number(*pair) for pair in (("lam", lam), ("radius", radius), ("frame_interval", frame_interval))
    )
    speed = lam * positive_number("s0", s0) * speed_per_stresslet(radius, positive_number("viscosity", viscosity))
    movies, frames, lag = whole_number("movies", movies), whole_number("frames", frames, 2), speed * interval / radius
    real_array("spread and noise", [spread, noise], minimum=0)
    domain, n = domain_for(*concentration(area_fraction, volume_fraction))
    random, width = np.random.default_rng(whole_number("seed", seed, 0)), log_spread(spread)
    strengths = sign_of(kind) * np.exp(width * random.normal(size=(movies, n)) - width**2 / 2) / lam

    with jax.enable_x64(True):
        models = [Model(domain, Swimmer(lam, own)) for own in strengths]
        states = [random_state(jax.random.fold_in(jax.random.key(seed), movie), domain, n) for movie in range(movies)]
        settled = (
            simulate_ensemble(models, states, settling, settling, dt=0.15 * min(1, 2 * lam) / math.exp(width))
            .check()
            .final
        )
        run = simulate_ensemble(models, settled, lag * (frames - 1), lag, dt=0.05 * min(1, 2 * lam)).check()
    position = radius * np.asarray(run.position)[..., :2].transpose(0, 2, 1, 3).reshape(-1, 2)
    track, frame = np.divmod(np.arange(len(position)), frames)
    earlier = np.flatnonzero(frame < frames - 1)
    return Tracks(
        track=track,
        frame=frame + 2 * frames * (track // n),
        position=position + noise * random.normal(size=position.shape),
        links=np.stack([earlier, earlier + 1], axis=1),
        frame_interval=interval,
        notes=("The tracks are simulated.",),
    )
