"""Which solver "auto" stands for. The choice follows from a model's structure and from the platform, and no more.

A plain call, a call under a transformation and the command line therefore agree, whatever λ and the duration are.
"""

import jax

from jaxsd.model.domain import Domain
from jaxsd.model.model import Model

TALLEST = 100  # radii, of a box over one wall for which "auto" takes the matrix-free solver
# The most beads that get dense matrices.
_MOST_DENSE = 500
_MOST_DENSE_IN_A_CHAMBER = 150  # in three dimensions between two walls, where the dense far field is dear
_MOST_DENSE_IN_AN_EVEN_CROWD = 80  # on a CPU. A GPU is quick at dense matrices, and waits in each matrix-free iteration
_FULLEST_EVEN_CROWD = {2: 0.2, 3: 0.1}  # by dimensions. Fuller ones take more iterations and larger clusters


def solver_name(model: Model, n: int) -> str:
    """The name of the solver that `n` bodies get."""
    if model.solver != "auto":
        return model.solver if isinstance(model.solver, str) else type(model.solver).__name__.lower()
    domain = model.domain
    if domain.ceiling is not None and not domain.is_layer:
        most_dense = _MOST_DENSE_IN_A_CHAMBER
    elif _is_even_crowd(model, n) and jax.default_backend() == "cpu":
        most_dense = _MOST_DENSE_IN_AN_EVEN_CROWD
    else:
        most_dense = _MOST_DENSE
    beads = model.bead_count(n)
    if beads <= most_dense or not suits_a_grid(domain, model.own_images):
        return "fast"
    # A wall's grid has a point for each square radius or so, however few the bodies are.
    is_sparse = domain.wall and domain.box is not None and domain.box[0] * domain.box[1] > beads**2
    return "fast" if is_sparse else "iterative"


def suits_a_grid(domain: Domain, own_images: bool) -> bool:
    """Walls need a box for the matrix-free solver, and a tall one over a single wall makes it slow."""
    if not domain.wall:
        return True
    if own_images or domain.box is None:
        return False
    return domain.ceiling is not None or domain.is_layer or domain.box[2] <= TALLEST


def _is_even_crowd(model: Model, n: int) -> bool:
    """Whether these are unit spheres in a periodic box, with nothing but their swimming to gather them."""
    domain = model.domain
    shape = model.shape
    if domain.box is None or domain.wall or shape.radius is not None or shape.weights is not None:
        return False
    others = (model.thermal_energy, model.pair_force, model.behaviour, model.flow_field, model.gravity, *model.loads)
    if any(part is not None for part in (*others, model.obstacles, model.bonds)):
        return False
    return domain.fraction(n) <= _FULLEST_EVEN_CROWD[domain.dimensions] * (1 + 1e-9)
