"""Cubic B-splines on even nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.numerics.products import einsum

B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def through(values: Float[Array, "node+4 ..."]) -> Float[Array, "node+2 ..."]:
    """Coefficients that meet a smooth function to fourth order, from its values with two more nodes at each end."""
    return (8 * values[1:-1] - values[:-2] - values[2:]) / 6


def interpolate(
    spline: Float[Array | np.ndarray, "*node scalar"], *axes: tuple[np.ndarray, Float[Array, " pair"]]
) -> Float[Array, "s pair"]:
    """Each axis has its nodes and the pairs' places."""
    firsts = []
    weight = None
    dtype = axes[0][1].dtype
    for nodes, value in axes:
        place = (value - float(nodes[0])) / float(nodes[1] - nodes[0])
        first = jnp.clip(jnp.floor(jax.lax.stop_gradient(place)), 0, len(nodes) - 2)
        t = (place - first)[:, None]
        rows = B_SPLINE.astype(dtype)
        values = rows[0] + t * (rows[1] + t * (rows[2] + t * rows[3]))
        weight = (
            values if weight is None else (weight[:, :, None] * values[:, None]).reshape(len(t), 4 * weight.shape[1])
        )
        firsts.append(first.astype(jnp.int32))
    table = jnp.asarray(spline, dtype)
    sizes = (*len(axes) * [4], spline.shape[-1])
    patches = jax.vmap(lambda *first: jax.lax.dynamic_slice(table, (*first, jnp.int32(0)), sizes))(*firsts)
    return einsum("pk,pks->sp", weight, patches.reshape(len(patches), 4 ** len(axes), sizes[-1]))
