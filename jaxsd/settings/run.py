"""Every option of a run, declared once.

Seeds and file names follow from the values that are not defaults. So options may be added, but defaults must stay.
"""

import difflib
import hashlib
import json
import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from jaxsd.errors import InputError
from jaxsd.settings.calls import checked_calls
from jaxsd.settings.options import PER_TIME, default_sample_every, option, options_of
from jaxsd.settings.species import SPECIES_OPTIONS, Species, checked_species, counts_of

Vector = tuple[float, float, float]
SPACES = ("area_fraction", "volume_fraction", "box", "open_space")  # a run has one of these
_ALWAYS_NAMED = ("area_fraction", "volume_fraction", "n", "lam", "s0")
_TIME = "time units"
DENSE_IN_STORED_RUNS = 500  # the most beads that "auto" gave dense matrices before format 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Lengths are in radii. In one time unit a lone swimmer covers λ|S₀| radii."""

    area_fraction: float | None = option(
        None, "φₐ = Nπ/L² of a periodic monolayer; 0.1 unless another space is given.", sign="positive"
    )
    volume_fraction: float | None = option(None, "φ of a periodic cube, in three dimensions.", sign="positive")
    box: Vector | None = option(None, "The three sides of a periodic box.", "radii", "positive")
    open_space: bool = option(False, "Unbounded fluid, in place of a box.")
    planar: bool = option(False, "Keep the spheres in a plane, in a box or in open space.", needs=("box", "open_space"))
    wall: bool = option(False, "A no-slip wall at z = 0. An area_fraction is then the share that bodies cover.")
    ceiling: float | None = option(
        None,
        "A second wall at this z. With an area_fraction, and without wall, the bodies are held in a layer midway.",
        "radii",
        "positive",
    )
    height: float | None = option(None, "Hold the bodies in a layer at this z above a wall.", "radii", "positive")
    depth: float | None = option(
        None,
        "With an area_fraction: the period along z, or how high bodies start above a wall. By default a cube's.",
        "radii",
        "positive",
    )
    n: int = option(20, "The number of bodies. With a start, by default as many as it has.", sign="positive")
    start: str | None = option(
        None,
        "Start from the last frame of a run or a GSD file, or from a table of x, y, z, px, py, pz.",
        identifies=False,
    )
    start_digest: str | None = option(None, "")  # of the start's content, which is what tells runs apart
    sizes_digest: str | None = option(None, "")  # of the start's radii, where the run takes them
    inferred: str = option("", "", identifies=False)  # the settings that were worked out from others
    lam: float = option(1.0, "λ, the propulsion force over |S₀|.", of="sphere", needs=("s0",))
    s0: float = option(1.0, "The stresslet S₀. Positive pulls, negative pushes.", sign="any", of="swimmer")
    swimmer: Literal["stresslet", "squirmer"] = option(
        "stresslet", "The paper's swimmer, with lam and s0, or a squirmer, with b1 and b2. Either of those asks for it."
    )
    b1: float | None = option(
        None, "A squirmer's B₁; 1.5 unless given. Alone it swims at 2B₁/3.", sign="any", of="swimmer"
    )
    b2: float | None = option(
        None, "Its B₂; 0 unless given. Positive pulls, negative pushes.", sign="any", of="swimmer"
    )
    beads: int = option(1, "The beads of each rod; 1 for spheres.", sign="positive")
    spacing: float = option(2.0, "Between the centres of a rod's beads.", "bead radii", "positive")
    activity: tuple[float, ...] | None = option(
        None, "What multiplies each bead's activity, from the rear: such as 1 0 0. By default 1 for all.", sign="any"
    )
    shape: str | None = option(
        None, "A body of `jaxsd.shapes`, such as helix(pitch=4), or a file of beads.", parse=checked_calls
    )
    spread_phases: bool = option(False, "Start the gaits out of step with each other.", needs=("shape",))
    obstacles: str | None = option(None, "Beads that are held still, named as a shape is.", parse=checked_calls)
    radius_spread: float = option(
        0.0, "The coefficient of variation of the radii, which are log-normal with a mean of 1."
    )
    passive_radius: float = option(
        1.0, "The mean radius of the passive bodies.", "radii", "positive", needs=("passive_fraction",)
    )
    thermal_energy: float = option(0.0, "kT, for Brownian motion: a lone unit sphere's diffusivity.")
    duration: float = option(6000.0, "Simulated time.", _TIME, "positive", identifies=False)
    ensemble: int = option(1, "The number of independent members.", sign="positive", identifies=False)
    seed: int = option(0, "The source of starting states and noise.")
    sample_every: float | None = option(
        None, "The time between saved frames; 1 if that divides the duration.", _TIME, "positive"
    )
    dt: float | None = option(
        None, "The longest step. By default the fastest sphere covers at most a fifth of a radius.", _TIME, "positive"
    )
    near_field: bool = option(True, "Add exact two-sphere resistances, with lubrication, to the far field.")
    own_images: bool = option(False, "Let a swimmer's periodic images feel its virtual force.")
    repulsion_range: float = option(0.001, "1/τ of the contact force; 0 for no repulsion.", "radii")
    repulsion_strength: float | None = option(
        None, "F₀ of the contact force. By default it follows the strongest drive.", needs=("repulsion_range",)
    )
    passive_fraction: float = option(0.0, "The share of the spheres that do not swim. They come last.")
    species: tuple[Species, ...] | None = option(None, "", parse=checked_species)
    gravity: Vector | None = option(None, "The unit vector that points down, such as 0 -1 0.", sign="any")
    weight: float = option(
        0.0,
        "A unit sphere's buoyant weight, which is its settling speed. It grows with the volume.",
        sign="any",
        of="sphere",
    )
    bottom_heaviness: float = option(0.0, "G, in a swimmer's righting torque G p × (−g).", sign="any", of="swimmer")
    tumble_rate: float = option(0.0, "α, the rate of jumps to a random direction.", PER_TIME, of="swimmer")
    rotational_diffusion: float = option(0.0, "Dᵣ, in rad².", PER_TIME, of="swimmer")
    shear_rate: float = option(0.0, "γ of the imposed flow uₓ = γ y, or γ z above a wall.", PER_TIME, "any")
    poiseuille: float = option(
        0.0, "The speed at mid-height of a flow along x between two walls.", "radii per time", "any"
    )
    trap_stiffness: float = option(0.0, "k of a force −k x towards the middle of the box, or the origin.", PER_TIME)
    load: str | None = option(
        None,
        "Your own forces and torques, as MODULE:NAME of a function of the state. The module is imported and run.",
        code=True,
    )
    behaviour: str | None = option(None, "A Behaviour, as MODULE:NAME.", code=True)
    pair_force: str | None = option(None, "A PairForce, as MODULE:NAME.", code=True)
    flow: str | None = option(None, "An imposed flow, as MODULE:NAME of a function u(x, t).", code=True)
    record: str | None = option(
        None, "What else to save with each frame, as MODULE:NAME of a function of the state and the motion.", code=True
    )
    stress: bool = option(False, "Record the bulk stress. A sheared box always does.")
    solver: Literal["auto", "fast", "paper", "iterative", "dilute"] = option(
        "auto",
        "fast and paper are dense, and iterative is matrix-free. auto is fast for few bodies, and else iterative. "
        "dilute is for very many bodies at a few per cent by volume, which may then overlap.",
    )
    tolerance: float = option(1e-3, "The relative error of the iterative or the dilute solver.", sign="positive")
    precision: Literal["float64", "float32"] = option("float64", "The floating-point type.")

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            object.__setattr__(self, name, declared.checked(getattr(self, name)))
        spaces = [name for name in SPACES if getattr(self, name)]
        if not spaces:
            object.__setattr__(self, "area_fraction", 0.1)
        if len(spaces) > 1:
            raise InputError(f"{spaces[0]} and {spaces[1]} each say what the space is. Pick one.")
        for name, fits in (
            ("depth", self.area_fraction),
            ("planar", not self.volume_fraction),
            ("height", not self.volume_fraction),
        ):
            if getattr(self, name) and not fits:
                raise InputError(
                    f"{name} is for a monolayer with an area_fraction, and does not go with {spaces[0]}. Pick one."
                )
        if self.swimmer == "squirmer" or any(
            getattr(part, mode) is not None for part in (self, *(self.species or ())) for mode in ("b1", "b2")
        ):
            usual = {"swimmer": "squirmer", "b1": 1.5 if self.b1 is None else self.b1, "b2": self.b2 or 0.0}
            vars(self).update(usual)
        if self.depth and (self.ceiling or self.height):
            raise InputError("depth does not go with a ceiling or a height, which say where the bodies are. Pick one.")
        if self.poiseuille and self.shear_rate:
            raise InputError("poiseuille and shear_rate each say what the flow is. Pick one.")
        for first, second in (("flow", "shear_rate"), ("flow", "poiseuille"), ("species", "passive_fraction")):
            if getattr(self, first) and getattr(self, second):
                raise InputError(f"{second} is a special case of {first}, and does not go with it. Pick one.")
        if self.passive_fraction > 1:
            raise InputError(f"passive_fraction must lie between 0 and 1, not {self.passive_fraction:g}.")
        if self.passive_fraction and not round(self.passive_fraction * self.n):
            raise InputError(
                f"passive_fraction = {self.passive_fraction:g} of n = {self.n} is no sphere. Raise either."
            )
        self.mixture()  # which checks the species
        if self.sample_every is None:
            self._infer("sample_every", default_sample_every(self.duration))

    def with_solver(self, name: str) -> "Settings":
        """The settings with the solver that "auto" has come to, marked as inferred."""
        settings = replace(self)
        if self.solver == "auto":
            settings._infer("solver", name)
        return settings

    @property
    def solver_is_auto(self) -> bool:
        return self.solver == "auto" or "solver" in self.inferred.split()

    def continuing(self, stored: "Settings") -> "Settings":
        """The settings with the solver of the `stored` run, if it was left to auto."""
        if not self.solver_is_auto or stored.solver not in ("fast", "iterative"):
            return self
        inferred = {*self.inferred.split()} - {"solver"} | ({"solver"} if stored.solver_is_auto else set())
        return replace(self, solver=stored.solver, inferred=" ".join(sorted(inferred)))

    @property
    def is_layer(self) -> bool:
        """Whether the bodies are held at a height above a wall."""
        in_plane = self.planar or (self.area_fraction is not None and not self.wall)
        return self.height is not None or (self.ceiling is not None and in_plane)

    @property
    def box_height(self) -> float | None:
        """The height of the box that a concentration gives, for unit beads."""
        if self.area_fraction is not None:
            return self.depth or math.sqrt(self.bead_count * math.pi / self.area_fraction)
        return self.volume_fraction and (self.bead_count * 4 * math.pi / 3 / self.volume_fraction) ** (1 / 3)

    def _infer(self, name: str, value: Any) -> None:
        vars(self).update({name: value, "inferred": " ".join(sorted({*self.inferred.split(), name}))})

    def mixture(self) -> list[tuple[Species, int]]:
        """Each species with all its values filled in, and its number of bodies. Most runs have one."""
        if self.species:
            return [
                (self._filled(each), count)
                for each, count in zip(self.species, counts_of(self.species, self.n), strict=True)
            ]
        passive = round(self.passive_fraction * self.n)
        both = [
            (Species(name="swimmers"), self.n - passive),
            (Species(name="passive", s0=0.0, radius=self.passive_radius), passive),
        ]
        return [(self._filled(each), count) for each, count in both if count]

    def _filled(self, species: Species) -> Species:
        """A species that does not swim takes nothing that is a swimmer's."""
        if species.is_papers and (species.b1 is not None or species.b2 is not None):
            raise InputError(f"The species {species.name!r} has both lam or s0, and b1 or b2. Give it one of the two.")
        passive = (
            species.radius == 0 or species.s0 == 0 or species.b1 == 0 == (self.b2 if species.b2 is None else species.b2)
        )
        shared: dict[str, Any] = {"radius": 1.0}
        shared |= {name: getattr(self, name) for name in SPECIES_OPTIONS if name in OPTIONS}
        shared |= {name: 0.0 for name in shared if passive and name in OPTIONS and OPTIONS[name].of == "swimmer"}
        shared |= {"activity": None} if species.beads not in (None, self.beads) else {}
        shared |= {"beads": 1, "activity": None} if species.radius == 0 else {}
        shared |= {"shape": None} if species.radius is not None or species.beads is not None else {}
        shared |= {"beads": 1, "activity": None} if species.shape is not None else {}
        filled = Species(**shared | species.given)
        if filled.shape and (filled.beads != 1 or filled.activity or filled.radius != 1 or filled.radius_spread):
            raise InputError("A shape has its own beads. Leave out beads, activity, radius and radius_spread.")
        return filled

    def is_papers(self) -> list[bool]:
        """For each species of the `mixture`, whether it is the paper's swimmer."""
        if self.swimmer != "squirmer" or not self.species:
            return len(self.mixture()) * [self.swimmer != "squirmer"]
        return [each.is_papers for each in self.species]

    @property
    def bead_count(self) -> int:
        return sum(count * (species.beads or 1) for species, count in self.mixture() if species.radius)

    def is_on(self, name: str) -> bool:
        """Whether an option is set for the run, or for any of its species."""
        parts = [species for species, _ in self.mixture()] if name in SPECIES_OPTIONS and self.species else [self]
        return any(getattr(part, name) for part in parts)

    @property
    def noisy(self) -> bool:
        return any(map(self.is_on, ("tumble_rate", "rotational_diffusion", "thermal_energy", "behaviour")))

    @property
    def code(self) -> dict[str, str]:
        """The settings that name a user's code."""
        return {name: value for name, declared in OPTIONS.items() if declared.code and (value := getattr(self, name))}

    def idle(self) -> dict[str, str]:
        """Each option that is set and reaches no model, with the reason. `Model.idle` has the rest."""
        idle = {}
        mixture = [species for species, _ in self.mixture()]
        for name, declared in OPTIONS.items():
            if (value := getattr(self, name)) == declared.default:
                continue
            if declared.needs and not any(map(self.is_on, declared.needs)):
                idle[name] = f"without {' or '.join(declared.needs)}"
            elif name in ("lam", "s0") and self.swimmer == "squirmer" and not any(self.is_papers()):
                idle[name] = "on a squirmer"
            elif name == "spacing" and all(species.beads == 1 for species in mixture):
                idle[name] = "without beads"
            elif name in SPECIES_OPTIONS and all(getattr(species, name) != value for species in mixture):
                if not self.species:
                    idle[name] = "where all spheres are passive"
                elif (name, value) not in (("b1", 1.5), ("b2", 0.0)):
                    idle[name] = "where every species has its own, or does not swim"
        for table, species in zip(self.species or (), mixture, strict=False):
            if table.spacing is not None and species.beads == 1:
                idle[f"{table.name}.spacing"] = "without beads"
            if table.lam is not None and not species.s0:
                idle[f"{table.name}.lam"] = "without s0"
        if self.start and self.seed and not self.noisy:
            idle["seed"] = "with a start and no noise"
        for name in ("repulsion_range", "repulsion_strength") if self.solver == "dilute" else ():
            if getattr(self, name) not in (OPTIONS[name].default, 0):
                idle[name] = "with the dilute solver, in which bodies may overlap"
        if self.dt and self.sample_every and self.dt > self.sample_every * (1 + 1e-9):
            idle["dt"] = "beyond sample_every, since no step is longer than that"
        return idle

    def identity(self) -> dict[str, Any]:
        """What makes this run the one it is. The solver that "auto" comes to on this machine is no part of that."""
        table = self.as_table()
        if self.solver_is_auto:
            table["solver"] = self._solver_in_names()
        return {
            name: value
            for name, value in table.items()
            if (declared := OPTIONS[name]).identifies and value is not None
            if name in _ALWAYS_NAMED or value != ("fast" if name == "solver" else declared.default)
        }

    def _solver_in_names(self) -> str:
        """What stands for "auto" in seeds and file names. Stored sweeps hang on this rule, so it never changes."""
        most_dense = 150 if self.ceiling is not None and not self.is_layer else DENSE_IN_STORED_RUNS
        if self.bead_count <= most_dense:
            return "fast"
        if not self.wall and self.ceiling is None and self.height is None:
            return "iterative"
        box_height = self.box[2] if self.box else self.box_height
        if self.own_images or box_height is None:
            return "fast"
        return "iterative" if self.ceiling is not None or self.is_layer or box_height <= 100 else "fast"

    def digest(self) -> bytes:
        return hashlib.sha256(json.dumps(self.identity(), sort_keys=True).encode()).digest()

    def differences(self, other: "Settings") -> str:
        """The settings that make `other` another run, in words; empty if there are none."""
        theirs = other.as_table()
        ours = self.continuing(other).as_table()
        pairs = {name: (theirs[name], ours[name]) for name in OPTIONS if OPTIONS[name].identifies}
        if pairs["solver"] in (("paper", "fast"), ("paper", "auto")):  # which agree to rounding
            del pairs["solver"]
        return ", ".join(f"{name} = {old!s:.80}, not {new!s:.80}" for name, (old, new) in pairs.items() if old != new)

    def as_table(self) -> dict[str, Any]:
        return vars(self) | {"species": self.species and [each.given for each in self.species]}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Settings":
        """A table that asks for the paper's swimmer by name gets it, whatever it says of squirmers."""
        for name in table:
            check_name(name)
        settings = cls(**{name: value for name, value in table.items() if name not in unused_by_swimmer(table)})
        if table.get("swimmer") == "stresslet" != settings.swimmer:
            raise InputError("swimmer is 'stresslet', and a species has b1 or b2. Leave swimmer out.")
        return settings


