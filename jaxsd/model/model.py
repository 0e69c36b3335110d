"""Everything that stays fixed during a run."""

import reprlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxsd.display import summary_table
from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.rules import Rule, at_least, enforce
from jaxsd.inputs.values import flag, positive_number, real_array
from jaxsd.model.beads import Beads
from jaxsd.model.behaviour import Behaviour
from jaxsd.model.bodies import Bodies, ShapeLike, as_shape
from jaxsd.model.domain import Domain
from jaxsd.model.flow import FlowField, gradient_rules
from jaxsd.model.loads import Gravity, Load, is_steady
from jaxsd.model.mixed import joined
from jaxsd.model.obstacles import as_obstacles, obstacle_rules
from jaxsd.model.pair_force import PairForce
from jaxsd.model.poiseuille import Poiseuille
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.shape import Shape
from jaxsd.model.springs import Bonds, Springs
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.swimming import Swimming, unless_off
from jaxsd.numerics.static import frozen, name_of, thawed
from jaxsd.numerics.tracing import QuickModule, replaced, to_numpy_if_concrete

Part = TypeVar("Part")
_SOLVERS = ("auto", "fast", "paper", "iterative", "dilute")
USUAL_TOLERANCE = 1e-3
_KINDS: dict[type, str] = {Swimming: "Swimmer or Squirmer"}


