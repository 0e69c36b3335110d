"""The space that the spheres move in: open or periodic, in three dimensions or on the plane z = 0."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.model.values import positive_number, whole_number

DENSEST_AREA_FRACTION = math.pi / math.sqrt(12)
DENSEST_VOLUME_FRACTION = math.pi / math.sqrt(18)


class Domain(eqx.Module):
    """Open space (`box=None`), or a box that is periodic along all three sides. Lengths are in radii.

    With `planar=True` the spheres form a monolayer on z = 0. The fluid is three-dimensional in every case.
    """

    box: tuple[float, float, float] | None = eqx.field(static=True)
    planar: bool = eqx.field(static=True)

    def __init__(self, box: Sequence[float] | None = None, planar: bool = False):
        if box is None:
            self.box = None
        elif np.shape(box) == (3,):
            x, y, z = (positive_number("Each side of box", side) for side in box)
            self.box = (x, y, z)
        else:
            raise InputError(f"box must be three sides (Lx, Ly, Lz), or None for open space, not {box!r}.")
        self.planar = bool(planar)

    @classmethod
    def monolayer(cls, n: int, area_fraction: float, depth: float | None = None) -> "Domain":
        """A square cell with `area_fraction` φₐ = nπ/L². It is a cube unless `depth` is given."""
        fraction = _fraction("area_fraction", area_fraction, DENSEST_AREA_FRACTION)
        side = math.sqrt(whole_number("n", n) * math.pi / fraction)
        return cls((side, side, side if depth is None else positive_number("depth", depth)), planar=True)

    @classmethod
    def bulk(cls, n: int, volume_fraction: float) -> "Domain":
        """A cube with `volume_fraction` φ = 4πn/(3L³)."""
        fraction = _fraction("volume_fraction", volume_fraction, DENSEST_VOLUME_FRACTION)
        return cls(3 * [(whole_number("n", n) * 4 * math.pi / 3 / fraction) ** (1 / 3)])

    @property
    def dimensions(self) -> int:
        """The number of directions that a sphere can move in."""
        return 2 if self.planar else 3

    def fraction(self, n: int) -> float:
        """The area fraction of `n` spheres in a monolayer, their volume fraction otherwise; 0 in open space."""
        if self.box is None:
            return 0.0
        return n * sphere_measure(self.dimensions) / math.prod(self.box[: self.dimensions])


def middle_of(domain: Domain) -> Float[np.ndarray, "3"]:
    """Of a periodic box. A monolayer's is in its plane."""
    return np.array(domain.box) / 2 * (np.arange(3) < domain.dimensions)


def sphere_measure(dimensions: int) -> float:
    """The area of a unit disc, or the volume of a unit sphere."""
    return math.pi if dimensions == 2 else 4 * math.pi / 3


def _fraction(name: str, value: float, densest: float) -> float:
    fraction = positive_number(name, value)
    if fraction >= densest:
        raise InputError(f"{name} = {fraction:g} is impossible: spheres pack to {densest:.4f} at most. Lower it.")
    return fraction


def lattice_vector(cells: Float[Array | np.ndarray, "... 3"], box: Any, strain: Any = None) -> Any:
    """The offset of the image `cells` away. Shear moves each row of cells along x by `strain` times its height.

    Like the next two functions, this works on NumPy and JAX arrays alike.
    """
    upright = cells * box
    return upright if strain is None else upright + _along_x(strain * upright[..., 1])


def nearest_cell(separation: Float[Array, "... 3"], box: Any, strain: Any = None) -> Float[Array, "... 3"]:
    """The image, in whole cells, that leaves `separation` within half a side of zero along each axis."""
    if strain is not None:
        separation = separation - _along_x(strain * box[1] * (separation[..., 1] / box[1]).round())
    return (separation / box).round()


def nearest_image(separation: Any, box: Any, strain: Any = None) -> Any:
    """`separation` (..., 3) by the minimum-image convention; unchanged in open space."""
    if box is None:
        return separation
    return separation - lattice_vector(nearest_cell(separation, box, strain), box, strain)


def _along_x(distance: Any) -> Any:
    return distance[..., None] * np.array([1, 0, 0], dtype=distance.dtype)
