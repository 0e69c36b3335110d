"""The exact resistance of two equal spheres, and the table that is made from it.

    python -m jaxsd.hydro.near.two_sphere      # writes table.npy again, in about a minute

Each sphere's flow is expanded in Lamb's singular solutions, for azimuthal orders 0, 1 and 2, and the no-slip
condition is imposed by Galerkin's method. Sphere 1 is at the origin and sphere 2 on +z. A field of order m is
(u_ρ cos mφ, −u_φ sin mφ, u_z cos mφ), and is stored as (u_ρ, u_φ, u_z) on one meridian.
"""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre, sph_legendre_p_all

from jaxsd.hydro.axisymmetric import SCALARS
from jaxsd.hydro.far.scalars import mobility_scalars, open_space
from jaxsd.hydro.modes import FORCE, LONE_MOBILITY, STRESSLET, TORQUE
from jaxsd.hydro.near import resistance as near_field

SMALLEST_SOLVED_GAP = 0.002

# For each order, the kinds of mode that it holds, with the sign that each takes in the mirror z → −z.
_MIRROR = {
    0: {FORCE: -1, TORQUE: 1, STRESSLET: 1},
    1: {FORCE: 1, TORQUE: -1, STRESSLET: -1},
    2: {STRESSLET: 1},
}


def exact_resistance(gap: float) -> Float[np.ndarray, "2 11"]:
    """The scalars of a sphere's own block and of its partner's, in the order of `axisymmetric.SCALARS`."""
    by_order = [_solve_order(order, gap) for order in range(3)]
    return np.transpose([by_order[order][:, receiver, source] for order, receiver, source in SCALARS.values()])


def far_field_resistance(gap: float) -> Float[np.ndarray, "2 11"]:
    """The same scalars, from the inverse of the pair's far-field mobility."""
    mobility = np.tile(np.diag(np.tile(LONE_MOBILITY, 2)), (3, 1, 1))
    for value, (order, receiver, source) in zip(
        mobility_scalars(2 + gap, open_space(2 + gap)), SCALARS.values(), strict=True
    ):
        mirror = _MIRROR[order][receiver] * _MIRROR[order][source]
        mobility[order, receiver, 3 + source] = mobility[order, 3 + source, receiver] = value
        mobility[order, source, 3 + receiver] = mobility[order, 3 + receiver, source] = value * mirror
    resistance = np.linalg.inv(mobility)
    return np.transpose([resistance[order, receiver, source::3] for order, receiver, source in SCALARS.values()])


def build_table() -> Float[np.ndarray, "interval 4 22"]:
    """Cubics, in ln ε, of the exact resistance less its singular terms and less the far field's."""
    gaps = np.exp(near_field.LOG_GAPS)
    solved = gaps >= SMALLEST_SOLVED_GAP
    regular = np.array([exact_resistance(gap).ravel() - _singular(gap) for gap in gaps[solved]])

    # Nearer to contact, c + d ε ln ε + e ε continues the solved values.
    asymptote = np.stack([np.ones_like(gaps), gaps * np.log(gaps), gaps], axis=-1)
    coefficients = np.linalg.solve(asymptote[solved][:3], regular[:3])
    regular = np.concatenate([asymptote[~solved] @ coefficients, regular])

    excess = regular - np.array([far_field_resistance(gap).ravel() for gap in gaps])
    return CubicSpline(np.arange(len(gaps)), excess).c[::-1].transpose(1, 0, 2)


def _singular(gap: float) -> Float[np.ndarray, "22"]:
    return near_field.INVERSE_GAP_TERM / gap - near_field.LOG_GAP_TERM * np.log(gap)


def _solve_order(order: int, gap: float) -> Float[np.ndarray, "2 3 3"]:
    """Moments on sphere 2, by kind, when it moves in each kind of mode, and when sphere 1 does."""
    degree = int(30 + 14 / np.sqrt(gap))
    z, weight = roots_legendre(2 * degree)
    rho = np.sqrt(1 - z**2)
    own = _lamb(order, degree, rho, z)
    # Sphere 2's solutions are mirror images of sphere 1's, which splits the system into an even and an odd half.
    other = _lamb(order, degree, rho, 2 + gap - z) * np.array([1, 1, -1])[:, None]
    test = (own * weight).reshape(len(own), -1)
    own_on_own, other_on_own = (test @ field.reshape(len(own), -1).T for field in (own, other))

    kinds, mirror = list(_MIRROR[order]), np.array(list(_MIRROR[order].values()))
    surface = test @ _surface_velocity(order, rho, z).reshape(len(kinds), -1).T
    lone, even, odd = (np.linalg.solve(own_on_own + sign * other_on_own, surface) for sign in (0, 1, -1))

    # Force, torque and stresslet are the amplitudes of p₁, χ₁ and p₂; the lone sphere gives their scale.
    lowest = max(order, 1)
    carrier = {FORCE: 0, TORQUE: degree + 1 - lowest, STRESSLET: 2 - lowest}
    rows = [carrier[kind] for kind in kinds]
    scale = (1 / LONE_MOBILITY[kinds] / np.diag(lone[rows]))[:, None]
    result = np.zeros((2, 3, 3))
    result[0][np.ix_(kinds, kinds)] = scale * (even + odd)[rows] / 2 * np.outer(mirror, mirror)
    result[1][np.ix_(kinds, kinds)] = scale * (even - odd)[rows] / 2 * mirror[:, None]
    return result


def _surface_velocity(order: int, rho: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "kind 3 node"]:
    """Unit translation, rotation and strain of the surface."""
    one, zero = np.ones_like(z), np.zeros_like(z)
    if order == 0:
        return np.array([[zero, zero, one], [zero, rho, zero], np.array([-rho, zero, 2 * z]) / np.sqrt(6)])
    if order == 1:
        return np.array([[one, one, zero], [z, z, -rho], np.array([z, z, rho]) / np.sqrt(2)])
    return np.array([[rho, rho, zero]]) / np.sqrt(2)


def _lamb(order: int, degree: int, rho: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "solution 3 node"]:
    """The pressure (pₙ), toroidal (χₙ) and potential (Φₙ) solutions about the origin."""
    r = np.hypot(rho, z)
    sin, cos = rho / r, z / r
    lowest = max(order, 1)
    n = np.arange(lowest, degree + 1)[:, None]
    value, slope = sph_legendre_p_all(degree, order, np.arctan2(rho, z), diff_n=1)[:, lowest:, order]
    swirl = order * value / sin

    pressure = np.array([n * (n + 1) * value, (2 - n) * slope, (2 - n) * swirl]) * r**-n / n**2
    toroidal = np.array([0 * value, swirl, slope]) * r ** (-n - 1) / n
    potential = np.array([-(n + 1) * value, slope, swirl]) * r ** (-n - 2) / n
    radial, polar, azimuthal = np.concatenate([pressure, toroidal, potential], axis=1)
    return np.stack([radial * sin + polar * cos, azimuthal, radial * cos - polar * sin], axis=1)


if __name__ == "__main__":
    np.save(near_field.TABLE_PATH, build_table())
