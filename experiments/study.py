"""What the studies share: running their sweeps, errors from time blocks, and writing into the docs."""

import re
import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.figure import Figure

import jaxsd as sd
from jaxsd.analysis.summary import with_error
from jaxsd.plot.style import save_figure

HERE = Path(__file__).parent
SIGNS = {-1: "pushers, s0 = −1", 1: "pullers, s0 = +1"}
BLOCKS = 5

# One quantity in each block of time. Arithmetic on these carries the errors along.
Blocks = Float[np.ndarray, "block ..."]


@dataclass(frozen=True)
class Study:
    """Runs are kept in `output`, and taken up where they stopped. A `duration` replaces that of every sweep."""

    output: Path = HERE / "output"
    docs: Path = HERE.parent / "docs" / "gallery"
    duration: float | None = None

    def sweep(self, name: str, **changes: Any) -> xr.Dataset:
        table = tomllib.loads((HERE / "sweeps" / f"{name}.toml").read_text(encoding="utf-8")) | changes
        name = "_".join([name, *(f"{value:g}" for each in changes.values() for value in np.ravel(each))])
        table["duration"] = self.duration or table["duration"]
        if failures := sd.run_sweep(table, self.output / name, progress=True).failures:
            raise sd.SimulationError(f"{name}: {failures}")
        return sd.open_sweep(self.output / name)

    def save(self, name: str, figure: Figure) -> None:
        (self.docs / "figures").mkdir(parents=True, exist_ok=True)
        save_figure(figure, self.docs / "figures" / f"{name}.png", dpi=90)

    def write_table(self, page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Replace what stands between the page's two marks of that name."""
        lines = [header, ["---"] * len(header), *rows]
        table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        start, end, path = f"<!-- {name} -->\n", f"<!-- /{name} -->", self.docs / page
        text = path.read_text(encoding="utf-8") if path.exists() else ""
        text = text if start in text else f"{text}\n{start}{end}\n"
        path.write_text(
            re.sub(f"{start}.*?{end}", lambda _: start + table + end, text, flags=re.DOTALL), encoding="utf-8"
        )


def in_blocks(run: xr.Dataset, measure: Callable[[xr.Dataset], object]) -> Blocks:
    frames = np.array_split(np.arange(run.sizes["time"]), BLOCKS)
    return np.array([np.asarray(measure(run.isel(time=block))) for block in frames])


def estimate(blocks: Blocks) -> tuple[float, float]:
    """The mean and its standard error, over the blocks that saw the quantity."""
    seen = blocks[np.isfinite(blocks)]
    return (seen.mean(), seen.std(ddof=1) / np.sqrt(len(seen))) if len(seen) > 1 else (np.nan, np.nan)


def shown(blocks: Blocks) -> str:
    return with_error(*estimate(blocks))


def measured(result: xr.Dataset, name: str) -> str:
    return with_error(result[name].item(), result[f"{name}_error"].item())


def cell(summary: xr.Dataset, statistic: str) -> str:
    row = summary.sel(statistic=statistic)
    return with_error(row["value"].item(), row["error"].item())
