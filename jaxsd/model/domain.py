"""The space that the spheres move in: open or periodic, in three dimensions or on the plane z = 0."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.model.shape import Shape, Sphere, sphere_measure
from jaxsd.model.space.base import Space, Wall
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared
from jaxsd.model.space.wall import OpenWall, PeriodicWall
from jaxsd.model.values import positive_number, whole_number

DENSEST_AREA_FRACTION = math.pi / math.sqrt(12)
DENSEST_VOLUME_FRACTION = math.pi / math.sqrt(18)


class Domain(eqx.Module):
    """Open space (`box=None`), or a box that is periodic along all three sides. Lengths are in radii.

    With `planar=True` the spheres form a monolayer on z = 0. The fluid is three-dimensional in every case.
    With `wall=True` it lies above a no-slip wall at z = 0, and is open above. A box then repeats along x and y only.
    """

    box: tuple[float, float, float] | None = eqx.field(static=True)
    planar: bool = eqx.field(static=True)
    wall: bool = eqx.field(static=True)

    def __init__(self, box: Sequence[float] | None = None, planar: bool = False, wall: bool = False):
        if box is None:
            self.box = None
        elif isinstance(box, Sequence) and len(box) == 3 or getattr(box, "shape", None) == (3,):
            x, y, z = (positive_number("Each side of box", side) for side in box)
            self.box = (x, y, z)
        else:
            raise InputError(f"box must be three sides (Lx, Ly, Lz), or None for open space, not {box!r}.")
        self.planar, self.wall = bool(planar), bool(wall)
        if planar and wall:
            raise InputError(
                "A monolayer (planar) cannot have a wall: both lie on z = 0. For a layer on a wall, leave planar out "
                "and give the bodies weight."
            )

    @classmethod
    def monolayer(
        cls, n: int, area_fraction: float, depth: float | None = None, *, shape: Shape | None = None
    ) -> "Domain":
        """A square cell with `area_fraction` φₐ = nπ/L². It is a cube unless `depth` is given.

        With a `shape`, the fraction counts the true area of every bead.
        """
        fraction = _fraction("area_fraction", area_fraction, DENSEST_AREA_FRACTION)
        side = math.sqrt((shape or Sphere()).measure(whole_number("n", n), 2) / fraction)
        return cls((side, side, side if depth is None else positive_number("depth", depth)), planar=True)

    @classmethod
    def bulk(cls, n: int, volume_fraction: float, *, shape: Shape | None = None) -> "Domain":
        """A cube with `volume_fraction` φ = 4πn/(3L³), or with that fraction of a `shape`'s true volume."""
        fraction = _fraction("volume_fraction", volume_fraction, DENSEST_VOLUME_FRACTION)
        spheres = (shape or Sphere()).measure(whole_number("n", n), 3) / sphere_measure(3)
        return cls(3 * [(round(spheres, 9) * 4 * math.pi / 3 / fraction) ** (1 / 3)])

    @property
    def dimensions(self) -> int:
        """The number of directions that a sphere can move in."""
        return 2 if self.planar else 3

    @property
    def middle(self) -> Float[np.ndarray, "3"]:
        """Of the box, in a monolayer's plane; or the origin."""
        return np.array(self.box or (0, 0, 0)) / 2 * (np.arange(3) < self.dimensions)

    @property
    def walls(self) -> tuple[Wall, ...]:
        return self.space().walls

    @property
    def periodic_axes(self) -> list[int]:
        """Those along which the space repeats."""
        return [] if self.box is None else np.flatnonzero(self.space().periods).tolist()

    @property
    def has_volume(self) -> bool:
        """Whether the bodies stay in a cell, and so have a mean density."""
        return self.box is not None and not self.wall

    def space(self, strain: Any = None) -> Space:
        """What answers for separations and images. A box with a `strain`, even of 0, can tilt."""
        if self.box is None:
            return OpenWall() if self.wall else Open()
        if self.wall:
            return PeriodicWall(np.array(self.box))
        return Periodic(np.array(self.box)) if strain is None else Sheared(np.array(self.box), strain)

    def fraction(self, n: int, shape: Shape | None = None) -> float:
        """The area fraction of `n` bodies in a monolayer, their volume fraction otherwise; 0 in open space."""
        if self.box is None:
            return 0.0
        return (shape or Sphere()).measure(n, self.dimensions) / math.prod(self.box[: self.dimensions])


def _fraction(name: str, value: float, densest: float) -> float:
    fraction = positive_number(name, value)
    if fraction >= densest:
        raise InputError(f"{name} = {fraction:g} is impossible: spheres pack to {densest:.4f} at most. Lower it.")
    return fraction
