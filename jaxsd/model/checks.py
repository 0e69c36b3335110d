"""Checks that need a model and a state together."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.errors import InputError, JaxsdWarning
from jaxsd.inputs.rules import Rule, at_least
from jaxsd.model.cells import close_pairs
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.pair_force import reach_of
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape, plural
from jaxsd.model.space.base import Space
from jaxsd.model.state import State
from jaxsd.numerics.products import namespace
from jaxsd.numerics.static import name_of
from jaxsd.numerics.tracing import concrete_or_none, is_traced, to_numpy_if_concrete

NEAR_FIELD_RANGE = 4.0
# Rounding may leave spheres that touch this far inside each other.
OVERLAP_TOLERANCE = 1e-6
_FEW = 500
_DENSEST_DILUTE = 0.05


def check_shapes(model: Model, state: State) -> None:
    if not isinstance(model, Model) or not isinstance(state, State):
        raise InputError(f"Expected a Model and a State, not {type(model).__name__} and {type(state).__name__}.")
    if state.position.ndim != 2:
        raise InputError(
            f"position must have shape (N, 3), not {state.position.shape}. "
            "For several states, use simulate_ensemble or jax.vmap."
        )
    for name, value in model.swimmer.parameters().items():
        if value.shape not in ((), (1,), (state.n,)):
            raise InputError(
                f"{name} must be a scalar or have shape ({state.n},), one per {model.shape.noun}, not {value.shape}."
            )
    model.shape.check_count(state.n)
    if model.bonds is not None:
        model.bonds.check_ends(model.shape, state.n)
    if model.species is not None and len(model.species) != state.n:
        raise InputError(f"species has {len(model.species)} names, and there are {state.n} bodies. Give one for each.")


class KnownBeads(NamedTuple):
    """A state's beads, in NumPy's arrays."""

    space: Space
    shape: Shape
    centres: Float[np.ndarray, "bead 3"]


def known_beads(model: Model, state: State) -> KnownBeads | None:
    """The state's beads, or None where a transformation hides them."""
    domain = model.domain.known()
    shape = model.beads(state.n).at(state.time)
    pose = Pose(None) if shape.is_plain else Pose(state.orientation, state.normal)
    shape, position, pose, strain = jax.tree.map(to_numpy_if_concrete, (shape, state.position, pose, state.strain))
    if domain is None or is_traced((shape, position, pose, strain)):
        return None
    position, pose = model.shape.grouping.solid((position, pose))
    return KnownBeads(domain.space(strain), shape, bead_centres(shape, position, pose))


def check_apart(model: Model, state: State) -> None:
    """Refuse bodies that overlap, as far as that is known."""
    if model.solver == "dilute" or (beads := known_beads(model, state)) is None:
        return
    space, shape, centres = beads
    owner = model.shape.grouping.owner
    fixed = shape.grouping.is_fixed(len(centres))
    # Far from the origin, a position is known only to its last digit.
    slack = 4 * np.finfo(state.position.dtype).eps * np.abs(centres).max()
    first, second, distance = overlaps(space, shape, centres, slack)
    if len(first) and fixed[later := max(first[0], second[0])]:
        raise InputError(
            f"{shape.noun.capitalize()} {owner(min(first[0], second[0]))} overlaps obstacle {later - fixed.argmax()}. "
            "Move it, or use random_state with the obstacles."
        )
    if len(first):
        parts = "centres" if shape.count == 1 else "nearest beads"
        raise InputError(
            f"{plural(shape.noun).capitalize()} {owner(first[0])} and {owner(second[0])} overlap: their "
            f"{parts} are {distance[0]:.6g} radii apart. Move them at least "
            f"{np.max(shape.touching(first[0], second[0])):g} apart, or use random_state."
        )
    if space.height is None and len(sunk := in_wall(space, shape, centres)):
        least = np.max(shape.touching(sunk[0], sunk[0])) / 2
        raise InputError(
            f"{shape.noun.capitalize()} {owner(sunk[0])} is inside the wall: it has a centre at z = "
            f"{centres[sunk[0], 2]:.6g}, and needs {least:g} "
            + ("or more." if space.ceiling is None else f"to {space.ceiling - least:g}.")
        )
    for wall in space.walls if model.shape.grouping.tracer_count else ():
        if len(sunk := np.flatnonzero(wall.distance(to_numpy_if_concrete(state.position)) < 0)):
            raise InputError(f"Tracer {sunk[0]} is inside the wall. Move it into the fluid.")


