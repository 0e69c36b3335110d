"""Stokes's equations on a periodic grid, by FFT. Bodies reach the grid through cubic B-splines.

Each mode is spread and read by itself, and derivatives are taken on the waves. So a body's stresslet cannot move the
body itself. Hasimoto's filter smooths the flow over a `width`, and leaves it exact from five widths on.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.kernels.modes import ALL_MODES, READS_GRADIENT, READS_VELOCITY
from jaxsd.numerics.batches import scan_in_batches
from jaxsd.numerics.products import dot, einsum
from jaxsd.numerics.scatter import scatter_add

Field = Float[Array, "x y z mode"]
_POINTS = 4  # of a spline, along each axis
_INSIDE = "promise_in_bounds"
_GATHER = jax.lax.GatherDimensionNumbers((1, 2, 3, 4), (), (0, 1, 2))
_SCATTER = jax.lax.ScatterDimensionNumbers((1, 2, 3, 4), (), (0, 1, 2))
_BODIES_AT_ONCE = 2**9
_MOST_TILES = 32  # along each axis


class Grid(NamedTuple):
    """A periodic grid. `width` is in radii."""

    points: tuple[int, ...]
    width: float

    def flow(self, box: Array, position: Float[Array, "3 n"], moments: Float[Array, "k n"], modes: int) -> Field:
        """The first `modes` of the flow that the last k modes of bodies make. It is ready for `read`."""
        spread = jnp.moveaxis(_spread(self.points, position / box[:, None], moments), -1, 0)
        whole = [np.fft.fftfreq(size, 1 / size) for size in self.points[:2]] + [np.arange(self.points[2] // 2 + 1)]
        numbers = np.meshgrid(*whole, indexing="ij", sparse=True)
        wave = [(2 * np.pi * each).astype(box.dtype) / side for each, side in zip(numbers, box, strict=True)]
        splines = reduce(
            jnp.multiply, [_undone(n / size, box.dtype) for n, size in zip(numbers, self.points, strict=True)]
        )

        square = dot(wave, wave)
        readers = _readers(wave)
        inverse = jnp.where(square > 0, 1 / jnp.where(square > 0, square, 1), 0)
        screened = square * self.width**2 / 2
        green = (
            6 * np.pi * math.prod(self.points) / box.prod() * (1 + screened) * jnp.exp(-screened) * splines * inverse
        )
        sources = jnp.fft.rfftn(spread, axes=(1, 2, 3))
        force = [
            dot([each.conjugate() for each in column], sources)
            for column in zip(*readers[-len(moments) :], strict=True)
        ]
        pressure = dot(wave, force) * inverse
        velocity = [green * (part - k * pressure) for part, k in zip(force, wave, strict=True)]
        field = jnp.fft.irfftn(jnp.stack([dot(row, velocity) for row in readers[:modes]]), self.points, axes=(1, 2, 3))
        return _padded(jnp.moveaxis(field, 0, -1))

    def read(self, box: Array, field: Field, position: Float[Array, "3 n"]) -> Float[Array, "mode n"]:
        def some(_: None, fractions: Float[Array, "some 3"]) -> tuple[None, Array]:
            corner, weights = _stencils(self.points, fractions)
            blocks = jax.lax.gather(field, corner, _GATHER, (*3 * [_POINTS], field.shape[-1]), mode=_INSIDE)
            # As a product. XLA would fuse a sum with the gather, and then fetch each number by itself.
            stencil = _outer(*weights.swapaxes(1, 2)).reshape(len(corner), -1)
            return None, einsum("np,npm->nm", stencil, blocks.reshape(*stencil.shape, -1))

        fractions = position / box[:, None]
        order = _by_tile(fractions)
        readings = scan_in_batches(some, None, _rows(fractions.T, order), _BODIES_AT_ONCE)[1]
        back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
        return _rows(readings, back).T

    def own_flow(self) -> Float[np.ndarray, "11 1"]:
        """What each mode of a body reads of itself, apart from its images."""
        by_kind = np.array([3 / self.width, 1.25 / self.width**3, 1.5 / self.width**3]) / math.sqrt(2 * np.pi)
        return by_kind[ALL_MODES.kind, None]


class GridFlow(NamedTuple):
    """The smoothed flow that all bodies make."""

    grid: Grid
    box: Float[Array, "3"]
    field: Field

    def velocity(self, points: Float[Array, "point 3"]) -> Float[Array, "point 3"]:
        return self.grid.read(self.box, self.field, points.T)[:3].T


def _undone(cycles: np.ndarray, dtype: Any) -> Array:
    """What undoes two splines along one axis. The shortest wave has no sign, and is left out."""
    return jax.lax.optimization_barrier(((abs(cycles) < 0.5) / np.sinc(cycles) ** (2 * _POINTS)).astype(dtype))


def _readers(wave: list[Array]) -> list[list[Any]]:
    """What each mode reads of each component of a wave's velocity."""
    return [
        [value if value or not any(slopes) else 1j * dot(slopes, wave) for value, slopes in zip(*rows, strict=True)]
        for rows in zip(READS_VELOCITY.tolist(), READS_GRADIENT.swapaxes(1, 2).tolist(), strict=True)
    ]


