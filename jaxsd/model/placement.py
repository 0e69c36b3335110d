"""Random starting states without overlaps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.inputs.rules import enforce
from jaxsd.inputs.values import as_key, whole_number
from jaxsd.model.beads import Beads
from jaxsd.model.cells import CellGrid
from jaxsd.model.checks import side_rules
from jaxsd.model.domain import DENSEST_AREA_FRACTION, DENSEST_VOLUME_FRACTION, Domain
from jaxsd.model.obstacles import as_obstacles
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape, plural, sphere_measure
from jaxsd.model.space.base import Space
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.state import State
from jaxsd.numerics.compiling import is_traced_or_in_jit, quick_jit
from jaxsd.numerics.keys import words_of
from jaxsd.numerics.tracing import concrete_or_none, is_traced, replaced
from jaxsd.numerics.vectors import unit

_CLOSEST = 2.01  # mean radii; no two centres start nearer than this
_PUSHED_TO = 2.03  # aiming past the limit ends the relaxation in finitely many rounds
_REDRAWS = 30
_GROWING_ROUNDS = 300
_MOST_ROUNDS = 20_000
OPEN_FRACTION = 0.1
_VERY_MANY = 12_000  # beads
_ROOMY = 0.06  # a fraction at which drawing again soon finds room for all
_BRIEF = 2000  # beads, which take less time to place than to compile for
_FEW = 500  # beads, for which every pair is tried


def placed_at_random(
    key: PRNGKeyArray | int, domain: Domain, n: int, members: int | None, shape: Shape, obstacles: Any = None
) -> State:
    """`n` bodies at random places and with uniformly random orientations.

    `jaxsd.random_state` is this, after a check of the memory that it needs.
    """
    n = whole_number("n", n)
    keys = as_key(key)
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a jaxsd.Domain, not {domain!r}.")
    shape = shape.at(0)
    if members is not None and not keys.shape:
        keys = jax.random.split(keys, whole_number("members", members))
    if keys.ndim > 1 or members not in (None, keys.size):
        raise InputError(f"There are keys of shape {keys.shape} for {members or 'the'} members. Give one, or one each.")
    fraction = domain.fraction(n, shape)
    axes = domain.dimensions
    plain = shape.count == 1 and shape.radius is None
    advice = f" to {0.7 if domain.planar else 0.5} or less" if plain else ""
    too_full = InputError(
        f"{n} {plural(shape.noun)} could not be placed at random at {'an area' if domain.planar else 'a volume'} "
        f"fraction of {fraction:.3g}. Lower it{advice}, or give the positions yourself."
    )
    if fraction >= (DENSEST_AREA_FRACTION if domain.planar else DENSEST_VOLUME_FRACTION):
        raise too_full
    if shape.count > 1:
        enforce(side_rules(domain, shape, n, near_field=False))
    largest = 1.0 if (sizes := concrete_or_none(shape.radius)) is None else sizes.max()
    least_side = 2.5 * largest * shape.count
    if shape.rolls and (reach := concrete_or_none(shape.half_length)) is not None:
        least_side = 2.5 * reach.max() * (1 + n ** (1 / axes) / 3)
    open_side = max((shape.measure(n, axes) / OPEN_FRACTION) ** (1 / axes), least_side)
    enforce(domain.room_rules(largest))
    if domain.ceiling is not None and not domain.planar:
        if (plain_domain := domain.known()) is None:
            raise InputError("random_state cannot fill a chamber whose ceiling is an argument of jit or vmap.")
        open_side = max(open_side * (open_side / plain_domain.ceiling) ** 0.5, least_side)
        domain = Domain(domain.box or 3 * (open_side,), ceiling=plain_domain.ceiling)
    space = replaced(domain, box=domain.box or 3 * (open_side,)).space()
    beads = shape.grouping.total(n)
    hidden = (shape.radius is not None and sizes is None) or is_traced(obstacles)
    if (obstacles := as_obstacles(obstacles, domain)) is not None:
        beads += len(obstacles.radius)
        largest = largest if hidden else max(largest, np.max(np.asarray(obstacles.radius)))
        if domain.planar:  # a layer is filled on z = 0
            obstacles = replaced(obstacles, position=obstacles.position * np.array([1, 1, 0], np.int8))
    grid = CellGrid.of(space, beads, axes, 1.01 * _PUSHED_TO * largest) if beads > _FEW and not hidden else None
    # There every bead is given the room of the largest.
    filled = beads * sphere_measure(3) * largest**3 / space.box.prod() if domain.has_volume else 1
    is_roomy = filled <= _ROOMY and not domain.planar and not shape.rolls and obstacles is None
    if beads > _VERY_MANY and is_roomy and not is_traced_or_in_jit((keys, shape)):
        placed = [_scattered(key, space, jax.device_get(shape), n) for key in keys.ravel()]
        return State(*(np.reshape(part, (*keys.shape, n, 3)) for part in zip(*placed, strict=True)))
    place = partial(
        _PLACE_ALL[beads <= _BRIEF and not keys.shape],
        space=jax.lax.stop_gradient(space),
        shape=jax.lax.stop_gradient(shape),
        obstacles=jax.lax.stop_gradient(obstacles),
        n=n,
        dimensions=axes,
        grid=grid,
    )
    position, (orientation, normal, _) = jax.lax.map(place, keys) if keys.shape else place(keys)
    if not is_traced(position) and np.isnan(position).any():
        raise too_full
    position = position if domain.height is None else position.at[..., 2].set(domain.height)
    return State(position, orientation, normal=normal)


class _Bodies(NamedTuple):
    position: Float[Array, "n 3"]
    pose: Pose


def _scattered(key: PRNGKeyArray, space: Space, shape: Shape, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Bodies that overlap are drawn again until none does. Each round looks at the new ones alone."""
    from scipy.spatial import KDTree

    random = np.random.default_rng(np.asarray(words_of(key)))
    grouping = shape.grouping
    position = np.zeros((n, 3))
    orientation = np.zeros((n, 3))
    waiting = np.ones(n, bool)
    owner = grouping.owner(np.arange(grouping.total(n)))
    settled = list[KDTree]()
    offset = grouping.by_bead(shape.arms(Pose(np.ones((n, 1)))))
    reach = _CLOSEST * float(np.max(shape.bead_radius))
    while waiting.any():
        position[waiting] = random.uniform(size=(waiting.sum(), 3)) * space.box
        orientation[waiting] = (drawn := random.normal(size=(waiting.sum(), 3))) / np.linalg.norm(drawn, axis=1)[
            :, None
        ]
        beads = np.flatnonzero(waiting[owner])
        centres = (position[owner[beads]] + offset[beads] * orientation[owner[beads]]) % space.box % space.box
        tree = KDTree(centres, boxsize=space.box, balanced_tree=False, compact_nodes=False)
        first, second = beads[tree.query_pairs(reach, output_type="ndarray").T]
        hits = [second[~shape.joined(first, second)]]
        hits += [beads[np.isfinite(old.query(centres, distance_upper_bound=reach)[0])] for old in settled]
        waiting = np.isin(np.arange(n), owner[np.concatenate(hits)], kind="table")
        settled.append(KDTree(centres[~waiting[owner[beads]]], boxsize=space.box, balanced_tree=False))
    return position, orientation


