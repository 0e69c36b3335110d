"""What is compared: smoothed cumulative distributions of how far cells move, and of how their course changes.

Two consecutive displacements d₁ and d₂ give a change d₂ − d₁. Its part `along` d₁ + d₂ is a change of speed within
a track, and its part `across` is turning. Both grow with the stresslet, as 1/λ, while a spread of speeds between cells
adds to neither. Everything here takes NumPy and JAX arrays alike.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsd.model.arrays import namespace

Points = Mapping[int, Float[Array | np.ndarray, "*window axis"]]  # by the number of lags since the window began


class Probe(NamedTuple):
    """One quantity, at `lag`, and the `levels` at which its distribution is read. `widths` smooth a speed's."""

    quantity: str  # "speed", "along" or "across"
    lag: int
    levels: Float[np.ndarray, " level"]
    widths: Float[np.ndarray, " level"]

    @property
    def lags(self) -> tuple[int, ...]:
        return (0, self.lag) if self.quantity == "speed" else (0, self.lag, 2 * self.lag)


def squared(quantity: str, lag: int, points: Points) -> Any:
    """The quantity's square, in radii for each lag."""
    first = (points[lag] - points[0]) / lag
    if quantity == "speed":
        return (first**2).sum(axis=-1)
    second = (points[2 * lag] - points[lag]) / lag
    change, course = second - first, second + first
    along = (change * course).sum(axis=-1) ** 2 / ((course**2).sum(axis=-1) + 1e-18)
    return along if quantity == "along" else (change**2).sum(axis=-1) - along


def read(probe: Probe, square: Any) -> Float[Array | np.ndarray, "*window feature"]:
    """Each window's share in the probe's features. The speed over one lag also gives its mean, as the first."""
    xp, square = namespace(square), square[..., None]
    if probe.quantity != "speed":
        return probe.levels**2 / (probe.levels**2 + square)  # a logistic step in the logarithm
    speed = xp.sqrt(square + 1e-18)
    below = (1 + xp.tanh((probe.levels - speed) / (2 * probe.widths))) / 2
    return xp.concatenate([speed, below], axis=-1) if probe.lag == 1 else below


def features(probes: list[Probe], points: Points) -> Float[Array | np.ndarray, "*window feature"]:
    parts = [read(probe, squared(probe.quantity, probe.lag, points)) for probe in probes]
    return namespace(*parts).concatenate(parts, axis=-1)
