"""The bodies' shape. The fluid sees spherical beads, which are numbered body after body."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.model.rules import Rule, enforce, seen
from jaxsd.model.values import real_array

WIDEST_RATIO = 8.0  # of radii, that the two-sphere table covers


class Shape(eqx.Module):
    """By default a unit sphere. The methods take NumPy and JAX arrays alike."""

    __getattribute__ = object.__getattribute__  # as for a space

    @property
    def count(self) -> int:
        """The beads in one body."""
        return 1

    @property
    def size(self) -> Float[Array, "*#n"] | None:
        """The radius of each body's beads, or None for 1."""
        return None

    @property
    def offsets(self) -> Float[Array | np.ndarray, " count"]:
        """Of the beads along p, in their own radii."""
        return np.zeros(1)

    @property
    def weights(self) -> Float[Array, " count"] | None:
        """What multiplies each bead's activity, or None for 1."""
        return None

    @property
    def noun(self) -> str:
        return "sphere"

    def touching(self, first: Any, second: Any) -> Any:
        """The distance between the centres of the beads with these numbers when they touch."""
        if self.size is None or self.size.size == 1:
            return 2.0 if self.size is None else 2 * self.size.reshape(())
        return self.size[first // self.count] + self.size[second // self.count]

    def radii(self, n: int) -> Any:
        """Of every bead, or None for 1."""
        return None if self.size is None else self.size.reshape(-1).repeat(n * self.count // self.size.size)

    def arms(self, orientation: Any) -> Any:
        """From each body's centre to its beads, with the shape (..., n, count, 3)."""
        along = orientation if self.size is None else orientation * self.size.reshape(-1, 1)
        return along[..., None, :] * self.offsets.astype(along.dtype)[:, None]

    def centres(self, position: Any, orientation: Any) -> Any:
        """Of every bead, for unit vectors p."""
        if self.count == 1:
            return position
        return (position[..., None, :] + self.arms(orientation)).reshape(*position.shape[:-2], -1, 3)

    def measure(self, n: int, dimensions: int) -> float:
        """The area or volume of `n` bodies. Radii that are traced count as 1."""
        self.check_count(n)
        size = seen(self.size)
        mean = float(np.mean(size**dimensions)) if isinstance(size, np.ndarray) else 1
        return n * self.count * mean * sphere_measure(dimensions)

    def check_count(self, n: int) -> None:
        if self.size is not None and self.size.shape not in ((), (1,), (n,)):
            raise InputError(
                f"radius must be a scalar or have shape ({n},), one per {self.noun}, not {self.size.shape}."
            )

    def describe(self) -> dict[str, object]:
        return {"radius": self.size}

    def rules(self) -> Iterator[Rule]:
        if self.size is not None:
            size = seen(self.size)
            low, high = size.min(), size.max()
            yield Rule((low > 0) & (high < np.inf), lambda: f"radius must be finite and above 0, but holds {low:g}.")
            yield Rule(
                high <= WIDEST_RATIO * (1 + 1e-6) * low,
                lambda: (
                    f"The radii {low:g} and {high:g} have a ratio of {high / low:.3g}. The two-sphere table reaches "
                    f"{WIDEST_RATIO:g}: bring them closer."
                ),
            )


class Sphere(Shape):
    """Spheres of one `radius`, or of one each, in reference radii. The largest may be 8 times the smallest."""

    radius: Float[Array, "*#n"] | None

    def __init__(self, radius: ArrayLike = 1.0):
        self.radius = checked_radius(radius)
        enforce(self.rules())

    @property
    def size(self) -> Float[Array, "*#n"] | None:
        return self.radius


def checked_radius(radius: ArrayLike) -> Float[Array, "*#n"] | None:
    """A plain 1 is stored as None, and then costs nothing."""
    if radius is None or (isinstance(radius, int | float) and radius == 1):
        return None
    if (array := real_array("radius", radius)).ndim > 1 or not array.size:
        raise InputError(f"radius must be a scalar or have one value for each body, not the shape {array.shape}.")
    return array


def sphere_measure(dimensions: int) -> float:
    """The area of a unit disc, or the volume of a unit sphere."""
    return math.pi if dimensions == 2 else 4 * math.pi / 3
