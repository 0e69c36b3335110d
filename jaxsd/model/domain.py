"""The space that the spheres move in: open or periodic, in three dimensions or on the plane z = 0."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.model.space.base import Space
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared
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
        elif isinstance(box, Sequence) and len(box) == 3 or getattr(box, "shape", None) == (3,):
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

    @property
    def middle(self) -> Float[np.ndarray, "3"]:
        """Of the box, in a monolayer's plane; or the origin."""
        return np.array(self.box or (0, 0, 0)) / 2 * (np.arange(3) < self.dimensions)

    def space(self, strain: Any = None) -> Space:
        """What answers for separations and images. A box with a `strain`, even of 0, can tilt."""
        if self.box is None:
            return Open()
        return Periodic(np.array(self.box)) if strain is None else Sheared(np.array(self.box), strain)

    def fraction(self, n: int) -> float:
        """The area fraction of `n` spheres in a monolayer, their volume fraction otherwise; 0 in open space."""
        if self.box is None:
            return 0.0
        return n * sphere_measure(self.dimensions) / math.prod(self.box[: self.dimensions])


def sphere_measure(dimensions: int) -> float:
    """The area of a unit disc, or the volume of a unit sphere."""
    return math.pi if dimensions == 2 else 4 * math.pi / 3


def _fraction(name: str, value: float, densest: float) -> float:
    fraction = positive_number(name, value)
    if fraction >= densest:
        raise InputError(f"{name} = {fraction:g} is impossible: spheres pack to {densest:.4f} at most. Lower it.")
    return fraction
