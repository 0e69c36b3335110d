"""A user's parameters as one vector, and how far to move each of them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import real_array
from jaxsd.model.model import Model
from jaxsd.numerics.tracing import concrete_or_none, is_traced

Vector = Float[np.ndarray, " parameter"]
_RELATIVE_SPREAD = 0.15
_PROBE = 1e-3


class Parameters:
    """The floats of a pytree, and the `model` that they build. Its other leaves are held fixed.

    Attributes:
        floats: The pytree with None for those other leaves. Under `grad` it holds tracers.
        vector: Their values.
    """

    def __init__(self, build: Callable[[Any], Model], params: Any):
        if not callable(build):
            raise InputError(f"build must be a function from the parameters to a Model, not {type(build).__name__}.")
        floats, self._fixed = eqx.partition(params, _is_float)
        self.floats = jax.tree.map(lambda leaf: real_array("params", leaf), floats)
        self._build = build
        values: list[Any] = [concrete_or_none(leaf) for leaf in jax.tree.leaves(self.floats)]
        if any(value is None for value in values):
            raise not_transformable()
        if not sum(value.size for value in values):
            raise InputError("params has no float to take a slope in. Write 1.0 for 1.")
        self._leaves = values
        self.vector = np.concatenate([value.ravel() for value in values])

    def nested(self, values: Float[np.ndarray, "*output parameter"]) -> Any:
        """The pytree of the floats, each with the leading axes of `values`."""
        parts = np.split(values, np.cumsum([leaf.size for leaf in self._leaves[:-1]], dtype=int), axis=-1)
        shaped = (part.reshape(part.shape[:-1] + leaf.shape) for part, leaf in zip(parts, self._leaves, strict=True))
        return jax.tree.unflatten(jax.tree.structure(self.floats), [jnp.asarray(part, float) for part in shaped])

    def model(self, offset: Vector | float = 0.0) -> Model:
        model = self._build(eqx.combine(self.nested(self.vector + offset), self._fixed))
        if not isinstance(model, Model):
            raise InputError(f"build must return a jaxsd.Model, not {type(model).__name__}.")
        if is_traced(model):
            raise not_transformable()
        return model

    def given_spread(self, spread: Any) -> Vector:
        """A number for all, or a pytree like the parameters with a number for each of its leaves or elements."""
        try:
            spread = jax.tree.broadcast(eqx.filter(spread, eqx.is_array_like), self.floats)
            pairs = zip(jax.tree.leaves(spread), self._leaves, strict=True)
            vector = np.concatenate([np.broadcast_to(each, leaf.shape).ravel() for each, leaf in pairs]).astype(float)
        except ValueError:
            raise InputError("spread must be one number, or have a number for each float of params.") from None
        if not ((vector > 0) & (vector < np.inf)).all():
            raise InputError(f"spread must be finite and above 0, but holds {vector.min():g}.")
        return vector

    def spread_by_effect(self) -> Vector:
        """What changes a number of the model by 15%, so that λ and its logarithm serve alike as parameters.

        A parameter that shows in none of the model's numbers, or in one that is 0, counts for itself.
        """
        sizes = np.where(self.vector == 0, 1, abs(self.vector))
        probes = _PROBE * np.maximum(sizes, 0.1)
        centre = _numbers(self.model())
        spread = _RELATIVE_SPREAD * sizes
        for index, probe in enumerate(np.diag(probes)):
            if effect := _relative_change(centre, _numbers(self.model(probe))):
                spread[index] = _RELATIVE_SPREAD * probes[index] / effect
        return spread

    def spread_by_layer(self) -> Vector:
        """15% of each array's root mean square, as suits the layers of a network."""
        overall = np.sqrt(np.mean(self.vector**2)) or 1.0
        sizes = [np.full(leaf.size, np.sqrt(np.mean(leaf**2)) or overall) for leaf in self._leaves if leaf.size]
        return _RELATIVE_SPREAD * np.concatenate(sizes)


def not_transformable() -> InputError:
    return InputError(
        "steady_average decides as it goes how long to run, so it cannot be under jit, vmap or scan, and its only "
        "derivative is in params. Call jax.grad without jit, and pass all that is differentiated in params."
    )


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _numbers(model: Model) -> list[np.ndarray]:
    return [np.asarray(leaf, float) for leaf in jax.tree.leaves(model) if _is_float(leaf)]


def _relative_change(before: list[np.ndarray], after: list[np.ndarray]) -> float:
    """The greatest change of an array, over its greatest element."""
    if list(map(np.shape, before)) != list(map(np.shape, after)):
        return 0.0
    pairs = zip(before, after, strict=True)
    return max((abs(new - old).max() / abs(old).max() for old, new in pairs if old.any()), default=0.0)
