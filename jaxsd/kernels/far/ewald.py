"""The far-field mobility in a periodic box, upright or sheared, by Ewald's sum with Hasimoto's splitting.

Both halves apply the same Faxén operators to the same potential, so their sum does not depend on the splitting
parameter ξ. The wave k = 0 is left out: a mean pressure gradient bears any net force.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import blocks, order_products
from jaxsd.kernels.far.scalars import FaxenOrder, mobility_scalars, screened, smooth_at_origin
from jaxsd.kernels.modes import FAXEN, FORCE, TRACELESS_BASIS, Modes
from jaxsd.model.space.base import Space
from jaxsd.numerics.products import LEVI_CIVITA, einsum, matmul, namespace

# Both sums stop where their Gaussian has fallen to e^(−4.6²) ≈ 10⁻⁹.
_DECAY = 4.6


@dataclass(frozen=True)
class EwaldPlan:
    """Which images and waves to sum. It depends on the box's shape, and not on its size.

    Attributes:
        aspect: The sides, over the first.
        planar: Whether all separations lie in z = 0.
        sheared: Whether to cover every tilt of up to half a side.
        cutoff_scale: The real-space cutoff over its usual value. It sets ξ, and does not change the result.
    """

    aspect: tuple[float, ...]
    planar: bool
    sheared: bool = False
    cutoff_scale: float = 1.0

    @classmethod
    def for_box(cls, box: Sequence[float], planar: bool, sheared: bool = False) -> "EwaldPlan":
        return cls(tuple(round(side / box[0], 9) for side in box), planar, sheared)

    @property
    def cutoff(self) -> float:
        """The cutoff, in units of the first side. The mean side keeps both sums short."""
        mean_side = math.prod(self.aspect) ** (1 / 3)
        return self.cutoff_scale * (min(mean_side, math.sqrt(self.aspect[1])) if self.planar else mean_side)

    @cached_property
    def image_counts(self) -> tuple[int, ...]:
        x, y, z = (math.ceil(2 * self.cutoff / side - 1e-6) for side in self.aspect)
        return (x, y, 2 * math.ceil(self.cutoff / self.aspect[2] - 1e-6) - 1 if self.planar else z)

    @cached_property
    def waves(self) -> Float[np.ndarray, "wave layer 3"]:
        """Whole wave numbers, one of each ±k. Those that a monolayer sees with one phase share a row."""
        aspect = np.array(self.aspect)
        reach = _DECAY**2 / (np.pi * self.cutoff)
        tilt = 0.5 if self.sheared else 0.0
        most = np.floor(reach * aspect + [0, tilt * reach, 0]).astype(int)
        grid = np.stack(np.meshgrid(*(np.arange(-m, m + 1) for m in most), indexing="ij"), axis=-1)
        grid = grid.reshape(-1, grid.shape[2] if self.planar else 1, 3)
        grid = grid[len(grid) // 2 :]  # the zero wave, then one half-space
        shortest = np.abs(grid).min(axis=1).astype(float)
        shortest[:, 1] = np.maximum(shortest[:, 1] - tilt * shortest[:, 0], 0)
        return grid[np.linalg.norm(shortest / aspect, axis=-1) <= reach].astype(float)


def ewald_sum(
    plan: EwaldPlan,
    space: Space,
    separation: Float[Array | np.ndarray, "3 pair"],
    faxen_order: FaxenOrder = "sphere",
) -> Float[Array, "entry pair"]:
    """The mobility between a sphere and all images of another. At zero separation: its own images' share."""
    splitting = _DECAY / (plan.cutoff * space.box[0])
    arguments: Any = (plan, space, splitting, separation, faxen_order)
    return _real_space(*arguments) + _wave_space(*arguments)


