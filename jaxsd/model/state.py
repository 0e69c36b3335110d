"""One configuration of the spheres."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import real_array
from jaxsd.model.pose import Pose
from jaxsd.numerics.tracing import QuickModule, concrete_or_none, replaced


class Counters(NamedTuple):
    """The items of `Carry.counters`. All are floats, so that `jax.grad` can take a state.

    Attributes:
        many_ticks, few_ticks: How many steps have drawn noise, as 2¹⁶ × many + few.
        dt: The last step; 0 if there was none.
        first_push, last_push: The greatest speed that the loads gave when the step was chosen, and at the end.
    """

    time_residue: Any
    many_ticks: Any
    few_ticks: Any
    dt: Any
    first_push: Any
    last_push: Any


class Carry(NamedTuple):
    """What lets a run go on exactly from the state that another left. All is zero in a state that a user makes.

    Attributes:
        residue: What rounding took from each position.
        previous_velocity: How the other bodies carried and turned each one in the last step.
        counters: The `Counters` of the clock, the noise and the step.
    """

    residue: Float[Array, "*member n 3"]
    previous_velocity: Float[Array, "*member 2 n 3"]
    counters: Float[Array, "*member item"]


class State(QuickModule):
    """Where the spheres are and which way they swim. An ensemble has a leading member axis on every array.

    Args:
        position: Centres, in radii. They need not lie inside the box.
        orientation: Swimming directions p. They are normalised where they are used.
        time: The clock, from which a run goes on.
        strain: How far shear has tilted a periodic box (x offset per unit y); None for an upright one.
        memory: What the model's `Behaviour` remembers: any pytree of arrays. With None, the behaviour starts afresh.
        normal: The y axis of each body that is `Beads` or a `Gait`, whose x axis is p. By default it is level.

    The final state of a run also has a `carry`, which is not for use and lets another run go on exactly.
    """

    position: Float[Array, "*member n 3"]
    orientation: Float[Array, "*member n 3"]
    time: Float[Array, "*member"]
    strain: Float[Array, "*member"] | None
    memory: Any
    normal: Float[Array, "*member n 3"] | None
    carry: Carry = eqx.field(repr=False)

    def __init__(
        self,
        position: ArrayLike,
        orientation: ArrayLike,
        time: ArrayLike = 0.0,
        strain: ArrayLike | None = None,
        memory: Any = None,
        normal: ArrayLike | None = None,
    ):
        self.position = real_array("position", position)
        self.orientation = real_array("orientation", orientation)
        shape = self.position.shape
        if len(shape) < 2 or shape[-1] != 3 or shape[-2] < 1:
            raise InputError(f"position must have shape (N, 3) with N ≥ 1, in a monolayer too, not {shape}.")
        if self.orientation.shape != shape:
            raise InputError(f"orientation must have the shape of position, {shape}, not {self.orientation.shape}.")
        directions = concrete_or_none(self.orientation)
        if directions is not None and not directions.any(axis=-1).all():
            sphere = np.argwhere(~directions.any(axis=-1))[0, -1]
            raise InputError(f"The orientation of sphere {sphere} is zero. Give a unit vector, to passive spheres too.")
        self.normal = None if normal is None else _checked_normal(normal, directions, shape)
        self.time = _per_member("time", time, shape[:-2])
        self.strain = None if strain is None else _per_member("strain", strain, shape[:-2])
        self.memory = memory
        members = shape[:-2]
        self.carry = Carry(_zeros(shape), _zeros((*members, 2, *shape[-2:])), _zeros((*members, len(Counters._fields))))

    @property
    def n(self) -> int:
        """The number of spheres."""
        return self.position.shape[-2]

    @property
    def pose(self) -> Pose:
        return Pose(self.orientation, self.normal, self.time)

    def posed(self, pose: Pose) -> Self:
        return replaced(self, **pose._asdict())


def _checked_normal(value: ArrayLike, directions: np.ndarray | None, shape: tuple[int, ...]) -> Array:
    normal = real_array("normal", value)
    if normal.shape != shape:
        raise InputError(f"normal must have the shape of position, {shape}, not {normal.shape}.")
    if directions is not None and (known := concrete_or_none(normal)) is not None:
        across, first, second = np.linalg.norm([np.cross(directions, known), directions, known], axis=-1)
        if len(along := np.argwhere(across <= 1e-6 * first * second)):
            raise InputError(
                f"The normal of body {along[0, -1]} is zero, or along its orientation. Give one across it."
            )
    return normal


def _zeros(shape: tuple[int, ...]) -> Float[Array, "..."]:
    return real_array("zeros", np.zeros(shape))


def _per_member(name: str, value: ArrayLike, members: tuple[int, ...]) -> Float[Array, "*member"]:
    array = real_array(name, value)
    if array.shape == members:
        return array
    if array.shape != ():
        raise InputError(f"{name} must be one number, or one for each member, not of shape {array.shape}.")
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(array, members)
