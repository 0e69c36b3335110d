"""What periodic images add to the open-space mobility, as a Chebyshev series.

In an upright box this is one smooth function of the separation, so the Ewald sum is needed only to fit it. Each
entry is even or odd along each axis: it is a product of its odd coordinates and a series in their squares.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsd.kernels.axisymmetric import blocks, order_products
from jaxsd.kernels.far.ewald import EwaldPlan, ewald_sum
from jaxsd.kernels.far.scalars import FaxenOrder, mobility_scalars, open_space
from jaxsd.kernels.modes import PLANAR, Modes
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared
from jaxsd.numerics.products import matmul, namespace

# The series stops where its terms have fallen by about e^(−16).
_DECAY = 15.8
_MOST_TERMS = 3000
_MOST_TILTED_TERMS = 1000


class ImageTable(eqx.Module):
    """The series for a pair, and the constant block that a sphere's own images give."""

    coefficients: Float[Array | np.ndarray, "entry term"]
    own: Float[Array, " entry"]
    terms: tuple[int, ...] = eqx.field(static=True)

    def between(self, modes: Modes, scaled: Float[Array, "axis pair"]) -> Float[Array, "entry pair"]:
        """The images' blocks, for images' blocks, for separations in units of half a side."""
        series = [chebyshev(2 * x**2 - 1, count) for x, count in zip(scaled, self.terms, strict=True)]
        features = reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), series)
        return matmul(self.coefficients, features) * _odd_factor(modes, scaled)


def image_table(box: Sequence[float], planar: bool, faxen_order: FaxenOrder = "sphere") -> ImageTable | None:
    """The table in float64, or None for a box so elongated that the Ewald sum itself is cheaper."""
    modes = Modes(planar)
    plan = EwaldPlan.for_box(box, planar)
    terms = _terms(plan.aspect, modes.dimensions)
    if math.prod(terms) > _MOST_TERMS or max(terms) > 64:
        return None
    sides = np.array(box)
    own = ewald_sum(plan, Periodic(sides), np.zeros((3, 1)), faxen_order)[..., 0]

    def of_images(along: Float[np.ndarray, "axis pair"]) -> Float[np.ndarray, "entry pair"]:
        return _of_images(plan, Periodic(sides), np.pad(along, ((0, 3 - len(along)), (0, 0))), faxen_order)

    return ImageTable(_fitted(modes, sides[: len(terms)], terms, of_images), own, terms)


def fitted_images(modes: Modes, sides: Float[np.ndarray, "2"], of_images: Callable[[np.ndarray], Any]) -> ImageTable:
    """A table of the images, for a space that repeats along x and y alone."""
    terms = _terms((*sides.tolist(), math.inf), 2)
    return ImageTable(_fitted(modes, sides, terms, of_images), of_images(np.zeros((2, 1)))[..., 0], terms)


def _fitted(
    modes: Modes, sides: np.ndarray, terms: tuple[int, ...], of_images: Callable[[np.ndarray], Any]
) -> Float[np.ndarray, "... entry term"]:
    angles = [np.pi * (np.arange(count) + 0.5) / count for count in terms]
    scaled = np.array(np.meshgrid(*(np.cos(angle / 2) for angle in angles), indexing="ij")).reshape(len(terms), -1)
    values = of_images(scaled * sides[:, None] / 2) / _odd_factor(modes, scaled)
    return _series(values, angles).reshape(values.shape)


