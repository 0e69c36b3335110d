"""The options of `jaxsd run`, which are also the keys of a sweep file. No JAX is imported here."""

import dataclasses
import difflib
import hashlib
import json
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from jaxsd.errors import InputError

# More of these continues a run. Any other change makes a different one.
EXTENSIBLE = ("duration", "ensemble")
_ALWAYS_NAMED = ("area_fraction", "volume_fraction", "n", "lam", "s0")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Lengths are in radii. In one time unit a lone swimmer covers λ|S₀| radii.

    Args:
        area_fraction: φₐ = Nπ/L² of a periodic monolayer; 0.1 unless volume_fraction is given.
        volume_fraction: φ of a periodic cube. Giving it makes the run three-dimensional.
        n: The number of spheres.
        lam: λ, the propulsion force over |S₀|.
        s0: The stresslet S₀. Positive pulls, negative pushes.
        duration: Simulated time, in time units.
        ensemble: The number of independent members.
        seed: The source of starting states and noise.
        sample_every: Time units between saved frames; 1 if that divides the duration.
        dt: The longest step, in time units. By default the fastest sphere covers an eighth of a radius in one.
        depth: The monolayer's period along z, in radii. By default the cell is a cube.
        near_field: Add exact two-sphere resistances, with lubrication, to the far field.
        own_images: Let a swimmer's periodic images feel its virtual force.
        repulsion_range: 1/τ of the contact force, in radii; 0 for no repulsion.
        repulsion_strength: F₀ of the contact force. By default it follows the strongest drive.
        passive_fraction: The share of the spheres that do not swim.
        gravity: The unit vector that points down, such as 0 -1 0.
        weight: Each sphere's buoyant weight: its settling speed when alone.
        bottom_heaviness: G, in a swimmer's righting torque G p × (−g).
        tumble_rate: Tumbles per time unit.
        rotational_diffusion: Dᵣ, in rad² per time unit.
        shear_rate: γ of the imposed flow uₓ = γ y, per time unit.
        trap_stiffness: k of a force −k x towards the middle of the box, per time unit.
        load: Your own forces and torques, as MODULE:NAME of a function of the state. The module is imported and run.
        stress: Record the bulk stress. A sheared run always does.
        solver: The tuned form, or the paper's two equations as written.
        precision: The floating-point type.
    """

    area_fraction: float | None = None
    volume_fraction: float | None = None
    n: int = 20
    lam: float = 1.0
    s0: float = 1.0
    duration: float = 6000.0
    ensemble: int = 1
    seed: int = 0
    sample_every: float | None = None
    dt: float | None = None
    depth: float | None = None
    near_field: bool = True
    own_images: bool = False
    repulsion_range: float = 0.001
    repulsion_strength: float | None = None
    passive_fraction: float = 0.0
    gravity: tuple[float, float, float] | None = None
    weight: float = 0.0
    bottom_heaviness: float = 0.0
    tumble_rate: float = 0.0
    rotational_diffusion: float = 0.0
    shear_rate: float = 0.0
    trap_stiffness: float = 0.0
    load: str | None = None
    stress: bool = False
    solver: Literal["fast", "paper"] = "fast"
    precision: Literal["float64", "float32"] = "float64"

    def __post_init__(self) -> None:
        for name in FIELDS:
            object.__setattr__(self, name, checked_value(name, getattr(self, name)))
        if self.volume_fraction is None:
            if self.area_fraction is None:
                object.__setattr__(self, "area_fraction", 0.1)
        elif self.area_fraction is not None or self.depth is not None:
            raise InputError(
                "volume_fraction is for three dimensions, area_fraction and depth for a monolayer. Pick one."
            )
        if self.sample_every is None:
            object.__setattr__(self, "sample_every", self.duration / math.ceil(self.duration))
        if self.passive_fraction > 1:
            raise InputError(f"passive_fraction must lie between 0 and 1, not {self.passive_fraction:g}.")
        if self.passive_fraction and not self.passive:
            raise InputError(
                f"passive_fraction = {self.passive_fraction:g} of n = {self.n} is no sphere. Raise either."
            )

    @property
    def passive(self) -> int:
        """The number of passive spheres. They come last."""
        return round(self.passive_fraction * self.n)

    def identity(self) -> dict[str, Any]:
        """What makes this run the one it is. Defaults are left out, so a new option changes no seed or file name."""
        return {
            name: value
            for name, field in FIELDS.items()
            if name not in EXTENSIBLE and (value := getattr(self, name)) is not None
            if name in _ALWAYS_NAMED or value != field.default
        }

    def digest(self) -> bytes:
        return hashlib.sha256(json.dumps(self.identity(), sort_keys=True).encode()).digest()

    def differences(self, other: "Settings") -> str:
        """The settings that make `other` another run, in words; empty if there are none."""
        pairs = {name: (getattr(other, name), getattr(self, name)) for name in FIELDS if name not in EXTENSIBLE}
        return ", ".join(f"{name} = {old}, not {new}" for name, (old, new) in pairs.items() if old != new)

    def record(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Settings":
        for name in record:
            check_name(name)
        return cls(**record)


FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
_POSITIVE = {"area_fraction", "volume_fraction", "n", "duration", "ensemble", "sample_every", "dt", "depth"}
_SIGNED = {"s0", "weight", "bottom_heaviness", "shear_rate", "gravity"}


def check_name(name: str) -> None:
    if name not in FIELDS:
        nearest = difflib.get_close_matches(str(name).lower().replace("-", "_"), FIELDS, n=1, cutoff=0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The settings are {', '.join(FIELDS)}."
        raise InputError(f"There is no setting {name!r}. {hint}")


def checked_value(name: str, value: Any) -> Any:
    """`value` in the setting's own type, so that 1 and 1.0 name the same run."""
    kind: Any = FIELDS[name].type
    if get_origin(kind) in (Union, UnionType):
        if value is None:
            return None
        kind = next(option for option in get_args(kind) if option is not NoneType)
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            raise InputError(f"{name} must be {' or '.join(map(repr, get_args(kind)))}, not {value!r}.")
        return str(value)
    if get_origin(kind) is tuple:
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise InputError(f"{name} must be three numbers, such as [0, -1, 0], not {value!r}.")
        return tuple(_checked_number(name, part, float) for part in value)
    if kind in (int, float):
        return _checked_number(name, value, kind)
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {'true or false' if kind is bool else 'text'}, not {value!r}.")
    return value


def _checked_number(name: str, value: Any, kind: type) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral if kind is int else numbers.Real):
        raise InputError(f"{name} must be {'a whole number' if kind is int else 'a number'}, not {value!r}.")
    number = kind(value) + 0  # adding 0 turns −0.0 into 0.0
    if not abs(number) < 1e30:
        raise InputError(f"{name} must be finite and below 1e30, not {number}.")
    if name in _POSITIVE and number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    if name not in _SIGNED and number < 0:
        raise InputError(f"{name} must be at least 0, not {number:g}.")
    return number
