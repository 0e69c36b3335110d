"""The far field between two walls: a source, its first image in each, and the reflections that go to and fro.

In a narrow box those are a short sum over waves. The wave k = 0 has no mean pressure gradient, so a net force drives a
flux. In a wide box the images are Hele-Shaw's dipoles, whose sum costs the same at any width.
"""

import math
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.far import blake, liron_mochon
from jaxsd.kernels.far.reflection import Readings, SphereByWall, mean_readings, repeated_reflections
from jaxsd.kernels.far.wall import Coupling, Walled, with_own
from jaxsd.kernels.modes import MIRRORED
from jaxsd.kernels.pairs import WalledPairs
from jaxsd.model.space.base import Space
from jaxsd.numerics.batches import equal_batches
from jaxsd.numerics.products import einsum, matmul, namespace
from jaxsd.numerics.tracing import concrete_or_none

_DECAY = 17.0  # kH of the shortest wave
_UNKNOWN_HEIGHTS = 2.0, 100.0  # the range of a ceiling that is traced. One too high for a wide box gives NaN
_AT_ONCE = 16_384  # waves times spheres


class Chamber(Walled):
    """The far field between two walls.

    `series` is `liron_mochon`'s. `waves` counts those along x, and is 0 in a wide box or without one.
    """

    series: Float[Array | np.ndarray, "value term"]
    waves: int = eqx.field(static=True)

    @classmethod
    def of(cls, space: Space, aspect: float | None) -> "Chamber":
        if aspect is None:
            return cls(aspect, liron_mochon.series(), 0)
        lowest, highest = _UNKNOWN_HEIGHTS if (height := concrete_or_none(space.ceiling)) is None else (height, height)
        is_wide = min(space.box[:2]) >= 2 * liron_mochon.FAR * highest
        return cls(
            aspect, liron_mochon.series(), 0 if is_wide else math.ceil(_DECAY * space.box[0] / (2 * np.pi * lowest))
        )

    def without_box(self) -> "Chamber":
        return Chamber(None, self.series, 0)

    def coupling(
        self, space: Space, separation: Float[Array, "3 pair"], receiver: SphereByWall, source: SphereByWall
    ) -> Coupling:
        """The blocks between receivers and sources. In a narrow box, the receivers have one height."""
        xp = namespace(separation)
        ceiling = space.ceiling
        if self.aspect is not None and not self.waves:
            images = liron_mochon.hele_shaw_images(ceiling, space.box, self.aspect, separation, receiver, source)
            images *= xp.where(space.box[:2].min() >= 1.99 * liron_mochon.FAR * ceiling, 1, np.nan).astype(images.dtype)
            return self.without_box().coupling(space, separation, receiver, source) + images
        first = self._first_images(space, separation, receiver, source)
        if self.aspect is not None:
            return first + self._waves(space, 0 * separation[:2, :1], receiver, -separation[:2], source)[:, 0]
        far = (separation[:2] ** 2).sum(axis=0) > (liron_mochon.FAR * ceiling) ** 2
        return xp.where(
            far,
            liron_mochon.hele_shaw(ceiling, xp.where(far, separation, 1), receiver, source),
            first + liron_mochon.remainder(self.series, ceiling, separation, receiver, source),
        )

    def among(self, space: Space, pairs: WalledPairs, receiver: SphereByWall, source: SphereByWall) -> Coupling:
        if not self.waves:
            return super().among(space, pairs, receiver, source)
        first, second = with_own(pairs)
        place = pairs.position.T[:2]
        separation = jnp.pad(pairs.spheres.separation, ((0, 0), (0, pairs.n)))
        images = self._first_images(space, separation, receiver.of(first), source.of(second))
        return images + self._waves(space, place, receiver, place, source).swapaxes(1, 2)[:, :, first, second]

    def _first_images(self, space: Space, separation: Array, receiver: SphereByWall, source: SphereByWall) -> Coupling:
        heights = receiver.height + source.height
        above = (end.below(space.ceiling) for end in (receiver, source))
        direct, in_floor, in_ceiling = self.gradients(space, separation, heights, 2 * space.ceiling - heights)
        mirrored = np.outer(MIRRORED, MIRRORED)[..., None] * blake.coupling(None, in_ceiling, *above)
        return blake.coupling(direct, in_floor, receiver, source) + mirrored

    def _waves(
        self, space: Space, here: Array, receiver: SphereByWall, there: Array, source: SphereByWall
    ) -> Float[Array, "11 i 11 j"]:
        """The sum over waves between all receivers and sources, at the places `here` and `there` along the walls."""
        xp = namespace(here)
        ceiling = space.ceiling
        dtype = here.dtype
        area = space.box[0] * space.box[1]
        shape = (11, here.shape[1], 11, there.shape[1])

        def of_waves(numbers: Float[Array, "3 wave"]) -> Float[Array, "11 i 11 j"]:
            k = 2 * np.pi * numbers[:2] / space.box[:2, None]
            readings = Readings.of(k)
            phases = [xp.exp(1j * matmul(k.T, place)) for place in (here, there)]
            left, right = (readings.of_both(end, ceiling) for end in (receiver, source))
            reflection = 2 * numbers[2] / area * repeated_reflections(readings.size, ceiling)
            left = einsum("cdk,adki->acki", reflection, left)
            if shape[1] == right.shape[3] == 1:  # one height, so that the phases are one product
                spectrum = einsum("ack,bck->abk", left[..., 0], right[..., 0].conj()).reshape(121, -1)
                return matmul(spectrum, phases[0] * phases[1].conj()).real.reshape(shape)
            left, right = (xp.concatenate([z.real, z.imag], axis=1) for z in (left * phases[0], right * phases[1]))
            return einsum("acki,bckj->aibj", left, right)

        left, right = (mean_readings(end, ceiling / 2)[:, :, :2] for end in (receiver, source))
        mean = einsum("axpi,p,bxpj->aibj", left, -np.pi / area * xp.stack([4.5 * ceiling, 6 / ceiling]), right)
        assert self.aspect is not None
        shares = _in_shares(_wave_numbers(self.aspect, self.waves), _AT_ONCE / max(shape)).astype(dtype)
        if xp is np or len(shares) == 1:
            return sum((of_waves(xp.asarray(share)) for share in shares), mean)

        def add(total: Array, share: Any) -> tuple[Array, Any]:
            return total + jax.checkpoint(of_waves)(share), None

        return jax.lax.scan(add, jnp.broadcast_to(mean, shape), shares)[0]


@cache
def _wave_numbers(aspect: float, most: int) -> Float[np.ndarray, "2 wave"]:
    """One of each ±k but zero."""
    along_y = math.ceil(most * aspect)
    grid = np.mgrid[-most : most + 1, -along_y : along_y + 1].reshape(2, -1)
    grid = grid[:, grid.shape[1] // 2 + 1 :]
    return grid[:, np.hypot(grid[0], grid[1] / aspect) <= most]


def _in_shares(numbers: Float[np.ndarray, "2 wave"], at_once: float) -> Float[np.ndarray, "share 3 wave"]:
    """The waves, in equal shares. A last row is 0 for the waves that only fill a share."""
    shares, size = equal_batches(numbers.shape[1], at_once)
    filled = np.pad(numbers, ((0, 0), (0, shares * size - numbers.shape[1])), constant_values=1)
    return np.vstack([filled, np.arange(shares * size) < numbers.shape[1]]).reshape(3, shares, -1).swapaxes(0, 1)
