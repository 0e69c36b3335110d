"""The far-field mobility of a pair, with all Faxén terms.

The Oseen tensor is (∇²I − ∇∇)ψ with ψ = 3r/4, and every other coupling is a derivative of it. So all eleven scalars
follow from ψₗ = (d / r dr)ˡ ψ. Another ψ gives the real-space part of the Ewald sum from the same formulae. The
functions here use arithmetic only, and so take NumPy and JAX arrays alike.
"""

import math
from typing import Any

# A sphere averages the flow over its surface: 1 + c∇², with c for its force, torque and stresslet.
FAXEN = (1 / 6, 0.0, 1 / 10)
_ORDERS = 6

Derivatives = dict[int, Any]  # ψₗ by l, from 1


def open_space(r: Any) -> Derivatives:
    return screened(r, 0.0, 1.0, 0.0)


def screened(r: Any, splitting: Any, erfc: Any, gaussian: Any) -> Derivatives:
    """Hasimoto's short-ranged part, ψ₁ = ¾ erfc(ξr)/r, given erfc(ξr) and e^(−ξ²r²)."""
    inverse_square = 1 / (r * r)
    psi = {1: 0.75 * erfc / r}
    tail = 1.5 * splitting / math.sqrt(math.pi) * gaussian
    for order in range(1, _ORDERS):
        psi[order + 1] = -((2 * order - 1) * psi[order] + tail) * inverse_square
        tail = -2 * splitting**2 * tail
    return psi


def smooth_at_origin(splitting: Any) -> Derivatives:
    """The rest, ψ₁ = ¾ erf(ξr)/r, at r = 0."""
    scale = 1.5 * splitting / math.sqrt(math.pi)
    return {order + 1: scale * (-2 * splitting**2) ** order / (2 * order + 1) for order in range(_ORDERS)}


def mobility_scalars(r: Any, psi: Derivatives, point_receiver: bool = False) -> list[Any]:
    """The scalars in the order of `axisymmetric.SCALARS`.

    With `point_receiver`, the force rows of the block that they make give the fluid's velocity at a point.
    """
    r2 = r * r

    def laplacian(f: Derivatives) -> Derivatives:
        return {order: r2 * f[order + 2] + (3 + 2 * order) * f[order + 1] for order in f if order + 2 in f}

    curvature = laplacian(psi)

    def averaged(faxen: float) -> Derivatives:
        return {order: psi[order] + faxen * curvature[order] for order in curvature}

    receiver = 0.0 if point_receiver else FAXEN[0]
    a, g, m = averaged(receiver + FAXEN[0]), averaged(receiver + FAXEN[2]), averaged(2 * FAXEN[2])
    b, h, lap_m = laplacian(averaged(receiver)), laplacian(averaged(FAXEN[2])), laplacian(m)

    zm = 2 * m[2] - lap_m[1]
    shear = r2 * (4 * m[3] - lap_m[2])
    return [
        2 * a[1],
        2 * a[1] + r2 * a[2],
        r * b[1] / 2,
        -curvature[1] / 2,
        -curvature[1] / 2 - r2 * curvature[2] / 4,
        math.sqrt(6) * r * g[2],
        r * (3 * g[2] + r2 * g[3]) / math.sqrt(2),
        -r2 * h[2] / math.sqrt(8),
        zm + 2 / 3 * (shear + r2 * r2 * m[4]),
        zm + shear / 2,
        zm,
    ]
