"""One data set, reduced to its features and to what their sampling error depends on."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsd.errors import InputError
from jaxsd.fit.plain.features import Probe, read, squared
from jaxsd.model.tracks import Tracks, Velocities

_SPEED_QUANTILES = np.array([0.04, 0.13, 0.3, 0.5, 0.7, 0.87, 0.96])
_OTHER_QUANTILES = np.array([0.2, 0.5, 0.8])
_SHORTEST_STEP = 0.25  # radii; a faster camera is read every few frames, since its steps are mostly noise
_LONG_STEP = 2.0  # radii, for the second look at changes of course
_LONGEST_STEP = 20.0
MEMORY = 10.0  # radii of swimming, over which a suspension forgets its arrangement
_FEWEST_STEPS = 100
_FEWEST_BLOCKS, _MOST_BLOCKS = 10, 200
_FEW_SAMPLES = 20
_ASSUMED_COUNT = 500


@dataclass
class Observation:
    """Lengths are in radii.

    Attributes:
        interval: Seconds in one lag.
        dimensions: The number of axes that were seen.
        values: For each probe, the quantity in every window; for figures.
        residuals: What each cell, one track in one block of time, adds to the error of `mean`.
        noise_limit: The most position noise that the tracks allow.
        spread: A first guess at the spread of speeds between cells.
        track_steps: The length, in lags, of the track that a typical step lies on. None without tracks.
    """

    probes: list[Probe]
    interval: float
    dimensions: int
    mean: Float[np.ndarray, " feature"]
    values: list[Float[np.ndarray, " window"]]
    weight: Float[np.ndarray, " window"] | None
    residuals: Float[np.ndarray, "cell feature"]
    track: Int[np.ndarray, " cell"]
    block: Int[np.ndarray, " cell"]
    steps: int
    noise_limit: float = 0.0
    spread: float = 0.1
    track_steps: float | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def independent(self) -> int:
        """The number of independent samples behind the covariance."""
        counts = [len(np.unique(labels)) for labels in (self.track, self.block)]
        return min((count for count in counts if count > 1), default=1)

    def covariance(self, residuals: Float[np.ndarray, "cell k"] | None = None) -> Float[np.ndarray, "k k"]:
        """Cells that share a track or a block may be correlated in any way (Cameron, Gelbach and Miller, 2011)."""
        residuals = self.residuals if residuals is None else residuals

        def clustered(labels: np.ndarray) -> np.ndarray:
            sums = pd.DataFrame(residuals).groupby(labels).sum().to_numpy()
            return sums.T @ sums * len(sums) / max(len(sums) - 1, 1)

        # What tracks add beyond their cells cannot be negative, though its estimate can.
        scale = np.sqrt(np.sum(residuals**2, axis=0)) + 1e-30
        extra = (clustered(self.track) - clustered(np.arange(len(residuals)))) / np.outer(scale, scale)
        sizes, axes = np.linalg.eigh(extra)
        return clustered(self.block) + (axes * np.maximum(sizes, 0)) @ axes.T * np.outer(scale, scale)


def observe(data: Tracks | Velocities, radius: float) -> Observation:
    if not isinstance(data, Tracks | Velocities):
        raise InputError(f"The data must come from read_tracks, but is a {type(data).__name__}.")
    summary = data.summary()
    if not summary["mean_speed"]:
        raise InputError("Nothing moves in this data, so there is nothing to fit.")
    if summary["steps"] is not None and summary["steps"] < _FEWEST_STEPS:
        raise InputError(f"The data has {summary['steps']} measurements of speed, and a fit needs {_FEWEST_STEPS}.")
    observation = _of_tracks(data, radius) if isinstance(data, Tracks) else _of_velocities(data, radius)
    if not 1e-3 < observation.mean[0] < _LONGEST_STEP:
        raise InputError(
            f"Cells move {observation.mean[0]:.3g} radii between frames, and a fit needs 0.001 to {_LONGEST_STEP:g}. "
            "Check --radius, --pixel-size and --frame-interval."
        )
    return observation


def _of_tracks(tracks: Tracks, radius: float) -> Observation:
    position, steps = tracks.position / radius, len(tracks.steps)

    def plentiful(length: int) -> bool:
        return len(tracks.chains(length)) >= max(0.2 * steps, _FEWEST_STEPS)

    def step_length(stride: int) -> float:
        chains = tracks.chains(stride)
        return float(np.linalg.norm(position[chains[:, -1]] - position[chains[:, 0]], axis=1).mean())

    stride = 1
    while stride < 16 and step_length(stride) < _SHORTEST_STEP and plentiful(16 * stride):
        stride *= 2
    step = step_length(stride)
    long = next((lag for lag in range(min(round(_LONG_STEP / step), 6), 1, -1) if plentiful(2 * lag * stride)), 0)
    wanted = [("speed", 1)] + [("along", 1), ("across", 1)] * plentiful(2 * stride)
    wanted += [("speed", 2 * long), ("along", long), ("across", long)] * bool(long)

    block, warnings = _independent_blocks(tracks, stride * MEMORY / step)
    track_lengths = np.unique(tracks.track[tracks.steps[:, 0]], return_counts=True)[1]
    cell_keys, cell = np.unique(tracks.track * (block.max() + 1) + block, return_inverse=True)
    probes, values, means, residuals = [], [], [], []
    for quantity, lag in wanted:
        chains = tracks.chains(stride * lag * (1 if quantity == "speed" else 2))[:, :: stride * lag]
        square = np.maximum(squared(quantity, lag, {lag * i: position[ends] for i, ends in enumerate(chains.T)}), 0)
        probes.append(_probe(quantity, lag, np.sqrt(square), None, step))
        shares = read(probes[-1], square)
        values.append(np.sqrt(square))
        means.append(shares.mean(axis=0))
        residuals += [
            np.bincount(cell[chains[:, 1]], part, len(cell_keys)) for part in (shares - means[-1]).T / len(shares)
        ]
    cell_track, cell_block = np.divmod(cell_keys, block.max() + 1)
    observation = Observation(
        probes=probes,
        interval=stride * tracks.frame_interval,
        dimensions=position.shape[1],
        mean=np.concatenate(means),
        values=values,
        weight=None,
        residuals=np.transpose(residuals),
        track=cell_track,
        block=cell_block,
        steps=steps // stride,
        noise_limit=_noise_limit(tracks, position) if len(probes) > 1 else 0.0,
        spread=_spread_between_tracks(tracks),
        track_steps=float(np.average(track_lengths, weights=track_lengths)) / stride,
        warnings=warnings,
    )
    if observation.independent < _FEW_SAMPLES:
        observation.warnings.append(
            f"The data holds only {observation.independent} independent tracks or stretches of time, "
            "so the intervals may be too narrow."
        )
    if len(probes) == 1:
        observation.warnings.append(
            "The tracks are too short to show turning or position noise. Only speeds are fitted."
        )
    return observation


def _of_velocities(data: Velocities, radius: float) -> Observation:
    # An instantaneous speed is one over a tenth of a radius.
    interval = data.frame_interval or 0.1 * radius / float(data.speed @ data.weight)
    step = data.speed * interval / radius
    probe = _probe("speed", 1, step, data.weight, float(step @ data.weight))
    shares = read(probe, step**2)
    mean, count, rows = data.weight @ shares, data.count or _ASSUMED_COUNT, np.arange(len(step))
    if data.kind == "list":
        block = rows * min(50, len(rows) // 5) // len(rows)
        residuals = pd.DataFrame((shares - mean) / len(rows)).groupby(block).sum().to_numpy()
        caution = (
            "A list does not say which speeds share a track. Neighbouring rows are taken to, and distant ones not."
        )
    else:
        residuals = (shares - mean) * np.sqrt(data.weight / count)[:, None]
        caution = f"The histogram is taken to hold {count} independent measurements. Say how many it does with --count."
    cells = np.arange(len(residuals))
    return Observation(
        [probe],
        interval,
        data.dimensions,
        mean,
        [step],
        data.weight,
        residuals,
        cells,
        cells,
        count,
        warnings=[caution],
    )


def _probe(quantity: str, lag: int, values: np.ndarray, weight: np.ndarray | None, step: float) -> Probe:
    """Levels at the data's own quantiles put each feature where the data is."""
    quantiles = _SPEED_QUANTILES if (quantity, lag) == ("speed", 1) else _OTHER_QUANTILES
    levels = np.maximum(np.quantile(values, quantiles, weights=weight, method="inverted_cdf"), 1e-3 * step)
    return Probe(quantity, lag, levels, np.maximum(0.4 * np.gradient(levels), 0.03 * step))


