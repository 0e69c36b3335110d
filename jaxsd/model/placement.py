"""Random starting states without overlaps."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsd.errors import InputError
from jaxsd.model.cells import CellGrid
from jaxsd.model.domain import DENSEST_AREA_FRACTION, DENSEST_VOLUME_FRACTION, Domain, sphere_measure
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.state import State
from jaxsd.model.values import as_key, is_traced, unit, whole_number

_CLOSEST = 2.01  # no two centres start nearer than this
_PUSHED_TO = 2.03  # aiming past the limit ends the relaxation in finitely many rounds
_REDRAWS = 30
_MOST_ROUNDS = 20_000
_OPEN_FRACTION = 0.1
_FEW = 500  # spheres, for which every pair is tried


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
    box = np.array(domain.box or 3 * [open_side])
    grid = CellGrid.of(Periodic(box), n, domain.dimensions, 1.01 * _PUSHED_TO) if n > _FEW else None
    place = partial(_place, box=box, n=n, dimensions=domain.dimensions, grid=grid)
    position, orientation = jax.lax.map(place, keys) if keys.shape else place(keys)
    if not is_traced(position) and np.isnan(position).any():
        raise too_full
    return State(position, orientation)


class _Survey(NamedTuple):
    hits_earlier: Bool[Array, " n"]
    push: Float[Array, "n 3"]


@partial(jax.jit, static_argnames=("n", "dimensions", "grid"))
def _place(
    key: PRNGKeyArray, box: Float[Array, "3"], n: int, dimensions: int, grid: CellGrid | None
) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
    movable = np.arange(3) < dimensions
    # One draw serves for everything, because each use of the generator is slow to compile.
    uniform = jax.random.uniform(key, (_REDRAWS + 2, n, 3))
    candidates = uniform[1:] * box * movable

    every = np.arange(n, dtype=np.int32)

    def survey(position: Array) -> _Survey:
        def visit(so_far: _Survey, other: Array, there: Array) -> _Survey:
            separation = Periodic(box).nearest(position - position[other])
            distance = jnp.sqrt(jnp.where(there, jnp.sum(separation**2, axis=-1), 9))
            close, overlap = distance < _CLOSEST, jnp.maximum(_PUSHED_TO - distance, 0)
            return _Survey(
                so_far.hits_earlier | (close & (other < every)).any(axis=0),
                so_far.push + jnp.sum((overlap / distance)[..., None] * separation, axis=0),
            )

        nothing = _Survey(jnp.zeros(n, bool), jnp.zeros_like(position))
        if grid is None:
            return visit(nothing, every[:, None], every[:, None] != every)  # type: ignore[arg-type]
        return grid.fold(position, visit, nothing, once=False)

    def redraw(position: Array, fresh: Array) -> tuple[Array, None]:
        return jnp.where(survey(position).hits_earlier[:, None], fresh, position), None

    def push_apart(carry: tuple[Array, _Survey, Array]) -> tuple[Array, _Survey, Array]:
        position = carry[0] + 0.4 * carry[1].push
        return position, survey(position), carry[2] + 1

    position, _ = jax.lax.scan(redraw, candidates[0], candidates[1:])
    unknown = _Survey(jnp.ones(n, bool), jnp.zeros_like(position))
    position, last, _ = jax.lax.while_loop(
        lambda carry: carry[1].hits_earlier.any() & (carry[2] <= _MOST_ROUNDS),
        push_apart,
        (position, unknown, jnp.int32(0)),
    )
    return jnp.where(last.hits_earlier.any(), jnp.nan, position % box), uniform_direction(uniform[0], dimensions)


def uniform_direction(uniform: Float[Array, "n draws"], dimensions: int) -> Float[Array, "n 3"]:
    """Directions that are uniform on the circle or the sphere, from two numbers that are uniform on [0, 1)."""
    azimuth = 2 * jnp.pi * uniform[:, 0]
    height = 2 * uniform[:, 1] - 1 if dimensions == 3 else jnp.zeros_like(azimuth)
    radius = jnp.sqrt(1 - height**2)
    return unit(jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), height], axis=-1))
