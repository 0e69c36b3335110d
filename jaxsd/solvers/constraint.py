"""A layer's bodies cannot rise, tilt or shear across it. The moments that hold them are solved for, and drop out.

With e for the modes that are free in the plane and o for the others, M g + d = v has v_o = 0. So the free modes have

    M_ee − M_eo M_oo⁻¹ M_oe    in place of M,    and    d_e − M_eo M_oo⁻¹ d_o    in place of d.

That matrix is the inverse of Kᵀ M⁻¹ K for a K that drops the held modes, and takes half the work.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments
from jaxsd.kernels.modes import ALL_MODES, HELD, PLANAR
from jaxsd.numerics.linalg import gram, inverse_root
from jaxsd.numerics.products import matmul


class LayerConstraint(NamedTuple):
    """M_oo⁻¹ is `root` times its transpose, `coupling` is M_eo times `root`, and `flow` is d in all 11 modes."""

    free: Float[Array, "6*n 6*n"]
    root: Float[Array, "5*n 5*n"]
    coupling: Float[Array, "6*n 5*n"]
    flow: Moments | None

    @classmethod
    def of(cls, mobility: Float[Array, "11*n 11*n"], flow: Moments | None) -> "LayerConstraint":
        n = len(mobility) // ALL_MODES.count

        def part(rows: np.ndarray, columns: np.ndarray) -> Array:
            return mobility.reshape(2 * (ALL_MODES.count, n))[rows][:, :, columns].reshape(len(rows) * n, -1)

        root = inverse_root(part(HELD, HELD))
        return cls(part(PLANAR.kept, PLANAR.kept), root, matmul(part(PLANAR.kept, HELD), root), flow)

    @property
    def mobility(self) -> Float[Array, "6*n 6*n"]:
        return self.free - gram(self.coupling)

    @property
    def free_flow(self) -> Moments | None:
        if self.flow is None:
            return None
        return self.flow[PLANAR.kept] - matmul(self.coupling, self._held_flow()).reshape(PLANAR.count, -1)

    def completed(self, moments: Moments) -> Moments:
        """All 11 moments, from those of the free modes."""
        holding = -matmul(self.root, matmul(moments.ravel(), self.coupling) + self._held_flow())
        return PLANAR.widened(moments).at[HELD].set(holding.reshape(len(HELD), -1))

    def _held_flow(self) -> Float[Array, " 5*n"]:
        return jnp.zeros_like(self.root[0]) if self.flow is None else matmul(self.flow[HELD].ravel(), self.root)
