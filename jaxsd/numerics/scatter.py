"""Scattered sums that do not depend on their order.

A GPU adds colliding terms in whatever order its threads arrive, and floating-point sums then differ from run to run.
Whole numbers add up alike in any order, so there the terms are rounded to a common grain first.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import ScatterDimensionNumbers
from jaxtyping import Array, Float, Int

_COARSE_LEVELS = 16  # of the first sum, which only bounds the second


def scatter_add(
    total: Float[Array, "..."], index: Int[Array, "..."], terms: Float[Array, "..."], numbers: ScatterDimensionNumbers
) -> Float[Array, "..."]:
    """`jax.lax.scatter_add`, for indices that are in bounds."""
    if jax.default_backend() == "cpu":
        return _plain(total, index, terms, numbers)
    return total + in_fixed_point(total.shape, numbers, index, terms)


def add_at(total: Float[Array, "*k m"], index: Int[Array, "*place"], terms: Float[Array, "..."]) -> Array:
    """Add each term at its place along the last axis."""
    rows = tuple(range(total.ndim - 1))
    return scatter_add(total, index[..., None], terms, ScatterDimensionNumbers(rows, (len(rows),), (len(rows),)))


def _plain(total: Array, index: Array, terms: Array, numbers: ScatterDimensionNumbers) -> Array:
    return jax.lax.scatter_add(total, index, terms, numbers, mode="promise_in_bounds")


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def in_fixed_point(shape: tuple[int, ...], numbers: ScatterDimensionNumbers, index: Array, terms: Array) -> Array:
    """The sums, with a grain of about 10⁻⁹ of the greatest in float32, and 10⁻¹⁸ in float64."""
    bits = 8 * terms.dtype.itemsize
    zeros = jnp.zeros(shape, f"int{bits}")

    def summed(values: Array) -> Array:
        return _plain(zeros, index, values.astype(zeros.dtype), numbers).astype(terms.dtype)

    greatest = jnp.abs(terms).max(initial=0) + 0 * terms.sum()  # a maximum may pass a NaN by
    scaled = terms / jnp.where(greatest > 0, greatest, 1)
    bound = summed(jnp.ceil(_COARSE_LEVELS * jnp.abs(scaled))).max(initial=1) / _COARSE_LEVELS
    levels = 2.0 ** (bits - 2) / bound
    return summed(jnp.round(levels * scaled)) / levels * greatest


@in_fixed_point.defjvp
def _(shape: tuple[int, ...], numbers: ScatterDimensionNumbers, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    index, terms = primals
    change = _plain(jnp.zeros(shape, terms.dtype), index, tangents[1], numbers)
    return in_fixed_point(shape, numbers, index, terms), change
