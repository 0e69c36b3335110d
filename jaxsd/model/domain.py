"""The space that the spheres move in: open or periodic, with or without walls, in three dimensions or a plane."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, enforce
from jaxsd.inputs.values import flag, positive_number, whole_number
from jaxsd.model.bodies import ShapeLike, as_shape
from jaxsd.model.shape import sphere_measure
from jaxsd.model.space.base import Space, Wall
from jaxsd.model.space.open import Open
from jaxsd.model.space.periodic import Periodic
from jaxsd.model.space.sheared import Sheared
from jaxsd.model.space.wall import OpenWall, PeriodicWall
from jaxsd.numerics.tracing import QuickModule, concrete_or_none, is_traced, to_numpy_if_concrete

DENSEST_AREA_FRACTION = math.pi / math.sqrt(12)
DENSEST_VOLUME_FRACTION = math.pi / math.sqrt(18)


class Domain(QuickModule):
    """Open space (`box=None`), or a box that is periodic along all three sides. Lengths are in radii.

    The fluid is three-dimensional in every case.

    Args:
        planar: The bodies form a monolayer. Without walls it lies on z = 0.
        wall: The fluid lies above a no-slip wall at z = 0. A box then repeats along x and y only.
        ceiling: The z of a second wall. It takes the place of a box's third side, and can be differentiated.
        height: The z at which a monolayer is held above the wall. With a ceiling it is the middle by default.
    """

    box: tuple[float, float, float] | None = eqx.field(static=True)
    planar: bool = eqx.field(static=True)
    wall: bool = eqx.field(static=True)
    # The ceiling and the height are plain numbers that belong to the structure, unless they are being traced.
    _plain: tuple[float | None, float | None] = eqx.field(static=True)
    _traced: tuple[Any, Any] | None

    def __init__(
        self,
        box: Sequence[float] | None = None,
        planar: bool = False,
        wall: bool = False,
        ceiling: ArrayLike | None = None,
        height: ArrayLike | None = None,
    ):
        ceiling = _level("ceiling", ceiling)
        height = _level("height", height)
        if box is None:
            self.box = None
        elif isinstance(box, Sequence) and len(box) == 3 or getattr(box, "shape", None) == (3,):
            x, y = (positive_number("Each side of box", side) for side in box[:2])
            z = (
                box[2]
                if ceiling is None
                else max(x, y)
                if concrete_or_none(ceiling) is None
                else concrete_or_none(ceiling)
            )
            self.box = (x, y, positive_number("Each side of box", z))
        else:
            raise InputError(f"box must be three sides (Lx, Ly, Lz), or None for open space, not {box!r}.")
        self.planar = flag("planar", planar)
        self.wall = flag("wall", wall) or ceiling is not None or height is not None
        if height is not None and not planar:
            raise InputError("height is that of a monolayer. Make the domain planar, or leave the height out.")
        if planar and self.wall and ceiling is None and height is None:
            raise InputError("A monolayer (planar) above a wall needs a height. Give one, or a ceiling, or both.")
        traced = is_traced((ceiling, height))
        self._plain, self._traced = ((None, None), (ceiling, height)) if traced else ((ceiling, height), None)
        enforce(self.room_rules(0.0))

    @classmethod
    def monolayer(
        cls,
        n: int,
        area_fraction: float,
        depth: float | None = None,
        *,
        shape: ShapeLike | None = None,
        ceiling: ArrayLike | None = None,
        height: ArrayLike | None = None,
    ) -> "Domain":
        """A square cell with `area_fraction` φₐ = nπ/L². It is a cube unless `depth` is given.

        With a `shape`, the fraction counts the true area of every bead. With a `ceiling` the layer is held between two
        walls, and with a `height` alone over one.
        """
        if depth is not None and (ceiling is not None or height is not None):
            raise InputError("depth is the period along z, and a layer by a wall has none. Leave it out.")
        fraction = _fraction("area_fraction", area_fraction, DENSEST_AREA_FRACTION)
        side = math.sqrt(as_shape(shape).measure(whole_number("n", n), 2) / fraction)
        box = side, side, side if depth is None else positive_number("depth", depth)
        return cls(box, planar=True, ceiling=ceiling, height=height)

    @classmethod
    def bulk(
        cls, n: int, volume_fraction: float, *, shape: ShapeLike | None = None, ceiling: float | None = None
    ) -> "Domain":
        """A cube with `volume_fraction` φ = 4πn/(3L³), or with that fraction of a `shape`'s true volume.

        With a `ceiling` it is a square cell of a chamber of that height.
        """
        fraction = _fraction("volume_fraction", volume_fraction, DENSEST_VOLUME_FRACTION)
        spheres = as_shape(shape).measure(whole_number("n", n), 3) / sphere_measure(3)
        volume = round(spheres, 9) * 4 * math.pi / 3 / fraction
        if ceiling is None:
            return cls(3 * [volume ** (1 / 3)])
        return cls(3 * [math.sqrt(volume / positive_number("ceiling", ceiling))], ceiling=ceiling)

    @property
    def ceiling(self) -> Any:
        return (self._traced or self._plain)[0]

    @property
    def height(self) -> Any:
        """The height of a layer that is held above a wall; else None."""
        ceiling, height = self._traced or self._plain
        return ceiling / 2 if height is None and ceiling is not None and self.planar else height

    @property
    def is_layer(self) -> bool:
        """Whether the bodies are held at a height above a wall."""
        return self.planar and self.wall

    @property
    def is_mirrored(self) -> bool:
        """Whether the bodies keep to a plane in which the space is its own mirror image."""
        ceiling, height = self._traced or self._plain
        return self.planar and (height is None or (not self._traced and ceiling == 2 * height))

    def known(self) -> "Domain | None":
        """The domain with plain numbers for its ceiling and its height, or None where a transformation hides them."""
        if self._traced is None:
            return self
        if any(level is not None and concrete_or_none(level) is None for level in self._traced):
            return None
        return Domain(self.box, self.planar, self.wall, *map(concrete_or_none, self._traced))

    def room_rules(self, radius: Any) -> Iterator[Rule]:
        """The rules that a bead of this radius fits, and touches no wall."""
        ceiling, height = (
            None if level is None else to_numpy_if_concrete(level) for level in (self.ceiling, self.height)
        )
        if ceiling is not None:
            yield Rule(
                ceiling > 2 * radius,
                lambda: (
                    f"A body of radius {radius:g} does not fit under ceiling = {ceiling:g}. "
                    f"Raise it above {2 * radius:g}."
                ),
            )
        if height is not None:
            highest = math.inf if ceiling is None else ceiling - radius
            yield Rule(
                (radius < height) & (height < highest),
                lambda: (
                    f"A layer at height = {height:g} would touch a wall, or lie outside the fluid. Its height must be "
                    f"above {radius:g}" + (f" and below {highest:g}" if ceiling is not None else "") + "."
                ),
            )

    @property
    def dimensions(self) -> int:
        """The number of directions that a sphere can move in."""
        return 2 if self.planar else 3

    @property
    def middle(self) -> Float[np.ndarray, "3"]:
        """The middle of the box, in a monolayer's plane; or the origin."""
        middle = np.array(self.box or (0, 0, 0)) / 2 * (np.arange(3) < self.dimensions)
        level = self.height if self.ceiling is None or self.planar else self.ceiling / 2
        return middle if level is None else middle * [1, 1, 0] + level * np.array([0, 0, 1])

    @property
    def walls(self) -> tuple[Wall, ...]:
        return self.space().walls if self.wall else ()

    @property
    def periodic_axes(self) -> list[int]:
        """The axes along which the space repeats."""
        return [] if self.box is None else [0, 1] if self.wall else [0, 1, 2]

    @property
    def has_volume(self) -> bool:
        """Whether the bodies stay in a cell, and so have a mean density."""
        return self.box is not None and not self.wall

    def space(self, strain: Any = None) -> Space:
        """What answers for separations and images. A box with a `strain`, even of 0, can tilt."""
        if self.wall:
            xp: Any = jnp if self._traced else np
            given = {"ceiling": self.ceiling, "height": self.height}
            levels = {name: xp.asarray(level, float) for name, level in given.items() if level is not None}
            return OpenWall(**levels) if self.box is None else PeriodicWall(np.array(self.box), **levels)
        if self.box is None:
            return Open()
        return Periodic(np.array(self.box)) if strain is None else Sheared(np.array(self.box), strain)

    def fraction(self, n: int, shape: ShapeLike | None = None) -> float:
        """The area fraction of `n` bodies in a monolayer, their volume fraction otherwise; 0 in open space."""
        if self.box is None:
            return 0.0
        return as_shape(shape).measure(n, self.dimensions) / math.prod(self.box[: self.dimensions])


def _level(name: str, value: Any) -> Any:
    if is_traced(value) and np.shape(value):
        raise InputError(f"{name} must be one number, not of shape {np.shape(value)}.")
    return value if value is None or is_traced(value) else positive_number(name, value)


def _fraction(name: str, value: float, densest: float) -> float:
    fraction = positive_number(name, value)
    if fraction >= densest:
        raise InputError(f"{name} = {fraction:g} is impossible: spheres pack to {densest:.4f} at most. Lower it.")
    return fraction
