"""The time from nothing compiled to a first result. It prints the figures of docs/performance.md.

python -m experiments.first_result dense | matrix-free | gradient
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsd as sd


def monolayer(n: int) -> jax.Array:
    domain = sd.Domain.monolayer(n, 0.1)
    return sd.simulate(sd.Model(domain), sd.random_state(jax.random.key(0), domain, n), 1.0).position


def score(strength: jax.Array) -> jax.Array:
    """Four unequal rods over a wall, with heat, shear, gravity, a trap and tumbles."""
    model = sd.Model(
        sd.Domain((24, 24, 12), wall=True),
        sd.Swimmer(lam=strength, weight=0.2, bottom_heaviness=0.1, tumble_rate=0.1, rotational_diffusion=0.01),
        shape=sd.Rod(2, radius=np.array([0.9, 1.0, 1.1, 1.2])),
        flow=[[0, 0, 0.1], [0, 0, 0], [0, 0, 0]],
        gravity=(0, 0, -1),
        loads=sd.HarmonicTrap(0.01),
        thermal_energy=0.002,
    )
    state = sd.State([[3, 3, 3], [10, 4, 4], [4, 10, 5], [11, 11, 3]], [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]])
    return jnp.sum(sd.simulate(model, state, 0.2, 0.2, 0.05, key=jax.random.key(0)).final.position)


CASES = {
    "dense": lambda: monolayer(20),
    "matrix-free": lambda: monolayer(600),
    "gradient": lambda: jax.grad(score)(1.0),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    clock, processor = time.perf_counter(), time.process_time()
    total = float(CASES[sys.argv[1]]().sum())
    print(f"{time.perf_counter() - clock:.1f} s, with {time.process_time() - processor:.1f} s on all cores: {total!r}")
