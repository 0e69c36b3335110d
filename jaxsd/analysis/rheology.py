"""The mean bulk stress of a run."""

import numpy as np
import xarray as xr

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.samples import Samples, ratio_and_error
from jaxsd.errors import InputError
from jaxsd.hydro.stress import FLUID_VISCOSITY


def rheology(run: RunLike, burn_in: float = 0.0) -> xr.Dataset:
    """The mean `stress` by `part`, its normal differences `n1` and `n2`, and in shear the `viscosity` ratio."""
    samples = Samples(run, burn_in)
    if "stress" not in samples.data:
        raise InputError("This run holds no stress. Simulate with stress=True, or `jaxsd run --stress`.")
    sums, counts, rates = [], [], []
    for sample in samples:
        sums.append(sample.data["stress"].values.sum(axis=0, dtype=float))
        counts.append(sample.data.sizes["time"])
        rates.append(float(sample.data["flow"][0, 1]) if "flow" in sample.data else 0.0)
    total = np.sum(sums, axis=1)
    variables = {
        "stress": (("part", "axis", "column"), *ratio_and_error(sums, counts)),
        "n1": ((), *ratio_and_error(total[:, 0, 0] - total[:, 1, 1], counts)),
        "n2": ((), *ratio_and_error(total[:, 1, 1] - total[:, 2, 2], counts)),
    }
    if np.all(np.abs(rates) > 0):
        variables["viscosity"] = ((), *ratio_and_error(counts + total[:, 0, 1] / FLUID_VISCOSITY / rates, counts))
    return samples.result({name: samples.data[name].values for name in ("part", "axis", "column")}, **variables)