class _Survey(NamedTuple):
    hits_earlier: Bool[Array, " n"]
    push: Float[Array, "n 3"]


def _place_all(
    key: PRNGKeyArray,
    space: Periodic,
    shape: Shape,
    obstacles: Beads | None,
    n: int,
    dimensions: int,
    grid: CellGrid | None,
) -> _Bodies:
    """Tracers come last, so the other bodies lie where they would without them."""
    grouping = shape.grouping
    tracers = grouping.tracer_count
    solid = shape.solid().among(obstacles, n - tracers)
    bodies = _place(key, space, solid, n - tracers, dimensions, grid)
    if not tracers:
        return bodies
    centres = solid.centres(*bodies)
    radii = solid.radii(n - tracers)

    def in_fluid(key: PRNGKeyArray) -> Float[Array, "3"]:
        places = jax.random.uniform(key, (_REDRAWS, 3)) * space.box * (np.arange(3) < dimensions)
        gaps = jnp.linalg.norm(space.nearest(places[:, None] - centres), axis=-1) - radii
        return places[jnp.argmax(gaps.min(axis=1) > 0)]

    places = jax.lax.map(in_fluid, jax.random.split(jax.random.fold_in(key, 1), tracers))
    orientation = grouping.joined(bodies.pose.orientation, np.eye(3, dtype="i1")[0])
    return _Bodies(grouping.joined(bodies.position, places), Pose(orientation))


_PLACE_ALL = {few: quick_jit(_place_all, few, static_argnames=("n", "dimensions", "grid")) for few in (False, True)}


