"""`jaxsd fit`."""

import itertools
import json as json_format
import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from jaxsd.cli.flags import Flag
from jaxsd.cli.startup import start_jax
from jaxsd.cli.tracks import ReadingOptions, read_aloud
from jaxsd.errors import InputError

Fractions = Annotated[list[float] | None, Parameter(negative_iterable="")]


def fit(
    files: Annotated[list[Path], Parameter(negative_iterable="")],
    /,
    *,
    radius: float,
    area_fraction: Fractions = None,
    volume_fraction: Fractions = None,
    chamber: float | None = None,
    height: float | None = None,
    open_fluid: Flag = False,
    length: float | None = None,
    exposure: float | None = None,
    puller: Flag = False,
    pusher: Flag = False,
    swimmer: Literal["stresslet", "squirmer"] = "stresslet",
    s0: float | None = None,
    viscosity: float = 1.0,
    spread: float | None = None,
    noise: float | None = None,
    start: float = 1.0,
    effort: float = 1.0,
    seed: int = 0,
    reading: ReadingOptions = None,
    out: Path | None = None,
    simulate: Path | None = None,
    force: Flag = False,
    json: Flag = False,
) -> None:
    """Fit λ, the sign of S₀ and the cell's own behaviour to measured tracks, or λ to speeds.

    Dilute data takes under a minute, and dense data a few. The same command takes up a fit that was interrupted.

    Args:
        files: One or more files of the same cells, in any form that `jaxsd tracks` reads.
        radius: Of a cell, in µm.
        area_fraction: Of a monolayer, once or for each file. By default the tracks give it.
        volume_fraction: For three dimensions, in place of area_fraction. Data in a plane is then a projection.
        chamber: From floor to ceiling, in µm. Without this, height or open_fluid, intervals cover any chamber.
        height: From the floor to the cells' centres, in µm. Alone it means one wall, and by default it is midway.
        open_fluid: No wall is near.
        length: Of a rod-shaped cell, from end to end, in µm. The radius is then half of its width.
        exposure: The seconds for which the shutter is open in each frame. By default it is fitted.
        puller: The cells pull, as Chlamydomonas does. It counts only where the data cannot tell.
        pusher: The cells push, as E. coli does.
        swimmer: The paper's swimmer, or a squirmer, for which the fit also gives B₁ and β = B₂/B₁.
        s0: The mean magnitude of S₀, in pN·µm. By default it is fitted.
        viscosity: In mPa·s.
        spread: The coefficient of variation of S₀ between cells. By default it is fitted.
        noise: The standard deviation of a measured coordinate, in µm. By default it is fitted.
        start: The λ to start from.
        effort: Scales the simulated time. More takes longer, and narrows the simulation's share of the interval.
        seed: The source of the simulation's randomness.
        out: The figure, as PNG, PDF or SVG; the JSON goes beside it. By default a new NAME_fit.png in this folder.
        simulate: Also write the fitted cells' tracks to this CSV file, as the first file's camera would see them.
        force: Replace the files of out and simulate if they exist.
        json: Print one JSON object instead of the summary.
    """
    if puller and pusher:
        raise InputError("The cells cannot be both a --puller and a --pusher. Give one, or let the data tell.")
    start_jax()
    from jaxsd.files import PICTURES, atomic, check_distinct, check_output
    from jaxsd.fit.estimate import fit_swimmer

    figure = out or _unused_name(files[0].stem)
    if figure.suffix.lower() not in PICTURES:
        figure = figure.with_name(f"{figure.name.removesuffix('.json')}.png")
    outputs = [figure, figure.with_suffix(".json"), *([simulate] if simulate else [])]
    check_distinct(outputs, inputs=files)
    for path in outputs:
        check_output(path, force)
    result = fit_swimmer(
        [read_aloud(file, reading, json) for file in files],
        radius=radius,
        kind="puller" if puller else "pusher" if pusher else None,
        area_fraction=area_fraction,
        volume_fraction=volume_fraction,
        chamber=chamber,
        height=height,
        open_fluid=open_fluid,
        length=length,
        exposure=exposure,
        swimmer=swimmer,
        s0=s0,
        viscosity=viscosity,
        spread=spread,
        noise=noise,
        start=start,
        effort=effort,
        seed=seed,
        checkpoint_folder=figure.parent,
        progress=True,
    )
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxsd.plot.fitted import fit as draw
    from jaxsd.plot.style import save_figure

    text = json_format.dumps(result.to_dict(), indent=None if json else 1)
    print(text if json else result)
    with atomic(figure.with_suffix(".json")) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
    save_figure(draw(result, Figure(layout="constrained")), figure)
    if simulate:
        tracks = result.simulate(seed=seed)
        columns = {"particle": tracks.track, "frame": tracks.frame} | dict(zip("xyz", tracks.position.T, strict=False))
        with atomic(simulate) as draft:
            pd.DataFrame(columns).to_csv(draft, index=False, float_format="%.9g")
    print(f"Wrote {', '.join(map(str, outputs))}.", file=sys.stderr if json else sys.stdout)


def _unused_name(stem: str) -> Path:
    names = (Path(f"{stem}_fit{f'_{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    return next(name for name in names if not name.exists() and not name.with_suffix(".json").exists())
