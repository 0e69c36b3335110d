"""What periodic images add to the open-space mobility, as a Chebyshev series.

In an upright box this is one smooth function of the separation, so the Ewald sum is needed only to fit it. Each
entry is even or odd along each axis: it is a product of its odd coordinates and a series in their squares.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.hydro.axisymmetric import blocks, monomials
from jaxsd.hydro.far.ewald import EwaldPlan, ewald_sum
from jaxsd.hydro.far.scalars import mobility_scalars, open_space
from jaxsd.hydro.linalg import matmul
from jaxsd.hydro.modes import Modes
from jaxsd.model.space.periodic import Periodic

# The series stops where its terms have fallen by about e^(−16).
_DECAY = 15.8
_MOST_TERMS = 3000


class ImageTable(eqx.Module):
    """The series for a pair, and the constant block that a sphere's own images give."""

    coefficients: Float[Array | np.ndarray, "entry term"]
    own: Float[Array, " entry"]
    terms: tuple[int, ...] = eqx.field(static=True)

    def between(self, modes: Modes, scaled: Float[Array, "axis pair"]) -> Float[Array, "entry pair"]:
        """The images' blocks, for separations in units of half a side."""
        series = [_chebyshev(2 * x**2 - 1, count) for x, count in zip(scaled, self.terms, strict=True)]
        features = reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), series)
        return matmul(self.coefficients, features) * _odd_factor(modes, scaled)


def image_table(box: Sequence[float], planar: bool) -> ImageTable | None:
    """The table in float64, or None for a box so elongated that the Ewald sum itself is cheaper."""
    modes, plan = Modes(planar), EwaldPlan.for_box(box, planar)
    terms = _terms(plan.aspect, modes.dimensions)
    if math.prod(terms) > _MOST_TERMS or max(terms) > 64:
        return None
    angles = [np.pi * (np.arange(count) + 0.5) / count for count in terms]
    scaled = np.array(np.meshgrid(*(np.cos(angle / 2) for angle in angles), indexing="ij")).reshape(len(terms), -1)
    sides = np.array(box)
    separation = np.pad(scaled, ((0, 3 - len(terms)), (0, 0))) * sides[:, None] / 2
    r = np.linalg.norm(separation, axis=0)

    direct = blocks(modes, monomials(separation / r), mobility_scalars(r, open_space(r)))
    values = (ewald_sum(plan, Periodic(sides), separation) - direct) / _odd_factor(modes, scaled)
    series = np.reshape(values, (-1, *terms))
    for angle in angles:
        series = np.tensordot(series, np.linalg.inv(np.cos(np.outer(angle, np.arange(len(angle))))), axes=(1, 1))
    own = ewald_sum(plan, Periodic(sides), np.zeros((3, 1)))[..., 0]
    return ImageTable(series.reshape(len(own), -1), own, terms)


def _terms(aspect: tuple[float, ...], dimensions: int) -> tuple[int, ...]:
    """Along each axis, convergence is set by how close an image can pass at the side."""
    clearance = [side / 2 if axis < dimensions else side for axis, side in enumerate(aspect)]
    rates = (math.asinh(min(clearance) / clearance[axis]) for axis in range(dimensions))
    return tuple(math.ceil(_DECAY / (2 * rate)) for rate in rates)


def _chebyshev(x: Float[Array, " pair"], count: int) -> Float[Array, "term pair"]:
    series = [jnp.ones_like(x), x]
    while len(series) < count:
        series.append(2 * x * series[-1] - series[-2])
    return jnp.stack(series)


def _odd_factor(modes: Modes, scaled: Float[Array | np.ndarray, "axis pair"]) -> Float[Array, "entry pair"]:
    odd = _is_odd(modes).astype(scaled.dtype)[..., None]
    return reduce(lambda a, b: a * b, (odd[axis] * x + (1 - odd[axis]) for axis, x in enumerate(scaled)))


@cache
def _is_odd(modes: Modes) -> Bool[np.ndarray, "3 entry"]:
    """Whether each entry changes sign in the mirror along each axis."""
    polar = np.eye(3, dtype=bool)
    strain = np.array([[0, 0, 1, 1, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]], dtype=bool)
    flips = np.concatenate([polar, ~polar, strain], axis=1)[:, modes.kept]
    rows, columns = modes.entries
    return flips[:, rows] ^ flips[:, columns]
