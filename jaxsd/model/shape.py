"""The bodies' shape. The fluid sees spherical beads, which are numbered body after body."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, enforce
from jaxsd.inputs.values import real_array
from jaxsd.model.beads import Beads
from jaxsd.model.grouping import Grouping
from jaxsd.model.pose import Pose
from jaxsd.numerics.products import namespace
from jaxsd.numerics.tracing import QuickModule, concrete_or_none, replaced, to_numpy_if_concrete

WIDEST_RATIO = 8.0  # of radii, that the two-sphere table covers
NEVER = 1e3  # by which beads that cannot move towards each other are kept from counting as in contact
_ONE_BEAD = Grouping(1)


class Shape(QuickModule):
    """Bodies of beads. A `Sphere` has one bead, and a `Rod` several. The methods take NumPy and JAX arrays alike.

    Attributes:
        radius: Of each body's beads, or None for 1.
        grouping: Which beads make up each body.
        obstacles: Beads that belong to no body, and come last. Only `among` gives a shape any.
        rolls: Whether a turn about p moves a bead.
        is_driven: Whether the swimmer drives any bead.
        steps: That a unit of time needs for a gait.
    """

    radius: Float[Array, "*#n"] | None = eqx.field(default=None, kw_only=True)
    grouping: Grouping = eqx.field(default=_ONE_BEAD, kw_only=True, static=True, repr=False)
    obstacles: Beads | None = eqx.field(default=None, kw_only=True, repr=False)

    rolls: ClassVar[bool] = False
    noun: ClassVar[str] = "sphere"

    __getattribute__ = object.__getattribute__  # as for a space

    @property
    def count(self) -> int:
        """The beads in the longest body."""
        return self.grouping.count

    @property
    def is_plain(self) -> bool:
        """Whether every bead is a body, centred on its position."""
        return self.count == 1 and not self.rolls and self.obstacles is None

    @property
    def is_driven(self) -> bool:
        return True

    @property
    def steps(self) -> Any:
        return None

    @property
    def offsets(self) -> Float[Array | np.ndarray, "*#n count"]:
        """For a body that does not roll, the places of the beads along p, in their own radii."""
        return np.zeros(1)

    @property
    def spacings_differ(self) -> bool:
        """Whether two bodies with as many beads may have other `offsets`."""
        return self.offsets.ndim > 1

    @property
    def weights(self) -> Float[Array, "*#n count"] | None:
        """What multiplies each bead's activity, or None for 1."""
        return None

    @property
    def bead_radius(self) -> Any:
        """`radius`, with a plain 1 for None."""
        return 1.0 if self.radius is None else self.radius

    @property
    def bead_radii(self) -> Float[Array, "#n #count"] | None:
        return None if self.radius is None else self.radius.reshape(-1, 1)

    @property
    def total_weight(self) -> Any:
        """Σ|weights| of each body."""
        return 1.0 if self.weights is None else abs(self.weights).sum(axis=-1)

    @property
    def length(self) -> Any:
        """The greatest distance between the centres of two beads of each body."""
        return 2 * self.offsets[..., -1] * self.bead_radius

    @property
    def half_length(self) -> Any:
        """The distance from each body's centre to its tip."""
        return (1 + self.offsets[..., -1]) * self.bead_radius

    def solid(self) -> Self:
        """The shape without its point tracers."""
        grouping = self.grouping
        if not grouping.tracer_count:
            return self
        return replaced(self, radius=grouping.solid(self.radius), grouping=Grouping.of(grouping.solid(grouping.sizes)))

    def among(self, obstacles: Beads | None, n: int) -> Self:
        """The shape of all that the fluid sees, for `n` bodies."""
        if obstacles is None:
            return self
        counts = tuple(np.broadcast_to(self.grouping.sizes, n).tolist())
        return replaced(self, obstacles=obstacles, grouping=Grouping(self.count, counts, len(obstacles.radius)))

    def at(self, time: Any) -> Self:
        """The shape with its gaits stopped at this time."""
        return self

    def of_bodies(self, kept: Int[np.ndarray, " kept"], n: int) -> Self:
        """The shape for these of its `n` bodies, to draw them."""
        shape = jax.tree.map(lambda part: part[kept] if np.shape(part)[:1] == (n,) else part, self)
        if self.grouping.counts is None:
            return shape
        return replaced(shape, grouping=Grouping(self.count, tuple(self.grouping.sizes[kept].tolist())))

    def touching(self, first: Any, second: Any) -> Any:
        """The distance between the centres of the beads with these numbers when they touch. `joined` ones never do."""
        radii = self.bead_radii
        if self.obstacles is None and (radii is None or radii.size == 1):
            apart = 2.0 if radii is None else 2 * radii.reshape(())
        else:
            radii = self.radii(len(self.grouping.counts or radii))  # type: ignore[arg-type]
            apart = radii[first % len(radii)] + radii[second % len(radii)]  # all bodies may share one row
        return apart if self.is_plain else apart - NEVER * self.joined(first, second)

    def joined(self, first: Any, second: Any) -> Any:
        """Whether these are two beads of one body, or two obstacles."""
        return (self.grouping.owner(first) == self.grouping.owner(second)) & (first != second)

    def radii(self, n: int) -> Any:
        """The radius of every bead, or None for 1."""
        if self.obstacles is None and self.radius is None:
            return None
        radii: Any = np.ones((1, 1), np.int8) if self.radius is None else self.bead_radii
        of_bodies = self.grouping.by_bead(namespace(radii).broadcast_to(radii, (n, self.count)))
        return of_bodies if self.obstacles is None else of_bodies + _last(self.obstacles.radius, len(of_bodies))

    def arms(self, pose: Pose) -> Any:
        """The vectors from each body's origin to its beads, with the shape (..., n, count, 3)."""
        along = pose.orientation if self.radius is None else pose.orientation * self.radius.reshape(-1, 1)
        return along[..., None, :] * self.offsets.astype(along.dtype)[..., None]

    def bead_arms(self, pose: Pose) -> Any:
        """The same bead by bead. An obstacle's arm is its position."""
        arms = self.grouping.by_bead(self.arms(pose), pose.orientation.ndim - 2)
        return arms if self.obstacles is None else arms + _last(self.obstacles.position, len(arms))

    def bead_axes(self, pose: Pose) -> Float[Array, "n count 3"] | None:
        """The direction in which each bead swims, or None for p."""
        return None

    def gait(self, pose: Pose) -> tuple[Float[Array, "bead 3"], Float[Array, "bead 3"]] | None:
        """The velocity and the spin of each bead within its body, or None for rigid bodies."""
        return None

    def centres(self, position: Any, pose: Pose) -> Any:
        """The centre of every bead."""
        origins = self.grouping.repeated(position, position.ndim - 2)
        return origins if self.is_plain else origins + self.bead_arms(pose)

    def shifts(self, shift: Float[Array, "n 3"], pose: Pose, later: Pose) -> Float[Array, "bead 3"]:
        """How far every bead moves, as the bodies `shift` and take a `later` pose."""
        if self.is_plain:
            return shift
        return self.grouping.by_bead(shift[:, None] + (self.arms(later) - self.arms(pose)))

    def volumes(self, dimensions: int = 3) -> Any:
        """The area or volume of each body, over a unit sphere's. Radii that are traced count as 1."""
        size = concrete_or_none(self.radius)
        return self.grouping.sizes * (1 if size is None else size**dimensions)

    def measure(self, n: int, dimensions: int) -> float:
        """The area or volume of `n` bodies."""
        self.check_count(n)
        return n * float(np.mean(self.volumes(dimensions))) * sphere_measure(dimensions)

    def check_count(self, n: int) -> None:
        if self.radius is not None and self.radius.shape not in ((), (1,), (n,)):
            raise InputError(
                f"radius must be a scalar or have shape ({n},), one per {self.noun}, not {self.radius.shape}."
            )

    def describe(self) -> dict[str, object]:
        return {"radius": self.radius}

    def rules(self) -> Iterator[Rule]:
        if self.radius is not None:
            size = self.grouping.solid(to_numpy_if_concrete(self.radius))
            low = size.min()
            high = size.max()
            yield Rule((low > 0) & (high < np.inf), lambda: f"radius must be finite and above 0, but holds {low:g}.")
            yield Rule(
                high <= WIDEST_RATIO * (1 + 1e-6) * low,
                lambda: (
                    f"The radii {low:g} and {high:g} have a ratio of {high / low:.3g}. The two-sphere table reaches "
                    f"{WIDEST_RATIO:g}: bring them closer, or make the small ones point tracers with a radius of 0."
                ),
            )


