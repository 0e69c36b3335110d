"""A statistic against a swept setting."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxsd.analysis.summary import label_of
from jaxsd.errors import InputError
from jaxsd.inputs.arguments import checked
from jaxsd.plot.style import COLOURS, as_text, axes, finish
from jaxsd.settings.run import OPTIONS

_MOST_LABELS = 12


@checked
def against_setting(statistics: xr.Dataset, statistic: str, setting: str, ax: Axes | None = None) -> Axes:
    """Draw a statistic from `sweep_statistics`, with error bars.

    Each combination of the other swept settings is a line.
    """
    for name, known in ((statistic, statistics["statistic"].values), (setting, statistics["status"].dims)):
        if name not in known:
            raise InputError(f"There is no {name!r} here. Choose from {', '.join(map(str, known))}.")
    ax = axes(ax)
    table = statistics.sel(statistic=statistic).sortby(setting)
    others = [name for name in table["value"].dims if name != setting]
    lines = list(itertools.product(*(table[name].values for name in others)))
    x = table[setting].values
    for index, values in enumerate(lines):
        where = dict(zip(others, values, strict=True))
        label = ", ".join(f"{as_text(name)} = {_plain(value)}" for name, value in where.items())
        ax.errorbar(
            x if x.dtype.kind in "if" else [_plain(value) for value in x],
            table["value"].sel(where),
            table["error"].sel(where),
            color=COLOURS[index % len(COLOURS)],
            marker="osD^v"[index % 5],
            markersize=4,
            capsize=2,
            label=label if len(lines) <= _MOST_LABELS else None,
        )
    unit = f" ({OPTIONS[setting].unit})" if setting in OPTIONS and OPTIONS[setting].unit else ""
    return finish(ax, as_text(setting + unit), as_text(label_of(statistic)))


def _plain(value: object) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else as_text(value)
