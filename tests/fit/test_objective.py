import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsd as sd
from jaxsd.numerics.tracing import replaced
from tests.support import public_tracks


@pytest.fixture(scope="module")
def objective():
    tracks = sd.read_tracks(public_tracks("synthetic_pullers.csv"), pixel_size=1, frame_interval=0.02)
    return sd.fit.objective(tracks, radius=5.0, kind="puller", area_fraction=0.194, start=0.8)


@pytest.mark.validation
def test_the_objective_has_its_own_gradient_and_adam_descends_it_to_lam(objective):
    params, optimiser = objective.guess, optax.adam(0.05)
    ensemble = objective.start(params, jax.random.key(0))
    descend = jax.jit(jax.value_and_grad(objective, has_aux=True))
    assert objective.values(params)["lam"] == pytest.approx(0.8)

    # The derivative of a cell in a collision is cut short, so the agreement is not to every digit.
    gradient = descend(params, ensemble)[1]
    for name, tolerance in (("cell", 1e-6), ("model", 0.1)):
        low, high = (descend(params | {name: params[name] + h}, ensemble)[0][0] for h in (-1e-5, 1e-5))
        assert float(gradient[name].sum()) == pytest.approx(float(high - low) / 2e-5, rel=tolerance)

    def descent(key):
        params, ensemble = objective.guess, objective.start(objective.guess, jax.random.key(key))
        moments, found = optimiser.init(params), []
        for _ in range(400):
            (_, ensemble), gradient = descend(params, ensemble)
            change, moments = optimiser.update(gradient, moments)
            params = optax.apply_updates(params, change)
            found.append(objective.values(params)["lam"])
        return np.mean(found[-250:])

    # The gradient is noisy, and one descent wanders by a tenth for hundreds of steps.
    assert np.mean([descent(key) for key in range(3)]) == pytest.approx(1.6, rel=0.1)


@pytest.mark.slow
def test_the_objective_is_batched_and_lowers_for_cuda_without_the_host(objective, monkeypatch):
    ensemble = objective.start(objective.guess, 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    descend = jax.jit(lambda *both: jax.grad(objective, has_aux=True)(*both)[0])
    text = descend.trace(objective.guess, ensemble).lower(lowering_platforms=("cuda",)).as_text()
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))
    assert not re.search(r"callback|lapack|infeed|outfeed", re.sub(r'#loc.*|"0x\w+"', "", text))
    factorisations = [line for line in text.splitlines() if re.search(r"stablehlo.cholesky|@cusolver_potrf", line)]
    assert factorisations and all("tensor<2x4x" in line for line in factorisations)


def test_the_smooth_statistics_count_and_have_derivatives_where_the_binned_ones_say_that_they_do_not(ensemble):
    levels, speeds = np.linspace(0.2, 1.6, 29), np.linalg.norm(ensemble.velocity, axis=-1).ravel()
    shares = sd.fit.speed_distribution(ensemble, levels)
    np.testing.assert_allclose(shares, [np.mean(speeds < level) for level in levels], atol=0.01)

    def faster(factor):
        moved = {name: factor * getattr(ensemble, name) for name in ("position", "velocity")}
        return replaced(ensemble, **moved)

    @jax.jit
    def score(factor):
        run, angles = faster(factor), jnp.linspace(0.05, 1, 8)
        parts = [sd.fit.speed_distribution(run, levels), sd.fit.step_distribution(run, levels, lag=1, skip=2)]
        return jnp.array([part.sum() for part in [*parts, sd.fit.turn_distribution(run, angles)]])

    slope = jax.jacfwd(score)(1.0)
    np.testing.assert_allclose(slope, (score(1 + 1e-6) - score(1 - 1e-6)) / 2e-6, rtol=1e-3, atol=1e-4)
    assert (slope[:2] < -10).all() and abs(slope[2]) < 1e-3
    with pytest.raises(sd.InputError, match="speed_distribution"):
        jax.grad(lambda factor: sd.analysis.velocity_distribution(faster(factor)).variance.item())(1.0)


@pytest.mark.slow
def test_the_response_of_a_run_of_pullers_is_positive(ensemble):
    slopes = jax.jit(lambda run: sd.fit.neighbour_response(run, ensemble.domain))(ensemble)
    assert slopes.shape == (2, 3) and (slopes > 0.3).all() and (slopes < 1.6).all()
