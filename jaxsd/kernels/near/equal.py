"""What exact hydrodynamics adds to the far field of two equal spheres: R₂ − M_ff,2⁻¹.

The 1/ε and ln ε terms of lubrication theory are evaluated in closed form. That keeps them from resisting a pair
that moves as one body, however small its gap ε. The bounded remainder is a cubic spline in ln ε.
"""

from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.pairs import resolved_gap
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.numerics.products import einsum

TABLE_PATH = Path(__file__).with_name("table.npy")
_SPACING = 0.1
LOG_GAPS = np.log(NEAR_FIELD_RANGE - 2) + _SPACING * np.arange(-192, 2)

# Coefficients of 1/ε and of ln(1/ε): a sphere's own eleven scalars, then those that couple it to its partner.
_G = np.sqrt(2 / 3)
_H = np.sqrt(2)
INVERSE_GAP_TERM = (
    np.array([[1, 0, 0, 0, 0, -_G, 0, 0, 2 / 3, 0, 0], [-1, 0, 0, 0, 0, _G, 0, 0, 2 / 3, 0, 0]]).ravel() / 4
)
LOG_GAP_TERM = (
    0.9 * INVERSE_GAP_TERM
    + np.array(
        [
            [0, 1 / 6, -1 / 6, 0, 4 / 15, 0, -_H / 12, _H / 30, 0, 2 / 15, 0],
            [0, -1 / 6, 1 / 6, 0, 1 / 15, 0, _H / 12, 2 * _H / 15, 0, 1 / 30, 0],
        ]
    ).ravel()
)


def excess_scalars(gap: Float[Array, " pair"]) -> Float[Array, "22 pair"]:
    """The scalars of R₂ − M_ff,2⁻¹, for gaps up to the near field's range."""
    return interpolate(_table(), gap) + singular(in_range(gap), jnp.log(in_range(gap)))


def tabulated_excess() -> Float[np.ndarray, "22 gap"]:
    """The same at `LOG_GAPS`, in float64."""
    remainder = np.concatenate([_table()[:, 0], _table()[-1:].sum(axis=1)])
    return remainder.T + singular(np.exp(LOG_GAPS), LOG_GAPS)


def interpolate(
    table: Float[np.ndarray, "interval 4 scalar"], gap: Float[Array, " pair"]
) -> Float[Array, "scalar pair"]:
    """From cubics between `LOG_GAPS`."""
    place = (jnp.log(in_range(gap)) - float(LOG_GAPS[0])) / _SPACING
    interval = jnp.floor(jax.lax.stop_gradient(place))
    t = place - interval
    cubics = jnp.take(table.astype(gap.dtype), interval.astype(jnp.int32), axis=0, mode="clip")
    # As a product this is worked out once. XLA would repeat Horner's rule in everything that uses it.
    return einsum("pk,pks->sp", jnp.stack([jnp.ones_like(t), t, t**2, t**3], axis=1), cubics)


def in_range(gap: Float[Array, " pair"]) -> Float[Array, " pair"]:
    return jnp.minimum(resolved_gap(gap), NEAR_FIELD_RANGE - 2)


def singular(gap: Any, log_gap: Any) -> Any:
    inverse_term, log_term = (term.astype(gap.dtype)[:, None] for term in (INVERSE_GAP_TERM, LOG_GAP_TERM))
    return inverse_term / gap - log_term * log_gap


@cache
def _table() -> Float[np.ndarray, "interval 4 22"]:
    return np.load(TABLE_PATH)
