"""The far field's product in a periodic box, by the spectral Ewald method (Lindbo and Tornberg 2010).

It is the sum of `ewald`, with a short cutoff. Each mode is spread on a grid with a Kaiser–Bessel window, and all
derivatives are taken in wave space. The grid follows the lattice, so shear changes only the wave vectors. A monolayer
has a flat grid, and its sum over k_z is done once for each configuration.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.beads import Moments
from jaxsd.kernels.far.ewald import EwaldPlan, ewald_sum
from jaxsd.kernels.far.product import FarProduct, Product, Sizes, UniformProduct, over_links
from jaxsd.kernels.far.scalars import FaxenOrder, mobility_scalars, screened, smooth_at_origin
from jaxsd.kernels.far.windows import Windows, window_transform
from jaxsd.kernels.modes import FAXEN, FORCE, LONE_MOBILITY, READS_GRADIENT, TRACELESS_BASIS, Modes
from jaxsd.kernels.pair_list import PairList
from jaxsd.model.space.base import Space
from jaxsd.model.space.periodic import Periodic
from jaxsd.numerics.products import dot

_NEIGHBOURS = {2: 10, 3: 24}  # within the cutoff, by dimensions; that balances the two sums
_SHORTEST_CUTOFF = 5.0
_FINEST = 1e-12


class _Kernel(NamedTuple):
    """For each wave, u = (`whole` I − `along` k k) f. Each comes plain, and times k² for the Faxén terms.

    Spreading and reading each multiply a wave by `blur`: the window's transform, scaled to the grid. It stands twice,
    for the real and the imaginary part, since XLA turns a division by a broadcast array into a product.
    """

    whole: Float[Array, "2 *wave"]
    along: Float[Array, "2 *wave"]
    blur: Float[Array, "2 *wave"]


@dataclass(frozen=True)
class Spectral(UniformProduct):
    """`splitting` is ξ, `width` that of the window in points, and `layers` counts a monolayer's k_z above 0."""

    cutoff: float
    splitting: float
    grid: tuple[int, ...]
    width: int
    layers: int
    plan: EwaldPlan

    def at(self, space: Space, modes: Modes, pairs: PairList, faxen_order: FaxenOrder = "sphere") -> Product:
        splitting = self.splitting
        dtype = pairs.position.dtype

        def potential(r: Array) -> Any:
            return screened(r, splitting, jax.lax.erfc(splitting * r), jnp.exp(-((splitting * r) ** 2)))

        close = over_links(modes, pairs.within_cutoff, potential, lambda r: r < self.cutoff, faxen_order)
        # The waves include a sphere's smooth field at its own centre.
        smooth = np.array(mobility_scalars(0.0, smooth_at_origin(splitting), faxen_order))[[0, 3, 10]]
        own = ((faxen_order == "sphere") * LONE_MOBILITY - smooth)[modes.kind, None].astype(dtype)
        windows = Windows.of(self.grid, self.width, space.upright(pairs.position) / space.box)
        k = self._wave_vectors(space)
        kernel = self._kernel(space, k)

        def product(moments: Moments) -> Moments:
            # One mode at a time stays in the processor's cache.
            sources = jax.lax.map(lambda moment: jnp.fft.rfftn(windows.spread(moment)), moments)
            flow = _flow(modes, faxen_order, k, kernel, sources)
            distant = jax.lax.map(lambda waves: windows.read(jnp.fft.irfftn(waves, self.grid)), flow)
            return own * moments + close(moments) + distant

        return product

    def own_images(self, space: Space, modes: Modes) -> Float[Array, "mode mode"]:
        return ewald_sum(self.plan, space, jnp.zeros((3, 1), space.box.dtype))[modes.entry_index, 0]

    def work(self, n: int) -> tuple[float, float]:
        points = math.prod(self.grid)
        window = n * self.width ** len(self.grid)
        return Modes(len(self.grid) == 2).count * (1.5e-8 * points + 4e-9 * window), 40 * points + 4 * window

    def _numbers(self) -> list[Float[np.ndarray, "..."]]:
        """The whole wave numbers along each axis, ready to broadcast."""
        numbers = [np.fft.fftfreq(size, 1 / size) for size in self.grid[:-1]] + [np.arange(self.grid[-1] // 2 + 1.0)]
        return list(np.meshgrid(*numbers, indexing="ij", sparse=True))

    def _wave_vectors(self, space: Space) -> list[Float[Array, "..."]]:
        k = [
            2 * np.pi / side * number.astype(side.dtype)
            for number, side in zip(self._numbers(), space.box, strict=False)
        ]
        return k if space.strain is None else [k[0], k[1] - space.strain * k[0], *k[2:]]

    def _kernel(self, space: Space, k: list[Array]) -> _Kernel:
        in_plane = dot(k, k)
        dtype = space.box.dtype

        def layer(height: Any) -> Float[Array, "3 *wave"]:
            square = in_plane + height**2
            inverse = jnp.where(square > 0, 1 / jnp.where(square > 0, square, 1), 0)
            screening = square / (4 * self.splitting**2)
            gaussian = jnp.exp(-in_plane / (4 * self.splitting**2)) * jnp.exp(-(height**2) / (4 * self.splitting**2))
            weight = (1 + screening) * gaussian * inverse
            return jnp.stack([weight * inverse, weight, weight * square])

        def add(index: Array, sums: Array) -> Array:
            return sums + 2 * layer(2 * np.pi / space.box[2] * (index + 1))

        sums = layer(jnp.zeros((), dtype))
        sums = jax.lax.fori_loop(0, self.layers, add, sums) if self.layers else sums
        blur = jnp.sqrt(jnp.prod(space.box) / (6 * np.pi * math.prod(self.grid)))
        for number, size in zip(self._numbers(), self.grid, strict=True):
            blur *= window_transform(2 * np.pi * number / size, self.width).astype(dtype)
            sums *= 2 * np.abs(number) < size  # the shortest wave has no sign, and so no derivative
        return _Kernel(sums[1:], sums[:2], jax.lax.optimization_barrier(jnp.stack([blur, blur])))


@partial(jax.jit, static_argnames=("modes", "faxen_order"))
def _flow(modes: Modes, faxen_order: FaxenOrder, k: list[Array], kernel: _Kernel, sources: Array) -> Array:
    """What each mode reads from the flow of all modes, wave by wave."""
    axes = range(len(k))
    # An isotropic stresslet makes no flow, so a monolayer's can be given no zz part, and then push only in its plane.
    strain = TRACELESS_BASIS - modes.planar * TRACELESS_BASIS[:, 2:, 2:] * np.eye(3)
    linear = np.concatenate([READS_GRADIENT[:6], strain])
    reads = [
        [float(axis == mode) if kind == FORCE else dot(linear[mode, : len(k), axis].tolist(), k) for axis in axes]
        for mode, kind in zip(modes.kept, modes.kind, strict=True)
    ]
    faxen = np.array(FAXEN)[modes.kind].tolist()

    # Real and imaginary parts lie along a first axis. XLA vectorises no complex arithmetic.
    direct = sources[: modes.dimensions]
    turned = sources[modes.dimensions :]
    pushes = [*jnp.stack([direct.real, direct.imag], axis=1), *jnp.stack([turned.imag, -turned.real], axis=1)]

    # Each stage ends in a division, which XLA works out once. It would repeat a product in every mode.
    def forces(weights: list[float]) -> list[Array]:
        weighted = ([dot([c], [r]) for c, r in zip(weights, axis, strict=True)] for axis in zip(*reads, strict=True))
        return [dot(axis, pushes) / kernel.blur for axis in weighted]

    def flow(force: list[Array], term: int) -> list[Array]:
        along = kernel.along[term] * dot(k, force)
        return [kernel.whole[term] * part - along * axis for part, axis in zip(force, k, strict=True)]

    plain = forces(modes.count * [1.0])
    laplacian = [part / kernel.blur for part in flow(plain, 1)]
    if faxen_order == "laplacian":
        seen = [-dot(read, laplacian) for read in reads]
    else:
        velocity = [(a - b) / kernel.blur for a, b in zip(flow(plain, 0), flow(forces(faxen), 1), strict=True)]
        seen = [dot([1.0, -c], [dot(r, velocity), dot(r, laplacian)]) for r, c in zip(reads, faxen, strict=True)]
    return jnp.stack(
        [
            jax.lax.complex(real, imaginary) if kind == FORCE else jax.lax.complex(-imaginary, real)
            for (real, imaginary), kind in zip(seen, modes.kind, strict=True)
        ]
    )


def periodic_product(space: Periodic, modes: Modes, n: int, tolerance: float, sizes: Sizes) -> FarProduct:
    box = space.box
    axes = modes.dimensions
    # Within the cutoff a sphere meets one image of another, at most, and none of its own.
    return spectral(space, modes, float(min(balanced_cutoff(box[:axes], n, sizes), *box[:axes] / 2, box[2])), tolerance)


def balanced_cutoff(sides: Float[Array | np.ndarray, " axis"], n: int, sizes: Sizes) -> float:
    axes = len(sides)
    ball = math.pi if axes == 2 else 4 * math.pi / 3
    return float(
        max((_NEIGHBOURS[axes] * math.prod(sides) / (n * ball)) ** (1 / axes), _SHORTEST_CUTOFF * sizes.largest)
    )


def spectral(space: Space, modes: Modes, cutoff: float, tolerance: float) -> Spectral:
    from scipy.fft import next_fast_len  # only large systems pay for loading it

    box = space.box
    axes = modes.dimensions
    digits = -math.log(max(tolerance, _FINEST))
    decay = math.sqrt(digits + 1)
    splitting = decay / cutoff
    shortest = 2 * splitting * decay
    stretch = space.stretch()[[1, 0, 2]]  # what shear stretches along x, it sharpens along y
    grid = tuple(next_fast_len(math.ceil(size), real=True) for size in (shortest * box * stretch / np.pi)[:axes])
    layers = math.ceil(shortest * box[2] / (2 * np.pi)) if modes.planar else 0
    plan = EwaldPlan.for_box(box.tolist(), modes.planar, space.strain is not None)
    return Spectral(cutoff, splitting, grid, math.ceil(digits / 2.2 + 0.8), layers, plan)
