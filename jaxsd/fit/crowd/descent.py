"""Optax's descent in ln |κ|, until simulated movies respond to neighbours as the data does.

The motion is chaotic, so a derivative along a long run is useless. Each step films the running suspensions for a few
radii, and differentiates through the simulator over that time alone. That leaves out how the steady state changes,
but it vanishes where model and data agree.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import optax
from jaxtyping import Float

from jaxsd.fit.boxes import LAM_RANGE
from jaxsd.fit.cell.camera import Camera
from jaxsd.fit.cell.life import Life
from jaxsd.fit.crowd.response import respond
from jaxsd.fit.crowd.scene import DataSet

STEPS = 16
_STRIDES_IN_FILM = 4
_STEEPEST = 1.0  # radii; a near collision can give one cell any derivative at all
_NUDGE = 1e-3
_STRONGEST_PULLER = 3.0  # past it cells are nearly always in clusters, and the response hardly grows


def descend(
    scenes: Sequence[DataSet],
    life: Life,
    cameras: Sequence[Camera],
    start: float,
    random: np.random.Generator,
    advance: Callable[[float], None],
) -> Float[np.ndarray, "step 2"]:
    """The loss and κ at each step. The sign of `start` stays."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.45, STEPS, alpha=0.1), b1=0.3, b2=0.7)
    log_size, history = math.log(abs(start)), []
    strongest = _STRONGEST_PULLER if start > 0 else 1 / LAM_RANGE[0]
    moments = optimiser.init(np.float64(log_size))
    for _ in range(STEPS):
        strength = math.copysign(math.exp(log_size), start)
        parts = [_loss(*own, life, strength, random) for own in zip(scenes, cameras, strict=True)]
        loss, gradient = np.sum(parts, axis=0)
        update, moments = optimiser.update(gradient, moments)
        log_size = float(np.clip(log_size + update, -math.log(LAM_RANGE[1]), math.log(strongest)))
        history.append((loss, strength))
        advance(1 / STEPS)
    return np.array(history)


def _loss(
    scene: DataSet, camera: Camera, life: Life, strength: float, random: np.random.Generator
) -> tuple[float, float]:
    """The squared difference of the slopes, less the film's own variance, and its derivative."""
    data, view = scene.response, scene.view
    if not data.freedom:
        return 0.0, 0.0
    recording = scene.crowd.record(life, strength, view.interval, _STRIDES_IN_FILM * scene.stride, random, slope=True)
    assert recording.slope is not None
    encounters, index, thinning = scene.encounters(
        recording.filmed(life, camera, view.interval, 0, 2 * scene.stride, random), random
    )
    tangent = np.clip(np.nan_to_num(recording.slope), -_STEEPEST, _STEEPEST)[index[0], index[1], : len(view.sides)]
    here = respond(encounters, data.scales)
    if not here.freedom:
        return 0.0, 0.0
    moved = respond(encounters._replace(path=encounters.path + _NUDGE * tangent), data.scales)
    misfit = (thinning * here.slope - data.slope) / data.error
    # The response grows with |κ|. One short film may say otherwise by chance, and is then not followed.
    change = math.copysign(max(np.sign(strength) * thinning * (moved.slope - here.slope) / _NUDGE, 0), strength)
    return misfit**2 - (thinning * here.error / data.error) ** 2, 2 * misfit * change / data.error
