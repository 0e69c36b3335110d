"""The tables of what exact hydrodynamics adds to the far field.

python -m jaxsd.kernels.near.tabulate      # writes all three again, in a few minutes
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from jaxsd.kernels.axisymmetric import SCALARS
from jaxsd.kernels.far import blake, sheet
from jaxsd.kernels.far.reflection import SphereByWall
from jaxsd.kernels.far.scalars import mobility_scalars, open_space, sized_scalars
from jaxsd.kernels.modes import LONE_MOBILITY, SIZE_POWER, SLIP_SOURCE
from jaxsd.kernels.near import equal, tables
from jaxsd.kernels.near.lamb import sphere_and_wall, two_spheres
from jaxsd.kernels.orders import MIRROR, SLIP

_SMALLEST_SOLVED_GAP = 0.002
_RIGID = tuple(np.transpose(list(SCALARS.values())))
_SLIP = tuple(np.transpose(SLIP) + [[0], [0], [3]])
_ALONG_Z = np.array([[2, 5, 6], [0, 4, 9], [0, 4, 8]])  # the mode of each order and kind, about the z axis

Exact = Float[np.ndarray, "*end order 3 6"]  # as in `lamb`


def exact_resistance(gap: float) -> Float[np.ndarray, "2 11"]:
    """Of equal spheres: the scalars of a sphere's own block and of its partner's."""
    return two_spheres((1.0, 1.0), gap, terms=14)[0][:, *_RIGID]


def far_field_resistance(gap: float) -> Float[np.ndarray, "2 11"]:
    """The same scalars, from the inverse of the pair's far-field mobility."""
    return _far_pair((1.0, 1.0), gap)[:, *_RIGID]


def equal_table() -> Float[np.ndarray, "interval 4 22"]:
    """Cubics, in ln ε, of the exact resistance less its singular terms and less the far field's."""
    gaps = np.exp(equal.LOG_GAPS)
    solved = gaps >= _SMALLEST_SOLVED_GAP
    singular = equal.singular(gaps, equal.LOG_GAPS).T
    regular = np.array([exact_resistance(gap).ravel() for gap in gaps[solved]]) - singular[solved]

    # Nearer to contact, c + d ε ln ε + e ε continues the solved values.
    asymptote = np.stack([np.ones_like(gaps), gaps * np.log(gaps), gaps], axis=-1)
    coefficients = np.linalg.solve(asymptote[solved][:3], regular[:3])
    regular = np.concatenate([asymptote[~solved] @ coefficients, regular])

    excess = regular - np.array([far_field_resistance(gap).ravel() for gap in gaps])
    return CubicSpline(np.arange(len(gaps)), excess).c[::-1].transpose(1, 0, 2)


def pair_excess(ratio: float, gap: float) -> Float[np.ndarray, "receiver 44"]:
    """A row of `tables.of_pairs` for each of two spheres, whose mean radius is 1."""
    radii = (2 * ratio / (1 + ratio), 2 / (1 + ratio))
    rows = []
    for (here, there), exact in zip((radii, radii[::-1]), two_spheres(radii, gap), strict=True):
        excess = exact - _far_pair((here, there), gap)
        sizes = (np.array([here]), np.array([there]))
        rigid = excess[:, *_RIGID].ravel() - tables.squeezing(*sizes)[:, 0] / gap
        slip = excess[:, *_SLIP].ravel() / tables.scale(SLIP, *sizes)[:, 0]
        rows.append(np.r_[rigid / tables.scale(SCALARS.values(), *sizes)[:, 0], slip])
    return np.array(rows)


