"""The options of a fit, checked."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.fit.data import Data, DataSet, dimensions_of, measured
from jaxsd.fit.geometry import DENSEST, Geometry, sign_of
from jaxsd.fit.pair_table import lone_speed
from jaxsd.inputs.values import flag, positive_number, whole_number
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.units import Units
from jaxsd.tracks.tracks import Velocities

LAM_RANGE = (0.1, 30.0)
Build = Callable[[dict[str, Any], Domain], Model]


@dataclass
class Request:
    """See `fit_swimmer`."""

    data: Any
    radius: float
    kind: str | None = None
    area_fraction: float | Sequence[float] | None = None
    volume_fraction: float | Sequence[float] | None = None
    s0: float | None = None
    viscosity: float = 1.0
    spread: float | None = None
    noise: float | None = None
    start: float = 1.0
    effort: float = 1.0
    seed: int = 0
    checkpoint_folder: Any = None
    progress: bool = False
    swimmer: str = "stresslet"
    chamber: float | None = None
    height: float | None = None
    length: float | None = None
    exposure: float | None = None
    model: Build | None = None
    guess: Mapping[str, Any] | None = None
    open_fluid: bool = False

    def __post_init__(self) -> None:
        several = isinstance(self.data, Sequence) and not isinstance(self.data, str)
        self.data = list(self.data) if several else [self.data]
        self.radius = positive_number("radius", self.radius)
        self.effort = positive_number("effort", self.effort)
        self.viscosity = positive_number("viscosity", self.viscosity)
        self.seed = whole_number("seed", self.seed, 0)
        self.s0 = None if self.s0 is None else positive_number("s0, a magnitude,", self.s0)
        self.sign = 0 if self.kind is None else sign_of(self.kind)
        if not LAM_RANGE[0] <= positive_number("start", self.start) <= LAM_RANGE[1]:
            raise InputError(f"start must lie between {LAM_RANGE[0]:g} and {LAM_RANGE[1]:g}, not {self.start:g}.")
        if self.s0 is not None and self.start != 1:
            warnings.warn("start has no effect with s0, since the speed then gives λ.", JaxsdWarning, stacklevel=4)
        if flag("open_fluid", self.open_fluid) and (self.chamber is not None or self.height is not None):
            raise InputError("--open-fluid says that no wall is near. Leave it out, or else --chamber and --height.")
        self.fractions, planar = _concentration(self.area_fraction, self.volume_fraction, self.data)
        self.geometry = Geometry.of(self.radius, planar, self.chamber, self.height, self.length, self.swimmer)
        shortest = min(each.frame_interval or 0 for each in self.data)
        for name, most in (("spread", 1.3), ("noise", 10 * self.radius), ("exposure", shortest * (1 + 1e-3))):
            if (value := getattr(self, name)) is not None and not 0 <= value <= most:
                unit = " seconds, which is the frame interval" if name == "exposure" else ""
                raise InputError(f"{name} must lie between 0 and {most:.3g}{unit}, not {value:g}.")
        if self.model is not None or self.guess is not None:
            self._check_own_model()

    def _check_own_model(self) -> None:
        if not callable(self.model) or not isinstance(self.guess, Mapping) or not self.guess:
            raise InputError(
                "Give model=build, a function (params, domain) that returns a Model, together with guess={name: value}."
            )
        usual = {"kind": None, "s0": None, "spread": None, "start": 1, "swimmer": "stresslet"}
        if given := [name for name, default in usual.items() if getattr(self, name) != default]:
            raise InputError(f"With model=, your model says what the cells are. Leave out {' and '.join(given)}.")
        try:
            self.guess = {name: np.asarray(value, float) for name, value in self.guess.items()}
        except (TypeError, ValueError) as error:
            raise InputError("Each value of guess must be a number, or an array of numbers.") from error
        if not all(np.isfinite(value).all() and value.size for value in self.guess.values()):
            raise InputError("Each value of guess must be finite.")

    @cached_property
    def data_sets(self) -> list[DataSet]:
        return [
            measured(each, self.radius, fraction, self.geometry)
            for each, fraction in zip(self.data, self.fractions, strict=True)
        ]

    @property
    def speed_per_stresslet(self) -> float:
        """The speed in radii per second of a lone cell with λ|S₀| = 1 pN·µm."""
        drive = Units(self.radius, 1.0, self.viscosity).to_simulation(1.0, "stresslet")
        return drive * lone_speed(self.geometry) / self.radius

    @property
    def log_normal_width(self) -> float | None:
        """The standard deviation of ln |S₀|, if the spread is given."""
        return None if self.spread is None else math.sqrt(math.log1p(self.spread**2))


def _concentration(area_fraction: Any, volume_fraction: Any, data: list[Data]) -> tuple[list[Any], bool]:
    """Each data set's fraction if it is given, and whether the cells form a monolayer."""
    deep = [dimensions_of(each) == 3 for each in data]
    if not data or (area_fraction is not None and volume_fraction is not None):
        raise InputError("Give data, and either --area-fraction or --volume-fraction, or neither.")
    given = volume_fraction if area_fraction is None else area_fraction
    if given is None:
        if any(isinstance(each, Velocities) for each in data) or any(deep) != all(deep):
            raise InputError(
                "This data does not show its concentration. Give either --area-fraction, for a monolayer, or "
                "--volume-fraction, for three dimensions."
            )
        return len(data) * [None], not any(deep)
    planar = area_fraction is not None
    name = "area_fraction" if planar else "volume_fraction"
    fractions = [positive_number(name, value) for value in np.ravel(given)]
    if len(fractions) not in (1, len(data)):
        raise InputError(f"There are {len(data)} data sets and {len(fractions)} values of {name}. Give one for each.")
    if max(fractions) > DENSEST[planar]:
        raise InputError(
            f"{name} = {max(fractions):g} is too dense: a fit reaches {DENSEST[planar]}. "
            "It is a fraction, not per cent."
        )
    if planar and any(deep):
        raise InputError("The data is three-dimensional. Give --volume-fraction, not --area-fraction.")
    return fractions * (len(data) // len(fractions)), planar