OPTIONS = options_of(Settings)
EXTENSIBLE = ("duration", "ensemble")


def unused_by_swimmer(table: Mapping[str, Any]) -> dict[str, str]:
    """As `Settings.idle`, for what a table loses on its way to `Settings`."""
    given = [name for name in ("b1", "b2") if table.get(name) is not None]
    return dict.fromkeys(given, "with swimmer = 'stresslet'") if table.get("swimmer") == "stresslet" else {}


def check_name(name: str) -> None:
    if name not in OPTIONS:
        nearest = difflib.get_close_matches(str(name)[:100].lower().replace("-", "_"), OPTIONS, n=1, cutoff=0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The settings are {', '.join(OPTIONS)}."
        raise InputError(f"There is no setting {reprlib.repr(name)}. {hint}")


def overruled(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with `changes`. Another space, start or swimmer takes with it what described the old one."""
    dropped = {"start_digest", "sizes_digest"} if "start" in changes else set()
    dropped |= {"swimmer"} if changes.keys() & {"b1", "b2"} or changes.get("species") else set()
    dropped |= {"b1", "b2"} if changes.get("swimmer") == "stresslet" else set()
    if any(changes.get(name) for name in SPACES):
        dropped |= {*SPACES, *(["depth"] if "area_fraction" not in changes else [])}
        dropped |= {"height"} if "volume_fraction" in changes else set()
        dropped |= {"planar"} if changes.keys() & {"area_fraction", "volume_fraction"} else set()
    return {name: value for name, value in table.items() if name not in dropped} | dict(changes)


def on_stored_frames(table: Mapping[str, Any], sample_every: float) -> dict[str, Any]:
    """`table` as the extension of a run with these frames. Its duration goes up to the next of them."""
    duration = OPTIONS["duration"].checked(table.get("duration", OPTIONS["duration"].default))
    frames = duration / sample_every
    reached = duration if math.isclose(frames, round(frames), rel_tol=1e-9) else math.ceil(frames) * sample_every
    return {**table, "sample_every": sample_every, "duration": reached}
