"""Random starting states without overlaps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.model.domain import DENSEST_AREA_FRACTION, DENSEST_VOLUME_FRACTION, Domain, sphere_measure
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.state import State
from jaxsd.model.values import as_key, is_traced, unit, whole_number

_CLOSEST = 2.01  # no two centres start nearer than this
_PUSHED_TO = 2.03  # aiming past the limit ends the relaxation in finitely many rounds
_REDRAWS = 30
_MOST_ROUNDS = 20_000
_OPEN_FRACTION = 0.1


def random_state(key: PRNGKeyArray | int, domain: Domain, n: int, *, members: int | None = None) -> State:
    """`n` spheres at random places and with uniformly random orientations.

    Overlapping spheres are drawn again, and those that still overlap are pushed apart. This reaches an area
    fraction of 0.7 and a volume fraction of 0.5. In open space the spheres fill a tenth of a square or a cube.
    Under `jit` or `vmap`, spheres that cannot be placed come back as NaN, and a run from them reports failure.

    Args:
        key: A JAX key or a whole number. One for each member gives an ensemble.
        members: If given, the state is an ensemble of this many independent configurations.
    """
    n, keys = whole_number("n", n), as_key(key)
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a jaxsd.Domain, not {domain!r}.")
    if members is not None and not keys.shape:
        keys = jax.random.split(keys, whole_number("members", members))
    if keys.ndim > 1 or members not in (None, keys.size):
        raise InputError(f"There are keys of shape {keys.shape} for {members or 'the'} members. Give one, or one each.")
    fraction = domain.fraction(n)
    too_full = InputError(
        f"{n} spheres could not be placed at random at {'an area' if domain.planar else 'a volume'} fraction of "
        f"{fraction:.3g}. Lower it to {0.7 if domain.planar else 0.5} or less, or give the positions yourself."
    )
    if fraction >= (DENSEST_AREA_FRACTION if domain.planar else DENSEST_VOLUME_FRACTION):
        raise too_full
    open_side = (n * sphere_measure(domain.dimensions) / _OPEN_FRACTION) ** (1 / domain.dimensions)
    place = partial(_place, box=np.array(domain.box or 3 * [open_side]), n=n, dimensions=domain.dimensions)
    position, orientation = jax.lax.map(place, keys) if keys.shape else place(keys)
    if not is_traced(position) and np.isnan(position).any():
        raise too_full
    return State(position, orientation)


@partial(jax.jit, static_argnames=("n", "dimensions"))
def _place(
    key: PRNGKeyArray, box: Float[Array, "3"], n: int, dimensions: int
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    movable = np.arange(3) < dimensions
    # One draw serves for everything, because each use of the generator is slow to compile.
    uniform = jax.random.uniform(key, (_REDRAWS + 2, n, 3))
    candidates = uniform[1:] * box * movable

    def separations(position: Array) -> tuple[Float[Array, "n n 3"], Float[Array, "n n"]]:
        separation = Periodic(box).nearest(position[:, None] - position)
        return separation, jnp.sqrt(jnp.sum(separation**2, axis=-1) + 9 * jnp.eye(n))

    def redraw(position: Array, fresh: Array) -> tuple[Array, None]:
        hits_earlier = jnp.tril(separations(position)[1] < _CLOSEST).any(axis=1)
        return jnp.where(hits_earlier[:, None], fresh, position), None

    def crowded(position: Array) -> Bool[Array, ""]:
        return separations(position)[1].min() < _CLOSEST

    def push_apart(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        position, rounds = carry
        separation, distance = separations(position)
        overlap = jnp.maximum(_PUSHED_TO - distance, 0)
        return position + 0.4 * jnp.sum((overlap / distance)[..., None] * separation, axis=1), rounds + 1

    position, _ = jax.lax.scan(redraw, candidates[0], candidates[1:])
    position, _ = jax.lax.while_loop(
        lambda carry: crowded(carry[0]) & (carry[1] < _MOST_ROUNDS), push_apart, (position, jnp.int32(0))
    )
    return jnp.where(crowded(position), jnp.nan, position % box), uniform_direction(uniform[0], dimensions)


def uniform_direction(uniform: Float[Array, "n draws"], dimensions: int) -> Float[Array, "n 3"]:
    """Directions that are uniform on the circle or the sphere, from two numbers that are uniform on [0, 1)."""
    azimuth = 2 * jnp.pi * uniform[:, 0]
    height = 2 * uniform[:, 1] - 1 if dimensions == 3 else jnp.zeros_like(azimuth)
    radius = jnp.sqrt(1 - height**2)
    return unit(jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), height], axis=-1))
