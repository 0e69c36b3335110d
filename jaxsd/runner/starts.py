"""Random starting states."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsd.inputs.values import whole_number
from jaxsd.machine import check_memory
from jaxsd.model.beads import Beads
from jaxsd.model.bodies import ShapeLike, as_shape
from jaxsd.model.domain import Domain
from jaxsd.model.placement import placed_at_random
from jaxsd.model.state import State

_NUMBERS_TO_PLACE = 200  # for each body
_NUMBERS_FOR_A_BEAD = 60
_NUMBERS_KEPT = 30  # for each body of each member


def random_state(
    key: PRNGKeyArray | int,
    domain: Domain,
    n: int,
    *,
    members: int | None = None,
    shape: ShapeLike | None = None,
    obstacles: Beads | Sequence[Beads] | None = None,
) -> State:
    """`n` bodies at random places and with uniformly random orientations.

    Overlapping bodies are drawn again, and those that still overlap are pushed apart. For equal spheres this reaches an
    area fraction of 0.7 and a volume fraction of 0.5. In open space the bodies fill a tenth of a square or a cube.
    Under `jit` or `vmap`, bodies that cannot be placed come back as NaN, and a run from them reports failure.

    Args:
        key: A JAX key or a whole number. One for each member gives an ensemble.
        members: If given, the state is an ensemble of this many independent configurations.
        shape: That of the model. By default, unit spheres.
        obstacles: Those of the model, which no body then overlaps.
    """
    shape = as_shape(shape)
    n = whole_number("n", n)
    copies = 1 if members is None else whole_number("members", members)
    numbers = n * (_NUMBERS_TO_PLACE + _NUMBERS_FOR_A_BEAD * shape.count + _NUMBERS_KEPT * copies)
    fewer = "fewer bodies (n)" + (" or members" if copies > 1 else "")
    check_memory("Placing these bodies", jnp.result_type(float).itemsize * numbers, [fewer], on_device=True)
    return placed_at_random(key, domain, n, members, shape, obstacles)
