"""Two walls without a box: Liron and Mochon's Stokeslet, with all Faxén terms.

Beyond the source and its first image in each wall, what is left is smooth. In units of the chamber's height H it is one
function of the distance ρ along the walls and of the two heights, which is fitted once as a Chebyshev series. Past
ρ = 5H the whole flow is Hele-Shaw's dipole, to within e^(−5π).
"""

import math
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsd.hydro.far.harmonics import ORDER, harmonics
from jaxsd.hydro.far.image_table import chebyshev
from jaxsd.hydro.far.reflection import End, Readings, repeated_reflections
from jaxsd.hydro.modes import ALL_MODES, FORCE
from jaxsd.model.arrays import einsum, matmul, namespace

FAR = 5.0  # in heights of the chamber
_ALONG, _ACROSS = 17, 16  # terms in ln(1 + ρ²), and in each height
_DEGREES = np.argwhere(np.add.outer(*2 * [np.arange(_ACROSS)]) < _ACROSS).T.astype(np.int32)
_EVERY = tuple(np.indices((11, 11)).reshape(2, -1))
# What each mode reads from a potential flow p(z) ∇ Re F(x + iy), with p and with p′. Its order counts F's derivatives.
_OF_PROFILE = np.array([1, 1j, 0, 0, 0, 0, 0, 2**0.5, 2**0.5 * 1j, 0, 0])
_OF_SLOPE = np.array([0, 0, 0, -0.5j, 0.5, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5 * 1j])

Coupling = Float[Array, "11 11 pair"]


@cache
def series() -> Float[np.ndarray, "4*value term"]:
    """For the flow and its Laplacian, at the receiver and at the source."""
    from scipy.special import jv  # only chambers pay for loading it

    along, across = (np.pi * (np.arange(count) + 0.5) / count for count in (_ALONG, _ACROSS))
    distance, height = np.sqrt(np.expm1(np.log1p(FAR**2) * (1 + np.cos(along)) / 2)), (1 + np.cos(across)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(180)
    k, weights, plan = 21 * (1 + nodes), 21 * weights, harmonics(ALL_MODES)
    readings = Readings.of(np.stack([k, 0 * k]))
    both = np.stack([readings.of_both(End(height, radius), 1.0) for radius in (0.0, None)])
    both = einsum("am,sackz->smckz", plan.basis.conj(), both)
    reflected = einsum("cdk,smdkz->smckz", repeated_reflections(k, 1.0), both.conj())
    left, right, shape = both[:, plan.row], reflected[:, plan.column], (len(plan.row), len(k))
    spectrum = left.transpose(1, 3, 0, 4, 2).reshape(*shape, -1, 6) @ right.transpose(1, 3, 2, 0, 4).reshape(
        *shape, 6, -1
    )
    turns = plan.turns[:, None, None]
    waves = 1j**turns * jv(np.arange(5)[:, None, None], np.outer(distance, k))[plan.turns] * k * weights / (2 * np.pi)
    waves /= (distance / np.sqrt(1 + distance**2))[:, None] ** turns
    values = (waves @ spectrum.reshape(len(waves), len(k), -1)).real.reshape(-1, _ALONG, *2 * (2, _ACROSS))
    first, second = (np.linalg.inv(np.cos(np.outer(each, np.arange(len(each))))) for each in (along, across))
    fitted = einsum("vrsytz,ir,ay,bz->stviab", values, first, second, second)
    return fitted[..., *_DEGREES].reshape(4 * len(waves), -1)


def remainder(coefficients: Any, ceiling: Any, separation: Array, receiver: End, source: End) -> Coupling:
    """Past `FAR` it means nothing."""
    xp, plan, (x, y) = namespace(separation, coefficients), harmonics(ALL_MODES), separation[:2] / ceiling
    square = xp.minimum(x**2 + y**2, FAR**2)
    radial = chebyshev(2 * xp.log1p(square) / math.log1p(FAR**2) - 1, _ALONG)
    here, there = (chebyshev(2 * end.height / ceiling - 1, _ACROSS) for end in (receiver, source))
    terms = (radial[:, None] * (here[_DEGREES[0]] * there[_DEGREES[1]])).reshape(coefficients.shape[1], -1)
    values = matmul(coefficients, terms).reshape(2, 2, len(plan.row), -1)

    def weights(end: End, modes: np.ndarray) -> list[Array]:
        scale = xp.where(ALL_MODES.kind[modes, None] == FORCE, 1, 1 / ceiling)
        return [scale * end.plain, scale * end.curved[modes] / ceiling**2]

    values = sum(
        a * b * values[s, t]
        for s, a in enumerate(weights(receiver, plan.row))
        for t, b in enumerate(weights(source, plan.column))
    )
    length = xp.sqrt(1 + x**2 + y**2)
    return plan.turned(values / ceiling, x / length, y / length, _EVERY).reshape(11, 11, -1)


def hele_shaw(ceiling: Any, separation: Array, receiver: End, source: End) -> Coupling:
    """9 p(z) p(z′) ∇∇′ ln ρ / H³ with p = z (H − z), for a separation that is not zero."""
    w, order = separation[0] + 1j * separation[1], np.maximum(abs(ORDER), 1)

    def read(end: End, sign: int) -> Any:
        z = end.height / ceiling
        profile, slope = end.plain * z * (1 - z) - 2 * end.curved / ceiling**2, end.plain * (1 - 2 * z) / ceiling
        amplitude = _OF_PROFILE[:, None].astype(w.dtype) * profile + _OF_SLOPE[:, None].astype(w.dtype) * slope
        return amplitude * namespace(w).stack([sign / w, (1 / w) ** 2])[order - 1]

    factorial = np.array([1, 2, 6], np.int8)[order[:, None] + order - 2, None]
    return -9 * ceiling * factorial * (read(receiver, -1)[:, None] * read(source, 1)).real
