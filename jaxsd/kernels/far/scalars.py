"""The far-field mobility of a pair, with all Faxén terms.

The Oseen tensor is (∇²I − ∇∇)ψ with ψ = 3r/4, and every other coupling is a derivative of it. So all eleven scalars
follow from ψₗ = (d / r dr)ˡ ψ. Another ψ gives the real-space part of the Ewald sum from the same formulae. The
functions here use arithmetic only, and so take NumPy and JAX arrays alike.
"""

import math
from typing import Any, Literal

from jaxsd.kernels.axisymmetric import SCALARS
from jaxsd.kernels.modes import FAXEN

_ORDERS = 7

Derivatives = dict[int, Any]  # ψₗ by l, from 1
# What reads the flow of a unit sphere: another one, or a point of the fluid, whose velocity is in the force rows. The
# Laplacian L is ∇² of the coupling of two points. It is the potential flow that a change of size, or a squirmer, adds.
FaxenOrder = Literal["sphere", "point", "laplacian"]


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


def mobility_scalars(r: Any, psi: Derivatives, faxen_order: FaxenOrder = "sphere") -> list[Any]:
    """The scalars in the order of `axisymmetric.SCALARS`."""
    r2 = r * r

    def laplacian(f: Derivatives) -> Derivatives:
        return {order: r2 * f[order + 2] + (3 + 2 * order) * f[order + 1] for order in f if order + 2 in f}

    psi_laplacian = laplacian(psi)

    def averaged(faxen: float) -> Derivatives:
        if faxen_order == "laplacian":
            return psi_laplacian
        return {order: psi[order] + faxen * psi_laplacian[order] for order in psi_laplacian}

    receiver = 0.0 if faxen_order == "point" else FAXEN[0]
    a = averaged(receiver + FAXEN[0])
    g = averaged(receiver + FAXEN[2])
    m = averaged(2 * FAXEN[2])
    b = laplacian(averaged(receiver))
    h = laplacian(averaged(FAXEN[2]))
    lap_m = laplacian(m)
    c = laplacian(psi_laplacian) if faxen_order == "laplacian" else psi_laplacian

    zm = 2 * m[2] - lap_m[1]
    shear = r2 * (4 * m[3] - lap_m[2])
    return [
        2 * a[1],
        2 * a[1] + r2 * a[2],
        r * b[1] / 2,
        -c[1] / 2,
        -c[1] / 2 - r2 * c[2] / 4,
        math.sqrt(6) * r * g[2],
        r * (3 * g[2] + r2 * g[3]) / math.sqrt(2),
        -r2 * h[2] / math.sqrt(8),
        zm + 2 / 3 * (shear + r2 * r2 * m[4]),
        zm + shear / 2,
        zm,
    ]


def sized_scalars(r: Any, psi: Derivatives, receiver: Any, source: Any) -> list[Any]:
    """`mobility_scalars` for spheres of these radii."""
    unit = mobility_scalars(r, psi)
    psi_laplacian = mobility_scalars(r, psi, "laplacian")
    return [
        plain + (FAXEN[here] * (receiver**2 - 1) + FAXEN[there] * (source**2 - 1)) * curved
        for plain, curved, (_, here, there) in zip(unit, psi_laplacian, SCALARS.values(), strict=True)
    ]
