"""The runs behind the paper's figures."""

import xarray as xr

from experiments.study import Study
from jaxsd.analysis.samples import sound_frames

FRACTIONS = (0.025, 0.05, 0.1, 0.194, 0.3)
VARIANTS = ("far_field", "size", "images", "depth", "repulsion")


class Runs:
    def __init__(self, study: Study):
        self._sweeps = {"": study.sweep("paper")} | {name: study.sweep(f"paper_{name}") for name in VARIANTS}
        self._loaded: dict[str, xr.Dataset] = {}
        self.duration = float(self._sweeps[""]["time"][-1])
        # For the diffusivity: as late as a fifth of the steady run can hold.
        self.lags = (round(self.duration / 20), round(self.duration / 10))

    def whole(self, fraction: float, s0: int, variant: str = "", **others: float) -> xr.Dataset:
        sweep, where = self._sweeps[variant], {"area_fraction": fraction, "s0": s0, **others}
        if (key := f"{variant}{where}") not in self._loaded:
            self._loaded[key] = sound_frames(sweep.sel({k: v for k, v in where.items() if k in sweep.dims}).compute())
        return self._loaded[key]

    def __call__(self, fraction: float, s0: int = -1, variant: str = "", **others: float) -> xr.Dataset:
        """Without the first sixth, which the paper discards too."""
        return self.whole(fraction, s0, variant, **others).sel(time=slice(self.duration / 6, None))
