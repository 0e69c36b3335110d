"""The speed of swimmers with gaits, on one core. It prints the figures of docs/gallery/shapes.md.

    python -m experiments.shapes_speed beside SOFTMOBILITYS_PYTHON
    python -m experiments.shapes_speed alone
    python -m experiments.shapes_speed crowd 30 300

SoftMobility needs an environment of its own: `python -m venv soft && soft/bin/pip install softmobility==1.2.0`.
"""

import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxsd as sd
from jaxsd.bench.timing import HEADER, Task, measure, one_core, peak_memory, seconds_of

STEPS = 50
AREA = 60.0  # of wall, for each bacterium


def lone_bacterium(pitch: float, beads: int) -> sd.Model:
    """Of so many beads in all."""
    body = sd.shapes.bacterium(pitch=pitch, length=(beads - 1) / 3, beads=beads - 1, thickness=0.2)
    return sd.Model(sd.Domain(None), shape=body)


def one_turn(model: sd.Model) -> sd.Run:
    return sd.simulate(model, sd.State([[0, 0, 0]], [[1, 0, 0]]), 1, 1, 1 / STEPS)


def stroke(pitch: float, beads: int) -> jax.Array:
    """Where one turn of its motor takes it."""
    return one_turn(lone_bacterium(pitch, beads)).final.position[0, 0]


def beside(python: str) -> None:
    """The two take turns, each in its own process."""
    beads = sd.shapes.bacterium(length=3.0, beads=9, thickness=0.2)(0.0)
    command = [python, str(Path(__file__).with_name("softmobility_stroke.py"))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        assert peer.stdin is not None and peer.stdout is not None

        def theirs(line: str = "") -> str:
            print(line, file=peer.stdin, flush=True)
            return peer.stdout.readline().strip()

        body = json.dumps({"position": beads.position.tolist(), "radius": beads.radius.tolist(), "steps": STEPS})
        print(f"SoftMobility's first result takes {seconds_of(partial(theirs, body)):.0f} s, and is {theirs()}.")
        ours = partial(jax.jit(stroke, static_argnums=1), 3.2, 10)
        print(f"Ours takes {seconds_of(ours):.0f} s, and is {ours():.4f}.")
        print(measure("a stroke of 10 beads", 15, Task(ours), Task(theirs, name="SoftMobility")))
        plain = partial(one_turn, lone_bacterium(3.2, 10))
        print(measure("the same in a plain call", 15, Task(plain), Task(theirs, name="SoftMobility")))


def alone() -> None:
    print(f"The first result for 30 beads takes {seconds_of(partial(stroke, 3.2, 30)):.0f} s.")
    run, gradient = (partial(jax.jit(each, static_argnums=1), 3.2, 30) for each in (stroke, jax.grad(stroke)))
    print(measure("a step of 30 beads", 7, Task(run, STEPS + 1)))
    print(measure("the gradient of their stroke", 3, Task(gradient), Task(run, name="the stroke")))


def crowd(n: int) -> str:
    """Plain calls. A run of one step solves twice."""
    body = sd.shapes.bacterium()
    domain = sd.Domain(2 * [np.sqrt(AREA * n)] + [8.0], wall=True)
    step = partial(sd.simulate, sd.Model(domain, shape=body), sd.random_state(0, domain, n, shape=body), 1 / 32)
    step().check()
    began = time.perf_counter()
    step()
    return f"A step of {n} bacteria at a wall takes {(time.perf_counter() - began) / 2:.1f} s, in {peak_memory()}."


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    what, *more = sys.argv[1:]
    print(HEADER, flush=True)
    for call in [partial(crowd, int(n)) for n in more] if what == "crowd" else [partial(globals()[what], *more)]:
        with one_core() as on_one_core:
            print(on_one_core(call) or "", flush=True)
