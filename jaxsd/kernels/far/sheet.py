"""Derivatives of ψ = 3r/4 and of Φ = 1/r, alone or summed over a lattice in x and y.

The sum is Ewald's, with the splitting of `ewald`, and its waves are integrated along z in closed form. What diverges
in the mean over a plane is left out: it cancels between a source and its image in a wall. Φ is harmonic, so no more
than one of its derivatives is taken along z.
"""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsd.kernels.far.scalars import open_space, screened, smooth_at_origin
from jaxsd.numerics.products import erfc, matmul, namespace

_EVERY = np.array(list(itertools.product(range(7), repeat=3)))[:, ::-1]
# How often each derivative is taken along x, y and z.
OF_PSI = _EVERY[(_EVERY.sum(axis=1) >= 2) & (_EVERY.sum(axis=1) <= 4)]
OF_PHI = _EVERY[(_EVERY.sum(axis=1) <= 6) & (_EVERY[:, 2] <= 1)]
_DECAY = 4.2
_FLAT = 6.0  # ξz, past which the Gaussians have vanished

Separations = Float[Array | np.ndarray, "3 pair"]
Gradients = Float[Array, "derivative pair"]  # `OF_PSI`, and then `OF_PHI`


def alone(separation: Separations) -> Gradients:
    """They are zero where the separation is."""
    xp = namespace(separation)
    square = (separation**2).sum(axis=0)
    psi = open_space(xp.sqrt(xp.where(square > 0, square, 1)))
    return matmul(_radial()[0].astype(square.dtype), _terms(separation, xp.stack(list(psi.values())) * (square > 0)))


def on_lattice(aspect: float, sides: Float[Array, "3"], separation: Separations) -> Gradients:
    """`aspect` is Ly/Lx. At zero separation the source itself is left out."""
    splitting = _DECAY / (math.sqrt(aspect) * sides[0])
    return _nearby(aspect, sides, splitting, separation) + _waves(aspect, sides, splitting, separation)


def _terms(separation: Separations, psi: Float[Array, "order pair"]) -> Float[Array, "term pair"]:
    """Monomials times ψₗ."""
    powers = [0 * separation + 1]
    for _ in range(6):
        powers.append(powers[-1] * separation)
    stacked = namespace(separation).stack(powers)
    x, y, z, order = _radial()[1].T
    return stacked[x, 0] * stacked[y, 1] * stacked[z, 2] * psi[order - 1]


@cache
def _radial() -> tuple[Float[np.ndarray, "derivative term"], Int[np.ndarray, "term 4"]]:
    """The derivatives of a radial function are Hermite's sums. Φ is 4ψ₁/3."""
    rows = []
    for counts, shift, scale in [(each, 0, 1.0) for each in OF_PSI] + [(each, 1, 4 / 3) for each in OF_PHI]:
        row = {}
        for paired in itertools.product(*(range(count // 2 + 1) for count in counts)):
            ways = (math.perm(count, 2 * j) / math.factorial(j) / 2**j for count, j in zip(counts, paired, strict=True))
            row[(*(counts - 2 * np.array(paired)), counts.sum() - sum(paired) + shift)] = scale * math.prod(ways)
        rows.append(row)
    terms = sorted({term for row in rows for term in row})
    return np.array([[row.get(term, 0) for term in terms] for row in rows]), np.array(terms)


def _nearby(aspect: float, sides: Array, splitting: Array, separation: Any) -> Gradients:
    xp = namespace(separation)
    counts = [math.ceil(2 * math.sqrt(ratio) - 1e-6) for ratio in (aspect, 1 / aspect)]
    dtype = separation.dtype
    steps = np.indices(counts, dtype).reshape(2, -1, 1)
    cells = steps - xp.floor(separation[:2] / sides[:2, None] + np.array(counts, dtype)[:, None] / 2)[:, None]
    image = (separation[:, None] + xp.pad(cells * sides[:2, None, None], ((0, 1), (0, 0), (0, 0)))).reshape(3, -1)
    square = xp.sum(image**2, axis=0)
    r = xp.sqrt(xp.where(square > 0, square, 1))
    psi = screened(r, splitting, erfc(splitting * r), xp.exp(-((splitting * r) ** 2)))
    smooth = xp.stack(list(smooth_at_origin(splitting).values()))[:, None]
    terms = _terms(image, xp.where(square > 0, xp.stack(list(psi.values())), -smooth))
    return matmul(_radial()[0].astype(dtype), terms.reshape(len(terms), steps.shape[1], -1).sum(axis=1))


@cache
def _wave_numbers(aspect: float) -> Float[np.ndarray, "2 wave"]:
    """The zero wave, and one of each other ±k."""
    most = _DECAY**2 / np.pi * np.array([aspect**-0.5, aspect**0.5])
    grid = np.stack(np.meshgrid(*(np.arange(-m, m + 1) for m in most.astype(int)), indexing="ij")).reshape(2, -1)
    grid = grid[:, grid.shape[1] // 2 :]
    return grid[:, np.linalg.norm(grid / most[:, None], axis=0) <= 1]


def _waves(aspect: float, sides: Array, splitting: Array, separation: Any) -> Gradients:
    xp = namespace(separation)
    dtype = separation.dtype
    z = separation[2]
    k = 2 * np.pi * _wave_numbers(aspect).astype(dtype) / sides[:2, None]
    is_wave = (np.arange(k.shape[1]) > 0)[:, None]
    size = xp.sqrt(xp.where(is_wave, xp.sum(k**2, axis=0)[:, None], 1))
    wave = size * is_wave

    def edge(z: Array) -> Array:
        below = xp.minimum(z, _FLAT / splitting)
        return xp.exp(wave * below) * erfc(wave / (2 * splitting) + splitting * below)

    up = edge(z)
    down = edge(-z)
    gaussian = math.sqrt(math.pi) * xp.exp(-((wave / (2 * splitting)) ** 2)) * xp.exp(-((splitting * z) ** 2))
    slope = np.pi * (up - down)
    value = xp.where(is_wave, np.pi * (up + down) / size, z * slope - 2 * gaussian / splitting)
    # The transforms of the smooth parts, and their derivatives along z.
    phi = [value, slope, wave**2 * value - 4 * splitting * gaussian, wave**2 * slope + 8 * splitting**3 * z * gaussian]
    psi = [0.75 * (z * slope - value - 2 * gaussian / splitting) / size**2, 0.75 * z * value]
    psi += [0.75 * (z * phi[order] + order * phi[order - 1]) for order in (1, 2, 3)]

    phase = matmul(k.T, separation[:2])
    both = xp.stack([xp.cos(phase), xp.sin(phase)])
    weight = (1 + is_wave[:, 0]).astype(dtype) / (sides[0] * sides[1])
    powers = xp.stack([k**power for power in range(7)])
    parts = []
    for counts, transforms in ((OF_PSI, psi), (OF_PHI, phi[:2])):
        for along_z, transform in enumerate(transforms):
            x, y, _ = counts[counts[:, 2] == along_z].T
            turn = np.stack([(1j ** (x + y)).real, -(1j ** (x + y)).imag], axis=1).round().astype(dtype)
            amplitude = turn[..., None] * (weight * powers[x, 0] * powers[y, 1])[:, None]
            parts.append(matmul(amplitude.reshape(len(x), -1), (both * transform).reshape(-1, len(z))))
    return xp.concatenate(parts)
