"""What a fit found, in the laboratory's units."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.fit.geometry import sign_of
from jaxsd.fit.life import CellScores, lively, relative_speeds
from jaxsd.fit.movies import Subject, simulate_tracks
from jaxsd.fit.pair_table import lone_speed
from jaxsd.fit.statistics.response import NeighbourResponse
from jaxsd.inputs.values import positive_number, whole_number
from jaxsd.model.model import Model
from jaxsd.model.units import Units
from jaxsd.tracks.tracks import Tracks

Kind = Literal["puller", "pusher"]


class Parameter(NamedTuple):
    """One of the user's own model, with its interval of 95%. For an array, each of the three is a list."""

    value: Any
    interval: tuple[Any, Any]


class Curve(NamedTuple):
    """The speeds of the data and of the best model, in µm/s."""

    experiment: int
    data: Float[np.ndarray, " window"]
    weight: Float[np.ndarray, " window"] | None
    model: Float[np.ndarray, " window"]


class Comparison(NamedTuple):
    """One data set's tracks beside a few of the model's, and its response to neighbours."""

    experiment: int
    tracks: tuple[Tracks, Tracks]
    response: NeighbourResponse


@dataclass(frozen=True, eq=False)
class Fit:
    """Intervals are 95%. Where `identifiable` is false, `lam` and `s0` mean nothing, and `lam_lower_bound` stands.

    Attributes:
        s0: The mean |S₀|, in pN·µm.
        swim_speed: The mean speed of a lone cell between its tumbles, still cells included, in µm/s.
        measured_speed: The mean length of a step over its time, in µm/s, for each data set.
        spread: The coefficient of variation of S₀, and so of speed, between cells.
        noise: The position noise of each data set, in µm.
        reduced_chi_square: About 1 where the model accounts for the data.
        history: The optimiser's loss and guesses, by step.
        kind: "puller" or "pusher", as the cells' neighbours show it, or None if they do not.
        rotational_diffusion: The cells' own, in rad²/s. It is 0 if the data does not support any, and its interval then
            says how much could hide. It is None if it is `unknown`.
        tumble_rate: In 1/s, likewise.
        cell: Every term of the cell's own behaviour that the data fixes, with its `value`, `interval` and `unit`.
        unknown: The names of the terms that the cells need, and that the data cannot fix.
        concentration: The area or volume fraction of each data set, as given or as its tracks show it.
        units: From the simulation's units, in which the mean cell has speed 1, to the laboratory's.
        b1, beta: For squirmers, the mean B₁ in µm/s and β = B₂/B₁ = ±1/λ. β is None if the data does not show it.
        geometry: A sentence that says what the cells and their surroundings were taken to be.
        in_chamber: Where no wall was given, a sentence that says that the intervals cover any chamber.
        swims: Whether the data shows the cells to swim at all. If not, the speed's interval starts at 0.
        parameters: Those of `model=`, each with its `value` and `interval`.
    """

    lam: float
    lam_interval: tuple[float, float]
    s0: float
    s0_interval: tuple[float, float]
    swim_speed: float
    swim_speed_interval: tuple[float, float]
    spread: float
    noise: tuple[float, ...]
    identifiable: bool
    good_fit: bool
    converged: bool
    reduced_chi_square: float
    warnings: tuple[str, ...]
    history: xr.Dataset = field(repr=False)
    curves: tuple[Curve, ...] = field(repr=False)
    measured_speed: tuple[float, ...] = ()
    kind: Kind | None = None
    lam_lower_bound: float = 0.0
    rotational_diffusion: float | None = 0.0
    rotational_diffusion_interval: tuple[float, float] = (0.0, 0.0)
    tumble_rate: float | None = 0.0
    tumble_rate_interval: tuple[float, float] = (0.0, 0.0)
    cell: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    unknown: tuple[str, ...] = ()
    concentration: tuple[float, ...] = ()
    units: Units | None = field(default=None, repr=False)
    subjects: tuple[Subject, ...] = field(default=(), repr=False)
    comparisons: tuple[Comparison, ...] = field(default=(), repr=False)
    b1: float | None = None
    b1_interval: tuple[float, float] | None = None
    beta: float | None = None
    beta_interval: tuple[float, float] | None = None
    geometry: str = ""
    in_chamber: str | None = None
    swims: bool = True
    parameters: Mapping[str, Parameter] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The numbers and the warnings, ready for JSON."""
        shown = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.repr}
        return shown | {"parameters": {name: each._asdict() for name, each in self.parameters.items()}}

    def simulate(self, tracks: int = 2500, *, data_set: int = 0, seed: int = 0) -> Tracks:
        """At least so many tracks of the fitted cells, as the camera of one data set would see them."""
        subject, units = self._subject(data_set)
        return simulate_tracks(subject, units.radius, whole_number("tracks", tracks), whole_number("seed", seed, 0))

    def model(self, n: int = 20, *, kind: Kind | None = None, lam: float | None = None, data_set: int = 0) -> Model:
        """`n` fitted cells in the fit's geometry, at one data set's concentration, and in `units`.

        Rotational diffusion and whole tumbles belong to the swimmer, and the rest of `cell` to a `Lively` behaviour.

        Args:
            kind, lam: In place of the fitted ones. Each is needed where neither the data nor the fit's options gave it.
        """
        (setting, view, geometry, scene, driven, signed, _), units = self._subject(data_set)
        domain = geometry.domain(view.fraction, whole_number("n", n))
        if scene is not None and scene.own is not None:
            if kind is not None or lam is not None:
                raise InputError("This is a fit of your own model, which takes neither kind nor lam.")
            return scene.own.model(driven, domain)
        if lam is None and kind is None and self.beta is not None:
            lam = 1 / max(abs(self.beta), 1e-9)
            kind = "puller" if self.beta > 0 else "pusher"
        if (lam is None and not self.identifiable) or (kind is None and not signed):
            missing = "lam" if lam is None and not self.identifiable else "kind"
            raise InputError(f"The data does not give {missing}. Choose it, as in model(kind='pusher', lam=1).")
        strength = (self._sign() if kind is None else sign_of(kind)) / (
            self.lam if lam is None else positive_number("lam", lam)
        )

        traits = CellScores.deal(np.random.default_rng(0), n)
        speeds = relative_speeds(setting.life, traits)
        cells = lively(setting.life, traits, units.speed / units.radius)
        terms = {
            name: value[0] if np.size(value) > 1 and not np.ptp(value) else value for name, value in vars(cells).items()
        }
        terms = {name: value for name, value in terms.items() if np.any(value)}
        whole = terms.get("tumble_size") == 1 and "pause" not in terms
        rates = {
            name: terms.pop(name)
            for name in ("rotational_diffusion", *(["tumble_rate"] if whole else []))
            if name in terms
        }
        lives = terms.keys() & {"flutter", "tumble_rate", "turning", "wobble", "diffusivity"}
        drive = self.swims * speeds / speeds.mean() / lone_speed(geometry)
        return geometry.model(domain, drive, strength, rates, behaviour=type(cells)(**terms) if lives else None)

    def _sign(self) -> int:
        return sign_of(self.kind) if self.kind else int(np.sign(self.subjects[0].driven[0]))

    def _subject(self, data_set: int) -> tuple[Subject, Units]:
        if self.units is None or whole_number("data_set", data_set, 0) >= len(self.subjects):
            raise InputError(f"This fit has {len(self.subjects)} data sets, numbered from 0, and none is {data_set}.")
        return self.subjects[data_set], self.units

    def __str__(self) -> str:
        def measured(value: float, interval: tuple[float, float], unit: str = "", digits: int = 4) -> str:
            ends = " to ".join(f"{end:.{digits}g}" for end in interval)
            return f"{value:.{digits}g} {unit}".strip() + (f" (95%: {ends})" if np.ptp(interval) else " (given)")

        rows = {"Swimming speed": measured(self.swim_speed, self.swim_speed_interval, "µm/s")}
        if not self.swims:
            rows = {"Swimming speed": f"none that shows (95%: 0 to {self.swim_speed_interval[1]:.2g} µm/s)"}
        speeds = ", ".join(f"{speed:.4g}" for speed in self.measured_speed)
        rows["Measured speed"] = f"{speeds} µm/s, as the data has it, with noise and pauses"
        for name, (value, interval) in self.parameters.items():
            rows[str(name)] = (
                f"{value} (95%: {interval[0]} to {interval[1]})" if np.ndim(value) else measured(value, interval)
            )
        rows["Kind"] = self.kind or "cannot be told from this data"
        if self.b1 is not None and self.b1_interval:
            rows["B₁"] = measured(self.b1, self.b1_interval, "µm/s")
            rows["β = B₂/B₁"] = "cannot be told from this data"
        if self.beta is not None and self.beta_interval:
            rows["β = B₂/B₁"] = measured(self.beta, self.beta_interval, digits=3)
        if self.identifiable:
            rows |= {"λ": measured(self.lam, self.lam_interval), "|S₀|": measured(self.s0, self.s0_interval, "pN·µm")}
        else:
            rows["λ"] = "cannot be told from this data" + (
                f"; at least {self.lam_lower_bound:.2g}" if self.lam_lower_bound > 0 else ""
            )
        if "spread" in self.cell:
            least, most = self.cell["spread"]["interval"]
            rows["Spread of S₀"] = f"{self.spread:.0%} between cells (95%: {least:.0%} to {most:.0%})"
        for name, term in self.cell.items():
            if name != "spread":
                rows[_title(name)] = measured(term["value"], term["interval"], term["unit"], 3)
        for name, unit in (("rotational_diffusion", "rad²/s"), ("tumble_rate", "1/s")):
            if getattr(self, name) == 0 and (most := getattr(self, f"{name}_interval")[1]):
                rows[_title(name)] = f"none that shows (95%: 0 to {most:.2g} {unit})"
        rows |= dict.fromkeys(map(_title, self.unknown), "unknown")
        rows["Concentration"] = ", ".join(f"{fraction:.3g}" for fraction in self.concentration)
        rows["Position noise"] = f"{', '.join(f'{noise:.2g}' for noise in self.noise)} µm"
        rows["χ²"] = f"{self.reduced_chi_square:.2g} for each degree of freedom"
        rows["Geometry"] = self.geometry
        lines = [f"{name:<25} {text}" for name, text in rows.items()] + (
            [26 * " " + str(self.in_chamber)] if self.in_chamber else []
        )
        return "\n".join([*lines, *(f"Note: {warning}" for warning in self.warnings)])


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()


def as_pair(ends: Any) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])
