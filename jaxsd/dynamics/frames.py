"""What a cursor shows: its state, its motion, and the frame that a run saves."""

import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.dynamics.cursor import Cursor, with_keys
from jaxsd.errors import InputError
from jaxsd.hydro.configuration import Motion
from jaxsd.hydro.system import System
from jaxsd.model.arrays import matmul, namespace
from jaxsd.model.fingerprint import fingerprint
from jaxsd.model.state import Bookmark, State
from jaxsd.model.static import name_of, thawed
from jaxsd.model.values import replaced

RECORDED = "recorded_"


class Frame(NamedTuple):
    """The velocity is that of the step which starts here. In float32, `wrapped` keeps a position's digits."""

    position: Float[Array, "*frame n 3"]
    orientation: Float[Array, "*frame n 3"]
    velocity: Float[Array, "*frame n 3"]
    strain: Float[Array, "*frame"] | None
    stress: Float[Array, "*frame 3 3 3"] | None
    displacement: Float[Array, "*frame n 3"] | None
    wrapped: Float[Array, "*frame n 3"] | None
    flow_velocity: Float[Array, "*frame n 3"] | None
    recorded: Any = None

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
    place = cursor.place
    return place.wrapped.total + system.space.tilted(place.tilt).offset(place.cells.astype(place.orientation.dtype))


def velocity_of(system: System, cursor: Cursor) -> Float[Array, "n 3"]:
    velocity, place = cursor.next_step.velocity, cursor.place
    if (gradient := system.model.flow_gradient) is not None:
        in_flow = system.space.in_flow(place.wrapped.total, place.cells)
        velocity += matmul(position_of(system, cursor) - in_flow, gradient.T)
    return cursor.next_step.share * velocity


def state_of(system: System, cursor: Cursor, dt: Float[Array, ""]) -> State:
    """As the model's own parts see it."""
    place, time = cursor.place, cursor.clock.time(dt)
    return State(position_of(system, cursor), place.orientation, time, place.tilt, with_keys(cursor.memory))


def motion_of(system: System, cursor: Cursor) -> Motion:
    ahead = cursor.next_step
    assert ahead.stresslet is not None
    return Motion(velocity_of(system, cursor), ahead.share * ahead.angular_velocity, ahead.stresslet)


def bookmarked(
    system: System, cursor: Cursor, state: State, time_residue: Any, dt: Any, pushes: tuple = (0, 0)
) -> State:
    """`state`, which is that of the cursor, with all that lets another run go on from it exactly."""
    place, xp = cursor.place, namespace(state.position)
    constant = (lambda value: value) if xp is np else jax.lax.stop_gradient
    barrier = (lambda value: value) if xp is np else jax.lax.optimization_barrier
    offset = barrier(system.space.tilted(place.tilt).offset(place.cells.astype(state.position.dtype)))
    ticks = xp.add(cursor.noise.first_tick, cursor.clock.steps.astype("u4"))
    items = Bookmark(time_residue, ticks // 2**16, ticks % 2**16, dt, *pushes)
    return replaced(
        state,
        residue=constant(place.wrapped.total - (barrier(state.position) - offset)),
        bookmark=constant(xp.stack([xp.asarray(item, state.position.dtype) for item in items])),
        trend=cursor.next_step.trend,
    )


def frame(system: System, cursor: Cursor) -> Frame:
    """The positions, orientations and velocities that a run saves at this step."""
    place, ahead = cursor.place, cursor.next_step
    return Frame(
        position_of(system, cursor),
        place.orientation,
        velocity_of(system, cursor),
        place.tilt,
        ahead.stress,
        place.displacement and place.displacement.total,  # type: ignore[arg-type]
        None if place.wrapped.residue is None else place.wrapped.total,
        ahead.flow_velocity,
    )


def recorded(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Any:
    if system.record is None:
        return None
    return _record(system.record, state_of(system, cursor, dt), motion_of(system, cursor))


def record_fingerprint(record: Any, state: State) -> str:
    vectors, tensors = (jax.ShapeDtypeStruct((state.n, *shape), state.position.dtype) for shape in ((3,), (3, 3)))
    return fingerprint(_record, record, state, Motion(vectors, vectors, tensors))  # type: ignore[arg-type]


def _record(record: Any, state: State, motion: Motion) -> Any:
    found = thawed(record)(state, motion)
    for leaf in jax.tree.leaves(found):
        if not eqx.is_array_like(leaf) or jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key):
            raise InputError(f"The record {name_of(record)} must return arrays or numbers, not {leaf!r}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), found)