class Model(QuickModule):
    """Swimmers in a domain, and the choices of how they interact.

    Args:
        domain: Open space or a periodic box, with or without walls.
        swimmer: A `Swimmer` or a `Squirmer`, or a list with one for each body.
        near_field: Whether to add exact two-sphere resistances, with lubrication, to the far field.
        own_images: Whether a swimmer's periodic images feel its virtual force, as a literal reading of the paper has.
        repulsion: The contact force: `Repulsion()` by default, or None.
        flow: An imposed flow: a `Poiseuille`, a function u(x, t) of one point, or the traceless gradient G of u = G x.
        gravity: The unit vector g that points down.
        loads: Functions from a `State` to a (force, torque) pair.
        solver: "fast", or "paper" for the paper's two equations as written. They agree to rounding.
            "iterative" is matrix-free, for large systems, and "auto" takes it where it is quicker. "dilute" is for
            very many bodies at a few per cent by volume, which may then overlap.
        tolerance: The relative error of the iterative solver, or of the dilute solver's grid.
        room: Scales the iterative solver's lists of neighbours. They grow by themselves, except under `jit` or `vmap`.
        shape: A `Sphere`, a `Rod`, `Beads` or a `Gait`, or a list with one for each body. By default, unit spheres.
        thermal_energy: kT, which is a lone unit sphere's diffusivity. A run then needs a key.
        behaviour: A `Behaviour`, by which swimmers answer to where they are and have been.
        pair_force: A `PairForce` between the beads of different bodies.
        species: A name for each body, which a run and its file keep and the statistics' `species` takes.
        obstacles: `Beads` that are held still in the laboratory, or a list of those.
        bonds: `Springs` between the bodies.
    """

    domain: Domain
    swimmer: Swimming
    near_field: bool = eqx.field(static=True)
    own_images: bool = eqx.field(static=True)
    repulsion: Repulsion | None
    flow: Any
    gravity: Float[Array, "3"] | None
    loads: tuple[Load, ...]
    solver: Any = eqx.field(static=True)
    shape: Shape
    tolerance: float = eqx.field(static=True)
    room: float = eqx.field(static=True)
    thermal_energy: Float[Array, ""] | None
    behaviour: Behaviour | None
    pair_force: PairForce | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    obstacles: Beads | None
    bonds: Springs | None
    code: str | None = eqx.field(static=True, repr=False)  # the fingerprint of a user's code, once it has been taken

    def __init__(
        self,
        domain: Domain,
        swimmer: Swimming | Sequence[Swimming] | None = None,
        *,
        near_field: bool = True,
        own_images: bool = False,
        # The default is built late, in the precision that JAX is in by then.
        repulsion: Repulsion | Literal["default"] | None = "default",
        flow: ArrayLike | Sequence[Sequence[float]] | FlowField | None = None,
        gravity: ArrayLike | Sequence[float] | None = None,
        loads: Load | Sequence[Load] = (),
        solver: Any = "auto",
        shape: ShapeLike | None = None,
        tolerance: float = USUAL_TOLERANCE,
        room: float = 1.0,
        thermal_energy: ArrayLike | None = 0.0,
        behaviour: Behaviour | None = None,
        pair_force: PairForce | None = None,
        species: Sequence[str] | None = None,
        obstacles: Beads | Sequence[Beads] | None = None,
        bonds: Springs | None = None,
    ):
        self.domain = _instance("domain", domain, Domain)
        self.obstacles = as_obstacles(obstacles, domain)
        self.bonds = None if bonds is None else _instance("bonds", bonds, Springs)
        swimmer = joined(swimmer) if isinstance(swimmer, list | tuple) and swimmer else swimmer
        self.swimmer = Swimmer() if swimmer is None else _instance("swimmer", swimmer, Swimming)  # type: ignore[type-abstract]
        self.near_field = flag("near_field", near_field)
        self.own_images = flag("own_images", own_images)
        self.code = None
        if isinstance(repulsion, str) and repulsion == "default":
            repulsion = None if solver == "dilute" else Repulsion()
        self.repulsion = _users_part("repulsion", repulsion, Repulsion)
        self.behaviour = _users_part("behaviour", behaviour, Behaviour)
        self.pair_force = _users_part("pair_force", pair_force, PairForce)  # type: ignore[type-abstract]
        self.species = _names(species)
        meaning = "a function u(x, t), or the 3 × 3 velocity gradient G of u = G x"
        flow = flow.within(domain) if isinstance(flow, Poiseuille) else flow
        self.flow = frozen(flow) if callable(flow) else _shaped("flow", flow, (3, 3), meaning)
        self.gravity = _shaped("gravity", gravity, (3,), "a unit vector of three components")
        self.loads = tuple(_as_load(load) for load in (loads if isinstance(loads, Sequence) else [loads]))
        self.solver = _checked_solver(solver)
        self.shape = as_shape(shape)
        self.tolerance = _checked_tolerance(tolerance)
        self.room = positive_number("room", room)
        self.thermal_energy = _shaped("thermal_energy", unless_off("thermal_energy", thermal_energy), (), "one number")
        if domain.wall and solver == "iterative" and (domain.box is None or own_images):
            raise InputError(
                "By a wall, the iterative solver needs a periodic box and no own_images. Use solver='fast'."
            )
        if self.obstacles is not None and self.flow_gradient is not None and domain.has_volume:
            raise InputError(
                "A linear flow slides a periodic box's images, so obstacles cannot be held in it. Use walls, open "
                "space, or a flow u(x, t) that fits the box."
            )
        if solver == "dilute":
            self._check_dilute()
        if solver == "paper":
            self._check_paper()
        enforce(self.rules())
        for name in ("weight", "bottom_heaviness"):
            if gravity is None and self.swimmer.may_use(name):
                raise InputError(f"{name} needs a direction. Give gravity, a unit vector such as (0, -1, 0).")
        for name, reason in self.idle().items():
            warnings.warn(f"{name} has no effect {reason}.", JaxsdWarning, stacklevel=3)

    def idle(self) -> dict[str, str]:
        """Each argument that was given and can change nothing, with the reason."""
        idle = {}
        if self.solver in ("fast", "paper") and self.tolerance != USUAL_TOLERANCE:
            idle["tolerance"] = "with a dense solver"
        if self.solver in ("fast", "paper", "dilute") and self.room != 1:
            idle["room"] = "with the dilute solver" if self.solver == "dilute" else "with a dense solver"
        if self.gravity is not None and self.swimmer.weight is None and self.swimmer.bottom_heaviness is None:
            idle["gravity"] = "without weight or bottom_heaviness"
        if self.own_images and self.domain.box is None:
            idle["own_images"] = "in open space"
        elif self.own_images and not self.swimmer.has_virtual_force:
            idle["own_images"] = "on squirmers, which have no virtual force"
        return idle

    def _check_paper(self) -> None:
        lacking = {
            "squirmers": self.swimmer.slips,
            "bodies of any shape": self.shape.rolls,
            "rods": self.shape.count > 1,
            "obstacles": self.obstacles is not None,
            "Brownian motion": self.thermal_energy is not None,
            "a layer that is held against a flow": self.domain.is_layer and self.flow is not None,
        }
        if asked := [name for name, is_asked in lacking.items() if is_asked]:
            raise InputError(f"The solver 'paper' has no equations for {asked[0]}. Use solver='fast'.")

    def _check_dilute(self) -> None:
        lacking = {
            "open space, since its grid needs a periodic box": self.domain.box is None,
            "a wall": self.domain.wall,
            "a monolayer": self.domain.planar,
            "a linear flow, which would tilt its grid": self.flow_gradient is not None,
            "a repulsion, since its bodies may overlap": self.repulsion is not None,
            "a pair force": self.pair_force is not None,
            "own_images": self.own_images,
            "bodies other than spheres and rods": self.shape.rolls,
            "obstacles": self.obstacles is not None,
            "a squirmer that follows time": self.swimmer.steps is not None,
            "a swimmer other than Swimmer or Squirmer": type(self.swimmer) not in (Swimmer, Squirmer),
        }
        if asked := [name for name, is_asked in lacking.items() if is_asked]:
            raise InputError(f"The dilute solver cannot simulate {asked[0]}. Use solver='auto' for that.")

    def rules(self) -> Iterator[Rule]:
        """What the values of the model and of its parts must meet."""
        for part in (self.swimmer, self.shape, self.bonds, *thawed((self.repulsion, self.pair_force, *self.loads))):
            yield from getattr(part, "rules", tuple)()
        if self.obstacles is not None:
            yield from obstacle_rules(self.obstacles, self.domain)
        if self.domain.planar and isinstance(self.shape, Bodies):
            yield Rule(
                (to_numpy_if_concrete(self.shape.outline.is_flat) > 0).all(),
                lambda: (
                    "A body in a monolayer must be flat: its beads keep to z = 0, and spin only about z. Use a "
                    "three-dimensional domain, such as a thin chamber."
                ),
            )
        if self.domain.wall:
            yield from self.domain.room_rules(to_numpy_if_concrete(self.shape.bead_radius).max())
        if (gradient := self.flow_gradient) is not None:
            yield from gradient_rules(to_numpy_if_concrete(gradient), self.domain)
        if self.thermal_energy is not None:
            yield at_least("thermal_energy", self.thermal_energy, 0)
        if self.gravity is not None:
            yield from _gravity_rules(to_numpy_if_concrete(self.gravity), self.domain.planar)

    @property
    def flow_gradient(self) -> Float[Array, "3 3"] | None:
        """The gradient G of a linear flow u = G x, or None."""
        return None if callable(self.flow) else self.flow

    @property
    def flow_field(self) -> FlowField | None:
        """The function u(x, t) of any other flow, or None."""
        return thawed(self.flow) if callable(self.flow) else None

    @property
    def noisy(self) -> bool:
        """Whether a run may draw random numbers."""
        return self.swimmer.noisy or self.thermal_energy is not None or self.behaviour is not None

    def solid(self) -> "Model":
        """The model of the bodies that are no point tracers."""
        grouping = self.shape.grouping
        if not grouping.tracer_count:
            return self
        with jax.ensure_compile_time_eval():
            return replaced(self, swimmer=grouping.solid(self.swimmer), shape=self.shape.solid())

    def users_parts(self) -> dict[str, str]:
        """The names of the code that it holds, by the setting that would name it."""
        parts: dict[str, list[Any]] = {
            "behaviour": [self.behaviour],
            "pair_force": [self.pair_force],
            "flow": [None if isinstance(self.flow, Poiseuille) else self.flow_field],
            "load": [load for load in self.loads if not is_steady(load)],
        }
        return {name: ", ".join(map(name_of, code)) for name, code in parts.items() if code and code[0] is not None}

    def all_loads(self) -> tuple[Load, ...]:
        """The loads, with gravity and the springs among them."""
        loads: tuple[Any, ...] = (
            self.loads if self.bonds is None else (*self.loads, Bonds(self.bonds, self.shape, self.domain))
        )
        if self.gravity is None:
            return loads
        return (*loads, Gravity(self.gravity, self.swimmer.weight, self.swimmer.bottom_heaviness))

    def bead_count(self, n: int) -> int:
        return self.shape.grouping.total(n) + (0 if self.obstacles is None else len(self.obstacles.radius))

    def beads(self, n: int) -> Shape:
        """All that the fluid sees of `n` bodies and tracers: their beads, and then the obstacles."""
        with jax.ensure_compile_time_eval():
            return self.shape.solid().among(self.obstacles, n - self.shape.grouping.tracer_count)

    def _repr_html_(self) -> str:
        return summary_table("Model", self.describe())

    def describe(self) -> dict[str, object]:
        """The settings that are in force, by name."""
        domain = ["monolayer" if self.domain.planar else "three dimensions"]
        domain.append("open" if self.domain.box is None else "periodic")
        if self.domain.walls:
            domain.append("above a wall" if len(self.domain.walls) == 1 else "between two walls")
        rows = {
            "domain": ", ".join(domain),
            "box": self.domain.box,
            "ceiling": self.domain.ceiling,
            "height": self.domain.height,
            **self.swimmer.parameters(),
            **self.shape.describe(),
            "thermal energy": self.thermal_energy,
            "hydrodynamics": "far and near field" if self.near_field else "far field only",
            "own images": self.own_images or None,
            "repulsion range": "none" if self.repulsion is None else 1 / self.repulsion.decay,
            "flow": self.flow_gradient,
            "Poiseuille flow": self.flow.speed if isinstance(self.flow, Poiseuille) else None,
            **{name.replace("_", " "): part for name, part in self.users_parts().items() if name != "load"},
            "species": self.species and ", ".join(dict.fromkeys(self.species)),
            "gravity": self.gravity,
            "obstacles": self.obstacles and len(self.obstacles.radius),
            "springs": self.bonds and len(self.bonds.pairs),
            "loads": len(self.loads) or None,
            "solver": self.solver,
        }
        return {name: value for name, value in rows.items() if value is not None}


