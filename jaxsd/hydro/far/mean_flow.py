"""The mean flow along a periodic wall, which a force at the height z drives with the mobility 6πz/A.

Lubrication must not drag against that flow, however large its mobility. So the flow's long waves in z, C, are taken out
of the far field, and the bodies feel them as they would an imposed flow:

    M = ((M_ff − C)⁻¹ + R_near)⁻¹ + C.

C is driven by each bead's whole force, so a force-free group drives nothing. It is the mean flow of moments that are
smoothed in z, which leaves both C and M_ff − C positive.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro import lapack
from jaxsd.hydro.axisymmetric import LEVI_CIVITA
from jaxsd.hydro.beads import Moments
from jaxsd.hydro.modes import TRACELESS_BASIS
from jaxsd.model.arrays import matmul

_SMOOTHING = 3.0  # in the largest radius
# What each mode reads from u_x, u_y, and their slopes along z.
_READS = np.block(
    [[np.eye(2, 11)], [np.zeros((2, 3)), LEVI_CIVITA[:, 2, :2].T / 2, TRACELESS_BASIS[:, 2, :2].T]],
)


class MeanFlow(NamedTuple):
    """C = Pᵀ c P, where P reads the flow and its slope at each bead's `height`."""

    area: Float[Array, ""]
    height: Float[Array, " bead"]
    largest_radius: Float[Array, ""] | float

    def _kernel(self, at: Float[Array, " point"]) -> Float[Array, "4*point 4*bead"]:
        """c, from min(z, z′) = (|z + z′| − |z − z′|)/2 with its corners smoothed."""
        width = 2 * _SMOOTHING * self.largest_radius
        scaled = jnp.stack([at[:, None] + self.height, at[:, None] - self.height]) / width
        slope, bend = jax.lax.erf(scaled), 2 / math.sqrt(math.pi) * jnp.exp(-(scaled**2)) / width
        value = width * scaled * slope + width**2 * bend / 2
        rows = [[value[0] - value[1], slope[0] + slope[1]], [slope[0] - slope[1], bend[0] + bend[1]]]
        both_axes = np.eye(2, dtype=at.dtype)
        return 3 * math.pi / self.area * jnp.block([[jnp.kron(both_axes, part) for part in row] for row in rows])

    def _reading(self) -> Float[Array, "4*bead 11*bead"]:
        return jnp.kron(_READS.astype(self.height.dtype), jnp.eye(len(self.height), dtype=self.height.dtype))

    def mobility(self) -> Float[Array, "m m"]:
        return matmul(self._reading().T, matmul(self._kernel(self.height), self._reading()))

    def relieved(self, resistance: Float[Array, "m m"], loads: Float[Array, "m *column"]) -> Float[Array, "m *column"]:
        """(I + R C)⁻¹ loads: what is left of the beads' loads once the flow that those drive carries the beads."""
        reading = self._reading()
        driving, resisting = matmul(self._kernel(self.height), reading), matmul(resistance, reading.T)
        feedback = jnp.eye(len(reading), dtype=reading.dtype) + matmul(driving, resisting)
        return loads - matmul(resisting, lapack.solve(feedback, matmul(driving, loads)))

    def velocity(self, height: Float[Array, ""], moments: Moments) -> Float[Array, "3"]:
        along_wall = matmul(self._kernel(height[None])[:2], matmul(self._reading(), moments.ravel()))
        return jnp.pad(along_wall, (0, 1))
