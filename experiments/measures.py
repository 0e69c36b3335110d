"""The paper's measures of a monolayer, in blocks of time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from experiments.study import Blocks, in_blocks
from jaxsd import analysis

_FOLDED = np.linspace(-2, 2, 41)


def of_velocity(run: xr.Dataset, name: str) -> Blocks:
    return in_blocks(run, lambda block: analysis.velocity_distribution(block, bins=_FOLDED)[name])


def variance_of(run: xr.Dataset) -> Blocks:
    """About the true mean of 0. A block's own mean is a drift of the whole cell, and taking it off would bias this."""
    return in_blocks(run, lambda block: np.mean(block["velocity"].values[..., :2] ** 2))


def folded(run: xr.Dataset) -> Blocks:
    """The density of |u|, in bins of 0.1."""
    pdf = of_velocity(run, "pdf")
    return (pdf[:, 20:] + pdf[:, 19::-1]) / 2


def well(run: xr.Dataset) -> Blocks:
    """The density at |u| < 0.2 over the highest beyond 0.5. Below 1 there is a well."""
    pdf = folded(run)
    return pdf[:, :2].mean(axis=1) / pdf[:, 5 + pdf[:, 5:].mean(axis=0).argmax()]


def diffusion(lags: tuple[float, float], run: xr.Dataset, name: str = "slope") -> Blocks:
    return in_blocks(run, lambda block: analysis.diffusivity(block, lags=lags)[name])


def contact(run: xr.Dataset, shell: tuple[float, float] = (2, 2.025)) -> Blocks:
    return in_blocks(run, lambda block: analysis.pair_correlation(block, shells=shell)["g"][0])


def well_closes(fractions: Sequence[float], wells: Sequence[Blocks]) -> Blocks:
    """The fraction at which the well reaches 1, within those that were run."""
    return np.array([np.interp(1, np.maximum.accumulate(block), fractions) for block in np.transpose(wells)])
