"""Which figures tell the story of a run, and of a sweep."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from textwrap import shorten
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsd import analysis
from jaxsd.analysis.dataset import KINDS, bodies_meet, kinds_of, species_of
from jaxsd.analysis.samples import Samples, one_member
from jaxsd.analysis.summary import is_mixture, main_curves
from jaxsd.display import brief
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.model.state import State
from jaxsd.plot import curves
from jaxsd.plot.polar import polar_map
from jaxsd.plot.scene import Scene, snapshot, streamlines, trajectories
from jaxsd.plot.style import SPEED, as_text, band, finish, panels
from jaxsd.plot.swept import against_setting
from jaxsd.runner.building import model_of
from jaxsd.runner.table import settings_in
from jaxsd.settings.run import Settings
from jaxsd.settings.species import SPECIES_OPTIONS

Drawing = tuple[str, Callable[[Axes], object]]  # a caption, and what draws it
_COLLECTIVE = 50  # spheres, from which a report shows the large scales
_PAIRS, _SPEEDS, _DISPLACEMENTS = (
    f"{name} of " for name in ("pair_correlation", "velocity_distribution", "mean_square_displacement")
)
_SYMBOLS = {"area_fraction": "area fraction", "volume_fraction": "φ", "lam": "λ", "s0": "S₀", "b1": "B₁", "b2": "B₂"}
_HEIGHTS = {
    "density": "How high the bodies are.",
    "upward": "Whether they point away from the wall, or at it.",
    "alignment": "Whether they lie along the wall (−½), or normal to it (1).",
}
_LARGE_SCALES = {
    "velocity_correlation": "How far velocities stay correlated.",
    "energy_spectrum": "The bodies' motion by wave number.",
    "structure_factor": "Their density by wave number, against an ideal gas.",
    "number_fluctuations": "How their number varies in a part of the box.",
}


def overview(data: xr.Dataset, burn_in: float) -> Figure:
    figure, (left, right) = panels(1, 2, (5.0, 4.4))
    snapshot(data, left)
    species: str = "swimmers" if is_mixture(data) else "all"
    curves.velocity_distribution(analysis.velocity_distribution(data, burn_in, species=species), right)
    figure.suptitle(as_text(_caption(data)), fontsize="medium", wrap=True)
    return figure


def _caption(data: xr.Dataset) -> str:
    """What swims, and every setting that is not at its default."""
    settings = Settings.from_table(settings_in(data, "This run"))
    kinds = kinds_of(data.isel(member=0))
    noun = "rod" if "bead_spacing" in data else "squirmer" if settings.swimmer == "squirmer" else "sphere"
    names = {"passive": f"passive {noun.replace('squirmer', 'sphere')}s", "neutral": f"neutral {noun}s"}
    names |= {kind: f"{kind}s" if noun == "sphere" else f"{kind} {noun}s" for kind in ("puller", "pusher")}
    counts = [f"{count} {names[kind]}" for kind, count in zip(KINDS, np.bincount(kinds), strict=False) if count]
    counts = [f"{len(kinds)} {'bodies' if len(kinds) > 1 else 'body'}"] if "bead_place" in data else counts
    counts = [f"{count} {each.name}" for each, count in settings.mixture()] if settings.species else counts
    hidden = ("n", "species", "swimmer", "start_digest", "sizes_digest", *settings.inferred.split())
    if settings.swimmer == "squirmer":
        hidden += ("lam", "s0")
    if settings.species:
        hidden += (*SPECIES_OPTIONS,)
    shown = {name: value for name, value in settings.identity().items() if name not in hidden}
    return f"{' and '.join(counts)}: " + ", ".join(
        f"{_SYMBOLS.get(name, name)} = {shorten(brief(value), 60)}" for name, value in shown.items()
    )


def run_statistics(samples: Samples) -> dict[str, xr.Dataset]:
    """Every curve that this run has enough in it for."""
    mixture = is_mixture(samples.data)
    functions: list[Callable[..., xr.Dataset]] = []
    if samples.frames > 1:
        functions += [analysis.mean_square_displacement, analysis.autocorrelation]
    if samples.domain.space().walls_in_reach:
        functions += [analysis.height_profile]
    if samples.domain.box is not None and samples.n > 1 and bodies_meet(samples.data):
        functions += [analysis.pair_correlation, analysis.angular_correlation]
    if samples.n >= _COLLECTIVE:
        functions += [analysis.velocity_correlation]
        if samples.domain.box is not None:
            functions += [analysis.energy_spectrum, analysis.structure_factor, analysis.number_fluctuations]
    results = {each.__name__: each(samples.data, species="swimmers" if mixture else "all") for each in functions}
    results = main_curves(samples) | results
    if mixture and samples.frames > 1:
        results["passive_displacement"] = analysis.mean_square_displacement(samples.data, species="passive")
    names = species_of(samples.data)
    for first, second in itertools.combinations_with_replacement(names if "pair_correlation" in results else (), 2):
        results[f"{_PAIRS}{first} and {second}"] = analysis.pair_correlation(
            samples.data, species=first, neighbours=second
        )
    for name in names if set(names) - {"swimmers", "passive"} else ():
        results[_SPEEDS + name] = analysis.velocity_distribution(samples.data, species=name)
        if samples.frames > 1:
            results[_DISPLACEMENTS + name] = analysis.mean_square_displacement(samples.data, species=name)
    return results


def run_drawings(data: xr.Dataset, results: dict[str, xr.Dataset]) -> Iterator[Drawing]:
    first = int(np.isfinite(data["velocity"].isel(particle=0, axis=0).values).sum(axis=1).argmax())
    yield "The last frame. Periodic images are pale.", partial(snapshot, data, member=first)
    yield "The paths of three bodies.", partial(trajectories, data, member=first)
    velocity = results["velocity_distribution"]
    clusters = results.get("clusters")
    yield "Each component of the velocity.", partial(curves.velocity_distribution, velocity)
    yield "The speed.", partial(curves.speed_distribution, velocity)
    if "mean_square_displacement" in results:
        yield "Ballistic at slope 2, diffusive at slope 1.", partial(_displacements, results)
        yield "How long a swimmer keeps its course.", partial(curves.autocorrelation, results["autocorrelation"])
    if "height_profile" in results:
        for quantity, caption in _HEIGHTS.items():
            yield caption, partial(curves.height_profile, results["height_profile"], quantity=quantity)  # type: ignore[arg-type]
    if "pair_correlation" in results:
        angular = results["angular_correlation"]
        yield (
            "Neighbours by distance, against an ideal gas.",
            partial(curves.pair_correlation, results["pair_correlation"]),
        )
        yield "Where a swimmer's neighbours are.", partial(polar_map, angular)
        yield "Whether they point its way.", partial(polar_map, angular, quantity="alignment")
        yield "Neighbours in the first two shells.", partial(_first_shells, angular)
        yield "Alignment at contact.", partial(curves.angular_profile, angular, quantity="alignment")
    for beginning, draw, caption in (
        (
            _PAIRS,
            curves.pair_correlation,
            "Neighbours by distance, for each pair of species. Any two spheres touch at 2.",
        ),
        (_SPEEDS, _speeds, "The speed of each species."),
        (_DISPLACEMENTS, curves.mean_square_displacement, "How far each species gets."),
    ):
        if recorded := {
            name.removeprefix(beginning): result for name, result in results.items() if name.startswith(beginning)
        }:
            yield caption, partial(_by_species, draw, recorded)
    if clusters is not None:
        yield "Clusters, joined by gaps under 0.1 radii.", partial(curves.cluster_sizes, clusters)
        yield "How long a cluster stays the same.", partial(curves.cluster_lifetimes, clusters)
    yield "Polar and nematic order.", partial(curves.order, results["order"])
    for name, caption in _LARGE_SCALES.items():
        if name in results:
            yield caption, partial(getattr(curves, name), results[name])


def flow_drawing(data: xr.Dataset) -> Drawing:
    try:
        settings = Settings.from_table(settings_in(data, "This run") | {"record": None})
    except InputError:
        settings = None
    # Opening a file must never run the code that it names.
    if settings is None or settings.code:
        raise InputError("This file does not hold its whole model. Draw the flow with jaxsd.plot.streamlines.")
    last = Scene.of(one_member(data, 0).isel(time=-1))

    def draw(ax: Axes) -> None:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=JaxsdWarning):
            model = model_of(settings, np.asarray(last.shape.radius) if settings.sizes_digest else None)
            time = data["time"].values[-1]
            state = State(last.position, last.pose.orientation, time, last.strain, normal=last.pose.normal)
            streamlines(model, state, ax, disturbance=True)

    plane = "in their plane" if last.domain.planar else "in a vertical plane" if last.domain.wall else "at z = 0"
    return f"The flow that the bodies make {plane}, in the last frame.", draw


def sweep_drawings(statistics: xr.Dataset) -> Iterator[Drawing]:
    for setting in map(str, statistics["status"].dims):
        for name in statistics["statistic"].values if statistics.sizes[setting] > 1 else ():
            yield (
                f"{name.replace('_', ' ').capitalize()} against {setting}.",
                partial(against_setting, statistics, name, setting),
            )


def _displacements(results: dict[str, xr.Dataset], ax: Axes) -> None:
    mixture = "passive_displacement" in results
    curves.mean_square_displacement(results["mean_square_displacement"], ax, label="swimmers" if mixture else None)
    if mixture:
        curves.mean_square_displacement(results["passive_displacement"], ax, label="passive")


def _by_species(draw: Any, results: dict[str, xr.Dataset], ax: Axes) -> None:
    for name, result in results.items():
        draw(result, ax, label=as_text(name))


def _speeds(result: xr.Dataset, ax: Axes, label: str) -> None:
    band(ax, result, "speed_pdf", label)
    finish(ax, f"speed ({SPEED})", "probability density")


def _first_shells(angular: xr.Dataset, ax: Axes) -> None:
    for shell in range(min(2, angular.sizes["r"])):
        curves.angular_profile(angular, ax, shell=shell)
