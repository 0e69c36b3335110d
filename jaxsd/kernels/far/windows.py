"""From spheres to a periodic grid and back, through Kaiser–Bessel windows."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.kernels.pairs import take
from jaxsd.numerics.products import dot
from jaxsd.numerics.scatter import scatter_add

_SHARPNESS = 2.4  # for each point of the width


class Windows(NamedTuple):
    """Each sphere's block of grid points. The grid is padded with its own start, so that no block wraps round.

    The blocks lie in the grid's `order`, which the cache rewards, and `back` undoes it.
    """

    grid: tuple[int, ...]
    order: Int[Array, " n"]
    back: Int[Array, " n"]
    corner: Int[Array, "n axis"]
    weights: Float[Array, "axis n width"]

    @classmethod
    def of(cls, grid: tuple[int, ...], width: int, fractions: Float[Array, "n 3"]) -> "Windows":
        """For spheres at these `fractions` of the box."""
        sizes = np.array(grid, np.int32)[:, None]
        place = sizes.astype(fractions.dtype) * jnp.nan_to_num(fractions.T[: len(grid)])
        start = jnp.ceil(place - width / 2).astype(jnp.int32)
        order = jnp.lexsort((start % sizes)[::-1])
        place = take(place, order)
        start = take(start, order)
        offset = start[..., None] + np.arange(width, dtype=np.int32) - place[..., None]
        weights = _kaiser_bessel(2 * offset / width, _SHARPNESS * width)
        return cls(grid, order, jnp.argsort(order), (start % sizes).T, weights)

    def spread(self, values: Float[Array, " n"]) -> Float[Array, "*grid"]:
        """Row by row along the last axis, which is twice as fast as by points or by blocks."""
        width = self.weights.shape[-1]
        blocks = take(values, self.order)
        rows = self.corner[:, -1]
        padded = (*self.grid[:-1], self.grid[-1] + width - 1)
        for axis, weights in enumerate(self.weights):
            blocks = blocks[..., None] * _along(axis, weights)
        for axis, size in enumerate(self.grid[:-1]):
            points = (self.corner[:, axis, None] + np.arange(width, dtype=np.int32)) % size
            rows = rows[..., None] + _along(axis, points * math.prod(padded[axis + 1 :]))
        numbers = jax.lax.ScatterDimensionNumbers((rows.ndim,), (), (0,))
        zeros = jnp.zeros(padded, values.dtype)
        total = scatter_add(zeros.ravel(), rows[..., None], blocks, numbers)
        wrap = partial(jnp.pad, pad_width=[*(rows.ndim - 1) * [(0, 0)], (0, width - 1)], mode="wrap")
        return jax.linear_transpose(wrap, jax.ShapeDtypeStruct(self.grid, values.dtype))(total.reshape(padded))[0]

    def read(self, field: Float[Array, "*grid"]) -> Float[Array, " n"]:
        """The transpose of `spread`. Here whole blocks are the fastest."""
        axes = tuple(range(field.ndim))
        width = self.weights.shape[-1]
        numbers = jax.lax.GatherDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
        padded = jnp.pad(field, (0, width - 1), mode="wrap")
        blocks = jax.lax.gather(padded, self.corner, numbers, field.ndim * (width,), mode="promise_in_bounds")
        for weights in self.weights:
            blocks = dot(blocks.swapaxes(0, 1), jnp.expand_dims(weights.T, range(2, blocks.ndim)))
        return take(blocks, self.back)


def _along(axis: int, values: Float[Array, "n width"]) -> Float[Array, "n *other width"]:
    return jnp.expand_dims(values, range(1, axis + 1))


def window_transform(wave: Float[np.ndarray, "..."], width: int) -> Float[np.ndarray, "..."]:
    """Along one axis, for waves in radians from one point to the next."""
    sharpness = _SHARPNESS * width
    root = np.sqrt(sharpness**2 - (wave * width / 2) ** 2)
    return width * np.sinh(root) / root * math.exp(-sharpness)


def _kaiser_bessel(x: Float[Array, "..."], sharpness: float) -> Float[Array, "..."]:
    """I₀(β √(1 − x²)) / e^β, as its series in 1 − x², which has a derivative everywhere."""
    square = sharpness**2 / 4 * (1 - x**2)
    total = jnp.ones_like(x)
    for order in range(math.ceil(sharpness) + 8, 0, -1):
        total = 1 + total * square / order**2
    return total * math.exp(-sharpness)
