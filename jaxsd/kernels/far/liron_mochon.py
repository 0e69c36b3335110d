"""Two walls without a box, or in a wide one: Liron and Mochon's Stokeslet, with all Faxén terms.

Beyond the source and its first image in each wall, what is left is smooth. In units of the chamber's height H it is one
function of the distance ρ along the walls and of the two heights, which is fitted once as a Chebyshev series. Past
ρ = 5H the whole flow is Hele-Shaw's dipole, to within e^(−5π).
"""

import math
from functools import cache, reduce
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.far.harmonics import ORDER, harmonics
from jaxsd.kernels.far.image_table import chebyshev
from jaxsd.kernels.far.reflection import Readings, SphereByWall, repeated_reflections
from jaxsd.kernels.modes import ALL_MODES, FORCE
from jaxsd.numerics.products import einsum, matmul, namespace

FAR = 5.0  # in heights of the chamber
_ALONG = 17  # terms in ln(1 + ρ²)
_ACROSS = 16  # terms in each height
_DEGREES = np.argwhere(np.add.outer(*2 * [np.arange(_ACROSS)]) < _ACROSS).T.astype(np.int32)
_EVERY = tuple(np.indices((11, 11)).reshape(2, -1))
# What each mode reads from a potential flow p(z) ∇ Re F(x + iy), with p and with p′. Its order counts F's derivatives.
_OF_PROFILE = np.array([1, 1j, 0, 0, 0, 0, 0, 2**0.5, 2**0.5 * 1j, 0, 0])
_OF_SLOPE = np.array([0, 0, 0, -0.5j, 0.5, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5 * 1j])
# The series of csc² u − 1/u², with the highest power first.
_BEYOND_THE_POLE = np.array(
    [4 / 1403325, 0, 1382 / 58046625, 0, 2 / 10395, 0, 1 / 675, 0, 2 / 189, 0, 1 / 15, 0, 1 / 3]
)

Coupling = Float[Array, "11 11 pair"]