def wall_excess(gap: float) -> Float[np.ndarray, "22"]:
    """A row of `tables.of_wall`."""
    end = SphereByWall(np.array([1 + gap]), 1.0)
    gradients = sheet.alone(np.array([[0, 0], [0, 0], [0, 2 + 2 * gap]]))
    direct = gradients[:, :1]
    mirrored = gradients[:, 1:]
    mobility, laplacian = (
        np.array(blake.coupling(direct, mirrored, end, source))[_ALONG_Z[..., None], _ALONG_Z[:, None], 0]
        for source in (end, SphereByWall(end.height, None))
    )
    mobility[2, :2] = mobility[2, :, :2] = laplacian[2, :2] = 0
    excess = sphere_and_wall(gap) - _held(mobility + np.diag(LONE_MOBILITY), laplacian * SLIP_SOURCE)
    return np.r_[excess[_RIGID] - tables.WALL_SQUEEZING / gap, excess[_SLIP]]


def _held(mobility: Float[np.ndarray, "order m m"], slip_flow: Float[np.ndarray, "order m m"]) -> np.ndarray:
    """The far field's resistance, and beside it the loads of held squirmers."""
    resistance = np.linalg.inv(mobility)
    return np.concatenate([resistance, -resistance - resistance @ slip_flow], axis=-1)


def _far_pair(radii: tuple[float, float], gap: float) -> Exact:
    distance = sum(radii) + gap
    size = np.repeat(radii, 3)
    psi = open_space(distance)

    def between(scalars: list[float], back: list[float]) -> Float[np.ndarray, "order 6 6"]:
        matrix = np.zeros((3, 6, 6))
        for value, other, (order, receiver, source) in zip(scalars, back, SCALARS.values(), strict=True):
            matrix[order, source, 3 + receiver] = other * MIRROR[order][receiver] * MIRROR[order][source]
            matrix[order, receiver, 3 + source] = value
        return matrix + matrix.swapaxes(1, 2)

    power = np.tile(SIZE_POWER, 2)
    laplacian = mobility_scalars(distance, psi, "laplacian")
    mobility = between(sized_scalars(distance, psi, *radii), sized_scalars(distance, psi, *radii[::-1]))
    sources = np.tile(SLIP_SOURCE, 2) * size ** (power + 2)
    whole = _held(mobility + np.diag(np.tile(LONE_MOBILITY, 2) / size**power), between(laplacian, laplacian) * sources)
    return whole[:, :3].reshape(3, 3, 2, 2, 3).transpose(3, 0, 1, 2, 4).reshape(2, 3, 3, 6)


def _on_gaps(excess: Callable[[float], np.ndarray], gaps: Float[np.ndarray, " gap"], smallest: float) -> np.ndarray:
    """Below the `smallest` gap, b ln ε + c + (d ln ε + e)(ε + f ε²) continues the solved values."""
    solved = np.array([excess(gap) for gap in gaps[gaps >= smallest]])
    asymptote = np.stack([gaps**power * np.log(gaps) ** log for power in range(3) for log in range(2)], axis=-1)
    continuation = asymptote[gaps < smallest] @ np.linalg.pinv(asymptote[gaps >= smallest][:14])
    return np.concatenate([np.tensordot(continuation, solved[:14], axes=1), solved])


def pair_table() -> Float[np.ndarray, "ratio gap 44"]:
    larger = np.exp(tables.LOG_RATIOS[len(tables.LOG_RATIOS) // 2 :])
    both = np.array([_on_gaps(lambda gap, r=r: pair_excess(r, gap), np.exp(tables.LOG_GAPS), 0.003) for r in larger])  # type: ignore[misc]
    return np.concatenate([both[:0:-1, :, 1], both[:, :, 0]])


def wall_table() -> Float[np.ndarray, "gap 22"]:
    return _on_gaps(wall_excess, tables.WALL_STRETCH * np.exp(tables.LOG_GAPS), _SMALLEST_SOLVED_GAP)


if __name__ == "__main__":
    np.save(equal.TABLE_PATH, equal_table())
    np.save(tables.WALL_PATH, wall_table())
    np.save(tables.PAIR_PATH, pair_table().astype(np.float32))
