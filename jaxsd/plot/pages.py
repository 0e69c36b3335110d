"""Which figures tell the story of a run, and of a sweep."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsd import analysis
from jaxsd.analysis.samples import Samples, Species, one_member
from jaxsd.analysis.summary import is_mixture, main_curves
from jaxsd.errors import InputError
from jaxsd.job.job import Job
from jaxsd.model.settings import Settings
from jaxsd.model.state import State
from jaxsd.plot import curves
from jaxsd.plot.polar import polar_map
from jaxsd.plot.scene import Scene, snapshot, streamlines, trajectories
from jaxsd.plot.style import panels
from jaxsd.plot.swept import against_setting

Drawing = tuple[str, Callable[[Axes], object]]  # a caption, and what draws it
_COLLECTIVE = 50  # spheres, from which a report shows the large scales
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
    species: Species = "swimmers" if is_mixture(data) else "all"
    curves.velocity_distribution(analysis.velocity_distribution(data, burn_in, species=species), right)
    return figure


def run_statistics(samples: Samples) -> dict[str, xr.Dataset]:
    """Every curve that this run has enough in it for."""
    mixture = is_mixture(samples.data)
    functions: list[Callable[..., xr.Dataset]] = []
    if samples.frames > 1:
        functions += [analysis.mean_square_displacement, analysis.autocorrelation]
    if samples.domain.wall:
        functions += [analysis.height_profile]
    if samples.domain.has_volume and samples.n > 1:
        functions += [analysis.pair_correlation, analysis.angular_correlation]
    if samples.n >= _COLLECTIVE:
        functions += [analysis.velocity_correlation]
        if samples.domain.has_volume:
            functions += [analysis.energy_spectrum, analysis.structure_factor, analysis.number_fluctuations]
    results = {each.__name__: each(samples.data, species="swimmers" if mixture else "all") for each in functions}
    results = main_curves(samples) | results
    if mixture and samples.frames > 1:
        results["passive_displacement"] = analysis.mean_square_displacement(samples.data, species="passive")
    return results


def run_drawings(data: xr.Dataset, results: dict[str, xr.Dataset]) -> Iterator[Drawing]:
    first = int(np.isfinite(data["velocity"].isel(particle=0, axis=0).values).sum(axis=1).argmax())
    yield "The last frame. Periodic images are pale.", partial(snapshot, data, member=first)
    yield "The paths of three bodies.", partial(trajectories, data, member=first)
    velocity, clusters = results["velocity_distribution"], results["clusters"]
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
    yield "Clusters, joined by gaps under 0.1 radii.", partial(curves.cluster_sizes, clusters)
    yield "How long a cluster stays the same.", partial(curves.cluster_lifetimes, clusters)
    yield "Polar and nematic order.", partial(curves.order, results["order"])
    for name, caption in _LARGE_SCALES.items():
        if name in results:
            yield caption, partial(getattr(curves, name), results[name])


def flow_drawing(data: xr.Dataset) -> Drawing:
    settings = Settings.from_record(json.loads(data.attrs["settings"])) if "settings" in data.attrs else None
    # Opening a file must never run the code that it names.
    if settings is None or settings.load is not None:
        raise InputError("This file does not hold its whole model. Draw the flow with jaxsd.plot.streamlines.")
    last = Scene.of(one_member(data, 0).isel(time=-1))

    def draw(ax: Axes) -> None:
        job = Job(settings)
        with job.precision():
            streamlines(job.model, State(last.position, last.orientation, strain=last.strain), ax, disturbance=True)

    return (
        f"The flow that the bodies make {'in a vertical plane' if settings.wall else 'at z = 0'}, in the last frame.",
        draw,
    )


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


def _first_shells(angular: xr.Dataset, ax: Axes) -> None:
    for shell in range(min(2, angular.sizes["r"])):
        curves.angular_profile(angular, ax, shell=shell)
