"""What a cursor shows: its state, its motion, and the frame that a run saves."""

import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.outputs import saves_power
from jaxsd.integrate.solved import Motion
from jaxsd.model.bodies import Bodies
from jaxsd.model.memory import with_keys
from jaxsd.model.state import Carry, Counters, State
from jaxsd.numerics.fingerprint import fingerprint
from jaxsd.numerics.products import matmul, namespace
from jaxsd.numerics.static import name_of, thawed
from jaxsd.numerics.tracing import replaced
from jaxsd.solvers.system import System

RECORDED = "recorded_"


class Frame(NamedTuple):
    """What a run saves at one time.

    The velocity is that of the step which starts here. In float32, `wrapped` keeps a position's digits.
    """

    position: Float[Array, "*frame n 3"]
    orientation: Float[Array, "*frame n 3"]
    velocity: Float[Array, "*frame n 3"]
    strain: Float[Array, "*frame"] | None
    stress: Float[Array, "*frame 3 3 3"] | None
    displacement: Float[Array, "*frame n 3"] | None
    wrapped: Float[Array, "*frame n 3"] | None
    flow_velocity: Float[Array, "*frame n 3"] | None
    recorded: Any = None
    normal: Float[Array, "*frame n 3"] | None = None
    power: Float[Array, "*frame"] | None = None
    bead_position: Float[Array, "*frame n count 3"] | None = None

    def by_name(self) -> dict[str, np.ndarray]:
        """Each recorded array is named for its place in the pytree, and is made of real numbers."""
        named = {name: values for name, values in self._asdict().items() if name != "recorded" and values is not None}
        for path, values in jax.tree_util.tree_leaves_with_path(self.recorded):
            name = re.sub(r"\W+", "_", jax.tree_util.keystr(path)).strip("_") or "value"
            parts = {"_real": values.real, "_imag": values.imag} if np.iscomplexobj(values) else {"": values}
            for ending, part in parts.items():
                while RECORDED + name + ending in named:
                    ending += "_"
                named[RECORDED + name + ending] = np.asarray(part, np.int8 if part.dtype == bool else None)
        return named


def position_of(system: System, cursor: Cursor) -> Float[Array, "n 3"]:
    coordinates = cursor.coordinates
    return coordinates.wrapped.total + system.space.tilted(coordinates.tilt).offset(
        coordinates.cells.astype(coordinates.orientation.dtype)
    )


def velocity_of(system: System, cursor: Cursor) -> Float[Array, "n 3"]:
    velocity = cursor.next_step.velocity
    coordinates = cursor.coordinates
    if (gradient := system.model.flow_gradient) is not None:
        in_flow = system.space.in_flow(coordinates.wrapped.total, coordinates.cells)
        velocity += matmul(position_of(system, cursor) - in_flow, gradient.T)
    return cursor.next_step.step_fraction * velocity


def state_of(system: System, cursor: Cursor, dt: Float[Array, ""]) -> State:
    """The cursor's state, as a user's code sees it."""
    coordinates = cursor.coordinates
    time = cursor.clock.time(dt)
    state = State(
        position_of(system, cursor), coordinates.orientation, time, coordinates.tilt, with_keys(cursor.memory)
    )
    return replaced(state, normal=coordinates.normal)


def motion_of(system: System, cursor: Cursor) -> Motion:
    ahead = cursor.next_step
    spin = ahead.step_fraction * ahead.angular_velocity
    return Motion(velocity_of(system, cursor), spin, ahead.outputs["stresslet"], ahead.outputs.get("power"))


def with_carry(
    system: System, cursor: Cursor, state: State, time_residue: Any, dt: Any, pushes: tuple = (0, 0)
) -> State:
    """`state`, which is that of the cursor, with all that lets another run go on from it exactly."""
    coordinates = cursor.coordinates
    xp = namespace(state.position)
    constant = (lambda value: value) if xp is np else jax.lax.stop_gradient
    barrier = (lambda value: value) if xp is np else jax.lax.optimization_barrier
    offset = barrier(system.space.tilted(coordinates.tilt).offset(coordinates.cells.astype(state.position.dtype)))
    ticks = xp.add(cursor.noise.first_tick, cursor.clock.steps.astype("u4"))
    items = Counters(time_residue, ticks // 2**16, ticks % 2**16, dt, *pushes)
    residue = constant(coordinates.wrapped.total - (barrier(state.position) - offset))
    counters = constant(xp.stack([xp.asarray(item, state.position.dtype) for item in items]))
    return replaced(state, carry=Carry(residue, cursor.next_step.previous_velocity, counters))


def frame(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Frame:
    """The positions, orientations and velocities that a run saves at this step."""
    coordinates = cursor.coordinates
    ahead = cursor.next_step
    shape = system.model.shape
    beads = None
    if isinstance(shape, Bodies) and shape.strokes:
        beads = jnp.broadcast_to(shape.local(cursor.clock.time(dt))[0], (len(ahead.velocity), shape.count, 3))
    return Frame(
        position_of(system, cursor),
        coordinates.orientation,
        velocity_of(system, cursor),
        coordinates.tilt,
        ahead.outputs.get("stress"),
        coordinates.displacement and coordinates.displacement.total,  # type: ignore[arg-type]
        None if coordinates.wrapped.residue is None else coordinates.wrapped.total,
        ahead.outputs.get("flow_velocity"),
        normal=coordinates.normal,
        power=ahead.outputs["power"] if saves_power(system.model) else None,
        bead_position=beads,
    )


def recorded(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Any:
    if system.record is None:
        return None
    return _record(system.record, state_of(system, cursor, dt), motion_of(system, cursor))


def record_fingerprint(record: Any, state: State) -> str:
    vectors, tensors = (jax.ShapeDtypeStruct((state.n, *shape), state.position.dtype) for shape in ((3,), (3, 3)))
    return fingerprint(_record, record, state, Motion(vectors, vectors, tensors, state.time))  # type: ignore[arg-type]


def _record(record: Any, state: State, motion: Motion) -> Any:
    values = thawed(record)(state, motion)
    for leaf in jax.tree.leaves(values):
        if not eqx.is_array_like(leaf) or jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key):
            raise InputError(f"The record {name_of(record)} must return arrays or numbers, not {leaf!r}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), values)
