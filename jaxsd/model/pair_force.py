"""Forces between bodies that depend on their gap."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule
from jaxsd.numerics.static import name_of, thawed
from jaxsd.numerics.tracing import to_numpy_if_concrete

SAMPLED_GAPS = (np.arange(17) + 0.5) / 17  # in reaches


class PairForce(eqx.Module):
    """A central force between the beads of different bodies. A subclass gives `__call__` and a `reach`.

    Its fields can be differentiated. jaxsd finds the pairs, also across the sides of a periodic box.

    Attributes:
        reach: The widest gap at which there is a force, in reference radii.
    """

    reach: ClassVar[Any]

    @abstractmethod
    def __call__(self, gap: Float[Array, "*pair"]) -> Float[Array, "*pair"]:
        """The force across a gap between two surfaces. A positive one pushes them apart."""


def reach_of(law: PairForce) -> Any:
    reach: Any = getattr(thawed(law), "reach", None)
    if not eqx.is_array_like(reach) or np.ndim(reach):
        raise InputError(
            f"The pair force {name_of(law)} needs a reach: one number, the widest gap at which it acts, not {reach!r}."
        )
    return reach


def force_across(law: PairForce, gap: Float[Array, " pair"]) -> Float[Array, " pair"]:
    """A law may be written for an array of gaps, or for one."""
    law = thawed(law)
    probe = jax.ShapeDtypeStruct(SAMPLED_GAPS.shape, gap.dtype)
    shapes = []

    def for_all(gap: Array) -> Array:
        return jnp.asarray(law(gap), gap.dtype)

    with suppress(TypeError, ValueError):  # the second way reports a law that fails in both
        shapes.append(jax.eval_shape(for_all, probe).shape)
    if shapes == [probe.shape]:
        return for_all(gap)
    if shapes in ([], [()]):
        shapes.append(jax.eval_shape(jax.vmap(for_all), probe).shape)
    if shapes[-1] != probe.shape:
        raise InputError(
            f"The pair force {name_of(law)} must return one force for each gap. For gaps of shape {probe.shape} it "
            f"returned the shape {shapes[-1]}."
        )
    return jax.vmap(for_all)(gap)


def sampled_forces(law: PairForce) -> Any:
    """A law's forces across its reach. They stay known inside a caller's `jit` if they can."""
    with jax.ensure_compile_time_eval():
        return to_numpy_if_concrete(force_across(law, jnp.asarray(reach_of(law) * SAMPLED_GAPS, float)))


def pair_force_rules(law: PairForce) -> Iterator[Rule]:
    name = name_of(law)
    reach = to_numpy_if_concrete(reach_of(law))
    yield Rule(
        (reach > 0) & (reach < np.inf), lambda: f"The reach of the pair force {name} must be finite and above 0."
    )
    finite = abs(sampled_forces(law)) < np.inf
    yield Rule(
        finite.all(),
        lambda: f"The pair force {name} is not finite at a gap of {reach * SAMPLED_GAPS[finite.argmin()]:.3g}.",
    )
