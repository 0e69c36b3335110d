"""From settings to a model."""

import importlib
import math
import sys
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.model.beads import Beads, Gait
from jaxsd.model.bodies import ShapeLike, as_shape
from jaxsd.model.domain import Domain
from jaxsd.model.loads import HarmonicTrap
from jaxsd.model.mixed import Mixed
from jaxsd.model.model import Model
from jaxsd.model.poiseuille import Poiseuille
from jaxsd.model.repulsion import Repulsion
from jaxsd.model.rod import Rod
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.swimming import Swimming
from jaxsd.numerics.tracing import replaced
from jaxsd.runner.named_shapes import named_shape
from jaxsd.settings.run import OPTIONS, Settings


def model_of(settings: Settings, radii: np.ndarray | None = None) -> Model:
    """The model that settings describe.

    `radii` are those of a start, which then take the place of the settings' own.
    """
    shape = _shape(settings, radii)
    domain = _domain(settings, shape)
    reach = settings.repulsion_range
    loads = [] if settings.load is None else [imported(settings, "load")]
    loads += [HarmonicTrap(settings.trap_stiffness, domain.middle)] if settings.trap_stiffness else []
    shear = settings.shear_rate * np.outer([1, 0, 0], np.eye(3)[2 if domain.walls else 1])
    channel = Poiseuille(settings.poiseuille) if settings.poiseuille else None
    names = [species.name for species, count in settings.mixture() for _ in range(count)]
    return Model(
        domain,
        _swimmer(settings, shape),
        shape=shape,
        thermal_energy=settings.thermal_energy,
        near_field=settings.near_field,
        own_images=settings.own_images,
        repulsion=Repulsion(settings.repulsion_strength, 1 / reach) if reach and settings.solver != "dilute" else None,
        flow=shear if settings.shear_rate else channel or imported(settings, "flow"),
        gravity=settings.gravity,
        loads=loads,
        solver=settings.solver,
        tolerance=settings.tolerance,
        behaviour=imported(settings, "behaviour"),
        pair_force=imported(settings, "pair_force"),
        obstacles=_obstacles(settings),
        species=names if settings.species or settings.passive_fraction else None,
    )


def imported(settings: Settings, option: str) -> Any:
    """What an option names as MODULE:NAME, or None. A class is called with no arguments."""
    if (address := getattr(settings, option)) is None:
        return None
    module, _, name = address.partition(":")
    if "" not in sys.path:
        sys.path.append("")
    try:
        code = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"{option} = {address!r} cannot be imported: {error}. Give it as MODULE:NAME.") from None
    try:
        return code() if isinstance(code, type) else code
    except TypeError as error:
        raise InputError(
            f"{option} = {address!r} is a class that needs arguments ({error}). Name an instance of it."
        ) from None


def _for_each_body(settings: Settings, name: str) -> Any:
    """A species' setting, or one value where all species share it."""
    values, counts = zip(*((getattr(species, name), count) for species, count in settings.mixture()), strict=True)
    return values[0] if len(set(values)) == 1 else np.repeat(values, counts)


def _shape(settings: Settings, radii: np.ndarray | None) -> Shape:
    mixture = settings.mixture()
    if any(species.shape for species, _ in mixture):
        return as_shape(_of_any_shape(settings))
    radius = _for_each_body(settings, "radius")
    if settings.is_on("radius_spread") or np.any(radius != 1):
        radius = radius * np.concatenate([_sizes(count, species.radius_spread or 0) for species, count in mixture])
    radius = radius if radii is None else radii
    beads = _for_each_body(settings, "beads")
    activities = [species.activity or (species.beads or 1) * (1.0,) for species, _ in mixture]
    if np.all(beads == 1) and not settings.is_on("activity"):
        return Sphere(radius)
    for (species, _), activity in zip(mixture, activities, strict=True):
        if len(activity) != species.beads:
            whose = f" of the species {species.name!r}" if settings.species else ""
            raise InputError(
                f"activity{whose} must have one number for each of {species.beads} beads, not {len(activity)}."
            )
    padded = [np.pad(activity, (0, np.max(beads) - len(activity))) for activity in activities]
    of_beads = padded[0] if len(set(activities)) == 1 else np.repeat(padded, [count for _, count in mixture], axis=0)
    return Rod(beads, _for_each_body(settings, "spacing"), of_beads, radius)


def _of_any_shape(settings: Settings) -> ShapeLike:
    mixture = settings.mixture()
    bodies: list[Any] = []
    for species, count in mixture:
        if species.shape is not None:
            bodies += count * [named_shape(species.shape)]
        elif not species.radius:
            raise InputError(f"Point tracers do not go with a shape. Give the species {species.name!r} a small radius.")
        else:
            sizes = species.radius * _sizes(count, species.radius_spread or 0)
            rods = {size: Rod(species.beads or 1, species.spacing or 2, species.activity, size) for size in set(sizes)}
            bodies += [rods[size] for size in sizes]
    # By the golden angle, so that any number of neighbours in the list are evenly spread.
    phases = np.arange(len(bodies)) * np.pi * (3 - 5**0.5) % (2 * np.pi)
    if len(mixture) == 1:
        bodies, phases = bodies[:1], phases[None]
    if settings.spread_phases:
        pairs = zip(bodies, phases, strict=True)
        bodies = [replaced(body, phase=phase) if isinstance(body, Gait) else body for body, phase in pairs]
    return bodies[0] if len(mixture) == 1 else bodies


def _obstacles(settings: Settings) -> Beads | None:
    if isinstance(obstacles := settings.obstacles and named_shape(settings.obstacles), Gait):
        raise InputError(f"Obstacles are held still, and {settings.obstacles} moves. Use wall_of_posts, or a file.")
    return obstacles or None


def _sizes(count: int, variation: float) -> Float[np.ndarray, " count"]:
    """Quantiles of the log-normal law. Random draws would give every member another concentration."""
    if count < 2 or not variation:
        return np.ones(count)
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
    sizes = np.exp(math.sqrt(math.log1p(variation**2)) * scores / scores.std())
    return sizes / sizes.mean()


def _domain(settings: Settings, shape: Shape) -> Domain:
    box = settings.box
    planar = settings.planar or settings.is_layer
    if settings.volume_fraction is not None:
        box = Domain.bulk(settings.n, settings.volume_fraction, shape=shape, ceiling=settings.ceiling).box
    elif settings.area_fraction is not None:
        box = Domain.monolayer(settings.n, settings.area_fraction, settings.depth, shape=shape).box
        planar = planar or not settings.wall
    return Domain(box, planar, settings.wall, settings.ceiling, settings.height)


def _swimmer(settings: Settings, shape: Shape) -> Swimming:
    parameters = {}
    for name, option in OPTIONS.items():
        if option.of is not None:
            value = _for_each_body(settings, name)
            is_heavy = name in ("weight", "bottom_heaviness") and np.any(value)
            parameters[name] = value * shape.volumes() if is_heavy else value
    lam, s0, b1, b2 = map(parameters.pop, ("lam", "s0", "b1", "b2"))
    squirms = ~np.repeat(settings.is_papers(), [count for _, count in settings.mixture()])
    if squirms.all() or not squirms.any():
        return Squirmer(b1, b2, **parameters) if squirms.any() else Swimmer(lam, s0, **parameters)
    speed = np.where(squirms, 2 / 3 * b1, lam * np.abs(s0))
    return Mixed(speed, np.where(squirms, 2 / 3 * b2, s0), 1.0 * squirms, **parameters)  # type: ignore[arg-type]
