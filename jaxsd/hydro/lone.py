"""Each body's speed along p, and its stresslet, when it is alone in open space."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive, drive_of
from jaxsd.hydro.far.field import far_field_of
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import AllPairs
from jaxsd.hydro.solve.base import Medium
from jaxsd.hydro.solve.fast import Fast
from jaxsd.model.cells import ends
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.shape import Shape
from jaxsd.model.space.open import Open
from jaxsd.model.swimming import Swimming
from jaxsd.model.values import replaced


def lone_speed(model: Model, n: int) -> Float[Array, "*#n"]:
    """For a model without tracers."""
    swimmer, shape = model.swimmer, model.shape
    if shape.count > 1:
        return _of_rods(swimmer, shape, model.near_field, n)
    return swimmer.speed * swimmer.scaling(shape.size, None if shape.weights is None else shape.weights[..., 0]).speed


@eqx.filter_jit
def _of_rods(swimmer: Swimming, shape: Shape, near_field: bool, n: int) -> Float[Array, " n"]:
    model = replaced(Model(Domain(None, planar=True), near_field=near_field), swimmer=swimmer, shape=shape)
    modes, grouping = Modes(planar=True), shape.grouping
    along_x = jnp.zeros((n, 3), shape.offsets.dtype).at[:, 0].set(1)
    every, medium = Beads.of(modes, shape, along_x), Medium(model, Open(), far_field_of(Open(), modes, True))
    drive, speed = drive_of(model, every, swimmer.propulsion(along_x)), along_x[:, 0]

    def one(arm: Float[Array, "count 3"], radius: Array | None, drive: Drive) -> Float[Array, ""]:
        first, second = ends(len(arm))
        pairs = AllPairs.of(len(arm), (arm[first] - arm[second]).T, 0.0)
        response = Fast().respond(
            medium, Open(), pairs, Beads(modes, radius, arm[None] if len(arm) > 1 else None), drive
        )
        return response.solve(jnp.zeros((modes.rigid, 1), arm.dtype), None)[0][0, 0]

    for count in np.unique(grouping.sizes).tolist():
        bodies = np.flatnonzero(np.broadcast_to(grouping.sizes, n) == count)
        beads = grouping.places(n)[bodies, :count]
        own = [
            None if part is None else part[:, bodies[:, None] if part.shape[1] == n else beads].swapaxes(0, 1)
            for part in drive
        ]
        radius = None if every.radius is None else every.radius[beads]
        speed = speed.at[bodies].set(jax.vmap(one)(every.arm[bodies, :count], radius, Drive(*own)))  # type: ignore[index, arg-type]
    return speed


def bodies_of(model: Model, n: int, speed: Float[Array, " n"] | None = None) -> dict[str, Any]:
    """A run's `lam` and `s0`, with its `shape` and `speed` unless they are the paper's."""
    swimmer, shape, each = model.swimmer, model.shape, np.zeros(n, np.int8)
    if not swimmer.slips and shape.size is None and shape.weights is None:
        return {"lam": swimmer.lam + each, "s0": swimmer.s0 + each}
    bodies, grouping, solid = model.solid(), shape.grouping, each[shape.grouping.tracer_count :]
    weights = bodies.shape.weights
    s0 = (
        bodies.swimmer.s0
        * swimmer.scaling(bodies.shape.size, None if weights is None else weights.sum(axis=-1)).stresslet
    )
    speed = lone_speed(bodies, len(solid)) if speed is None else speed
    return {
        "lam": swimmer.lam + each,
        "s0": grouping.joined(s0 + solid),
        "shape": shape,
        "speed": grouping.joined(speed + solid),
    }