@cache
def series() -> Float[np.ndarray, "4*value term"]:
    """For the flow and its Laplacian, at the receiver and at the source."""
    from scipy.special import jv  # only chambers pay for loading it

    along, across = (np.pi * (np.arange(count) + 0.5) / count for count in (_ALONG, _ACROSS))
    distance = np.sqrt(np.expm1(np.log1p(FAR**2) * (1 + np.cos(along)) / 2))
    height = (1 + np.cos(across)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(180)
    k = 21 * (1 + nodes)
    weights = 21 * weights
    plan = harmonics(ALL_MODES)
    readings = Readings.of(np.stack([k, 0 * k]))
    both = np.stack([readings.of_both(SphereByWall(height, radius), 1.0) for radius in (0.0, None)])
    both = einsum("am,sackz->smckz", plan.basis.conj(), both)
    reflected = einsum("cdk,smdkz->smckz", repeated_reflections(k, 1.0), both.conj())
    left = both[:, plan.row]
    right = reflected[:, plan.column]
    shape = (len(plan.row), len(k))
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


def remainder(
    coefficients: Any, ceiling: Any, separation: Array, receiver: SphereByWall, source: SphereByWall
) -> Coupling:
    """Past `FAR` it means nothing."""
    xp = namespace(separation, coefficients)
    plan = harmonics(ALL_MODES)
    x, y = separation[:2] / ceiling
    square = xp.minimum(x**2 + y**2, FAR**2)
    radial = chebyshev(2 * xp.log1p(square) / math.log1p(FAR**2) - 1, _ALONG)
    here, there = (chebyshev(2 * end.height / ceiling - 1, _ACROSS) for end in (receiver, source))
    terms = (radial[:, None] * (here[_DEGREES[0]] * there[_DEGREES[1]])).reshape(coefficients.shape[1], -1)
    values = matmul(coefficients, terms).reshape(2, 2, len(plan.row), -1)

    def weights(end: SphereByWall, modes: np.ndarray) -> list[Array]:
        scale = xp.where(ALL_MODES.kind[modes, None] == FORCE, 1, 1 / ceiling)
        return [scale * end.plain, scale * end.curved[modes] / ceiling**2]

    values = sum(
        a * b * values[s, t]
        for s, a in enumerate(weights(receiver, plan.row))
        for t, b in enumerate(weights(source, plan.column))
    )
    length = xp.sqrt(1 + x**2 + y**2)
    return plan.turned(values / ceiling, x / length, y / length, _EVERY).reshape(11, 11, -1)


def hele_shaw(ceiling: Any, separation: Array, receiver: SphereByWall, source: SphereByWall) -> Coupling:
    """9 p(z) p(z′) ∇∇′ ln ρ / H³ with p = z (H − z), for a separation that is not zero."""
    inverse = 1 / (separation[0] + 1j * separation[1])
    return _of_dipoles(ceiling, [inverse**2, 2 * inverse**3, 6 * inverse**4], 0.0, receiver, source)


def hele_shaw_images(
    ceiling: Any, box: Array, aspect: float, separation: Array, receiver: SphereByWall, source: SphereByWall
) -> Coupling:
    """The same from all periodic images but the nearest, with no mean pressure gradient.

    A row of poles along x sums to a cosecant, and the rows fall off exponentially.
    """
    xp = namespace(separation, box)
    wave = np.pi / box[0]
    area = box[0] * box[1]
    rows = np.arange(1, 2 + math.ceil(3 / aspect))
    u = wave * (separation[0] + 1j * separation[1])
    other_rows = _row_of_poles(u + (1j * np.pi * aspect * np.r_[rows, -rows][:, None]).astype(u.dtype))
    is_near = abs(u) < 0.5  # where taking the pole away would lose digits
    near = xp.where(is_near, u, 0)
    far = xp.where(is_near, 1, u)
    sums = []
    for order, (own_row, others) in enumerate(zip(_row_of_poles(far), other_rows, strict=True)):
        series = (-1) ** order * np.polyder(_BEYOND_THE_POLE, order)
        smooth = reduce(lambda total, term: total * near + term, series.tolist(), 0 * near)
        own_row = xp.where(is_near, smooth, own_row - math.factorial(order + 1) / far ** (order + 2))
        sums.append(wave ** (order + 2) * (own_row + others.sum(axis=0)))
    return _of_dipoles(ceiling, [sums[0] - np.pi / area, *sums[1:]], np.pi / area, receiver, source)


def _row_of_poles(u: Any) -> list[Any]:
    """csc² u, less its first derivative, and its second, in a form that cannot overflow."""
    xp = namespace(u)
    side = xp.where(u.imag < 0, -1, 1).astype(u.dtype)
    small = xp.exp(2j * side * u)
    square = -4 * small / (1 - small) ** 2
    cotangent = -1j * side * (1 + small) / (1 - small)
    return [square, 2 * square * cotangent, 6 * square**2 - 4 * square]


def _of_dipoles(ceiling: Any, poles: list[Any], uniform: Any, receiver: SphereByWall, source: SphereByWall) -> Coupling:
    """`poles` are the sums of 1/w², 2/w³ and 6/w⁴ over the sources at w = x + iy. `uniform` is the mean flow's part."""
    dtype = poles[0].dtype
    order = np.maximum(abs(ORDER), 1)

    def read(end: SphereByWall) -> Any:
        z = end.height / ceiling
        profile = end.plain * z * (1 - z) - 2 * end.curved / ceiling**2
        slope = end.plain * (1 - 2 * z) / ceiling
        return _OF_PROFILE[:, None].astype(dtype) * profile + _OF_SLOPE[:, None].astype(dtype) * slope

    here = read(receiver)[:, None]
    there = read(source)
    is_first = (order == 1)[:, None]
    sign = np.where(is_first, 1, -1).astype(np.int8)[:, None]
    dipoles = sign * here * there * namespace(poles[0]).stack(poles)[order[:, None] + order - 2]
    return 9 * ceiling * (dipoles + uniform * (is_first[:, None] & is_first) * here * there.conj()).real
