"""What a fit found, in the laboratory's units."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.fit.boxes import sign_of
from jaxsd.fit.cell.life import relative_speeds
from jaxsd.fit.crowd.response import NeighbourResponse
from jaxsd.fit.movies import Subject, simulate_tracks
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.tracks import Tracks
from jaxsd.model.units import Units
from jaxsd.model.values import whole_number

Kind = Literal["puller", "pusher"]


class Curve(NamedTuple):
    """One quantity in µm/s, in every window of the data and of the best model."""

    experiment: int
    quantity: str
    data: Float[np.ndarray, " window"]
    weight: Float[np.ndarray, " window"] | None
    model: Float[np.ndarray, " window"]


class Comparison(NamedTuple):
    """One data set's tracks beside a few of the model's, each with its response to neighbours."""

    experiment: int
    tracks: tuple[Tracks, Tracks]
    responses: tuple[NeighbourResponse, NeighbourResponse]


@dataclass(frozen=True, eq=False)
class Fit:
    """Intervals are 95%. Where `identifiable` is false, `lam` and `s0` mean nothing, and `lam_lower_bound` stands.

    Attributes:
        s0: The mean |S₀|, in pN·µm.
        swim_speed: The mean speed of a lone cell between its tumbles, still cells included, in µm/s.
        spread: The coefficient of variation of S₀, and so of speed, between cells.
        noise: The position noise of each data set, in µm.
        reduced_chi_square: About 1 where the model accounts for the data.
        history: The optimiser's loss and guesses, by step.
        kind: "puller" or "pusher", as the cells' neighbours show it, or None if they do not.
        rotational_diffusion: The cells' own, in rad²/s; 0 if the data does not support any.
        tumble_rate: In 1/s; 0 if the data does not support any.
        cell: Every term of the cell's own life that was kept, with its `value`, `interval` and `unit`.
        concentration: The area or volume fraction of each data set, as given or as its tracks show it.
        units: From the simulation's units, in which the mean cell has speed 1, to the laboratory's.
        b1, beta: For squirmers, the mean B₁ in µm/s and β = B₂/B₁ = ±1/λ. β is None if the data does not show it.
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
    kind: Kind | None = None
    lam_lower_bound: float = 0.0
    rotational_diffusion: float = 0.0
    rotational_diffusion_interval: tuple[float, float] = (0.0, 0.0)
    tumble_rate: float = 0.0
    tumble_rate_interval: tuple[float, float] = (0.0, 0.0)
    cell: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    concentration: tuple[float, ...] = ()
    units: Units | None = field(default=None, repr=False)
    subjects: tuple[Subject, ...] = field(default=(), repr=False)
    comparisons: tuple[Comparison, ...] = field(default=(), repr=False)
    b1: float | None = None
    b1_interval: tuple[float, float] | None = None
    beta: float | None = None
    beta_interval: tuple[float, float] | None = None

    def as_squirmers(self, measured: tuple[float, float] | None = None) -> "Fit":
        """With B₁ and β, from λ unless β and its margin were `measured`, which they can be even where β is 0."""
        found: dict[str, Any] = {
            "b1": 1.5 * self.swim_speed,
            "b1_interval": as_pair(1.5 * np.array(self.swim_speed_interval)),
        }
        signs = np.unique(np.sign(self.subjects[0].strength))
        if measured is not None:
            found |= {"beta": measured[0], "beta_interval": as_pair(measured[0] + measured[1] * np.array([-1, 1]))}
        elif self.identifiable and len(signs) == 1:
            ends = np.sort(signs / np.array(self.lam_interval))
            found |= {"beta": float(signs[0] / self.lam), "beta_interval": as_pair(ends)}
        return dataclasses.replace(self, **found)

    def to_dict(self) -> dict[str, Any]:
        """The numbers and the warnings, ready for JSON."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.repr}

    def simulate(self, tracks: int = 2500, *, data_set: int = 0, seed: int = 0) -> Tracks:
        """At least so many tracks of the fitted cells, as the camera of one data set would see them."""
        subject, units = self._subject(data_set)
        return simulate_tracks(subject, units.radius, whole_number("tracks", tracks), whole_number("seed", seed, 0))

    def model(self, n: int = 20, *, kind: Kind | None = None, lam: float | None = None, data_set: int = 0) -> Model:
        """`n` fitted cells at one data set's concentration, in `units`.

        They have the spread of speeds, the mean rotational diffusion, and tumbles that lose their course as fast as
        the fitted ones. The rest of `cell` shows only in `simulate`.

        Args:
            kind, lam: In place of the fitted ones. Each is needed where neither the data nor the fit's options gave it.
        """
        (life, strength, *_, view, squirms), units = self._subject(data_set)
        if lam is None and kind is None and self.beta is not None:
            lam, kind = 1 / max(abs(self.beta), 1e-9), "puller" if self.beta > 0 else "pusher"
        if (lam is None and not self.identifiable) or (kind is None and np.ptp(np.sign(strength))):
            missing = "lam" if lam is None and not self.identifiable else "kind"
            raise InputError(f"The data does not give {missing}. Choose it, as in model(kind='pusher', lam=1).")
        lam, sign = self.lam if lam is None else lam, np.sign(strength[0]) if kind is None else sign_of(kind)
        speeds = np.asarray(relative_speeds(life, (np.arange(whole_number("n", n)) + 0.5) / n))
        share = (np.arange(200) + 0.5) / 200
        forgetting = 1 - np.cos(life.tumble_size * (np.pi * share if view.planar else np.arccos(1 - 2 * share))).mean()
        speeds = speeds / speeds.mean()
        swimmer = (Squirmer if squirms else Swimmer)(
            *((1.5 * speeds, 1.5 * sign * speeds / lam) if squirms else (lam, sign * speeds / lam)),
            tumble_rate=units.to_simulation(float(forgetting) * self.tumble_rate, "rate"),
            rotational_diffusion=units.to_simulation(self.rotational_diffusion, "rate"),
        )
        if not view.fraction:
            return Model(Domain(None, view.planar), swimmer)
        return Model(Domain.monolayer(n, view.fraction) if view.planar else Domain.bulk(n, view.fraction), swimmer)

    def _subject(self, data_set: int) -> tuple[Subject, Units]:
        if self.units is None or whole_number("data_set", data_set, 0) >= len(self.subjects):
            raise InputError(f"This fit has {len(self.subjects)} data sets, numbered from 0, and none is {data_set}.")
        return self.subjects[data_set], self.units

    def __str__(self) -> str:
        def measured(value: float, interval: tuple[float, float], unit: str = "", digits: int = 4) -> str:
            ends = " to ".join(f"{end:.{digits}g}" for end in interval)
            return f"{value:.{digits}g} {unit}".strip() + (f" (95%: {ends})" if np.ptp(interval) else " (given)")

        rows = {"Swimming speed": measured(self.swim_speed, self.swim_speed_interval, "µm/s")}
        rows["Kind"] = self.kind or "cannot be told from this data"
        if self.b1 is not None and self.b1_interval:
            rows["B₁"], rows["β = B₂/B₁"] = measured(self.b1, self.b1_interval, "µm/s"), "cannot be told from this data"
        if self.beta is not None and self.beta_interval:
            rows["β = B₂/B₁"] = measured(self.beta, self.beta_interval, digits=3)
        if self.identifiable:
            rows |= {"λ": measured(self.lam, self.lam_interval), "|S₀|": measured(self.s0, self.s0_interval, "pN·µm")}
        else:
            rows["λ"] = "cannot be told from this data" + f"; at least {self.lam_lower_bound:.2g}" * (
                self.lam_lower_bound > 0
            )
        rows["Spread of S₀"] = f"{self.spread:.0%} between cells"
        for name, term in self.cell.items():
            if name != "spread":
                rows[name.replace("_", " ").capitalize()] = measured(term["value"], term["interval"], term["unit"], 3)
        rows["Concentration"] = ", ".join(f"{fraction:.3g}" for fraction in self.concentration)
        rows["Position noise"] = f"{', '.join(f'{noise:.2g}' for noise in self.noise)} µm"
        rows["χ²"] = f"{self.reduced_chi_square:.2g} for each degree of freedom"
        lines = [f"{name:<26}{text}" for name, text in rows.items()]
        return "\n".join([*lines, *(f"Note: {warning}" for warning in self.warnings)])


def as_pair(ends: Any) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])
