"""The mean flow along a periodic wall, which a force at the height z drives with the mobility 6πz/A.

A pair's lubrication must not drag against that flow, however large its mobility. So the flow's long waves in z, C, are
taken out of the far field, and the bodies feel them as they would an imposed flow:

    M⁻¹ = (((M_ff − C)⁻¹ + R_pairs)⁻¹ + C)⁻¹ + R_walls.

C is driven by each bead's whole force, so a force-free group drives nothing. It is the mean flow of moments that are
smoothed in z, which leaves both C and M_ff − C positive.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.modes import PLANAR, READS_GRADIENT, READS_VELOCITY
from jaxsd.model.space.base import Space
from jaxsd.numerics import lapack
from jaxsd.numerics.products import matmul

SMOOTHING = 6.0  # the width of its Gaussian, in the largest radius
READS = np.concatenate([READS_VELOCITY.T[:2], READS_GRADIENT[:, 2, :2].T])  # from u_x, u_y, and their slopes along z
_REFLECTIONS = np.r_[-5:0, 1:6].astype(np.int8)[:, None, None, None]  # of the Gaussian, between two walls


class MeanFlow(NamedTuple):
    """C = Pᵀ c P, where P reads the flow and its slope at each bead's `height`.

    A layer of so many beads as `in_layer` says has one height, and there P reads the flow alone.
    """

    area: Float[Array, ""]
    ceiling: Any
    width: Float[Array, ""] | float
    height: Float[Array, " #bead"]
    in_layer: int

    @classmethod
    def of(cls, space: Space, beads: RigidBeads, height: Float[Array, " #bead"], in_layer: int = 0) -> "MeanFlow":
        width = SMOOTHING * (1.0 if beads.radius is None else beads.radius.max())
        return cls(space.box[0] * space.box[1], space.ceiling, width, height, in_layer)

    def _kernel(self, at: Float[Array, " point"]) -> Float[Array, "k*point k*bead"]:
        """c, from min(z, z′) − zz′/H = (|z + z′| − |z − z′|)/2 − zz′/H with its corners smoothed."""
        here, there = jnp.meshgrid(at, self.height, indexing="ij")
        apart = jnp.stack([here + there, here - there])
        value, slope, bend = self._smoothed(apart)
        if self.ceiling is not None:
            reflected = apart + 2 * self.ceiling * _REFLECTIONS
            # Only the smoothing of each further corner counts, which is that of one far enough on its plain side.
            rounding = self._smoothed(-abs(reflected), plain=-1)
            value = value + rounding[0].sum(axis=0)
            slope = slope - (jnp.sign(reflected) * rounding[1]).sum(axis=0)
            bend += rounding[2].sum(axis=0)
        rows = [[value[0] - value[1], slope[0] + slope[1]], [slope[0] - slope[1], bend[0] + bend[1]]]
        if self.ceiling is not None:
            rows = [
                [part - 2 * a * b / self.ceiling for part, b in zip(row, (there, jnp.ones_like(there)), strict=True)]
                for row, a in zip(rows, (here, jnp.ones_like(here)), strict=True)
            ]
        both_axes = np.eye(2, dtype=at.dtype)
        rows = [rows[0][:1]] if self.in_layer else rows
        return 3 * math.pi / self.area * jnp.block([[jnp.kron(both_axes, part) for part in row] for row in rows])

    def _smoothed(self, x: Array, plain: int = 0) -> tuple[Array, Array, Array]:
        """|x| less `plain` × x, with its slope and its bend."""
        scaled = x / self.width
        slope = jax.lax.erfc(-scaled) if plain else jax.lax.erf(scaled)
        bend = 2 / math.sqrt(math.pi) * jnp.exp(-(scaled**2)) / self.width
        return x * slope + self.width**2 * bend / 2, slope, bend

    def _reading(self) -> Float[Array, "k*bead m"]:
        dtype = self.height.dtype
        if self.in_layer:
            return jnp.asarray(np.repeat(np.eye(2, PLANAR.count, dtype=dtype), self.in_layer, axis=1))
        return jnp.kron(READS.astype(dtype), jnp.eye(len(self.height), dtype=dtype))

    def mobility(self) -> Float[Array, "m m"]:
        return matmul(self._reading().T, matmul(self._kernel(self.height), self._reading()))

    def with_mean_flow(
        self, resistance: Float[Array, "m m"], loads: Float[Array, "m *column"]
    ) -> Float[Array, "m *column"]:
        """(I + R C)⁻¹ loads: what is left of the beads' loads once the flow that those drive carries the beads."""
        reading = self._reading()
        driving = matmul(self._kernel(self.height), reading)
        resisting = matmul(resistance, reading.T)
        feedback = jnp.eye(len(reading), dtype=reading.dtype) + matmul(driving, resisting)
        return loads - matmul(resisting, lapack.solve(feedback, matmul(driving, loads)))

    def velocity(self, height: Float[Array, ""], moments: Moments) -> Float[Array, "3"]:
        read = moments[:2].sum(axis=1) if self.in_layer else matmul(READS.astype(moments.dtype), moments).ravel()
        return jnp.pad(matmul(self._kernel(height[None])[:2], read), (0, 1))
