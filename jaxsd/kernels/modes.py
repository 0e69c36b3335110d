"""The unknowns of one sphere: force, torque and stresslet, with their velocity, rotation and strain rate.

There are 11 modes in three dimensions. In a monolayer the 6 that are even in z decouple from the rest. Matrices
list every sphere's first mode, then every sphere's second, and so on, so the rigid modes form a leading block.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.numerics.products import LEVI_CIVITA, einsum

FORCE, TORQUE, STRESSLET = range(3)


def _symmetric(first: int, second: int) -> Float[np.ndarray, "3 3"]:
    dyad = np.outer(np.eye(3)[first], np.eye(3)[second])
    return (dyad + dyad.T) / np.sqrt(2)


# Orthonormal, so that the grand mobility is symmetric. The first three are even in z.
TRACELESS_BASIS = np.stack(
    [
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.diag([1, -1, 0]) / np.sqrt(2),
        _symmetric(0, 1),
        _symmetric(0, 2),
        _symmetric(1, 2),
    ]
)
# What each mode reads from a flow's components, and from its derivatives of each component.
READS_VELOCITY = np.eye(11, 3)
READS_GRADIENT = np.concatenate([np.zeros((3, 3, 3)), LEVI_CIVITA / 2, TRACELESS_BASIS])
LONE_MOBILITY = np.array([1, 3 / 4, 9 / 10])  # by kind of mode
SIZE_POWER = np.array([1, 3, 3])  # of the radius, by which it falls
# A sphere averages the flow over its surface: 1 + c a²∇², with c for its force, torque and stresslet.
FAXEN = (1 / 6, 0.0, 1 / 10)
# A squirmer's flow is a rigid sphere's stresslet plus the Laplacian's product with these, times what its slip is worth.
SLIP_SOURCE = np.array([-1 / 3, 0, -2 / 27])


@dataclass(frozen=True)
class Modes:
    """The modes that are kept: all of them, or a monolayer's."""

    planar: bool

    @property
    def dimensions(self) -> int:
        return 2 if self.planar else 3

    @property
    def rigid(self) -> int:
        """The number of force and torque modes."""
        return 3 if self.planar else 6

    @property
    def count(self) -> int:
        return 6 if self.planar else 11

    @property
    def kept(self) -> Int[np.ndarray, " mode"]:
        """Which of the 11 modes these are."""
        return np.array([0, 1, 5, 6, 7, 8]) if self.planar else np.arange(11)

    @property
    def kind(self) -> Int[np.ndarray, " mode"]:
        return np.repeat([FORCE, TORQUE, STRESSLET], [3, 3, 5])[self.kept]

    @property
    def entries(self) -> tuple[Int[np.ndarray, " entry"], ...]:
        """The rows and columns of a block's upper triangle. Blocks are held as these entries alone."""
        return np.triu_indices(self.count)

    @property
    def entry_index(self) -> Int[np.ndarray, "mode mode"]:
        """The entry that gives each place in a block."""
        index = np.zeros((self.count, self.count), dtype=np.int32)
        index[self.entries] = index.T[self.entries] = np.arange(len(self.entries[0]))
        return index

    @property
    def parity(self) -> Int[np.ndarray, " entry"]:
        """The sign that each entry takes when a pair is turned end for end, or the block between them transposed."""
        sign = np.where(self.kind == FORCE, 1, -1)
        return np.outer(sign, sign)[self.entries]

    @property
    def lone(self) -> Float[np.ndarray, " entry"]:
        """The mobility of one sphere in open space."""
        return np.diag(LONE_MOBILITY[self.kind])[self.entries]

    @property
    def basis(self) -> Float[np.ndarray, "strain 3 3"]:
        return TRACELESS_BASIS[: self.count - self.rigid]

    def widened(self, values: Float[Array, "mode n"]) -> Float[Array, "11 n"]:
        """With zeros for the modes that are not kept."""
        return jnp.zeros((11, values.shape[1]), values.dtype).at[self.kept].set(values) if self.planar else values

    def pack_rigid(self, force: Float[Array, "n 3"], torque: Float[Array, "n 3"]) -> Float[Array, "rigid n"]:
        return jnp.concatenate([force.T[: self.dimensions], torque.T[2 if self.planar else 0 :]])

    def unpack_rigid(self, packed: Float[Array, "rigid n"]) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
        linear = packed[: self.dimensions].T
        angular = packed[self.dimensions :].T
        if self.planar:
            return jnp.pad(linear, ((0, 0), (0, 1))), jnp.pad(angular, ((0, 0), (2, 0)))
        return linear, angular

    def pack_tensor(self, tensor: Float[Array, "*n 3 3"]) -> Float[Array, "strain *n"]:
        """The symmetric, traceless part of `tensor`, in the basis."""
        return einsum("aij,...ij->a...", self.basis.astype(tensor.dtype), tensor)

    def unpack_tensor(self, packed: Float[Array, "strain n"]) -> Float[Array, "n 3 3"]:
        return einsum("aij,an->nij", self.basis.astype(packed.dtype), packed)


ALL_MODES = Modes(planar=False)
PLANAR = Modes(planar=True)
HELD = np.setdiff1d(ALL_MODES.kept, PLANAR.kept).astype(np.int32)  # they would take a body out of a layer
MIRRORED = np.where(np.isin(ALL_MODES.kept, HELD), -1, 1).astype(np.int8)  # each mode's sign as z turns into −z
