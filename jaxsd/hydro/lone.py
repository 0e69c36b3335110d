"""How fast each body swims along p when it is alone in open space."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.drive import Drive, drive_of
from jaxsd.hydro.far.field import far_field_of
from jaxsd.hydro.modes import Modes
from jaxsd.hydro.pairs import AllPairs
from jaxsd.hydro.solve.fast import Fast
from jaxsd.hydro.system import System
from jaxsd.model.cells import ends
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.space.open import Open
from jaxsd.model.values import replaced


def lone_speed(model: Model, n: int) -> Float[Array, "*#n"]:
    swimmer, shape = model.swimmer, model.shape
    if shape.count > 1:
        bare = {"flow": None, "gravity": None, "loads": (), "repulsion": None, "thermal_energy": None, "solver": None}
        return _of_rods(replaced(model, domain=Domain(None, planar=True), **bare), n)
    speed = swimmer.speed
    if shape.weights is not None:
        speed *= shape.weights[0] if swimmer.slips else abs(shape.weights[0])
    return speed if shape.size is None or swimmer.slips else speed / shape.size**2


@eqx.filter_jit
def _of_rods(model: Model, n: int) -> Float[Array, " n"]:
    modes, count = Modes(planar=True), model.shape.count
    along_x = jnp.zeros((n, 3), model.shape.offsets.dtype).at[:, 0].set(1)
    every = Beads.of(modes, model.shape, along_x)
    system, (first, second) = System(model, Open(), far_field_of(Open(), modes, True), Fast()), ends(count)

    def one(arm: Float[Array, "count 3"], radius: Array | None, drive: Drive) -> Float[Array, ""]:
        pairs = AllPairs.of(count, (arm[first] - arm[second]).T, 0.0)
        response = Fast().respond(system, Open(), pairs, Beads(modes, radius, arm[None]), drive)
        return response.solve(jnp.zeros((modes.rigid, 1), arm.dtype), None)[0][0, 0]

    drive = drive_of(model, every, model.swimmer.propulsion(along_x))
    by_rod = jax.tree.map(lambda part: part.reshape(len(part), n, -1).swapaxes(0, 1), drive)
    return jax.vmap(one)(every.arm, None if every.radius is None else every.radius.reshape(n, count), by_rod)  # type: ignore[arg-type]
