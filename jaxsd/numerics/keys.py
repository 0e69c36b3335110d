"""Random keys, and the words in which they are stored."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def key_of(words: Any) -> PRNGKeyArray:
    """Runs draw from one generator, whatever JAX's default is."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def words_of(key: PRNGKeyArray) -> Array:
    """What `key_of` takes. A key of another generator draws them."""
    return jax.random.key_data(key) if key.dtype.name == "key<fry>" else jax.random.bits(key, (2,), "u4")