def _instance(name: str, value: object, kind: type[Part]) -> Part:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a jaxsd.{_KINDS.get(kind, kind.__name__)}, not {value!r}.")
    return value


def _as_load(load: Load) -> Load:
    if not callable(load):
        raise InputError(f"Each of loads must be a function of the state, not {load!r}.")
    return frozen(load)


def _users_part(name: str, value: object, kind: type[Part]) -> Part | None:
    return None if value is None else frozen(_instance(name, value, kind))


def _names(species: Sequence[str] | None) -> tuple[str, ...] | None:
    if species is None:
        return None
    if isinstance(species, str) or not all(isinstance(name, str) for name in species):
        raise InputError(f"species must have a name for each body, not {species!r}.")
    for name in set(species):
        if not name.strip() or not name.isprintable() or name == "all":
            raise InputError(f"A species needs a name that can be printed and is not 'all', not {name!r}.")
    return tuple(map(str, species))


def _checked_solver(solver: Any) -> Any:
    if hasattr(solver, "solve"):
        return solver
    if not isinstance(solver, str) or solver not in _SOLVERS:
        raise InputError(f"solver must be {' or '.join(map(repr, _SOLVERS))}, not {reprlib.repr(solver)}.")
    return str(solver)


def _checked_tolerance(value: Any) -> float:
    tolerance = positive_number("tolerance", value)
    if not 1e-14 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-14 and 0.1, not {tolerance:g}.")
    return tolerance


def _shaped(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Array | None:
    array = None if value is None else real_array(name, value)
    if array is not None and array.shape != shape:
        raise InputError(f"{name} must be {meaning}, not of shape {array.shape}.")
    return array


def _gravity_rules(down: Any, planar: bool) -> Iterator[Rule]:
    size = (down**2).sum() ** 0.5
    yield Rule(
        abs(size - 1) <= 1e-3,
        lambda: (
            f"gravity must be a unit vector, but its length is {size:g}. "
            "Its strength goes in weight and bottom_heaviness."
        ),
    )
    if planar:
        yield Rule(
            down[2] == 0, lambda: f"gravity has z = {down[2]:g}, out of the monolayer's plane. Use x and y, or 3D."
        )
