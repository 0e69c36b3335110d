"""What each body does when it is alone in open space. The dense solver finds that once for each kind of body."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.far.choice import far_field_of
from jaxsd.kernels.modes import ALL_MODES, LONE_MOBILITY, PLANAR, TORQUE, Modes
from jaxsd.kernels.pairs import AllPairs
from jaxsd.model.bodies import Bodies
from jaxsd.model.cells import ends
from jaxsd.model.domain import Domain
from jaxsd.model.grouping import Grouping
from jaxsd.model.mixed import Mixed
from jaxsd.model.model import Model
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape
from jaxsd.model.space.open import Open
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.swimming import Propulsion, Swimming
from jaxsd.numerics.compiling import quick_jit
from jaxsd.numerics.tracing import is_traced, replaced
from jaxsd.solvers.base import Problem
from jaxsd.solvers.drive import bead_scaling, drive_of
from jaxsd.solvers.fast import Resistance
from jaxsd.solvers.system import System

Each = Float[Array, "*#n"]


class Lone(NamedTuple):
    """The lone motion of bodies whose beads have unit radius.

    A stresslet is the S₀ of S₀(pp − I/3), and is the whole body's.

    Attributes:
        speed, stresslet: For a unit propulsion along p, and for a unit S₀.
        stirring: The same stresslet as distant bodies feel it, which is without the share of the near field.
        mobility, turning: Under a force and under a torque: along p, and across it.
        bretherton: B, in Jeffery's rate of turning ω/2 + B p × E p.
    """

    speed: tuple[Each, Each]
    stresslet: tuple[Each, Each]
    stirring: tuple[Each, Each]
    mobility: tuple[Each, Each]
    turning: tuple[Each, Each]
    bretherton: Each

    def swimming(
        self, swimmer: Swimming, shape: Shape, n: int, activity: Float[Array, " n"] | float = 1.0
    ) -> list[Each]:
        """Each body's speed, stresslet and stirring, at its own radius."""
        size = shape.bead_radius
        scaling = swimmer.scaling(shape.radius, activity)
        along_x = jnp.broadcast_to(jnp.eye(3, dtype=self.bretherton.dtype)[0], (n, 3))
        force, stresslet, _ = swimmer.propulsion(along_x)
        ahead = scaling.speed * force[:, 0]
        s0 = scaling.stresslet * (stresslet[:, 0, 0] - (stresslet[:, 1, 1] + stresslet[:, 2, 2]) / 2)
        stresslets = [by_speed * ahead * size**2 + by_s0 * s0 for by_speed, by_s0 in (self.stresslet, self.stirring)]
        return [self.speed[0] * ahead + self.speed[1] * s0 / size**2, *stresslets]


class _Line(Shape):
    along: Float[Array, " count"]
    driven: Float[Array, " count"]

    offsets = property(lambda self: self.along)
    weights = property(lambda self: self.driven)


def lone_bodies(model: Model, modes: Modes = ALL_MODES) -> Lone:
    """What the bodies do alone, for a model without tracers. In a monolayer's `modes` nothing turns about p."""
    shape = model.shape
    swimmer = model.swimmer
    if isinstance(swimmer, Mixed):
        kinds = (lone_bodies(replaced(model, swimmer=kind()), modes) for kind in (Squirmer, Swimmer))
        return jax.tree.map(partial(jnp.where, swimmer.squirms > 0), *kinds)
    weights = jnp.ones(shape.count) if shape.weights is None else shape.weights
    thrusts = swimmer.scaling(activity=weights).speed
    if shape.count == 1:
        one, zero, turning = (jnp.asarray(value, weights.dtype) for value in (1, 0, LONE_MOBILITY[TORQUE]))
        stresslet = zero, weights[..., 0]
        return Lone((thrusts[..., 0], zero), stresslet, stresslet, (one, one), (turning, turning), zero)

    offsets = jnp.atleast_2d(shape.offsets)
    counts = np.broadcast_to(shape.grouping.sizes, len(offsets))
    examples, kind = _kinds(counts, shape)
    driven, passive = (jnp.zeros((len(examples), *each), offsets.dtype) for each in ((6, shape.count), (5,)))
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts[examples] == count)
        responses = _of_lines(offsets[examples[alike], :count], swimmer.slips, model.near_field, modes)
        driven = driven.at[alike, :, :count].set(responses[0])
        passive = passive.at[alike].set(responses[1])
    drives = 3 * (thrusts, weights)
    rows = [jnp.vecdot(driven[kind, row], drive) for row, drive in enumerate(drives)] + list(passive[kind].T)
    return Lone(*zip(rows[:-1:2], rows[1::2], strict=True), rows[-1])  # type: ignore[call-arg, arg-type]


def _kinds(counts: Int[np.ndarray, " #n"], shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """One body of each kind, and each body's kind. Spacings that are traced, and may differ, make a kind of each."""
    rows = counts[:, None]
    if shape.spacings_differ:
        if is_traced(shape.offsets):
            return np.arange(len(counts)), np.arange(len(counts))
        rows = np.c_[counts, shape.offsets]
    rows = np.ascontiguousarray(rows)
    return np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True)[1:]


