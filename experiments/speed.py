"""What transformations and features cost, for docs/gallery/costs.md. `jaxsd bench` has the main figures.

python -m experiments.speed transformations
python -m experiments.speed features
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxsd as sd
from jaxsd.bench.speed import mean_speed, steps_under_jit, suspension
from jaxsd.bench.timing import HEADER, Row, Task, measure, one_core

BEADS = 24


def transformations(n: int, duration: float) -> None:
    """On all cores, with the default step."""
    model, state = suspension(n)
    speed = partial(mean_speed, state=state, domain=model.domain, duration=duration)
    plain = Task(partial(speed, 1.0), name="the plain call")
    for name, function, lam in (
        ("jit", speed, 1.0),
        ("vmap of two", jax.vmap(speed), jnp.array([1.0, 0.95])),
        ("value_and_grad", jax.value_and_grad(speed), 1.0),
    ):
        print(measure(f"{name}, N = {n}, all cores", 7, Task(partial(jax.jit(function), lam)), plain), flush=True)


def feature(name: str) -> Row:
    plane, space = sd.Domain.monolayer(BEADS, 0.1), sd.Domain(None)
    domain, options = {
        "shear": (plane, {"flow": 0.1 * np.outer([1, 0, 0], [0, 1, 0])}),
        "squirmers": (plane, {"swimmer": sd.Squirmer(1.5, 1.5)}),
        "rods of three": (plane, {"shape": sd.Rod(3)}),
        "unequal sizes": (plane, {"shape": sd.Sphere(np.linspace(0.5, 1.4, BEADS))}),
        "heat": (plane, {"thermal_energy": 0.1}),
        "one wall": (sd.Domain(None, wall=True), {}),
        "a layer midway": (sd.Domain.monolayer(BEADS, 0.1, ceiling=4), {}),
        "a layer over one wall": (sd.Domain.monolayer(BEADS, 0.1, height=1.4), {}),
    }[name]
    tasks = []
    for model in (sd.Model(domain, **options), sd.Model(plane if domain.planar else space)):
        state = sd.random_state(0, model.domain, BEADS // model.shape.count, shape=model.shape)
        tasks.append(steps_under_jit(model, state, 100, 0.01)._replace(name="plain spheres"))
    return measure(f"one step of {BEADS} beads, {name}", 9, *tasks)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    if sys.argv[1:] == ["transformations"]:
        transformations(20, 40.0)
        transformations(250, 4.0)
    else:
        features = "shear", "squirmers", "rods of three", "unequal sizes", "heat", "one wall"
        with one_core() as alone:
            for name in (*features, "a layer midway", "a layer over one wall"):
                print(alone(feature, name), flush=True)