def _real_space(
    plan: EwaldPlan, space: Space, splitting: Array, separation: Array, faxen_order: FaxenOrder
) -> Float[Array, "entry pair"]:
    xp = namespace(separation)
    box = space.box
    counts = np.array(plan.image_counts, dtype=separation.dtype)
    steps = np.indices(plan.image_counts, dtype=separation.dtype).reshape(3, -1, 1).transpose(1, 2, 0)
    image = separation.T
    for axis in (2, 1, 0):  # x comes last, because a step along y shifts it
        cells = steps[..., axis] - xp.floor(image[..., axis] / box[axis] + counts[axis] / 2)
        image = image + space.offset(cells[..., None] * np.eye(3, dtype=counts.dtype)[axis])
    image = image.reshape(-1, 3).T

    itself = xp.sum(image**2, axis=0) == 0
    image = xp.where(itself, np.eye(3, dtype=counts.dtype)[:, :1], image)
    r = xp.sqrt(xp.sum(image**2, axis=0))
    erfc = np.vectorize(math.erfc) if xp is np else jax.lax.erfc
    psi = screened(r, splitting, erfc(splitting * r), xp.exp(-((splitting * r) ** 2)))
    # The wave sum includes a sphere's smooth field at its own centre, which is taken back here.
    smooth = xp.stack(mobility_scalars(0.0, smooth_at_origin(splitting), faxen_order))
    scalars = xp.where(itself, -smooth[:, None], xp.stack(mobility_scalars(r, psi, faxen_order)))

    modes = Modes(plan.planar)
    axes = 2 if plan.planar and plan.image_counts[2] == 1 else 3
    total = blocks(modes, order_products(modes, image[:axes] / r), list(scalars))
    return total.reshape(len(total), len(steps), -1).sum(axis=1)


def _wave_space(
    plan: EwaldPlan, space: Space, splitting: Array, separation: Array, faxen_order: FaxenOrder
) -> Float[Array, "entry pair"]:
    xp = namespace(separation)
    dtype = separation.dtype
    modes = Modes(plan.planar)
    box = space.box
    k = 2 * np.pi * plan.waves.astype(dtype) / box
    if plan.sheared:
        k = k - space.strain * k[..., :1] * np.array([0, 1, 0], dtype)
    is_wave = plan.waves.any(axis=-1)
    k2 = xp.where(is_wave, xp.sum(k**2, axis=-1), 1)
    # Each row stands for ±k, but the first holds both signs already.
    copies = (is_wave * np.where(np.arange(len(k)) == 0, 1, 2)[:, None]).astype(dtype)
    screening = k2 / (4 * splitting**2)
    weight = copies * 6 * np.pi / xp.prod(box) * (1 + screening) * xp.exp(-screening) / k2

    # What each mode reads from the flow u e^(ik·x): u, ½ k × u or k·E·u, with the factor i of the last two left out.
    constant = np.concatenate([np.eye(3), np.zeros((8, 3))])[modes.kept].astype(dtype)
    linear = np.concatenate([np.zeros((3, 3, 3)), LEVI_CIVITA / 2, TRACELESS_BASIS])[modes.kept].astype(dtype)
    reads = constant + einsum("aji,wlj->wlai", linear, k)
    reads = reads - (xp.sum(reads * k[:, :, None], axis=-1) / k2[..., None])[..., None] * k[:, :, None]

    source = np.array(FAXEN, dtype)[modes.kind]
    faxen = source + (0 * source if faxen_order == "point" else source)[:, None]
    plain, curved = (einsum("wlai,wlbi->abw", reads * w[..., None, None], reads) for w in (weight, weight * k2))
    amplitude = (-curved if faxen_order == "laplacian" else plain - faxen[..., None] * curved)[modes.entries]

    phase = matmul(k[:, 0, : modes.dimensions], separation[: modes.dimensions])
    is_force = (modes.kind == FORCE).astype(dtype)
    sine_sign = (is_force[:, None] - is_force)[modes.entries][:, None]
    return matmul((sine_sign == 0) * amplitude, xp.cos(phase)) + matmul(sine_sign * amplitude, xp.sin(phase))
