"""Figures. Each function draws on the Matplotlib `ax` that it is given, or on a new one, and returns it.

Those named for a statistic take the Dataset that `jaxsd.analysis` returns for it.
"""

from jaxsd.plot.animation import Movie, movie
from jaxsd.plot.curves import (
    angular_profile,
    autocorrelation,
    cluster_lifetimes,
    cluster_sizes,
    energy_spectrum,
    height_profile,
    mean_square_displacement,
    number_fluctuations,
    order,
    pair_correlation,
    speed_distribution,
    structure_factor,
    velocity_correlation,
    velocity_distribution,
)
from jaxsd.plot.fitted import fit
from jaxsd.plot.measured import tracks
from jaxsd.plot.polar import polar_map
from jaxsd.plot.scene import snapshot, streamlines, trajectories
from jaxsd.plot.swept import against_setting

__all__ = [
    "Movie",
    "against_setting",
    "angular_profile",
    "autocorrelation",
    "cluster_lifetimes",
    "cluster_sizes",
    "energy_spectrum",
    "fit",
    "height_profile",
    "mean_square_displacement",
    "movie",
    "number_fluctuations",
    "order",
    "pair_correlation",
    "polar_map",
    "snapshot",
    "speed_distribution",
    "streamlines",
    "structure_factor",
    "tracks",
    "trajectories",
    "velocity_correlation",
    "velocity_distribution",
]
