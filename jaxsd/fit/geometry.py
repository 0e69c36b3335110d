"""The cells' shape and surroundings, and the periodic boxes that stand for an experiment. Lengths are in radii."""

import math
from typing import Any, NamedTuple

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.rod import Rod
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.settings.run import OPTIONS

DENSEST = {True: 0.7, False: 0.5}  # in a monolayer, and in three dimensions
_SPHERES = 20
_FEWEST_RODS = 10
_LONGEST = 14.0
_REACH = 7.0


class Geometry(NamedTuple):
    """Where the cells swim, and their shape. `length` is a rod's, from end to end, and None for a sphere."""

    planar: bool
    ceiling: float | None = None
    height: float | None = None
    length: float | None = None
    squirms: bool = False

    @classmethod
    def of(
        cls,
        radius: float,
        planar: bool,
        chamber: float | None,
        height: float | None,
        length: float | None,
        swimmer: str,
    ) -> "Geometry":
        """The geometry from the user's lengths in µm."""
        given = {"chamber": chamber, "height": height, "length": length}
        chamber, height, length = (
            None if size is None else positive_number(name, size) for name, size in given.items()
        )
        if not planar and (chamber or height):
            raise InputError(
                "By a wall, the fit holds the cells in a layer, and these move in three dimensions. Leave out "
                "--chamber and --height, or give tracks in a plane without --volume-fraction."
            )
        if chamber and chamber <= 2 * radius:
            raise InputError(f"Cells of radius {radius:g} µm do not fit in a chamber {chamber:g} µm high.")
        if height and not radius < height < (chamber or math.inf) - radius:
            raise InputError(
                f"height is from the floor to the cells' centres, in µm. It must be above {radius:g}"
                + (f" and below {chamber - radius:g}" if chamber else "")
                + f", not {height:g}."
            )
        if length and not 4 * radius <= length <= _LONGEST * radius:
            raise InputError(
                f"A rod is a line of 2 to 7 beads of the given radius, so its length must lie between {4 * radius:g} "
                f"and {_LONGEST * radius:g} µm, not {length:g}. Leave it out for rounder cells."
            )
        ceiling, level, extent = (size and size / radius for size in (chamber, height, length))
        return cls(planar, ceiling, level, extent, OPTIONS["swimmer"].checked(swimmer) == "squirmer")

    @property
    def dimensions(self) -> int:
        return 2 if self.planar else 3

    @property
    def has_walls(self) -> bool:
        return bool(self.ceiling or self.height)

    @property
    def level(self) -> float:
        """The height of the layer."""
        return self.height or (self.ceiling or 0) / 2

    @property
    def beads(self) -> int:
        return int(self.length / 2 + 1e-9) if self.length else 1

    @property
    def spacing(self) -> float:
        return max((self.length - 2) / (self.beads - 1), 2.0) if self.length else 2.0

    @property
    def shape(self) -> Shape:
        return Rod(self.beads, self.spacing) if self.length else Sphere()

    @property
    def measure(self) -> float:
        """One cell's area in a monolayer, and else its volume."""
        return float(self.shape.measure(1, self.dimensions))

    def cells_in_box(self, fraction: float) -> int:
        """The paper's 20 spheres, or as many more as make the box wide enough for the near field and for a rod."""
        side = 2.01 * (NEAR_FIELD_RANGE + self.spacing * (self.beads - 1))
        return max(
            _FEWEST_RODS if self.length else _SPHERES, math.ceil(fraction * side**self.dimensions / self.measure)
        )

    def reach(self, fraction: float) -> float:
        """How far apart the centres of two neighbours may be. It is at most half of the box's side."""
        side = (self.cells_in_box(fraction) * self.measure / max(fraction, 1e-9)) ** (1 / self.dimensions)
        return min(_REACH + self.spacing * (self.beads - 1), side / 2)

    def domain(self, fraction: float, n: int) -> Domain:
        """The domain of a suspension. At a fraction of 0 it has no box."""
        if not fraction:
            return Domain(None, self.planar, ceiling=self.ceiling, height=self.height)
        if self.planar:
            return Domain.monolayer(n, fraction, shape=self.shape, ceiling=self.ceiling, height=self.height)
        return Domain.bulk(n, fraction, shape=self.shape)

    def model(self, domain: Domain, drive: Any, strength: Any, rates: Any = (), **parts: Any) -> Model:
        """The model of cells in this geometry.

        `drive` is λ|S₀|, a sphere's speed in open fluid, and `strength` is κ = sign(S₀)/λ.
        """
        if self.squirms:
            swimmer: Any = Squirmer(1.5 * drive, 1.5 * drive * strength, **dict(rates))
        else:
            swimmer = Swimmer(1 / abs(strength), drive * strength, **dict(rates))
        return Model(domain, swimmer, shape=self.shape, **parts)

    def sentence(self, radius: float) -> str:
        cells = f"Rods {radius * self.length:g} µm long" if self.length else "Spheres"
        if self.ceiling:
            level = "midway" if self.height is None else f"{radius * self.height:g} µm above the floor"
            return f"{cells} in a layer, {level} in a chamber {radius * self.ceiling:g} µm high."
        if self.height:
            return f"{cells} in a layer, with their centres {radius * self.height:g} µm above one wall."
        return f"{cells} in open fluid, {'in a layer' if self.planar else 'in three dimensions'}, with no wall."


def sign_of(kind: str) -> int:
    if kind not in ("puller", "pusher"):
        raise InputError(f"kind must be 'puller' or 'pusher', not {kind!r}.")
    return 1 if kind == "puller" else -1
