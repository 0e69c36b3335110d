"""Which solver "auto" stands for. No JAX is imported here."""

from typing import Any, NamedTuple

LARGEST_DENSE = 500  # beads
TALLEST = 100  # radii, of a box over one wall for which auto takes the matrix-free solver
_LARGEST_DENSE_CHAMBER = 150  # in three dimensions between two walls, where the dense far field is dear
_ACCURATE_UP_TO = {2: 0.2, 3: 0.1}  # the fractions at which the paper's swimmer is still good to 1% without a matrix
_STICKING = 0.5  # a λ below which pullers gather, and are as crowded as at a higher fraction
_LONGER_COMPILATION = 50_000  # of the matrix-free solver, in the yardsticks of `jaxsd bench`


class Crowd(NamedTuple):
    """Equal spheres that fill a box without walls evenly, and that only swim. Squirmers have no `least_lam`."""

    dimensions: int
    fraction: float
    least_lam: float | None

    def repays_compiling(self, n: int, steps: float) -> bool:
        """Whether so many steps are quicker without a matrix, and good to 1%. Times are fitted to `jaxsd bench`."""
        crowded = self.fraction > _ACCURATE_UP_TO[self.dimensions] * (1 + 1e-9)
        if self.least_lam is not None and (crowded or self.least_lam < _STICKING):
            return False
        modes, matrix_free = (6, 20 + 0.39 * n) if self.dimensions == 2 else (11, 40 + 1.5 * n)
        saved = 170 * (modes * n / 600) ** 2.6 - matrix_free
        return saved > 0 and saved * steps > _LONGER_COMPILATION


def solver_name(
    chosen: Any, beads: int, space: Any, own_images: bool, crowd: Crowd | None = None, steps: float = 0
) -> Any:
    """`space` is a `Domain`, or `Settings`. Without a `crowd`, only the size counts."""
    if chosen != "auto":
        return chosen
    most = _LARGEST_DENSE_CHAMBER if space.ceiling is not None and not space.is_layer else LARGEST_DENSE
    quicker = beads > most or (crowd is not None and crowd.repays_compiling(beads, steps))
    return "iterative" if quicker and suits_a_grid(space, own_images) else "fast"


def suits_a_grid(space: Any, own_images: bool = False) -> bool:
    """Walls need a box for the matrix-free solver, and a tall one over a single wall makes it slow."""
    if not space.wall and space.ceiling is None and space.height is None:
        return True
    if own_images:
        return False
    box_height = space.box[2] if space.box else getattr(space, "box_height", None)
    return box_height is not None and (space.ceiling is not None or space.is_layer or box_height <= TALLEST)
