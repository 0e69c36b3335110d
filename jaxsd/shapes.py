"""Ready bodies and obstacles. They use `Beads` and `Gait` alone, so each is also an example of how to make your own.

Lengths are in reference radii. Every length, rate and angle can be differentiated, but not a number of beads.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import flag, positive_number, real_array, whole_number
from jaxsd.model.beads import Beads, Gait

__all__ = ["Motor", "alga", "bacterium", "gear", "helix", "three_spheres", "wall_of_posts"]
_MOST_BEADS = 100_000
_X = np.array([1, 0, 0], np.int8)


class Motor(Gait):
    """A `rotor` that turns about the x axis of a `stator`, by the right-hand rule at a positive `frequency`."""

    stator: Beads
    rotor: Beads
    frequency: Any

    @property
    def period(self) -> Float[Array, ""]:
        return 1 / abs(self.frequency)

    def __call__(self, time: Float[Array, ""]) -> Beads:
        rate = 2 * jnp.pi * self.frequency
        x, y, z = self.rotor.position.T
        cosine = jnp.cos(rate * time)
        sine = jnp.sin(rate * time)
        turned = jnp.stack([x, cosine * y - sine * z, sine * y + cosine * z], axis=1)
        return self.stator + Beads(turned, self.rotor.radius, spin=rate * _X)


def helix(
    radius: ArrayLike = 0.6,
    pitch: ArrayLike = 3.2,
    length: ArrayLike = 6.0,
    beads: int = 19,
    thickness: ArrayLike | None = None,
    left_handed: bool = True,
) -> Beads:
    """A rigid helix around the x axis, with its middle at the origin.

    Args:
        radius: From the axis to the beads' centres.
        length: Along the axis, between the centres of the first bead and the last.
        thickness: The beads' radius. By default they touch.
    """
    radius, pitch, length = _positive(radius=radius, pitch=pitch, length=length)
    x = length * np.linspace(0.5, -0.5, _count("beads", beads, 2))
    angle = (-1 if flag("left_handed", left_handed) else 1) * 2 * jnp.pi * x / pitch
    position = jnp.stack([x, radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=1)
    return Beads(position, jnp.linalg.norm(position[1] - position[0]) / 2 if thickness is None else thickness)


def bacterium(
    radius: ArrayLike = 0.6,
    pitch: ArrayLike = 3.2,
    length: ArrayLike = 6.0,
    beads: int = 19,
    thickness: ArrayLike | None = None,
    head: ArrayLike = 1.0,
    frequency: ArrayLike = 1.0,
    phase: ArrayLike | None = None,
) -> Gait:
    """A round head at the origin, and behind it a left-handed `helix` that pushes it along x.

    Args:
        radius, pitch, length, beads, thickness: Those of the helix.
        head: Its radius.
        frequency: The motor's turns in a unit of time. It swims backwards if that is negative.
    """
    tail = helix(radius, pitch, length, beads, thickness)
    (head,) = _positive(head=head)
    behind = 1.1 * head + tail.radius[0] + tail.position[0, 0]
    rotor = Beads(tail.position - behind * _X, tail.radius)
    return Motor(Beads(np.zeros((1, 3)), head), rotor, -real_array("frequency", frequency), phase=phase)


class _ThreeSpheres(Gait):
    arm: Array
    amplitude: Array
    lag: Array
    period: Array

    def __call__(self, time: Float[Array, ""]) -> Beads:
        angle = 2 * jnp.pi * time / self.period
        behind, ahead = self.arm + self.amplitude * jnp.cos(jnp.stack([angle, angle - self.lag]))
        return Beads(jnp.stack([-behind, 0 * behind, ahead])[:, None] * _X)


def three_spheres(
    arm: ArrayLike = 10.0,
    amplitude: ArrayLike = 2.0,
    lag: ArrayLike = math.pi / 2,
    period: ArrayLike = 2 * math.pi,
    phase: ArrayLike | None = None,
) -> Gait:
    """Najafi and Golestanian's swimmer: unit spheres on two arms that lengthen and shorten.

    Args:
        arm: The mean distance between two centres.
        lag: Of the front arm behind the rear one, in radians.
    """
    arm, period = _positive(arm=arm, period=period)
    return _ThreeSpheres(arm, real_array("amplitude", amplitude), real_array("lag", lag), period, phase=phase)


class _Breaststroke(Gait):
    centre: Array
    orbit: Array
    size: Array
    period: Array

    def __call__(self, time: Float[Array, ""]) -> Beads:
        angle = 2 * jnp.pi * time / self.period
        x, y = self.centre + self.orbit * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        return Beads(np.zeros((1, 3))) + Beads(jnp.array([[x, y, 0], [x, -y, 0]]), self.size)


def alga(
    centre: ArrayLike | Sequence[float] = (1.3, 1.4),
    orbit: ArrayLike = 0.5,
    size: ArrayLike = 1 / 3,
    period: ArrayLike = 1.0,
    phase: ArrayLike | None = None,
) -> Gait:
    """A unit sphere that pulls itself along x by a breaststroke, after Friedrich and Jülicher. It is flat.

    Each flagellum is one bead on a circle, which goes back on the side that is further from the body.

    Args:
        centre: The x and y of the left circle's. The right one is its mirror image.
        orbit: The circles' radius.
        size: The beads' radius.
    """
    if (middle := real_array("centre", centre)).shape != (2,):
        raise InputError(f"centre must be two numbers, x and y, not {centre!r}.")
    return _Breaststroke(middle, *_positive(orbit=orbit, size=size, period=period), phase=phase)


def gear(
    teeth: int = 4, tooth: int = 3, spacing: int = 3, thickness: ArrayLike = 1.0, slant: ArrayLike = 0.75
) -> Beads:
    """A flat ring of beads that touch, around the origin, with slanted teeth that catch swimmers on one side.

    Args:
        tooth: The beads in each tooth.
        spacing: The beads of the ring from one tooth to the next.
        thickness: The beads' radius.
        slant: Of each tooth, anticlockwise from the radial direction, in radians. Swimmers turn the gear the other way.
    """
    count = _count("teeth × spacing", whole_number("teeth", teeth) * whole_number("spacing", spacing), 3)
    (thickness,) = _positive(thickness=thickness)
    angle = 2 * np.pi * np.arange(count) / count
    ring = np.exp(1j * angle) / math.sin(math.pi / count)
    outwards = jnp.exp(1j * (angle[::spacing] + real_array("slant", slant)))
    tips = ring[::spacing] + 2 * np.arange(1, 1 + _count("tooth", tooth, 0))[:, None] * outwards
    place = thickness * jnp.append(ring, tips)
    return Beads(jnp.stack([place.real, place.imag, 0 * place.real], axis=1), thickness)


def wall_of_posts(corners: Any = ((0.0, -10.0), (0.0, 10.0)), radius: float = 1.0, gap: float = 0.0) -> Beads:
    """Obstacles along straight lines from corner to corner. Add several to make funnels.

    Args:
        corners: Each has x and y, and z unless that is 0.
        gap: The least between two posts. Those that would overlap in a sharp corner are left out.
    """
    points = np.asarray(real_array("corners", corners), float)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 2:
        raise InputError(f"corners must be two or more points, each with x and y, or x, y and z, not {corners!r}.")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    pitch = 2 * positive_number("radius", radius) + float(real_array("gap", gap, minimum=0))
    posts = points[:1]
    for start, end in zip(points, points[1:], strict=False):
        count = _count("A line's posts", int(np.linalg.norm(end - start) / pitch + 1e-6), 0)
        line = np.linspace(start, end, count + 1)[1:]
        clear = np.linalg.norm(line[:, None] - posts, axis=-1).min(axis=1) >= 2 * radius * (1 - 1e-6)
        posts = np.concatenate([posts, line[clear]])
    return Beads(posts, radius)


def _positive(**given: ArrayLike) -> list[Float[Array, ""]]:
    numbers = [real_array(name, value, minimum=1e-9) for name, value in given.items()]
    for name, number in zip(given, numbers, strict=True):
        if number.shape:
            raise InputError(f"{name} must be one number. For bodies that differ, give a list of shapes.")
    return numbers


def _count(name: str, value: int, least: int) -> int:
    if whole_number(name, value, least) > _MOST_BEADS:
        raise InputError(f"{name} must be at most {_MOST_BEADS:,}, not {value:,}.")
    return value