def _time_blocks(tracks: Tracks, frames: float) -> Int[np.ndarray, " point"]:
    """A block is a movie, or a part of one that lasts at least `frames`. Movies are cut only if they are few."""
    moments, moment = np.unique(tracks.frame, return_inverse=True)
    starts = np.flatnonzero(~np.isin(moments, tracks.frame[tracks.links[:, 1]]))
    lengths = np.diff(starts, append=len(moments))
    parts = np.maximum(lengths // frames * (len(starts) < 2 * _FEW_SAMPLES), 1).astype(int)
    first, own_parts, start, length = np.repeat([parts.cumsum() - parts, parts, starts, lengths], lengths, axis=1)
    block = first + (np.arange(len(moments)) - start) * own_parts // length
    return (block * min(parts.sum(), _MOST_BLOCKS) // parts.sum())[moment]


def _independent_blocks(tracks: Tracks, frames: float) -> tuple[Int[np.ndarray, " point"], list[str]]:
    """With under ten blocks their scatter says little, so whole tracks or shorter blocks must serve, with a warning."""
    block = _time_blocks(tracks, frames)
    if block.max() + 1 >= _FEWEST_BLOCKS:
        return block, []
    labels = np.unique(tracks.track, return_inverse=True)[1]
    if labels.max() + 1 >= _FEWEST_BLOCKS:
        block = labels % _MOST_BLOCKS
    else:
        moment = np.unique(tracks.frame, return_inverse=True)[1]
        block = moment * _FEWEST_BLOCKS // (moment.max() + 1)
    return block, [
        "The recording is too short to show how the suspension as a whole varies, so that part of the error is "
        "the model's estimate alone. Longer or more movies would check it."
    ]


def _noise_limit(tracks: Tracks, position: np.ndarray) -> float:
    """A third difference has 20 times the noise's variance, and true motion can only add to that."""
    chains = tracks.chains(3)
    order, chains = (3, chains) if len(chains) >= _FEWEST_STEPS else (2, tracks.chains(2))
    size = np.abs(np.diff(position[chains], order, axis=1))
    return 1.2 * float(np.quantile(size, 0.68)) / np.sqrt(20 if order == 3 else 6)


def _spread_between_tracks(tracks: Tracks) -> float:
    speed = pd.Series(np.linalg.norm(tracks.velocity, axis=1))
    own = speed.groupby(tracks.track[tracks.steps[:, 0]]).transform("mean")
    return float(np.clip(0.6 * own.std() / speed.mean(), 0.02, 0.6))