class Sphere(Shape):
    """Spheres of one `radius`, or of one each, in reference radii. The largest may be 8 times the smallest.

    Among others, a radius of 0 makes a point tracer, which follows the fluid and disturbs nothing.
    """

    def __init__(self, radius: ArrayLike = 1.0):
        self.radius = checked_radius(radius)
        self.grouping = grouping_of(1, self.radius)
        enforce(self.rules())


def _last(values: Any, total: int) -> Any:
    """With zeros before them, to fill so many rows."""
    return namespace(values).pad(values, [(total - len(values), 0), *(values.ndim - 1) * [(0, 0)]])


def checked_radius(radius: ArrayLike) -> Float[Array, "*#n"] | None:
    """A plain 1 is stored as None, and then costs nothing."""
    if radius is None or (isinstance(radius, int | float) and radius == 1):
        return None
    if (array := real_array("radius", radius)).ndim > 1 or not array.size:
        raise InputError(f"radius must be a scalar or have one value for each body, not the shape {array.shape}.")
    return array


def grouping_of(beads: Any, radius: Any) -> Grouping:
    """Which bodies are tracers sets the size of the computation, so only radii that are known can say."""
    sizes = concrete_or_none(radius)
    if sizes is not None and not sizes.any():
        raise InputError("radius must be above 0 for at least one body. A radius of 0 makes point tracers among those.")
    return Grouping.of(np.multiply(beads, 1 if sizes is None else sizes != 0))


def sphere_measure(dimensions: int) -> float:
    """The area of a unit disc, or the volume of a unit sphere."""
    return math.pi if dimensions == 2 else 4 * math.pi / 3


def plural(noun: str) -> str:
    return "bodies" if noun == "body" else f"{noun}s"
