"""How far the matrix-free solver's velocities are from the dense one's. It prints the table of docs/choosing.md.

python -m experiments.solver_error
"""

import jax
import numpy as np

import jaxsd as sd

N = 100
LAMS = (1.0, 0.1)
DOMAINS = {f"Monolayer, φₐ = {fraction}": sd.Domain.monolayer(N, fraction) for fraction in (0.1, 0.2, 0.5)}
DOMAINS |= {f"Three dimensions, φ = {fraction}": sd.Domain.bulk(N, fraction) for fraction in (0.1, 0.3)}


def errors(domain: sd.Domain) -> list[float]:
    """The rms error at each λ, over the rms velocity. The repulsion is left out, since it would add to both."""
    swimmers = [sd.Swimmer(lam, 1.0) for lam in LAMS]
    models = [sd.Model(domain, swimmer, solver="fast") for swimmer in swimmers]
    run = sd.simulate_ensemble(models, sd.random_state(0, domain, N), duration=30)
    found = []
    for swimmer, position, orientation in zip(swimmers, run.final.position, run.final.orientation, strict=True):
        dense, iterative = (
            sd.motion(
                sd.Model(domain, swimmer, solver=solver, repulsion=None), sd.State(position, orientation)
            ).velocity
            for solver in ("fast", "iterative")
        )
        found.append(np.linalg.norm(iterative - dense) / np.linalg.norm(dense))
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, domain in DOMAINS.items():
        print(f"| {name} |", *(f"{error:.1%} |" for error in errors(domain)), flush=True)
