"""Statistics of runs.

Each function takes a `Run` or a Dataset from `open_run`, and returns a labelled Dataset in which a variable `x` has
its standard error beside it as `x_error`. All take `burn_in`, the time to discard at the start. Most take `species`:
"all", "swimmers", "passive", or the name of a species of a mixture. Point tracers are passive, and no part of "all".
"""

from jaxsd.analysis.clusters import clusters
from jaxsd.analysis.collective import energy_spectrum, number_fluctuations, structure_factor, velocity_correlation
from jaxsd.analysis.diffusion import diffusivity, mean_square_displacement
from jaxsd.analysis.heights import height_profile
from jaxsd.analysis.order import autocorrelation, order
from jaxsd.analysis.rheology import rheology
from jaxsd.analysis.structure import angular_correlation, pair_correlation
from jaxsd.analysis.summary import summary
from jaxsd.analysis.velocity import velocity_distribution

__all__ = [
    "angular_correlation",
    "autocorrelation",
    "clusters",
    "diffusivity",
    "energy_spectrum",
    "height_profile",
    "mean_square_displacement",
    "number_fluctuations",
    "order",
    "pair_correlation",
    "rheology",
    "structure_factor",
    "summary",
    "velocity_correlation",
    "velocity_distribution",
]
