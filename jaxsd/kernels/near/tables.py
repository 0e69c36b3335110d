"""The near field of unequal spheres, of squirmers and of a sphere by a wall, from cubic splines in ln ε.

The 1/ε term of lubrication is in closed form, so that it never resists a pair that moves as one body. The tables have
the rest, over the two spheres' own resistances. Their last columns are the loads of held squirmers.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import SCALARS
from jaxsd.kernels.modes import FORCE
from jaxsd.kernels.near.equal import in_range
from jaxsd.kernels.orders import SLIP
from jaxsd.kernels.pairs import resolved_gap
from jaxsd.model.shape import WIDEST_RATIO
from jaxsd.numerics.products import namespace
from jaxsd.numerics.spline import B_SPLINE, interpolate

PAIR_PATH, WALL_PATH = (Path(__file__).with_name(name) for name in ("pairs.npy", "wall.npy"))
LOG_GAPS = np.log(2) + 0.2 * np.arange(-96, 2)
LOG_RATIOS = np.log(WIDEST_RATIO) * np.linspace(-1, 1, 25)
_FADING = 0.15  # past the table's widest ln ratio. Beads that differ by more have the 1/ε term alone
WALL_STRETCH = 8.0  # of the gaps. A wall's near field costs little, and so reaches further than a pair's
_G = float(np.sqrt(2 / 3))
WALL_SQUEEZING = np.array([1, 0, 0, 0, 0, -_G, 0, 0, _G**2, 0, 0])

OnPairs = Float[Array, " pair"]


def of_pairs(gap: OnPairs, here: OnPairs | None, there: OnPairs | None, slip: bool) -> Float[Array, "22 pair"]:
    """The scalars of the receiver's own block and of its partner's. `gap` is over the mean of their radii."""
    columns = slice(22, None) if slip else slice(22)
    gap = in_range(gap)
    if here is None or there is None:
        assert slip, "equal spheres have their own table"
        return interpolate(_spline(PAIR_PATH, len(LOG_RATIOS) // 2)[:, columns], (LOG_GAPS, jnp.log(gap)))
    ratio = jnp.log(here / there)
    widest = float(LOG_RATIOS[-1]) + _FADING
    smooth = interpolate(
        _spline(PAIR_PATH)[..., columns], (LOG_RATIOS, jnp.clip(ratio, -widest, widest)), (LOG_GAPS, jnp.log(gap))
    )
    within = jnp.clip((widest - abs(ratio)) / _FADING, 0, 1)
    smooth *= within**2 * (3 - 2 * within)
    if slip:
        return smooth * scale(SLIP, here, there)
    return smooth * scale(SCALARS.values(), here, there) + squeezing(here, there) / (gap * (here + there) / 2)


def of_wall(gap: OnPairs, radius: OnPairs | None, slip: bool) -> Float[Array, "11 pair"]:
    """The same for a sphere's own block by a wall. `gap` is over its radius."""
    gap = resolved_gap(gap)
    place = jnp.clip(jnp.log(gap / WALL_STRETCH), max=float(LOG_GAPS[-2]))
    scalars = interpolate(_spline(WALL_PATH)[:, slice(11, None) if slip else slice(11)], (LOG_GAPS, place))
    scalars += 0 if slip else WALL_SQUEEZING[:, None].astype(gap.dtype) / gap
    return scalars if radius is None else scalars * scale(SLIP if slip else SCALARS.values(), radius, radius)[:11]


def scale(layout: Iterable[tuple[int, int, int]], here: Any, there: Any) -> Any:
    """How each scalar grows with the radii."""
    roots = [[size**0.5, size**0.5 * size] for size in (here, there)]
    kinds = [(receiver != FORCE, source != FORCE) for _, receiver, source in layout]
    return namespace(here).stack([roots[0][a] * partner[b] for partner in roots for a, b in kinds])


def squeezing(here: Any, there: Any) -> Any:
    """The coefficients of 1/ε, which resists the rate at which the two surfaces part."""
    zero = 0 * here
    own = {"XA": zero + 1, "XG": -_G * here, "XM": _G**2 * here**2}
    partner = {"XA": zero - 1, "XG": _G * here, "XM": _G**2 * here * there}
    terms = namespace(here).stack([block.get(name, zero) for block in (own, partner) for name in SCALARS])
    return terms * (here * there / (here + there)) ** 2


@cache
def _spline(path: Path, row: int | None = None) -> Float[np.ndarray, "*node scalar"]:
    """The B-spline's coefficients, with no knot at the second node from each end."""
    values = np.load(path).astype(float)[... if row is None else row]
    for axis, count in enumerate(values.shape[:-1]):
        at_nodes = sum(weight * np.eye(count, count + 2, shift) for shift, weight in enumerate(B_SPLINE[0]))
        smooth = np.pad([1, -4, 6, -4, 1], (0, count - 3))
        fit = np.linalg.inv(np.vstack([at_nodes, smooth, smooth[::-1]]))[:, :count]
        values = np.moveaxis(np.tensordot(fit, values, axes=(1, axis)), 0, axis)
    return values