def _place(key: PRNGKeyArray, space: Periodic, shape: Shape, n: int, dimensions: int, grid: CellGrid | None) -> _Bodies:
    # One draw serves for everything, because each use of the generator is slow to compile.
    uniform = jax.random.uniform(key, (_REDRAWS + 2, n, 3))
    candidates = uniform[1:] * space.box * (np.arange(3) < dimensions)
    pose = Pose(uniform_direction(uniform[0], dimensions), None, jnp.zeros(()))
    if shape.rolls:
        roll = 2 * np.pi * uniform[0, :, 2:] * (dimensions == 3)
        pose = pose.orthonormal(True).after(roll * pose.orientation)
    grouping = shape.grouping
    grows = shape.count > 1

    def survey(position: Array, pose: Pose, growth: Any = 1) -> _Survey:
        centres = shape.centres(position, pose)
        shrinking = (1 - growth) * grouping.by_bead(shape.arms(pose)) if shape.rolls else 0
        return _survey(space, shape, grid, centres - shrinking)

    def redraw(position: Array, fresh: Array) -> tuple[Array, None]:
        hits = grouping.by_body(survey(position, pose).hits_earlier).any(axis=1, keepdims=True)
        return jnp.where(hits, fresh, position), None

    def push_apart(carry: tuple[_Bodies, _Survey, Array]) -> tuple[_Bodies, _Survey, Array]:
        position, pose = carry[0]
        push = grouping.by_body(carry[1].push)
        done = carry[2]
        position += 0.4 * (push.mean(axis=1) if grouping.counts is None else push.sum(axis=1) / grouping.sizes[:, None])
        if not grows:
            return _Bodies(position, pose), survey(position, pose), done + 1
        # Crossed rods cannot be pushed apart, so bodies grow to their length from that of one bead.
        growth = jnp.minimum(done / _GROWING_ROUNDS, 1)
        pose = _yielding(shape, pose, push)
        overlaps = survey(position, pose if shape.rolls else Pose(growth * pose.orientation), growth)
        overlaps = overlaps._replace(hits_earlier=overlaps.hits_earlier | (done < _GROWING_ROUNDS))
        return _Bodies(position, pose), overlaps, done + 1

    position, _ = jax.lax.scan(redraw, candidates[0], candidates[1:])
    unknown = _Survey(jnp.ones(grouping.total(n), bool), jnp.zeros((grouping.total(n), 3), position.dtype))
    (position, pose), last, _ = jax.lax.while_loop(
        lambda carry: carry[1].hits_earlier.any() & (carry[2] <= _MOST_ROUNDS),
        push_apart,
        (_Bodies(position, pose), unknown, jnp.int32(0)),
    )
    position = jnp.where(space.periods > 0, position % space.box, position)
    return _Bodies(jnp.where(last.hits_earlier.any(), jnp.nan, position), pose)


def _yielding(shape: Shape, pose: Pose, push: Float[Array, "n count 3"]) -> Pose:
    """The pose to which the pushes on its beads turn each body."""
    present = shape.grouping.present
    if shape.rolls:
        arms = shape.arms(pose) * present[..., None]
        inertia = jnp.sum(arms**2, axis=(1, 2)) + shape.bead_radius**2
        return pose.after(0.4 * jnp.cross(arms, push).sum(axis=1) / inertia[:, None])
    inertia = jnp.maximum(jnp.sum(present * shape.offsets**2, axis=-1), 1) * shape.bead_radius
    lever = shape.offsets[..., None] / inertia[..., None, None]
    return pose._replace(orientation=unit(pose.orientation + 0.4 * jnp.sum(lever * push, axis=1)))


def _survey(space: Periodic, shape: Shape, grid: CellGrid | None, centres: Float[Array, "bead 3"]) -> _Survey:
    """A survey of the beads. Obstacles count as the earliest."""
    free = len(centres) - shape.grouping.fixed
    every = np.arange(len(centres), dtype=np.int32)

    def visit(so_far: _Survey, other: Array, there: Array) -> _Survey:
        separation = space.nearest(centres - centres[other])
        mean = shape.touching(every, other) / 2
        distance = jnp.sqrt(jnp.where(there, jnp.sum(separation**2, axis=-1), 1e12) + 1e-30)
        close = distance < _CLOSEST * mean
        overlap = jnp.maximum(_PUSHED_TO * mean - distance, 0)
        return _Survey(
            so_far.hits_earlier | (close & ((other < every) | (other >= free))).any(axis=0),
            so_far.push + jnp.sum((overlap / distance)[..., None] * separation, axis=0),
        )

    nothing = _Survey(jnp.zeros(len(every), bool), jnp.zeros_like(centres))
    for wall in space.walls_in_reach:
        radius = shape.touching(every, every) / 2
        height = wall.distance(centres)
        lift = jnp.maximum((_PUSHED_TO - 1) * radius - height, 0)
        nothing = _Survey(
            nothing.hits_earlier | ((height < (_CLOSEST - 1) * radius) & (every < free)),
            nothing.push.at[:, 2].add(2 * wall.side * lift),
        )
    if grid is None:
        return visit(nothing, every[:, None], every[:, None] != every)  # type: ignore[arg-type]
    return grid.fold(centres, visit, nothing, once=False)


def uniform_direction(uniform: Float[Array, "n draws"], dimensions: int) -> Float[Array, "n 3"]:
    """Directions that are uniform on the circle or the sphere, from two numbers that are uniform on [0, 1)."""
    azimuth = 2 * jnp.pi * uniform[:, 0]
    height = 2 * uniform[:, 1] - 1 if dimensions == 3 else jnp.zeros_like(azimuth)
    radius = jnp.sqrt(1 - height**2)
    return unit(jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), height], axis=-1))
