"""The step is of second order in loads and flows, and the default one shortens itself where it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from tests.support import OPEN, PASSIVE, PLANE, same_frames, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
ROTATION = np.array([[0, -1.0, 0], [1, 0, 0], [0, 0, 0]])
ONE = state_of([0, 0, 0])


def whirls(x, t):
    return jnp.array([jnp.sin(x[0] / 3) * jnp.cos(x[1] / 3), -jnp.cos(x[0] / 3) * jnp.sin(x[1] / 3), 0])


def test_a_sphere_in_rigid_rotation_keeps_its_orbit():
    run = sd.simulate(sd.Model(OPEN, PASSIVE, flow=ROTATION), state_of([10, 0, 0]), 63)
    np.testing.assert_allclose(np.linalg.norm(run.position[:, 0], axis=-1), 10, rtol=1e-4)
    np.testing.assert_allclose(run.final.position[0, :2], [10 * np.cos(63), 10 * np.sin(63)], atol=0.05)


@pytest.mark.slow
def test_a_tracer_keeps_to_its_streamline():
    model = sd.Model(PLANE, PASSIVE, shape=sd.Sphere([1, 0]), flow=whirls)
    x, y, _ = sd.simulate(model, state_of([[1e4, 0, 0], [6, 4.7, 0]]), 100).check().position[:, 1].T
    stream = np.sin(x / 3) * np.sin(y / 3)
    assert np.ptp(x) > 2 and np.ptp(stream) < 1e-4


class Tiring(sd.Behaviour):
    def start(self, state, key):
        return jnp.ones(state.n)

    def act(self, state):
        return sd.Action(activity=state.memory, turning=jnp.array([0, 0, 1]) * state.position[:, :1])

    def advance(self, state, dt, key):
        return state.memory * jnp.exp(-dt)


class Spring(sd.PairForce):
    reach = 6.0

    def __call__(self, gap):
        return 0.02 * (6 - gap) ** 2


def swaying(state):
    return jnp.sin(state.time) * state.position[:, [1, 0, 2]] / 4, jnp.array([0, 0, 1]) * state.orientation[:, :1]


SMOOTH = {
    "a load, a behaviour and a pair force": {"loads": swaying, "behaviour": Tiring(), "pair_force": Spring()},
    "rods in a flow that changes": {"shape": sd.Rod(2), "flow": lambda x, t: jnp.cos(t) * whirls(x, t)},
    "a tracer in a sheared box": {"shape": sd.Sphere([1, 1, 0]), "flow": 0.5 * np.outer([1, 0, 0], [0, 1, 0])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_halving_the_step_quarters_the_error(name):
    domain = sd.Domain((16, 16, 16), planar=True) if "box" in name else PLANE
    model = sd.Model(domain, sd.Swimmer(0.5, -1), **SMOOTH[name])
    state = sd.State([[0, 1, 0], [5, 5, 0], [-2, -4, 0]], [[1, 0, 0], [0, 1, 0], [-1, 0, 0]])
    ends = [sd.simulate(model, state, 2, dt=dt).check().final for dt in (0.1, 0.05, 0.025)]
    for part in ("position", "orientation"):
        coarse, middle, fine = (getattr(end, part) for end in ends)
        assert np.abs(coarse - middle).max() / np.abs(middle - fine).max() > 3.3


def test_a_behaviour_that_remembers_the_last_position_sees_whole_steps():
    class Odometer(sd.Behaviour):
        def start(self, state, key):
            return state.position

        def act(self, state):
            return sd.Action(sliding=(state.position - state.memory)[:, [1, 0, 2]] * jnp.array([0, 10, 0]))

        def advance(self, state, dt, key):
            return state.position

    run = sd.simulate(sd.Model(OPEN, behaviour=Odometer()), ONE, 2, dt=0.1)
    np.testing.assert_allclose(run.velocity[1:, 0], [[1, 1, 0], [1, 1, 0]], atol=1e-9)


def shaking(state):
    return jnp.array([1.0, 0, 0]) * jnp.cos(50 * state.time) * (state.time > 2 * np.pi / 5), None


@pytest.mark.slow
def test_a_load_that_starts_to_shake_shortens_the_step_and_fails_a_transformed_run():
    model = sd.Model(OPEN, PASSIVE, loads=shaking)
    run = sd.simulate(model, ONE, 4)
    assert run.ok and run.dt < 0.015
    np.testing.assert_allclose(
        run.position[2:, 0, 0] - run.position[2, 0, 0], np.sin(50 * run.time[2:]) / 50 - np.sin(100) / 50, atol=1e-3
    )
    traced = jax.jit(lambda state: sd.simulate(model, state, 4))(ONE)
    assert not traced.ok and "Use a smaller dt" in traced.failures()[0]


def test_a_flow_that_is_on_for_a_while_is_followed():
    def stirring(x, t):
        return 8 * ((t > 2.03) & (t < 3.03)) * jnp.asarray(ROTATION) @ x

    run = sd.simulate(sd.Model(OPEN, PASSIVE, flow=stirring), state_of([5, 0, 0]), 10)
    assert run.ok and np.linalg.norm(run.final.position) == pytest.approx(5, rel=2e-3)
    np.testing.assert_allclose(run.final.position[0, :2], [5 * np.cos(8), 5 * np.sin(8)], atol=0.15)


def test_a_switch_or_a_gentle_swing_leaves_the_step_alone():
    def load(state):
        return jnp.array([jnp.sign(jnp.sin(2.1 * state.time)), jnp.cos(3 * state.time), 0]) / 2, None

    run = sd.simulate(sd.Model(OPEN, PASSIVE, loads=load), ONE, 10)
    assert run.ok and run.dt == 0.125


@pytest.mark.slow
def test_a_run_that_shortened_its_step_is_extended_exactly(jaxsd, tmp_path, monkeypatch):
    (tmp_path / "shaker.py").write_text(f"from {__name__} import shaking\n")
    monkeypatch.syspath_prepend(tmp_path)
    line = "run --open-space --n 1 --rotational-diffusion 0.1 --load shaker:shaking --quiet --duration"
    assert jaxsd(f"{line} 3 --out whole.nc")[0] == jaxsd(f"{line} 2 --out parts.nc")[0] == 0
    assert jaxsd(f"{line} 3 --out parts.nc")[0] == 0 and same_frames("whole.nc", "parts.nc")
    assert xr.load_dataset("parts.nc").shortest_dt < 0.02


@pytest.mark.slow
def test_a_distant_wall_does_not_change_the_step():
    def fall(domain):
        model = sd.Model(domain, sd.Swimmer(s0=0.0), loads=lambda state: (np.array([0, 0, 1e5]) - state.position, None))
        run = sd.simulate(model, sd.State([[0, 0, 1e5 + 0.3]], [[1, 0, 0]]), 1, dt=0.25)
        return float(run.final.position[0, 2]) - 1e5

    assert fall(sd.Domain(None, wall=True)) == pytest.approx(fall(sd.Domain(None)), rel=1e-4)