@partial(quick_jit, brief=True, static_argnums=(1, 2, 3))
def _of_lines(
    offsets: Float[Array, "kind count"], slips: bool, near_field: bool, modes: Modes
) -> tuple[Float[Array, "kind 6 count"], Float[Array, "kind 5"]]:
    """The numbers of `Lone`, of bodies that lie along x: first those of a drive at each bead, and then the rest."""
    x, y, z = np.eye(3, dtype=offsets.dtype)[:, None]
    count = offsets.shape[1]
    bare = Model(Domain(None, modes.planar), Squirmer() if slips else Swimmer(), near_field=near_field)
    far = far_field_of(Open(), modes, True)
    first, second = ends(count)

    def moved(along: Float[Array, " count"], case: Float[Any, "7"], driven: Float[Any, " count"]) -> Array:
        model = replaced(bare, shape=_Line(along, driven, grouping=Grouping(count)))
        propulsion, s0, *loads, strain = case
        beads = RigidBeads.of(modes, model.shape, Pose(x))
        pairs = AllPairs.of(count, x.T * (along[first] - along[second]), 0.0)
        drive = drive_of(model, beads, Propulsion(propulsion * x, s0 * (x.T * x)[None]))
        drive = drive._replace(strain_rate=modes.pack_tensor(strain * (x.T * y + y.T * x)[None]))
        load = modes.pack_rigid(loads[0] * x + loads[1] * y, loads[2] * x + loads[3] * z)
        operator = Resistance(System(model, Open(), far), Problem(Open(), pairs, beads, x, drive, load))
        motion, induced = operator.motion_under(load)
        felt = beads.K_transpose(operator.far_moments_under(load).far)
        (velocity,), (spin,) = modes.unpack_rigid(motion)
        whole = induced + beads.summed(drive.stresslet)
        stresslets = (-1.5 * modes.unpack_tensor(each)[0, 0, 0] for each in (whole, felt[modes.rigid :]))
        return jnp.stack([velocity[0], *stresslets, velocity[1], spin[0], spin[2]])

    cases = np.eye(7, dtype=offsets.dtype).repeat([count, count, 1, 1, 1, 1, 1], axis=0)
    driven = np.resize(np.eye(count, dtype=offsets.dtype), (len(cases), count))
    motions = jax.lax.map(lambda along: jax.vmap(partial(moved, along))(cases, driven), offsets)
    by_bead = motions[:, : 2 * count, :3].swapaxes(1, 2).reshape(-1, 6, count)
    return by_bead, motions[:, 2 * count + np.arange(5), [0, 3, 4, 5, 5]]


def lone_rods(model: Model, modes: Modes) -> Lone:
    """`lone_bodies`, compiled as a whole where the kinds of body do not depend on values."""
    at_once = _of_rods.__wrapped__ if model.shape.spacings_differ else _of_rods  # type: ignore[attr-defined]
    return at_once(model.swimmer, model.shape, model.near_field, modes)


@partial(quick_jit, brief=True, static_argnums=(2, 3))
def _of_rods(swimmer: Swimming, shape: Shape, near_field: bool, modes: Modes) -> Lone:
    return lone_bodies(replaced(Model(Domain(None), near_field=near_field), swimmer=swimmer, shape=shape), modes)


def with_lone_bodies(system: System) -> System:
    """The system with what its rods do alone, which every step would otherwise work out again."""
    if system.model.shape.count == 1 or system.model.shape.rolls or system.lone is not None:
        return system
    return replaced(system, lone=lone_rods(system.model, PLANAR if system.solver.keeps_apart else ALL_MODES))


def lone_speed(model: Model, n: int, lone: Lone | None = None) -> Each:
    """Each body's speed along p, for a model without tracers.

    Among bodies that roll, only a sphere's is known, and the rest get 0.
    """
    swimmer = model.swimmer
    shape = model.shape
    if isinstance(shape, Bodies):
        return swimmer.speed * bead_scaling(model).speed[0] * _is_sphere(shape)
    if shape.count > 1:
        return _speed_of_rods(lone or lone_rods(model, PLANAR), swimmer, shape, n, model.code)
    return swimmer.speed * swimmer.scaling(shape.radius, None if shape.weights is None else shape.weights[..., 0]).speed


@partial(quick_jit, brief=True, static_argnums=(3, 4))
def _speed_of_rods(lone: Lone, swimmer: Swimming, shape: Shape, n: int, code: str | None) -> Float[Array, " n"]:
    return lone.swimming(swimmer, shape, n)[0]


def _is_sphere(shape: Bodies) -> Any:
    return (np.asarray(shape.grouping.sizes) == 1) & (shape.table.axis is None)


def bodies_of(model: Model, n: int, lone: Lone | None = None) -> dict[str, Any]:
    """A run's `lam`, `s0` and `obstacles`, with its `shape` and `speed` unless they are the paper's.

    A body that swims by beads of its own arrangement has a speed of NaN, which only a run can find.
    """
    swimmer = model.swimmer
    shape = model.shape
    each = np.zeros(n, np.int8)
    shared = {"lam": swimmer.lam + each, "obstacles": model.obstacles}
    if not swimmer.slips and shape.radius is None and shape.weights is None:
        return shared | {"s0": swimmer.s0 + each}
    bodies = model.solid()
    grouping = shape.grouping
    solid = each[shape.grouping.tracer_count :]
    stresslets = np.ones((1, 1), np.int8) * bead_scaling(bodies).stresslet
    speed = lone_speed(bodies, len(solid), lone) + solid
    if isinstance(shape, Bodies):
        is_active = (shape.total_weight > 0) & ((swimmer.speed != 0) | (swimmer.s0 != 0)) & ~_is_sphere(shape)
        speed = jnp.where(shape.moves | is_active, jnp.nan, speed)
    s0 = bodies.swimmer.s0 * stresslets.sum(axis=0) + solid
    return shared | {"s0": grouping.joined(s0), "shape": shape.at(0), "speed": grouping.joined(speed)}
