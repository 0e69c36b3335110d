"""The few numbers that describe a run, each with its error and its meaning."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxsd.analysis.clusters import clusters
from jaxsd.analysis.dataset import RunLike, bodies_meet, has_heat, kinds_of, species_of, to_dataset
from jaxsd.analysis.diffusion import NotDiffusive, diffusivity
from jaxsd.analysis.heights import height_profile
from jaxsd.analysis.order import order
from jaxsd.analysis.rheology import rheology
from jaxsd.analysis.samples import Samples, sound_frames
from jaxsd.analysis.structure import SHELL, pair_correlation
from jaxsd.analysis.velocity import velocity_distribution
from jaxsd.errors import JaxsdWarning

# name: (label with units, meaning)
STATISTICS = {
    "mean_speed": ("mean speed (a per time)", "A lone swimmer has λ|S₀|, and a squirmer 2B₁/3"),
    "variance": ("velocity variance (a² per time²)", "Of one component; free swimmers have speed²/dimensions"),
    "kurtosis": ("velocity kurtosis", "3 for a normal law; free swimmers have 1.5 in a plane, 1.8 in space"),
    "diffusivity": ("diffusivity (a² per time)", "The late slope of the mean square displacement"),
    "g_contact": ("g at contact", "Neighbours within 2.025 radii, against an ideal gas"),
    "mean_gap": ("mean gap to the wall (a)", "Between a body and the nearer wall"),
    "at_wall": ("share at the wall", "Of the bodies, within half their radius of it"),
    "polar_order": ("polar order", "1 if all swim one way; about 0.9/√N at random"),
    "nematic_order": ("nematic order", "1 if all swim along one axis"),
    "cluster_size": ("cluster size", "Bodies in a body's cluster, joined by gaps under 0.1"),
    "cluster_lifetime": ("cluster lifetime (time)", "Until a cluster gains or loses a body"),
    "passive_speed": ("passive speed (a per time)", "The mean speed of the passive bodies"),
    "passive_diffusivity": ("passive diffusivity (a² per time)", "That of the passive bodies"),
    "viscosity": ("relative viscosity", "The suspension's over the fluid's"),
    "n1": ("N₁ (force per a²)", "The first normal stress difference"),
    "n2": ("N₂ (force per a²)", "The second normal stress difference"),
}


_OF_VELOCITY = ("mean_speed", "variance", "kurtosis", "passive_speed")
_OF = " of "  # joins a statistic to the name of a species


def label_of(row: str) -> str:
    statistic, joint, species = row.partition(_OF)
    words, bracket, unit = STATISTICS[statistic][0].partition(" (")
    return words + joint + species + bracket + unit


def default_burn_in(run: RunLike) -> float:
    """A tenth of the run, and at most 200 time units."""
    with warnings.catch_warnings(action="ignore", category=JaxsdWarning):
        time = sound_frames(to_dataset(run))["time"].values
    return min(200.0, float(time[-1] - time[0]) / 10)


def is_mixture(data: xr.Dataset) -> bool:
    if "particle_s0" not in data:
        return False
    passive = kinds_of(data) == 0
    return bool(passive.any(axis=-1).all() and not passive.all(axis=-1).any())


def summary(run: RunLike, burn_in: float = 0.0) -> xr.Dataset:
    """`value`, `error` and `meaning` by `statistic`. In a mixture they are the swimmers', unless named passive.

    Each named species also has rows of its own, such as "mean_speed of beads".

    Where the motion is not diffusive, a diffusivity is NaN, its meaning says so, and `only_slope` is true.
    """
    samples = Samples(run, burn_in)
    return summary_of(samples, main_curves(samples))


def main_curves(samples: Samples) -> dict[str, xr.Dataset]:
    """The statistics that both a summary and a report's figures are made from."""
    species: str = "swimmers" if is_mixture(samples.data) else "all"
    curves = {each.__name__: each(samples.data, species=species) for each in (velocity_distribution, order)}
    return curves | ({"clusters": clusters(samples.data)} if bodies_meet(samples.data) else {})


def summary_of(samples: Samples, curves: Mapping[str, xr.Dataset]) -> xr.Dataset:
    data = samples.data
    species: str = "swimmers" if is_mixture(data) else "all"
    rows: dict[str, tuple[float, float]] = {}
    remarks: dict[str, str] = {}

    def take(result: xr.Dataset, **names: str) -> None:
        rows.update({row: (result[name].item(), result[f"{name}_error"].item()) for row, name in names.items()})

    def take_diffusivity(row: str, species: str) -> None:
        if samples.frames > 2:
            with warnings.catch_warnings(action="ignore", category=NotDiffusive):
                result = diffusivity(data, species=species)
            take(result, **{row: "diffusivity"})
            if not result["diffusive"]:
                remarks[row] = f". Not diffusive here: ξ² grows as t^{result['exponent'].item():.2f}"

    take(curves["velocity_distribution"], mean_speed="mean_speed", variance="variance", kurtosis="kurtosis")
    take_diffusivity("diffusivity", species)
    if samples.domain.space().walls_in_reach:
        take(height_profile(data, species=species), mean_gap="mean_gap", at_wall="at_wall")
    uniform = samples.domain.has_volume or (samples.domain.is_layer and samples.domain.box is not None)
    if uniform and bodies_meet(data) and samples.n > 1 and next(iter(samples)).shape.count == 1:
        take(pair_correlation(data, shells=[2, 2 + SHELL], species=species), g_contact="g")
    take(curves["order"], polar_order="polar", nematic_order="nematic")
    if bodies_meet(data):
        take(curves["clusters"], cluster_size="mean_size", cluster_lifetime="mean_lifetime")
    if species == "swimmers":
        take(velocity_distribution(data, species="passive"), passive_speed="mean_speed")
        take_diffusivity("passive_diffusivity", "passive")
    for name in names if set(names := species_of(data)) - {"swimmers", "passive"} else ():
        suffix = _OF + name
        take(velocity_distribution(data, species=name), **{each + suffix: each for each in _OF_VELOCITY[:3]})
        take_diffusivity("diffusivity" + suffix, name)
        take(order(data, species=name), **{f"{each}_order{suffix}": each for each in ("polar", "nematic")})
        if samples.domain.space().walls_in_reach:
            take(height_profile(data, species=name), **{each + suffix: each for each in ("mean_gap", "at_wall")})
    if "stress" in data:
        stress = rheology(data)
        take(stress, **{name: name for name in ("viscosity", "n1", "n2") if name in stress})

    value, error = np.array(list(rows.values())).T
    meaning = [_meaning(samples, name.partition(_OF)[0]) + remarks.get(name, "") for name in rows]
    columns = {"value": value, "error": error, "meaning": meaning, "only_slope": [name in remarks for name in rows]}
    return samples.result(
        {"statistic": list(rows)}, **{name: ("statistic", column) for name, column in columns.items()}
    )


def _meaning(samples: Samples, statistic: str) -> str:
    meaning = STATISTICS[statistic][1]
    if statistic in _OF_VELOCITY and has_heat(samples.data):
        over = f"{samples.interval:g} between frames" if samples.frames > 1 else "one step"
        return f"{meaning}. Here it is measured over the time of {over}, Brownian motion included"
    return meaning + (", along the wall" if statistic.endswith("diffusivity") and bool(samples.domain.walls) else "")


def with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error."""
    if not np.isfinite(value):
        return "none seen"
    if not np.isfinite(error) or error <= 1e-9 * abs(value):
        return f"{value:.4g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} ± {error:.{digits}f}" if digits < 8 else f"{value:.2e} ± {error:.1e}"
