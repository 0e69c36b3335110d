"""The linear part of a `Problem`, on which contact and Brownian motion build."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.pairs import Pairs
from jaxsd.solvers.base import FarMoments, OnPairs, Rigid, Strain


class ContactCompliance(NamedTuple):
    """How pairs give way, within one step, to forces along their lines of centres.

    Attributes:
        diagonal: How far a unit force opens its own pair.
        opening: How far forces open every pair, when each also has a spring of the given stiffness.
    """

    diagonal: OnPairs
    opening: Callable[[OnPairs, OnPairs], OnPairs]


class Mobility:
    """How passive bodies in still fluid answer to loads. Only Brownian motion asks for it."""

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        """The velocity R_FU⁻¹ `load`, and the stresslets that go with it."""
        raise NotImplementedError

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        """Normal loads with the covariance R_FU."""
        raise NotImplementedError


class Operator(Mobility, ABC):
    """One problem's hydrodynamics, ready for any contact forces.

    Attributes:
        is_exact: Whether it holds for all contact forces. Otherwise it holds near those that it was `refined` for.
    """

    is_exact = True

    @abstractmethod
    def motion(self, contact: OnPairs | None) -> tuple[Rigid, Strain]:
        """The velocity u − u∞, without the problem's drift, and the induced stresslet s_i on the fluid."""

    @abstractmethod
    def far_moments(self, contact: OnPairs) -> FarMoments: ...

    @abstractmethod
    def compliance(self, dt: Float[Array, ""]) -> ContactCompliance: ...

    def power(self, contact: OnPairs) -> Float[Array, ""]:
        """The rate of work on the fluid, or NaN if the operator cannot say."""
        return jnp.full((), jnp.nan, contact.dtype)

    def refined(self, contact: OnPairs, springs: OnPairs | None = None) -> "Operator":
        """An operator that is exact near these contact forces. `springs` are how they fall as pairs part faster."""
        return self

    @property
    def unsolved(self) -> Any:
        """Whether an iteration failed to converge."""
        return False


def with_contact(pairs: Pairs, beads: RigidBeads, load: Rigid, contact: OnPairs | None) -> Rigid:
    """The bodies' loads, with forces along the pairs added."""
    if contact is None:
        return load
    return load + beads.from_forces(pairs.total(contact * pairs.direction[: beads.modes.dimensions]))
