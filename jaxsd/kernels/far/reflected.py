"""The far field's product by walls, in a box: a periodic product, and what the walls reflect.

The box is closed along z with a period that no pair reaches across, and `spectral` sums it. The walls' flow, less that
of the images along z, has no singularity in the fluid. It is summed over waves on a flat grid, at a few heights between
which the spheres are interpolated. What the grid is too coarse for matters only to a sphere itself, and is added there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsd.kernels.beads import Moments, RigidBeads
from jaxsd.kernels.far import reflection
from jaxsd.kernels.far.harmonics import harmonics
from jaxsd.kernels.far.mean_flow import READS, SMOOTHING
from jaxsd.kernels.far.product import FarProduct, Product, Sizes
from jaxsd.kernels.far.reflection import HAS_PRESSURE, Readings, SphereByWall
from jaxsd.kernels.far.spectral import Spectral, balanced_cutoff, spectral
from jaxsd.kernels.far.windows import Windows, window_transform
from jaxsd.kernels.modes import ALL_MODES, MIRRORED, Modes
from jaxsd.kernels.pairs import WalledPairs
from jaxsd.model.space.base import Space
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.wall import PeriodicWall
from jaxsd.numerics.products import dot, einsum, matmul

_HEADROOM = 1.25  # over the box's height, where there is no ceiling
_FADING = 0.75  # of the shortest wave's number, from which the grid hands waves over
_EVEN_AND_ODD = np.kron(np.sqrt(0.5) * np.array([[1, 1], [1, -1]]), np.eye(3))

Amplitudes = Complex[Array, "wall 3 wave"]


@dataclass(frozen=True)
class Reflected(FarProduct):
    """`highest` is the greatest z that it covers. Without a ceiling or a `layer` it grows with the solver's room."""

    cutoff: float
    sides: tuple[float, float]
    highest: float
    layer: bool
    open_above: bool
    sizes: Sizes
    tolerance: float
    room: float = 1.0

    def with_room(self, room: float) -> Self:
        return replace(self, room=max(room, 1)) if self.open_above and not self.layer else self

    def covers(self, position: Any) -> Any:
        return not self.open_above or self.layer or (position[:, 2] < self._top).all()

    @property
    def _top(self) -> float:
        return self.highest * self.room

    @property
    def _box(self) -> Float[np.ndarray, "3"]:
        return np.array([*self.sides, self._top + self.cutoff])

    @cached_property
    def _periodic(self) -> Spectral:
        return spectral(Periodic(self._box), ALL_MODES, self.cutoff, self.tolerance)

    @property
    def _shortest(self) -> float:
        return (1.4 - 0.65 * math.log(self.tolerance)) / (self.sizes.resolved or self.sizes.smallest)

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        from scipy.fft import next_fast_len  # only large systems pay for loading it

        return tuple(next_fast_len(math.ceil(self._shortest * side / np.pi) + 1, real=True) for side in self.sides)

    def _stretched(self, z: Any, xp: Any) -> Any:
        """A coordinate in which the walls' flows are smooth, since they vary fastest next to a wall."""
        above = self._box[2] if self.open_above else self._top + self.sizes.smallest
        return xp.log((z + self.sizes.smallest) / (float(above) - z))

    @cached_property
    def _planes(self) -> Float[np.ndarray, " plane"]:
        """Chebyshev's points in that coordinate."""
        least = 0.9 * self.sizes.smallest
        z = np.linspace(least, self._top - least * (not self.open_above), 10_000)
        low, high = self._stretched(z[[0, -1]], np)
        count = 1 if self.layer else math.ceil(1 - math.log(self.tolerance) / math.asinh(4 / (high - low)))
        nodes = low + (high - low) * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        return np.interp(nodes, self._stretched(z, np), z)

    def work(self, n: int) -> tuple[float, float]:
        seconds, numbers = self._periodic.work(n)
        points = math.prod(self._grid)
        return seconds + 11 * len(self._planes) * (2e-8 * points + 2e-7 * n), numbers + 150 * points

    def sized(self, space: Space, beads: RigidBeads, pairs: Any) -> Product:
        periodic = self._periodic.sized(self._closed(space), beads, pairs.spheres)
        walls = self._of_walls(space, beads, pairs, squirming=False)
        return lambda moments: periodic(moments) + walls(moments)

    def potential_flow(self, space: Space, beads: RigidBeads, pairs: Any, sources: Moments) -> Moments:
        periodic = self._periodic.potential_flow(self._closed(space), beads, pairs.spheres, sources)
        return periodic + self._of_walls(space, beads, pairs, squirming=True)(sources)

    def mean_flow(self, space: Space, beads: RigidBeads, pairs: Any) -> Product:
        """`MeanFlow`'s C, as a series of sines in z."""
        z = pairs.level(space)
        widest = SMOOTHING * self.sizes.largest
        depth = self._top + 2 * widest * self.open_above
        orders = np.arange(1, 2 + 2 * depth * math.sqrt(-math.log(self.tolerance)) / (np.pi * widest), dtype=z.dtype)
        depth = depth if self.open_above else space.ceiling
        q = np.pi / depth * (orders[:, None] - 0.5 * self.open_above)
        width = SMOOTHING * (1.0 if beads.radius is None else beads.radius.max())
        weight = jnp.sqrt(12 * np.pi / (space.box[0] * space.box[1] * depth)) * jnp.exp(-((q * width) ** 2) / 8)
        shapes = weight * jnp.stack([jnp.sin(q * z) / q, jnp.cos(q * z)])
        reads = READS.reshape(2, 2, -1).astype(z.dtype)

        def product(moments: Moments) -> Moments:
            driven = einsum("dxn,dqn->xq", matmul(reads, moments), shapes)
            return einsum("dxa,dxn->an", reads, einsum("xq,dqn->dxn", driven, shapes))

        return product

    def _closed(self, space: Space) -> Space:
        return Periodic(space.box.at[2].set(float(self._box[2])))

    def _of_walls(self, space: Space, beads: RigidBeads, pairs: WalledPairs, squirming: bool) -> Product:
        z = pairs.level(space)
        receiver = SphereByWall(z, 1.0 if beads.radius is None else beads.radius)
        source = SphereByWall(z, None) if squirming else receiver
        waves = self._waves(space, pairs, receiver, source)
        own = self._own(space, receiver, source)
        # The wave k = 0 is (z + z′)/2 − zz′/H, less the (z − z′)²/2Z + Z/12 that the period Z gives.
        period = float(self._box[2])
        lid = 0.0 if space.ceiling is None else 1 / space.ceiling
        mean = [[-period / 12, 0.5, -0.5 / period], [0.5, 1 / period - lid, 0], [-0.5 / period, 0, 0]]
        mean_mobility = 6 * np.pi / (space.box[0] * space.box[1]) * jnp.array(mean, z.dtype)
        left, right = (reflection.mean_readings(end, 0) for end in (receiver, source))

        def product(moments: Moments) -> Moments:
            uniform = einsum("axpn,xp->an", left, matmul(einsum("axpn,an->xp", right, moments), mean_mobility))
            return waves(moments) + uniform + dot(own.swapaxes(0, 1), moments)

        return product

    def _kept(self, size: Any) -> Any:
        """The share of each wave that the grid carries."""
        return jnp.cos(np.pi / 2 * jnp.clip((size / self._shortest - _FADING) / (1 - _FADING), 0, 1)) ** 2

    def _own(self, space: Space, receiver: SphereByWall, source: SphereByWall) -> Float[Array, "11 11 n"]:
        """What a sphere's first images give it in the waves that the grid leaves out."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        dtype = receiver.height.dtype
        span = 4 / self.sizes.smallest
        k = jnp.asarray(_FADING * self._shortest + span * (1 + nodes), dtype)
        weight = (
            (1 - self._kept(k))
            * k
            * (span * weights / (2 * np.pi)).astype(dtype)
            * jnp.diagonal(reflection.one_wall(k)).T
        )
        readings = Readings.of(jnp.stack([k, 0 * k]))
        plan = harmonics(ALL_MODES)

        def of_floor(receiver: SphereByWall, source: SphereByWall) -> Float[Array, "11 11 n"]:
            along_x = einsum(
                "ackn,bckn->abn", readings.of_floor(receiver) * weight[..., None], readings.of_floor(source).conj()
            )
            zero = 0 * receiver.height
            return plan.turned(
                plan.taken(along_x).real, zero, zero, tuple(np.indices((11, 11)).reshape(2, -1))
            ).reshape(11, 11, -1)

        if space.ceiling is None:
            return of_floor(receiver, source)
        above = of_floor(receiver.below(space.ceiling), source.below(space.ceiling))
        return of_floor(receiver, source) + np.outer(MIRRORED, MIRRORED)[..., None] * above

    def _waves(self, space: Space, pairs: WalledPairs, receiver: SphereByWall, source: SphereByWall) -> Product:
        dtype = receiver.height.dtype
        grid = self._grid
        width = self._periodic.width
        numbers = np.stack(
            np.meshgrid(np.fft.fftfreq(grid[0], 1 / grid[0]), np.arange(grid[1] // 2 + 1), indexing="ij")
        )
        is_wave = numbers.any(axis=0).ravel()
        numbers = numbers.reshape(2, -1)
        sides = jax.lax.optimization_barrier(space.box[:2, None])  # or XLA would fold every wave into a constant
        readings = Readings.of(2 * np.pi * np.where(is_wave, numbers, 1).astype(dtype) / sides)
        size = readings.size
        top = self._top if space.ceiling is None else space.ceiling
        blur = np.prod(window_transform(2 * np.pi * numbers / np.array(grid)[:, None], width), axis=0)
        scale = (is_wave * math.prod(grid) / blur**2).astype(dtype) * self._kept(size) / (space.box[0] * space.box[1])
        walls = (
            jnp.tile(reflection.one_wall(size) / 2, (2, 2, 1))
            if space.ceiling is None
            else reflection.two_walls(size, top)
        )
        kernel = scale * (walls - reflection.periodic_images(size, top, float(self._box[2])))

        planes, shares = self._interpolation(space, receiver.height)
        depth = size * jnp.stack([planes, top - planes], axis=1)[..., None]
        decay = jnp.stack([jnp.exp(-depth), depth * jnp.exp(-depth)], axis=1)  # plane, term, wall, wave
        windows = Windows.of(grid, width, pairs.position / space.box)
        turn = _EVEN_AND_ODD.astype(dtype)
        modes = (readings.on_wall, readings.of_pressure, np.stack([np.ones(11), MIRRORED], axis=1).astype(dtype))

        def driven(moments: Moments, plain: float, curved: Float[np.ndarray, "11"]) -> Amplitudes:
            def add(total: Amplitudes, mode: tuple) -> tuple[Amplitudes, None]:
                on_wall, of_pressure, sign, moment, curved = mode

                # As a loop. XLA would fuse a plain sum over the planes into each amplitude, and so repeat it.
                def add_plane(total: Array, plane: tuple[Array, Array]) -> tuple[Array, None]:
                    decay, share = plane
                    return total + _scaled(decay, jnp.fft.rfftn(windows.spread(share * moment)).ravel()), None

                over_planes, _ = jax.lax.scan(add_plane, jnp.zeros(decay.shape[1:], total.dtype), (decay, shares))
                flat, sloping = _scaled(sign[:, None], over_planes)
                pressed = of_pressure.conj() * (plain * sloping - 2 * size**2 * curved * flat)
                return total + plain * on_wall.conj() * flat[:, None] + HAS_PRESSURE[:, None] * pressed[:, None], None

            return jax.lax.scan(add, jnp.zeros((2, 3, len(size)), modes[0].dtype), (*modes, moments, curved))[0]

        def felt(amplitudes: Amplitudes, plain: float, curved: Float[np.ndarray, "11"]) -> Moments:
            def one(mode: tuple) -> Float[Array, " n"]:
                on_wall, of_pressure, sign, curved = mode
                pressed = sign[:, None] * of_pressure * (amplitudes[:, 0] + amplitudes[:, 1])
                flat = plain * sign[:, None] * dot(on_wall, amplitudes.swapaxes(0, 1)) - 2 * size**2 * curved * pressed
                terms = jax.lax.optimization_barrier([*flat, *(plain * pressed)])

                def in_plane(decay: Array) -> Float[Array, " n"]:
                    first, *others = map(_scaled, decay.reshape(4, -1), terms)
                    return windows.read(jnp.fft.irfftn(sum(others, first).reshape(grid[0], -1), grid))

                return dot(shares, jax.lax.map(in_plane, decay))

            return jax.lax.map(one, (*modes, curved))

        def product(moments: Moments) -> Moments:
            reflected = matmul(turn, _by_parts(source, lambda w, *part: driven(w * moments, *part)).reshape(6, -1))
            amplitudes = matmul(turn, dot(kernel.swapaxes(0, 1), reflected)).reshape(2, 3, -1)
            return _by_parts(receiver, lambda w, *part: w * felt(amplitudes, *part))

        return product

    def _interpolation(self, space: Space, z: Array) -> tuple[Float[Array, " plane"], Float[Array, "plane n"]]:
        """The planes' heights, and each sphere's share of each, by Lagrange's polynomials."""
        if self.layer:
            return space.height[None], jnp.ones_like(z)[None]
        nodes = self._stretched(self._planes, np)
        place = self._stretched(z, jnp)
        shares = [
            math.prod((place - float(other)) / float(node - other) for other in nodes if other != node)
            for node in nodes
        ]
        return jnp.asarray(self._planes, z.dtype), jnp.stack(shares)


def _scaled(factor: Float[Array, "..."], waves: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Their product. XLA would make the factor complex first."""
    return jax.lax.complex(factor * waves.real, factor * waves.imag)


def _by_parts(end: SphereByWall, part: Callable[[Any, float, Any], Array]) -> Array:
    """Spheres that differ in size read the flow and its Laplacian on grids of their own."""
    if end.curved.shape[1] == 1:
        return part(1.0, end.plain, end.curved[:, 0])
    ones = np.ones(11, end.height.dtype)
    return part(1.0, 1.0, 0 * ones) + part(end.curved, 0.0, ones)


def reflected_product(space: PeriodicWall, modes: Modes, n: int, tolerance: float, sizes: Sizes) -> FarProduct:
    layer = space.height is not None
    sides = tuple(space.box[:2].tolist())
    above = space.height + sizes.largest if layer else _HEADROOM * space.box[2] + sizes.largest
    highest = float(above if space.ceiling is None else space.ceiling)
    # Between close walls a sphere has as few neighbours as in a layer.
    cutoff = max(balanced_cutoff(space.box[:axes], n, sizes) for axes in (2, modes.dimensions))
    return Reflected(min(cutoff, min(sides) / 2), sides, highest, layer, space.ceiling is None, sizes, tolerance)