def _padded(field: Field) -> Field:
    """The field with its own start, so that no stencil wraps round."""
    return jnp.pad(field, [*3 * [(0, _POINTS - 1)], (0, 0)], mode="wrap")


def _by_tile(fractions: Float[Array, "3 n"]) -> Int[Array, " n"]:
    """An order in which neighbours follow each other. Their part of the grid then stays in the cache."""
    n = max(fractions.shape[1], 1)
    tiles = min(int((2**31 // n) ** (1 / 3)), _MOST_TILES)
    x, y, z = jnp.floor(tiles * jnp.nan_to_num(jax.lax.stop_gradient(fractions))).astype(jnp.int32) % tiles
    # One key that holds the body's number too sorts many times faster than a key with a value.
    keys = ((x * tiles + y) * tiles + z) * n + jnp.arange(len(x), dtype=jnp.int32)
    return jax.lax.sort(keys, is_stable=False) % n


def _rows(values: Float[Array, "n k"], order: Int[Array, " n"]) -> Float[Array, "n k"]:
    """The barriers keep each row together, so that it is fetched once."""
    taken = jax.lax.optimization_barrier(values).at[order].get(mode=_INSIDE, wrap_negative_indices=False)
    return jax.lax.optimization_barrier(taken)


def _stencils(
    points: tuple[int, ...], fractions: Float[Array, "n 3"]
) -> tuple[Int[Array, "n 3"], Float[Array, "3 4 n"]]:
    """The first point of each body's block in the padded grid, and its weights along each axis."""
    sizes = np.array(points, np.int32)
    place = jnp.nan_to_num(fractions) * sizes.astype(fractions.dtype)
    below = jnp.floor(place)
    t = (place - below).T
    weights = [(1 - t) ** 3, (3 * t - 6) * t**2 + 4, ((3 - 3 * t) * t + 3) * t + 1, t**3]
    return (below.astype(jnp.int32) - 1) % sizes, jnp.stack(weights, axis=1) / 6


def _outer(x: Array, y: Array, z: Float[Array, "n 4"]) -> Float[Array, "n 4 4 4"]:
    return x[:, :, None, None] * y[:, None, :, None] * z[:, None, None]


def _spread(points: tuple[int, ...], fractions: Float[Array, "3 n"], values: Float[Array, "k n"]) -> Field:
    def some(total: Field, bodies: Float[Array, "some 3+k"]) -> tuple[Field, None]:
        corner, weights = _stencils(points, bodies[:, :3])
        blocks = _outer(*weights.swapaxes(1, 2))[..., None] * bodies[:, None, None, None, 3:]
        return scatter_add(total, corner, blocks, _SCATTER), None

    empty = jnp.zeros((*points, len(values)), values.dtype)
    bodies = _rows(jnp.concatenate([fractions, values]).T, _by_tile(fractions))
    total = scan_in_batches(some, jnp.zeros_like(_padded(empty)), bodies, _BODIES_AT_ONCE)[0]
    return jax.linear_transpose(_padded, empty)(total)[0]
