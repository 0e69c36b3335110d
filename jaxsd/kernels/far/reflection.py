"""What no-slip walls reflect of one wave e^(ik·x) along them.

The flow that decays from the floor has three amplitudes, its velocity on the wall along i k̂, along z, and across k:

    u = e^(ik·x − kz) (v + kz (v₁ + v₂) h),    h = e_z − i k̂.

The ceiling's is its mirror image. With B the modes' readings of these flows, the walls add B C B† to the mobility. C is
held for their sum and their difference, which two walls do not mix.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsd.kernels.modes import ALL_MODES, FAXEN, MIRRORED, READS_GRADIENT, READS_VELOCITY
from jaxsd.numerics.products import einsum, namespace

Numbers = Array | np.ndarray  # tables are made in NumPy, by the code that a step uses
Waves = Float[Numbers, "2 wave"]
HAS_PRESSURE = np.array([1, 1, 0], np.int8)  # which amplitudes drive the term in h
_FAXEN = np.array(FAXEN)[ALL_MODES.kind, None]


class SphereByWall(NamedTuple):
    """Spheres that feel a flow, or make one. Without a `radius` they read its Laplacian alone."""

    height: Any
    radius: Any

    @property
    def plain(self) -> float:
        return float(self.radius is not None)

    @property
    def curved(self) -> Float[Numbers, "11 #n"]:
        """How much of the Laplacian each mode reads."""
        faxen = _FAXEN.astype(self.height.dtype)
        return np.ones_like(faxen) if self.radius is None else faxen * self.radius**2

    def of(self, beads: np.ndarray) -> "SphereByWall":
        return SphereByWall(self.height[beads], self.radius[beads] if np.ndim(self.radius) else self.radius)

    def below(self, ceiling: Any) -> "SphereByWall":
        """With heights that count down from the ceiling."""
        return SphereByWall(ceiling - self.height, self.radius)


class Readings(NamedTuple):
    """Of the floor's flows, without the factor e^(−kz): `on_wall` + (kz − 2k² × curved) × `of_pressure`."""

    size: Float[Array, " wave"]
    on_wall: Complex[Array, "11 3 wave"]
    of_pressure: Complex[Array, "11 wave"]

    @classmethod
    def of(cls, k: Waves) -> "Readings":
        xp = namespace(k)
        size = xp.sqrt((k**2).sum(axis=0))
        x, y = k / size
        zero = 0j * size
        v = xp.stack([xp.stack(axes) for axes in ([1j * x, 1j * y, zero], [zero, zero, zero + 1], [zero - y, x, zero])])
        h = v[1] - v[0]
        linear = READS_GRADIENT.astype(zero.dtype)
        reads = READS_VELOCITY.astype(zero.dtype)[..., None] - einsum("aji,jk->aik", linear, size * h)
        slope = size * einsum("ai,ik->ak", linear[:, 2], h)
        on_wall = (reads[:, None] * v).sum(axis=2) + HAS_PRESSURE[:, None] * slope[:, None]
        return cls(size, on_wall, (reads * h).sum(axis=1))

    def of_floor(self, end: SphereByWall) -> Complex[Array, "11 3 wave #n"]:
        depth = self.size[:, None] * end.height
        pressed = self.of_pressure[..., None] * (end.plain * depth - 2 * self.size[:, None] ** 2 * end.curved[:, None])
        whole = end.plain * self.on_wall[..., None] + HAS_PRESSURE[:, None, None] * pressed[:, None]
        return whole * namespace(depth).exp(-depth)

    def of_both(self, end: SphereByWall, ceiling: Any) -> Complex[Array, "11 6 wave #n"]:
        """B: of the two walls' sum, and then of their difference."""
        floor = self.of_floor(end)
        above = MIRRORED[:, None, None, None] * self.of_floor(end.below(ceiling))
        return math.sqrt(0.5) * namespace(floor).concatenate([floor + above, floor - above], axis=1)


def one_wall(size: Float[Array, " wave"]) -> Float[Array, "3 3 wave"]:
    """C of a wall that is alone: less the flow that a force makes in its own plane."""
    return -(1.5 * np.pi * np.diag([1.0, 1, 2])[..., None]).astype(size.dtype) / size


def two_walls(size: Float[Array, " wave"], ceiling: Any) -> Float[Array, "6 6 wave"]:
    """C = (I ± T)⁻¹ `one_wall`, where T takes one wall's amplitudes to the other wall."""
    xp = namespace(size)
    q = size * ceiling
    e = xp.exp(-q)
    lost = -xp.expm1(-q)
    small = xp.minimum(q, 1)
    # 1 − e² − 2qe is q³/3 for a long wave, and would lose its digits.
    series = 2 * e * sum(small**order / float(math.factorial(order)) for order in range(3, 19, 2))
    even = xp.where(q < 1, series, lost * (1 + e) - 2 * q * e)
    odd = lost * (1 + e) + 2 * q * e
    parts = (
        _block((lost - q * e) / even, q * e / even, (1 + e - q * e) / even, 2 / (1 + e)),
        _block((1 + e + q * e) / odd, -q * e / odd, (lost + q * e) / odd, 2 / lost),
    )
    return -1.5 * np.pi / size * by_symmetry(*parts)


def periodic_images(size: Float[Array, " wave"], ceiling: Any, period: Any) -> Float[Array, "6 6 wave"]:
    """The C that gives the flow of a source's images, if it repeats along z."""
    xp = namespace(size)
    gap = size * (period - ceiling)
    whole = size * period
    q = gap + whole * xp.exp(-whole) / -xp.expm1(-whole)
    part = 1.5 * np.pi / size * xp.exp(-gap) / -xp.expm1(-whole) * _block(1 - q, q, -1 - q, 2 + 0 * q)
    return by_symmetry(part, -part)


def repeated_reflections(size: Any, ceiling: Any) -> Float[Array, "6 6 wave"]:
    """What two walls give beyond each one's first image. It falls as e^(−kH)."""
    return two_walls(size, ceiling) - by_symmetry(one_wall(size), one_wall(size))


def by_symmetry(even: Float[Array, "3 3 wave"], odd: Float[Array, "3 3 wave"]) -> Float[Array, "6 6 wave"]:
    xp = namespace(even)
    return xp.concatenate([xp.concatenate(row, axis=1) for row in ([even, 0 * odd], [0 * even, odd])])


def _block(along: Array, mixed: Array, normal: Array, across: Array) -> Float[Array, "3 3 wave"]:
    xp = namespace(along)
    zero = 0 * along
    return xp.stack([xp.stack(row) for row in ([along, mixed, zero], [mixed, normal, zero], [zero, zero, across])])


def mean_readings(end: SphereByWall, middle: Any) -> Float[Array, "11 2 3 #n"]:
    """Of the flows along x and y that go as 1, ζ and ζ², with ζ = z − `middle`. They make up the wave k = 0."""
    xp = namespace(end.height)
    z = end.height - middle
    value = xp.stack([1 + 0 * z, z, z**2])
    slope = xp.stack([0 * z, 1 + 0 * z, 2 * z])
    value = end.plain * value + np.array([0, 0, 2], z.dtype)[:, None] * end.curved[:, None]
    of_value, of_slope = (part[:, :2, None, None].astype(z.dtype) for part in (READS_VELOCITY, READS_GRADIENT[:, 2]))
    return of_value * value[:, None] + of_slope * end.plain * slope