class TiltTable(eqx.Module):
    """The series of a sheared monolayer, in the tilt, x and y. Only turning a pair end for end is a symmetry there."""

    even: Float[Array | np.ndarray, "tilt entry term"]
    odd: Float[Array | np.ndarray, "tilt entry term"]
    terms: tuple[int, int] = eqx.field(static=True)

    def between(self, tilt: Float[Array, ""], scaled: Float[Array, "2 pair"]) -> Float[Array, "entry pair"]:
        """For a tilt and separations in units of half a side. A separation of zero gives a sphere's own images."""
        at_tilt = chebyshev(tilt, len(self.even))
        x, y = (chebyshev(along, count) for along, count in zip(scaled, self.terms, strict=True))
        parts = []
        for table, (a, b) in zip((self.even, self.odd), _degrees(self.terms), strict=True):
            features = jnp.concatenate([x[a[b == degree]] * y[degree] for degree in np.unique(b)])
            parts.append(matmul(matmul(at_tilt, table.reshape(len(table), -1)).reshape(table.shape[1:]), features))
        return jnp.concatenate(parts)[np.argsort(np.argsort(-PLANAR.parity, kind="stable"))]


def tilt_table(box: Sequence[float], faxen_order: FaxenOrder = "sphere") -> TiltTable | None:
    """The same for a sheared monolayer."""
    plan = EwaldPlan.for_box(box, planar=True, sheared=True)
    sides = np.array(box)
    along_x, along_y = (2 * count for count in _terms(plan.aspect, 2))
    if along_x * along_y > _MOST_TILTED_TERMS:
        return None
    angles = [np.pi * (np.arange(count) + 0.5) / count for count in (along_x, along_x, along_y)]
    scaled = np.array(np.meshgrid(*map(np.cos, angles[1:]), indexing="ij")).reshape(2, -1)
    separation = np.pad(scaled, ((0, 1), (0, 0))) * sides[:, None] / 2
    spaces = (Sheared(sides, np.array(tilt * box[0] / box[1] / 2)) for tilt in np.cos(angles[0]))
    values = np.stack([_of_images(plan, space, separation, faxen_order) for space in spaces], axis=1)
    series = _series(values, angles).swapaxes(0, 1)
    even, odd = (
        series[:, PLANAR.parity == sign][..., a, b]
        for sign, (a, b) in zip((1, -1), _degrees((along_x, along_y)), strict=True)
    )
    return TiltTable(even, odd, (along_x, along_y))


def _degrees(terms: tuple[int, int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The degrees in x and y, of the even terms and of the odd. Those that are high in both are negligible."""
    b, a = np.indices(terms[::-1]).reshape(2, -1)
    kept = np.hypot(a / terms[0], b / terms[1]) < 1.05
    return [(a[of_parity], b[of_parity]) for of_parity in (kept & ((a + b) % 2 == odd) for odd in (0, 1))]


def _of_images(
    plan: EwaldPlan, space: Periodic, separation: Float[np.ndarray, "3 pair"], faxen_order: FaxenOrder
) -> Any:
    modes = Modes(plan.planar)
    r = np.linalg.norm(separation, axis=0)
    direct = blocks(modes, order_products(modes, separation / r), mobility_scalars(r, open_space(r), faxen_order))
    return ewald_sum(plan, space, separation, faxen_order) - direct


def _series(values: Float[np.ndarray, "entry ..."], angles: list[np.ndarray]) -> Float[np.ndarray, "entry ..."]:
    xp = namespace(values)
    series = values.reshape(-1, *map(len, angles))
    for angle in angles:
        series = matmul(xp.moveaxis(series, 1, -1), np.linalg.inv(np.cos(np.outer(np.arange(len(angle)), angle))))
    return series


def _terms(aspect: tuple[float, ...], dimensions: int) -> tuple[int, ...]:
    """The number of terms. Along each axis, convergence is set by how close an image can pass at the side."""
    clearance = [side / 2 if axis < dimensions else side for axis, side in enumerate(aspect)]
    rates = (math.asinh(min(clearance) / clearance[axis]) for axis in range(dimensions))
    return tuple(math.ceil(_DECAY / (2 * rate)) for rate in rates)


def chebyshev(x: Float[Array, " pair"], count: int) -> Float[Array, "term pair"]:
    series = [namespace(x).ones_like(x), x]
    while len(series) < count:
        series.append(2 * x * series[-1] - series[-2])
    return namespace(x).stack(series)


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
