"""How far the matrix-free solver's velocities are from the dense one's. It prints the table of docs/choosing.md.

python -m experiments.solver_error [DIMENSIONS]
"""

import itertools
import sys

import jax
import numpy as np

import jaxsd as sd

LAMS = (1.0, 0.1)


def errors(domain: sd.Domain, n: int, copies: int) -> list[float]:
    """The rms error at each λ, over the rms velocity, for a box of `copies` along each side of one that has run."""
    swimmers = [sd.Swimmer(lam, 1.0) for lam in LAMS]
    models = [sd.Model(domain, swimmer, solver="fast") for swimmer in swimmers]
    final = sd.simulate_ensemble(models, sd.random_state(0, domain, n), duration=30).final
    counts = np.array([copies, copies, 1 if domain.planar else copies])
    shifts = np.array(list(itertools.product(*map(range, counts)))) * domain.box
    whole = sd.Domain(counts * domain.box, domain.planar)
    found = []
    for swimmer, position, orientation in zip(swimmers, final.position, final.orientation, strict=True):
        state = sd.State((position + shifts[:, None]).reshape(-1, 3), np.tile(orientation, (len(shifts), 1)))
        # The repulsion is left out, since it would add to both.
        dense, iterative = (
            sd.motion(sd.Model(whole, swimmer, solver=solver, repulsion=None), state).velocity
            for solver in ("fast", "iterative")
        )
        found.append(np.linalg.norm(iterative - dense) / np.linalg.norm(dense))
    return found


def print_row(name: str, found: list[float]) -> None:
    print(f"| {name} |", *(f"{error:.1%} |" for error in found), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    dimensions = sys.argv[1:] or ["2", "3"]
    for fraction in (0.1, 0.2, 0.5, 0.65) if "2" in dimensions else ():
        print_row(f"512 in a monolayer, φₐ = {fraction}", errors(sd.Domain.monolayer(32, fraction), 32, 4))
    for fraction in (0.1, 0.2, 0.3) if "3" in dimensions else ():
        print_row(f"512 in a cube, φ = {fraction}", errors(sd.Domain.bulk(64, fraction), 64, 2))
