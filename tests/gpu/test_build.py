"""`make test-gpu-build`: each main path compiles for an H100, in float32. Nothing runs on one."""

import importlib.util

import jax
import jax.numpy as jnp
import pytest

import jaxsd as sd
from tests.fit.movies import straight_tracks
from tests.gpu.census import Program, compiled_for_h100

pytestmark = pytest.mark.skipif(
    not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)),
    reason="needs JAX's CUDA plugin: run make test-gpu-build",
)


def ensemble(domain, n, members, gradient=False, **options):
    state = sd.random_state(0, domain, n, shape=options.get("shape"))

    def final(state, lam):
        model = sd.Model(domain, sd.Swimmer(lam, -1.0), **options)
        return sd.simulate(model, state, duration=10, dt=0.125).final.position

    def whole(states):
        run = jax.vmap(final, (0, None))
        return jax.grad(lambda lam: jnp.sum(run(states, lam) ** 2))(1.0) if gradient else run(states, 1.0)

    return whole, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((members, *leaf.shape), leaf.dtype), state)


def fit():
    objective = sd.fit.objective(straight_tracks(), radius=1, kind="puller", area_fraction=0.1)
    return jax.value_and_grad(objective, has_aux=True), objective.guess, objective.start(objective.guess, 0)


CASES = {
    "paper": lambda: ensemble(sd.Domain.monolayer(20, 0.1), 20, 1024),
    "gradient": lambda: ensemble(sd.Domain.monolayer(20, 0.1), 20, 64, gradient=True),
    "chamber": lambda: ensemble(sd.Domain.monolayer(20, 0.1, ceiling=4.0), 20, 1024),
    "matrix-free": lambda: ensemble(sd.Domain.bulk(2000, 0.1), 2000, 1, solver="iterative"),
    "dilute": lambda: ensemble(sd.Domain.bulk(10**5, 0.02, shape=sd.Rod()), 10**5, 1, shape=sd.Rod(), solver="dilute"),
    "fit": fit,
}


@pytest.mark.parametrize("name", CASES)
def test_it_compiles_and_never_calls_the_host(name, monkeypatch):
    with jax.enable_x64(False):
        case = CASES[name]()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        program = Program(compiled_for_h100(*case).as_text())
    step, whole = program.count(program.step()), program.count()
    print(f"\n{name}: a step has {step}; outside its inner loops {program.count(program.step(), nested=False)}")
    assert step.kernels > 10 and not any("callback" in call or "lapack" in call for call in whole.calls)
    assert (whole.waits > 0) == (name == "matrix-free")
