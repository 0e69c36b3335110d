"""`steady_average` against closed forms, and against the statistics of plain runs."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsd as sd
from jaxsd.analysis.by_frame import by_frame
from tests.support import PLANE, flat, shear, state_of

ALONE = state_of([0, 0, 0])


def lone(params):
    return sd.Model(PLANE, sd.Swimmer(lam=params["lam"], s0=params["s0"]))


def square_speed(state, motion):
    return (motion.velocity**2).sum(-1).mean()


def speed_and_clock(state, motion):
    return {"square": square_speed(state, motion), "clock": state.time}


def test_slopes_are_nested_as_a_jacobian_and_what_is_not_steady_has_no_number():
    with pytest.warns(sd.JaxsdWarning, match=r"mean\['clock'\] is NaN"):
        steady = sd.steady_average(lone, {"lam": 2.0, "s0": -0.5}, ALONE, speed_and_clock, 100)
    assert steady.mean["square"] == pytest.approx(1) and steady.error["square"] < 1e-12
    assert steady.slope["square"] == pytest.approx({"lam": 1, "s0": -4})
    assert np.isnan(jax.tree.leaves((steady.mean["clock"], steady.slope["clock"], steady.error["clock"]))).all()


def test_grad_uses_the_slope_and_optax_descends_it():
    def loss(params, state):
        steady = sd.steady_average(lone, params, state, square_speed, 100)
        return (steady.mean - 1) ** 2, steady

    params, state, optimiser = {"lam": 1.5, "s0": 1.0}, ALONE, optax.sgd(0.02)
    gradient, steady = jax.grad(loss, has_aux=True)(params, state)
    assert gradient == pytest.approx({"lam": 2 * 1.25 * 3, "s0": 2 * 1.25 * 4.5})
    params = optax.apply_updates(params, optimiser.update(gradient, optimiser.init(params))[0])
    later, continued = loss(params, steady.final)
    assert later < 0.01 and (continued.final.time == 2 * steady.final.time).all()


def test_there_is_no_second_derivative_and_a_logarithm_serves_as_well():
    def mean(log_lam):
        return sd.steady_average(lambda x: lone({"lam": jnp.exp(x), "s0": 1.0}), log_lam, ALONE, square_speed, 10).mean

    assert jax.grad(mean)(1e-9) == pytest.approx(2, rel=1e-3) and np.isnan(jax.hessian(mean)(0.0))
    for transformation, argument in ((jax.jit, 0.0), (jax.vmap, jnp.zeros(2))):
        with pytest.raises(sd.InputError, match="cannot be under jit"):
            transformation(mean)(argument)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"lam": 1, "s0": 1}}, "no float"),
        ({"params": {"lam": 0.0, "s0": 1.0}}, "both sides"),
        ({"params": {"lam": np.nan, "s0": 1.0}}, "finite"),
        ({"build": lambda params: None}, "must return a jaxsd.Model"),
        ({"observe": "speed"}, "observe must be"),
        ({"observe": sd.analysis.diffusivity}, "not diffusivity"),
        ({"observe": partial(sd.analysis.order, burn_in=3)}, "only the keywords"),
        ({"spread": {"lam": 0.1}}, "spread must be"),
        ({"spread": 0}, "above 0"),
        ({"duration": -1}, "duration"),
        ({"burn_in": -1}, "burn_in"),
        ({"key": [1, 2]}, "one key"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    usual = {"build": lone, "params": {"lam": 1.0, "s0": 1.0}, "state": ALONE, "observe": square_speed, "duration": 10}
    with pytest.raises(sd.InputError, match=message):
        sd.steady_average(**usual | changes)


def heading(state, motion):
    up = state.orientation[0, 1]
    return {"up": up, "histogram": jnp.histogram(up, jnp.linspace(-1, 1, 3))[0]}


@pytest.mark.slow
def test_a_tumble_rate_and_a_histogram():
    """After a tumble the angle from the vertical relaxes as tan(θ/2) = tan(θ₀/2) exp(−t/B)."""

    def build(rate):
        return sd.Model(PLANE, sd.Swimmer(tumble_rate=rate, bottom_heaviness=2 / 3), gravity=(0, -1, 0))

    def exact(rate):
        first, wait = np.pi * (np.arange(400)[:, None] + 0.5) / 400, -np.log((np.arange(2000) + 0.5) / 2000) / rate
        up = np.cos(2 * np.arctan(np.tan(first / 2) * np.exp(-wait / 2)))
        return np.array([up.mean(), np.mean(up < 0), np.mean(up > 0)])

    steady = sd.steady_average(build, 0.5, ALONE, heading, 40_000, dt=0.02, spread=0.15)
    mean, error, slope, slope_error = (
        np.r_[part["up"], part["histogram"]] for part in (steady.mean, steady.error, steady.slope, steady.slope_error)
    )
    assert (abs(mean - exact(0.5)) < 3 * error).all() and error.max() < 0.015
    assert (abs(slope - (exact(0.55) - exact(0.45)) / 0.1) < 3 * slope_error).all() and slope_error.max() < 0.08


class Effort(sd.Behaviour):
    network: eqx.nn.MLP

    def speed(self):
        return 1 + self.network(jnp.ones(2))[0]

    def act(self, state):
        return sd.Action(activity=self.speed())


@pytest.mark.slow
def test_a_network_of_hundreds_of_weights():
    def mean(behaviour):
        steady = sd.steady_average(
            lambda each: sd.Model(PLANE, behaviour=each), behaviour, ALONE, square_speed, 10, members=250, spread=0.01
        )
        return steady.mean, steady

    behaviour = Effort(eqx.nn.MLP(2, 1, 16, 2, jnp.tanh, key=jax.random.key(0)))
    gradient, steady = eqx.filter_grad(mean, has_aux=True)(behaviour)
    square, exact = eqx.filter_value_and_grad(lambda each: each.speed() ** 2)(behaviour)
    slope, error, exact = map(flat, (gradient, steady.slope_error, exact))
    assert len(slope) > 300 and steady.mean == pytest.approx(square)
    assert 0.9 < np.mean(abs(slope - exact) < 1.96 * error) < 0.99
    assert slope @ exact / (exact @ exact) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_each_statistic_is_the_mean_of_its_frames():
    domain = sd.Domain.monolayer(20, 0.1)
    model = sd.Model(domain, sd.Swimmer(s0=np.arange(20) % 2), flow=shear(0.1))
    run = sd.simulate(model, sd.random_state(0, domain, 20), 30, stress=True)
    for statistic in (
        partial(sd.analysis.order, species="swimmers"),
        partial(sd.analysis.velocity_distribution, bins=np.linspace(-1, 1, 9)),
        partial(sd.analysis.pair_correlation, shells=[2, 2.5, 4], neighbours="passive"),
        sd.analysis.rheology,
    ):
        whole = statistic(run)
        for name, values in by_frame(statistic, run).items():
            np.testing.assert_allclose(values.mean(axis=0), whole[name], rtol=0.02, err_msg=name)


@pytest.mark.slow
def test_without_noise_s0_only_sets_the_pace():
    domain = sd.Domain.monolayer(20, 0.2)
    observe = {
        "square": square_speed,
        "speeds": sd.analysis.velocity_distribution,
        "g": partial(sd.analysis.pair_correlation, shells=[2, 2.5, 3]),
    }
    steady = sd.steady_average(
        lambda s0: sd.Model(domain, sd.Swimmer(s0=s0)), -1.0, sd.random_state(0, domain, 20), observe, 2500
    )
    mean, slope, error = steady.mean, steady.slope, steady.slope_error
    assert abs(slope["square"] + 2 * mean["square"]) < 3 * error["square"] < 0.25
    assert abs(slope["speeds"]["mean_speed"] + mean["speeds"]["mean_speed"]) < 3 * error["speeds"]["mean_speed"] < 0.15
    assert (abs(slope["g"]["g"]) < 3 * error["g"]["g"]).all()
    # Members that began as one have parted.
    assert len(np.unique(steady.final.position[:, 0, 0].round(6))) == 24
