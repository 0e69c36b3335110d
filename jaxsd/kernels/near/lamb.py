"""Exact Stokes flow around a sphere that is near another, or near a wall.

Each sphere's flow is expanded in Lamb's singular solutions, for azimuthal orders 0, 1 and 2, and its surface velocity
is imposed by Galerkin's method. A field of order m is (u_ρ cos mφ, −u_φ sin mφ, u_z cos mφ), and is stored as
(u_ρ, u_φ, u_z) on one meridian. Each sphere has its own frame, whose z axis points away from its partner.

A result has the force, torque and stresslet on the fluid in its rows. Its first three columns are for a surface that
translates, turns and strains. The other three are for a held squirmer, whose slip would move it so if it were alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import roots_legendre, sph_legendre_p_all

from jaxsd.kernels.modes import FORCE, LONE_MOBILITY, SIZE_POWER, STRESSLET, TORQUE
from jaxsd.kernels.orders import MIRROR

_FLIP = np.array([1, 1, -1])[:, None]
_STEP = 1e-6


class _Sphere(NamedTuple):
    """`test` takes a velocity at the nodes to the amplitudes of the sphere's own solutions that make it up."""

    radius: float
    order: int
    degree: int
    rho: Float[np.ndarray, " node"]
    z: Float[np.ndarray, " node"]
    test: Float[np.ndarray, "solution 3*node"]

    @classmethod
    def of(cls, radius: float, order: int, contact: float, terms: int = 10) -> "_Sphere":
        """`contact` is the width of the narrow part of the gap, across which there are so many `terms`."""
        degree = int(2 * terms + terms * radius / contact)
        z, weight = roots_legendre(degree + degree // 2)
        rho = np.sqrt(1 - z**2)
        own = _lamb(order, degree, rho, z)[0].reshape(3, -1, 3 * len(z)).swapaxes(0, 1)
        weighted = own * np.tile(weight, 3)
        # Solutions of different degrees are orthogonal on the sphere.
        test = np.linalg.inv(weighted @ own.swapaxes(1, 2)) @ weighted
        return cls(radius, order, degree, rho, z, test.swapaxes(0, 1).reshape(-1, 3 * len(z)))

    def expand(self, fields: Float[np.ndarray, "field 3 node"]) -> Float[np.ndarray, "solution field"]:
        return self.test @ fields.reshape(len(fields), -1).T

    def mirrored(self, rho: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions and their pressures, at points that lie `z` above the centre, in a mirrored frame."""
        velocity, pressure = _lamb(self.order, self.degree, rho / self.radius, -z / self.radius)
        return velocity * _FLIP, pressure / self.radius

    def drives(self) -> tuple[Float[np.ndarray, "solution 6"], Float[np.ndarray, "3 solution"]]:
        """The amplitudes that each drive needs of a lone sphere, and the moments that amplitudes carry."""
        rigid = _surface_velocity(self.order, self.rho, self.z)
        normal = np.array([self.rho, 0 * self.z, self.z])
        slip = rigid - np.sum(rigid * normal, axis=1, keepdims=True) * normal
        amplitudes = self.expand(np.concatenate([rigid, slip]))
        # Force, torque and stresslet are the amplitudes of p₁, χ₁ and p₂; the lone sphere gives their scale.
        carrier = {FORCE: 0, TORQUE: len(amplitudes) // 3, STRESSLET: 2 - max(self.order, 1)}
        moments = np.zeros((3, len(amplitudes)))
        for kind in (STRESSLET,) if self.order == 2 else carrier:
            moved, slipping = amplitudes[carrier[kind], [kind, 3 + kind]]
            amplitudes[:, 3 + kind] *= -moved / slipping
            amplitudes[:, [kind, 3 + kind]] *= self.radius ** (kind != FORCE)
            lone = self.radius ** SIZE_POWER[kind] / LONE_MOBILITY[kind]
            moments[kind, carrier[kind]] = lone / amplitudes[carrier[kind], kind]
        return amplitudes, moments


def two_spheres(
    radii: tuple[float, float], gap: float, terms: int = 10
) -> Float[np.ndarray, "receiver partner order 3 6"]:
    """The moments on each sphere from its own drives, and from its partner's. Both are in the receiver's frame."""
    if radii[0] > radii[1]:
        return two_spheres(radii[::-1], gap, terms)[::-1]
    distance = sum(radii) + gap
    contact = np.sqrt(2 * gap / (1 / radii[0] + 1 / radii[1]))
    result = np.zeros((2, 2, 3, 3, 6))
    for order in range(3):
        small, large = (_Sphere.of(radius, order, contact, terms) for radius in radii)
        on_small, on_large = (
            here.expand(there.mirrored(here.radius * here.rho, distance + here.radius * here.z)[0])
            for here, there in ((small, large), (large, small))
        )
        of_small, small_moments = small.drives()
        of_large, large_moments = large.drives()
        echo = np.eye(len(on_small)) - on_small @ on_large
        first = np.linalg.solve(echo, np.c_[of_small, -on_small @ of_large])
        second = np.c_[0 * of_large, of_large] - on_large @ first
        result[0, :, order] = np.split(small_moments @ first, 2, axis=1)
        result[1, ::-1, order] = np.split(large_moments @ second, 2, axis=1)
    result[:, 1] *= np.tile(MIRROR, 2)[:, None]
    return result


def sphere_and_wall(gap: float) -> Float[np.ndarray, "order 3 6"]:
    """For a unit sphere. If a flow's mirror image is v, Lorentz's image is −v + z ∇φ − φ e_z, with φ = z p − 2 v_z."""
    result = []
    for order in range(3):
        sphere = _Sphere.of(1.0, order, np.sqrt(2 * gap))
        rho = sphere.rho
        z = 1 + gap + sphere.z

        def mirror_and_potential(rho: np.ndarray, z: np.ndarray, sphere: _Sphere = sphere) -> tuple[np.ndarray, ...]:
            velocity, pressure = sphere.mirrored(rho, z + 1 + gap)
            return velocity, z * pressure - 2 * velocity[:, 2]

        mirror, potential = mirror_and_potential(rho, z)
        along_rho, along_z = (
            (mirror_and_potential(rho + a, z + b)[1] - mirror_and_potential(rho - a, z - b)[1]) / (2 * _STEP)
            for a, b in _STEP * np.eye(2)
        )
        image = np.stack([z * along_rho, z * order * potential / rho, z * along_z - potential], axis=1) - mirror
        drives, moments = sphere.drives()
        result.append(moments @ np.linalg.solve(np.eye(len(image)) + sphere.expand(image), drives))
    return np.array(result)


def _surface_velocity(order: int, rho: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "kind 3 node"]:
    """Unit translation, rotation and strain of the surface."""
    one = np.ones_like(z)
    zero = np.zeros_like(z)
    if order == 0:
        return np.array([[zero, zero, one], [zero, rho, zero], np.array([-rho, zero, 2 * z]) / np.sqrt(6)])
    if order == 1:
        return np.array([[one, one, zero], [z, z, -rho], np.array([z, z, rho]) / np.sqrt(2)])
    return np.array([3 * [zero], 3 * [zero], [rho, rho, zero]]) / np.sqrt(2)


def _lamb(
    order: int, degree: int, rho: np.ndarray, z: np.ndarray
) -> tuple[Float[np.ndarray, "solution 3 node"], Float[np.ndarray, "solution node"]]:
    """The pressure (pₙ), toroidal (χₙ) and potential (Φₙ) solutions about the origin, and their pressures over η."""
    r = np.hypot(rho, z)
    sin = rho / r
    cos = z / r
    lowest = max(order, 1)
    n = np.arange(lowest, degree + 1)[:, None]
    value, slope = sph_legendre_p_all(degree, order, np.arctan2(rho, z), diff_n=1)[:, lowest:, order]
    swirl = order * value / sin
    decay = np.exp(-np.minimum(n * np.log(r), 200))

    pressure = np.array([n * (n + 1) * value, (2 - n) * slope, (2 - n) * swirl]) * decay / n**2
    toroidal = np.array([0 * value, swirl, slope]) * decay / (r * n)
    potential = np.array([-(n + 1) * value, slope, swirl]) * decay / (r**2 * n)
    radial, polar, azimuthal = np.concatenate([pressure, toroidal, potential], axis=1)
    velocity = np.stack([radial * sin + polar * cos, azimuthal, radial * cos - polar * sin], axis=1)
    return velocity, np.pad(2 * (2 * n - 1) / n * value * decay / r, ((0, 2 * len(n)), (0, 0)))
