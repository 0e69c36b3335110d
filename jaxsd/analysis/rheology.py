"""The mean bulk stress of a run."""

import numpy as np
import xarray as xr

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.samples import Samples, ratio_and_error
from jaxsd.errors import InputError
from jaxsd.integrate.stress import Stress


def rheology(run: RunLike, burn_in: float = 0.0) -> xr.Dataset:
    """The mean `stress` by `part`, its normal differences `n1` and `n2`, and in shear the `viscosity` ratio."""
    samples = Samples(run, burn_in)
    if "stress" not in samples.data:
        raise InputError("This run holds no stress. Simulate with stress=True, or `jaxsd run --stress`.")
    sums = []
    counts = []
    rates = []
    for sample in samples:
        sums.append(sample.data["stress"].values.sum(axis=0, dtype=float))
        counts.append(sample.data.sizes["time"])
        rates.append(float(sample.data["flow"][0, 1]) if "flow" in sample.data else 0.0)
    means = Stress(*(np.array(sums) / np.reshape(counts, (-1, 1, 1, 1))).swapaxes(0, 1))
    figures = dict(zip(("n1", "n2"), means.normal_differences, strict=True))
    if np.all(np.abs(rates) > 0):
        figures["viscosity"] = means.viscosity(np.array(rates))
    variables: dict[str, tuple] = {"stress": (("part", "axis", "column"), *ratio_and_error(sums, counts))}
    variables |= {name: ((), *ratio_and_error(np.multiply(values, counts), counts)) for name, values in figures.items()}
    return samples.result({name: samples.data[name].values for name in ("part", "axis", "column")}, **variables)
