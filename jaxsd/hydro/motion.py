"""The velocities and stresslets of one configuration."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.hydro.beads import Beads
from jaxsd.hydro.configuration import Motion, configure_now, in_laboratory, is_sound, on_beads, placed
from jaxsd.hydro.lapack import invert
from jaxsd.hydro.pairs import all_pairs
from jaxsd.hydro.solve.dense import matrices
from jaxsd.hydro.solve.paper import full_mobility
from jaxsd.hydro.system import Recent, System, prepare, solved
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import known, unit

_RECENT = Recent()


def motion(model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None) -> Motion:
    """How the spheres move at this instant, with the repulsion at their present gaps and no Brownian motion.

    Args:
        force, torque: External, of shape (n, 3) or (3,), on top of the model's gravity and loads.

    Bad input, such as spheres that overlap, is refused; under `jit` or `vmap` the result is NaN instead.
    """
    # Checking costs as much as a small solve. Spheres that overlap give NaN, and only then need be named.
    if force is None and torque is None and (system := _RECENT.recall(model, state)) is not None:
        result = _motion(system, state)
        if (velocity := known(result.velocity)) is not None and np.isfinite(velocity).all():
            return result
    system, state = prepare(model, state, force, torque)
    _RECENT.keep(model, state, system)
    return solved(_motion(system, state), system)


@jax.jit
def _motion(system: System, state: State) -> Motion:
    configuration = configure_now(system, state)
    relative = configuration.relative_motion(configuration.repulsion())
    return configuration.or_nan(in_laboratory(relative, system.model.flow, state.position))


def grand_mobility(model: Model, state: State) -> Float[Array, "m m"]:
    """The symmetric, positive definite matrix M, body after body.

    A sphere or a rod has 11 rows: force, torque, and stresslet on the fluid in the orthonormal basis
    (2zz − xx − yy)/√6, (xx − yy)/√2, xy, xz, yz. In a monolayer it has 6: F_x, F_y, T_z and the first three stresslets.
    """
    return _grand_mobility(*prepare(model, state))


@jax.jit
def _grand_mobility(system: System, state: State) -> Float[Array, "m m"]:
    space, wrapped, cells = placed(system, state)
    shape = system.model.shape
    pairs = all_pairs(space, shape, *on_beads(shape, wrapped, cells, state.orientation))
    beads = Beads.of(system.modes, shape, unit(state.orientation))
    mobility = full_mobility(matrices(system, space, pairs, beads))
    if beads.count > 1:
        mobility = invert(beads.reduced(invert(mobility)))
    by_sphere = mobility.reshape(2 * (system.modes.count, state.n)).transpose(1, 0, 3, 2).reshape(mobility.shape)
    return jax.numpy.where(is_sound(system, pairs), (by_sphere + by_sphere.T) / 2, jax.numpy.nan)
