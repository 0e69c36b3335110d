"""Products at full precision, for NumPy's and JAX's arrays alike."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))
_FEW_NUMBERS = 3000


def namespace(*arrays: Any) -> Any:
    """NumPy if all are NumPy's, else JAX. Tables are then made in float64, by the code that a step uses."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def einsum(subscripts: str, *operands: Any) -> Any:
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    # A GPU would otherwise round float32 factors to TF32's ten bits.
    return jnp.einsum(subscripts, *operands, precision="highest")


def matmul(left: Any, right: Any) -> Any:
    return left @ right if namespace(left, right) is np else jnp.matmul(left, right, precision="highest")


def cross(left: Float[Array, "... 3"], right: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    """The cross product: for few vectors, as one sum.

    XLA would copy all that leads up to `jnp.cross` for each component.
    """
    if left.size > _FEW_NUMBERS:
        return jnp.cross(*jax.lax.optimization_barrier((left, right)))
    return jnp.sum(LEVI_CIVITA.astype(left.dtype) * left[..., None, :, None] * right[..., None, None, :], axis=(-2, -1))


def erfc(x: Any) -> Any:
    if namespace(x) is not np:
        return jax.lax.erfc(x)
    import scipy.special  # it would add to every start

    return scipy.special.erfc(x)


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    """The sum of products over a short first axis, term by term: XLA's reduction is many times slower there.

    A plain 0 is left out.
    """
    terms = [a * b for a, b in zip(left, right, strict=True) if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0
