"""A block between spheres by a wall, from its values for a pair that lies along x.

Walls leave a symmetry about z. In the basis of modes that turn as e^(imθ), each entry is real for a pair along x, and
gains the factor e^(iμθ) as the pair turns, where μ is the difference of its two orders m.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxsd.kernels.modes import ALL_MODES, TORQUE, Modes
from jaxsd.numerics.products import einsum, matmul, namespace

ORDER = np.array([1, -1, 0, 1, -1, 0, 0, 2, -2, 1, -1])


class Harmonics(NamedTuple):
    """The entries with μ ≥ 0, which give the others: their `row` and `column` in the `basis`, and their `turns` μ."""

    basis: Complex[np.ndarray, "mode mode"]
    row: Int[np.ndarray, " value"]
    column: Int[np.ndarray, " value"]
    turns: Int[np.ndarray, " value"]

    def taken(self, block: Float[Array, "mode mode ..."]) -> Complex[Array, "value ..."]:
        reading = self.basis.conj()[:, None, self.row] * self.basis[:, self.column]
        return einsum("abv,ab...->v...", reading.astype(np.result_type(block.dtype, np.complex64)), block)

    def turned(
        self, values: Float[Array, "... value pair"], x: Any, y: Any, entries: Any
    ) -> Float[Array, "... entry pair"]:
        """The `entries` of the block, where each value is multiplied by (x + iy)^μ."""
        xp = namespace(values, x)
        powers = [(1 + 0 * x, 0 * x)]
        for _ in range(self.turns.max()):
            powers.append((powers[-1][0] * x - powers[-1][1] * y, powers[-1][0] * y + powers[-1][1] * x))
        real, imaginary = (xp.stack(part)[self.turns] for part in zip(*powers, strict=True))
        weights = ((1 + (self.turns > 0)) * self.basis[:, None, self.row] * self.basis.conj()[:, self.column])[entries]
        both = np.concatenate([weights.real, -weights.imag], axis=1).astype(values.dtype)
        return matmul(both, xp.concatenate([values * real, values * imaginary], axis=-2))


@cache
def harmonics(modes: Modes) -> Harmonics:
    basis = np.eye(11, dtype=complex)
    for first in np.flatnonzero(ORDER > 0):
        basis[first : first + 2, first : first + 2] = np.sqrt(0.5) * np.array([[1, 1], [1j, -1j]])
    basis[:, ALL_MODES.kind == TORQUE] *= 1j  # a torque is an axial vector
    order = ORDER[modes.kept]
    row, column = np.nonzero(order[:, None] <= order)
    return Harmonics(
        basis[np.ix_(modes.kept, modes.kept)], *np.array([row, column, order[column] - order[row]], np.int32)
    )
