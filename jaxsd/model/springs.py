"""Springs between bodies. They act as one more load."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, at_least
from jaxsd.inputs.values import real_array
from jaxsd.model.domain import Domain
from jaxsd.model.shape import Shape
from jaxsd.model.state import State
from jaxsd.numerics.products import einsum
from jaxsd.numerics.scatter import add_at
from jaxsd.numerics.vectors import Vectors, length

Ends = tuple[tuple[int, int], ...]
_RESOLVED = 0.2  # of its rate of relaxing, which a default step takes for a rate of turning


class Springs(eqx.Module):
    """Hooke's springs. In a periodic box each joins the nearest images of its two ends.

    Args:
        pairs: The numbers of the two bodies that each spring joins, of shape (k, 2).
        stiffness: One for each spring, or one for all.
        length: At rest, likewise.
        beads: The bead of its body at which each end is tied, of shape (k, 2). By default the bodies' origins.
    """

    pairs: Ends = eqx.field(static=True)
    stiffness: Float[Array, "*#spring"]
    length: Float[Array, "*#spring"]
    beads: Ends | None = eqx.field(static=True)

    def __init__(self, pairs: Any, stiffness: ArrayLike, length: ArrayLike, beads: Any = None):
        self.pairs = _ends("pairs", pairs)
        self.beads = None if beads is None else _ends("beads", beads)
        self.stiffness = real_array("stiffness", stiffness, minimum=0)
        self.length = real_array("length", length, minimum=0)
        count = len(self.pairs)
        shapes = {"stiffness": self.stiffness.shape, "length": self.length.shape}
        for name, shape in (shapes | ({} if self.beads is None else {"beads": (len(self.beads),)})).items():
            if shape not in ((), (count,)):
                raise InputError(f"There are {count} springs, and {name} is for {shape}. Give one for each.")
        if looped := [first for first, second in self.pairs if first == second]:
            raise InputError(f"A spring joins body {looped[0]} to itself, which can do nothing. Join two bodies.")

    def check_ends(self, shape: Shape, n: int) -> None:
        bodies = np.array(self.pairs)
        if bodies.max() >= n:
            raise InputError(f"A spring ends at body {bodies.max()}, and there are {n}. They are counted from 0.")
        counts = np.broadcast_to(shape.grouping.sizes, n)[bodies]
        beads = np.broadcast_to(self.beads or 0, bodies.shape)
        if (beyond := beads >= counts).any():
            raise InputError(
                f"A spring ends at bead {beads[beyond][0]} of body {bodies[beyond][0]}, which has {counts[beyond][0]}. "
                "They are counted from 0."
            )

    def rules(self) -> Iterator[Rule]:
        yield at_least("stiffness", self.stiffness, 0)
        yield at_least("length", self.length, 0)


class Bonds(eqx.Module):
    """The load of some springs, on bodies of this shape in this domain."""

    springs: Springs
    shape: Shape
    domain: Domain

    @property
    def rate(self) -> Float[Array, ""]:
        most_on_one = np.bincount(np.ravel(self.springs.pairs)).max()
        size = jnp.asarray(self.shape.solid().bead_radius).min()
        return _RESOLVED * 2 * most_on_one * self.springs.stiffness.max() / size

    def __call__(self, state: State) -> tuple[Vectors, Vectors]:
        _, arms, force = self._pulls(state)
        forces = jnp.stack([force, -force], axis=1)
        loads = jnp.concatenate([forces, jnp.cross(arms, forces)], axis=-1).reshape(-1, 6)
        total = add_at(jnp.zeros((6, state.n), loads.dtype), jnp.asarray(np.ravel(self.springs.pairs)), loads.T)
        return total[:3].T, total[3:].T

    def moment(self, state: State) -> Float[Array, "3 3"]:
        """Σ r f, with r between the bodies' origins, about which their stresslets are."""
        separation, arms, force = self._pulls(state)
        return einsum("si,sj->ij", separation - arms[:, 0] + arms[:, 1], force)

    def _pulls(self, state: State) -> tuple[Float[Array, "spring 3"], Float[Array, "spring 2 3"], Array]:
        """The vector to each spring's first end from its second, the arms of both, and the force on the first."""
        springs = self.springs
        bodies = np.array(springs.pairs)
        arms = jnp.zeros((*bodies.shape, 3), state.position.dtype)
        if springs.beads is not None:
            arms = self.shape.arms(state.pose.orthonormal(self.shape.rolls))[bodies, np.array(springs.beads)]
        ends = state.position[bodies] + arms
        separation = self.domain.space(state.strain).nearest(ends[:, 0] - ends[:, 1])
        tension = springs.stiffness * (1 - springs.length / jnp.maximum(length(separation), 1e-9))
        return separation, arms, -tension[:, None] * separation


def _ends(name: str, value: Any) -> Ends:
    try:
        numbers = np.atleast_2d(value)
    except ValueError:
        numbers = np.zeros(0)
    if numbers.dtype.kind not in "iu" or numbers.shape[1:] != (2,) or not numbers.size or numbers.min() < 0:
        raise InputError(f"{name} must have two whole numbers, counted from 0, for each spring, not {value!r}.")
    return tuple(map(tuple, numbers.tolist()))