def bead_centres(shape: Shape, position: Float[np.ndarray, "... 3"], pose: Pose) -> np.ndarray:
    return shape.centres(position, pose if shape.is_plain else pose.orthonormal(shape.rolls))


def in_wall(space: Space, shape: Shape, centres: Float[np.ndarray, "bead 3"]) -> Int[np.ndarray, " bead"]:
    every = np.arange(len(centres))
    least = shape.touching(every, every) / 2 - OVERLAP_TOLERANCE
    sunk = np.any([wall.distance(centres) < least for wall in space.walls], axis=0)
    return np.flatnonzero(sunk & ~shape.grouping.is_fixed(len(centres)))


def state_rules(domain: Domain, state: State) -> Iterator[Rule]:
    if is_traced(state.time):
        yield at_least("time", state.time)
    if domain.planar:
        yield in_plane("position", state.position, [2]) if domain.height is None else _at_height(state, domain.height)
        yield in_plane("orientation", state.orientation, [2])
        if state.normal is not None:
            yield in_plane("normal", state.normal, [2])


def _at_height(state: State, height: Any) -> Rule:
    z = to_numpy_if_concrete(state.position)[:, 2]
    height = to_numpy_if_concrete(height)
    off = abs(z - height)
    return Rule(
        (off <= 1e-6 * height).all(),
        lambda: (
            f"Body {off.argmax()} has z = {z[off.argmax()]:g}, and the layer is held at z = {height:g}. "
            "Set it to that, or use random_state."
        ),
    )


def model_side_rules(model: Model, n: int) -> Iterator[Rule]:
    if model.domain.box is None:
        return iter(())
    return side_rules(model.domain, model.beads(n), n - model.shape.grouping.tracer_count, model.near_field)


def side_rules(domain: Domain, shape: Shape, n: int, near_field: bool) -> Iterator[Rule]:
    """Each side must leave a pair one image, at most, in range, and a body none of its own."""
    if domain.box is None:
        return
    n = n - shape.grouping.tracer_count
    shape = jax.tree.map(to_numpy_if_concrete, shape).solid()
    radii = shape.bead_radius + np.zeros(1)
    largest = radii.max()
    # The widest pair is of the two largest bodies, or of two beads of the largest.
    widest = 2 * largest if radii.size == 1 or shape.count > 1 else radii[radii.argsort()[-2:]].sum()
    if shape.obstacles is not None:
        post = shape.obstacles.radius.max()
        widest = namespace(np.zeros(1) + widest + post).maximum(widest, 2 * post)
    for_pairs = widest * (NEAR_FIELD_RANGE if near_field else 2.1)
    for_own_image = largest * (NEAR_FIELD_RANGE if near_field else 2.0)
    rod_length = (shape.length + np.zeros(1)).max()

    needer = "the near field" if near_field else "the spheres"
    otherwise = ", or switch the near field off." if near_field else "."
    for axis in domain.periodic_axes:
        rule = partial(_side_rule, axis, domain.box[axis])
        if axis >= domain.dimensions:
            yield rule(for_own_image, needer, "Use a greater depth" + otherwise)
            continue
        advice = "Use more spheres or a lower fraction" + otherwise
        if n * shape.count > 1 or shape.obstacles is not None:
            yield rule(for_pairs, needer, advice)
        yield rule(for_own_image, needer, advice)
        if shape.count > 1:
            rod = f"a {shape.noun} that is {{:.4g}} radii long"
            advice = f"Use fewer beads, more {plural(shape.noun)} or a lower fraction."
            yield rule(rod_length + for_own_image, rod, advice, rod_length + 2 * largest)


def _side_rule(axis: int, side: float, shortest: Any, needer: str, advice: str, size: Any = None) -> Rule:
    """`size` fills the place in `needer`, once it is known."""
    return Rule(
        side >= shortest,
        lambda: (
            f"The periodic side L{'xyz'[axis]} = {side:.4g} is too short for {needer.format(size)}: it must be at "
            f"least {shortest:.4g} radii. {advice}"
        ),
    )


def reach_rules(model: Model, n: int) -> Iterator[Rule]:
    """A pair force acts on the nearest image, so no other may be within its reach, and no body's own."""
    if model.pair_force is None or model.domain.box is None:
        return
    reach = to_numpy_if_concrete(reach_of(model.pair_force))
    shape = jax.tree.map(to_numpy_if_concrete, model.shape)
    to_own_image = 2 * (shape.half_length + np.zeros(1)).max() + reach
    to_second_image = (n > 1) * 2 * (2 * (shape.bead_radius + np.zeros(1)).max() + reach)
    shortest = namespace(np.zeros(1) + to_own_image).maximum(to_own_image, to_second_image)
    side = min(model.domain.box[axis] for axis in model.domain.periodic_axes if axis < model.domain.dimensions)
    yield Rule(
        side >= shortest,
        lambda: (
            f"The periodic side {side:.4g} is too short for the pair force {name_of(model.pair_force)}, whose reach of "
            f"{reach:g} needs {shortest:.4g} radii. Use more bodies, a lower fraction or a shorter reach."
        ),
    )


def check_rods_cannot_cross(model: Model, n: int) -> None:
    """Refuse rods with wide gaps. Between beads that lie too far apart, another rod could slip through."""
    solid = model.shape.count > 1 and not model.shape.rolls and n > 1 and model.solver != "dilute"
    if solid and (offsets := concrete_or_none(model.shape.offsets)) is not None:
        spacing = np.max(offsets[..., 1] - offsets[..., 0])
        widest = 4 if model.domain.planar else 8**0.5
        if spacing >= widest:
            raise InputError(
                f"With spacing = {spacing:g}, rods could pass through each other between their beads. A run of "
                f"several needs a spacing under {widest:.3g} {'in a monolayer' if model.domain.planar else 'in 3D'}."
            )


def warn_unless_dilute(model: Model, n: int) -> None:
    if model.solver == "dilute" and (fraction := model.domain.fraction(n, model.shape)) > _DENSEST_DILUTE * 1.001:
        warnings.warn(
            f"The bodies fill {fraction:.1%} of the box. The dilute solver leaves out lubrication, contact and induced "
            f"stresslets, which matter above {_DENSEST_DILUTE:.0%}. Lower the fraction, or use solver='iterative'.",
            JaxsdWarning,
            stacklevel=5,
        )


def in_plane(name: str, vectors: Float[Array, "n 3"], axes: list[int]) -> Rule:
    """No component along `axes`, which would take a sphere out of the monolayer."""
    values = to_numpy_if_concrete(vectors)[:, axes[0] : axes[-1] + 1]

    def complaint() -> str:
        sphere, axis = np.unravel_index(np.abs(values).argmax(), values.shape)
        return (
            f"The {name} of sphere {sphere} has {'xyz'[axes[axis]]} = {values[sphere, axis]:g}, out of the monolayer's "
            "plane. Set it to 0, or use a three-dimensional domain."
        )

    return Rule(~(abs(values) > 1e-9).any(), complaint)


def overlaps(
    space: Space, shape: Shape, position: Float[np.ndarray, "n 3"], slack: Any = 0.0
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """The pairs of beads that overlap, with their distances. The worst comes first."""
    every = np.arange(len(position))
    if len(position) > _FEW:
        # All pairs of a heap of spheres at one place would not fit in memory.
        _, kept, place = np.unique(position, axis=0, return_index=True, return_inverse=True)
        if (twins := kept[place] != every).any():
            return kept[place][twins], every[twins], np.zeros(twins.sum())
    first, second, separation = close_pairs(space, position, float(np.max(shape.touching(every, every))))
    distance = np.linalg.norm(separation, axis=1)
    inside = np.flatnonzero(distance < shape.touching(first, second) - OVERLAP_TOLERANCE - slack)
    inside = inside[np.argsort(distance[inside], kind="stable")]
    return first[inside], second[inside], distance[inside]
