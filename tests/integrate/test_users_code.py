"""A user's code always runs as it is now, and a gradient is right or NaN."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.numerics.fingerprint import fingerprint
from jaxsd.runner import code
from tests.support import OPEN, PASSIVE, PLANE, flat, state_of

pytestmark = pytest.mark.usefixtures("unoptimised")
ONE, PAIR = state_of([0, 0, 0]), state_of([[0, 0, 0], [2.5, 0, 0]])
CHANGING = {"strength": 1.0}


class Sliding(sd.Behaviour):
    def act(self, state):
        return sd.Action(sliding=np.array([CHANGING["strength"], 0, 0]))


class Pushing(sd.PairForce):
    reach = 1.0

    def __call__(self, gap):
        return CHANGING["strength"] * (1 - gap)


def pull(state):
    return jnp.array([CHANGING["strength"], 0, 0]), None


def stream(x, t):
    return jnp.array([CHANGING["strength"], 0, 0])


PARTS = {"loads": pull, "flow": stream, "behaviour": Sliding(), "pair_force": Pushing()}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_motion_follows_a_variable_that_a_part_reads(name, monkeypatch):
    model = sd.Model(PLANE, PASSIVE, **{name: PARTS[name]})
    before = sd.motion(model, PAIR).velocity
    monkeypatch.setitem(CHANGING, "strength", -3.0)
    assert abs(before).max() > 0.01
    np.testing.assert_allclose(sd.motion(model, PAIR).velocity, -3 * before, atol=1e-12)


@pytest.mark.slow
def test_a_run_its_record_and_a_loop_follow_it_too(monkeypatch):
    def record(state, motion):
        return CHANGING["strength"]

    model = sd.Model(OPEN, PASSIVE, loads=pull)
    cursor = sd.init(model, ONE)
    for strength in (1.0, 2.0):
        monkeypatch.setitem(CHANGING, "strength", strength)
        run, cursor = sd.simulate(model, ONE, 1, record=record), sd.step(model, cursor)
        found = run.final.position[0, 0], run.recorded[-1], cursor.motion.velocity[0, 0]
        assert found == pytest.approx(3 * [strength])


def test_a_fingerprint_sees_constants_and_operations_but_no_arguments():
    table = np.arange(5000.0)

    def read(x):
        return jax.lax.cond(x > 0, lambda: jnp.sum(table * x), lambda: x)

    first = fingerprint(read, 1.0)
    assert first == fingerprint(read, 2.0) != fingerprint(lambda x: -read(x), 1.0)
    table = table + (np.arange(5000) == 2500)
    assert fingerprint(read, 1.0) != first


def test_a_stored_run_is_not_extended_by_other_code(jaxsd, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(text, duration):
        (tmp_path / "edited.py").write_text(f"def push(state):\n    return [{text}], None\n")
        sys.modules.pop("edited", None)
        return jaxsd(f"run --open-space --n 1 --s0 0 --load edited:push --quiet --duration {duration}")

    assert run("1, 0, 0", 1)[0] == 0 and run("1.0, 0,  0", 2)[0] == 0
    before = (tmp_path / "run.nc").read_bytes()
    status, _, error = run("-1, 0, 0", 3)
    assert status == 1 and "other code: edited:push" in error and (tmp_path / "run.nc").read_bytes() == before


def test_after_an_upgrade_the_text_of_the_code_decides():
    stored = {"trace": "a", "text": "t", "versions": "1"}
    assert code.is_same_code(stored, {"trace": "b", "text": "t", "versions": "2"})
    assert not code.is_same_code(stored, {"trace": "b", "text": "u", "versions": "2"})
    assert not code.is_same_code(stored, {"trace": "b", "text": "t", "versions": "1"})


class Fading(sd.Behaviour):
    fading: jax.Array

    def start(self, state, key):
        return jnp.ones(state.n)

    def act(self, state):
        return sd.Action(activity=state.memory)

    def advance(self, state, dt, key):
        return state.memory * jnp.exp(-self.fading * dt * jnp.sqrt(state.time))


@pytest.mark.slow
def test_a_behaviour_is_never_asked_about_a_time_before_the_start():
    def distance(fading):
        return sd.simulate(sd.Model(OPEN, behaviour=Fading(fading)), ONE, 1, dt=0.05).final.position[0, 0]

    assert jax.grad(distance)(0.5) == pytest.approx(float(distance(0.5001) - distance(0.4999)) / 2e-4, rel=1e-6)


def test_a_behaviour_that_joins_a_loop_starts_its_memory():
    cursor = sd.step(sd.Model(OPEN, behaviour=Fading(1.0)), sd.init(sd.Model(OPEN), ONE, key=0))
    assert cursor.state.memory == pytest.approx(1)
    with pytest.raises(sd.InputError, match="memory of another behaviour than Lively"):
        sd.step(sd.Model(OPEN, behaviour=sd.behaviours.Lively()), cursor)


@pytest.mark.slow
def test_only_the_gradient_in_a_tumble_rate_is_nan():
    def reach(swimmer):
        return sd.simulate(sd.Model(PLANE, swimmer), ONE, 1, dt=0.1, key=0).final.position[0, 0]

    swimmer = sd.Swimmer(2.0, 1.0, tumble_rate=0.5)
    slope = jax.grad(reach)(swimmer)
    assert np.isnan(slope.tumble_rate) and slope.lam == pytest.approx(float(reach(swimmer)) / 2)


def _spheres(v):
    swimmer = sd.Swimmer(v[0], -v[1], weight=v[2], bottom_heaviness=v[3], rotational_diffusion=v[4] / 9)
    options = {"flow": v[5] * np.outer([1, 0, 0], [0, 1, 0]), "loads": sd.HarmonicTrap(v[6] / 9, [v[7], 0, 0])}
    options |= {"repulsion": sd.Repulsion(v[8], 20 * v[9]), "shape": sd.Sphere(jnp.array([v[10], 1.0]))}
    down = jnp.array([jnp.cos(v[11]), jnp.sin(v[11]), 0])
    return sd.Model(PLANE, swimmer, gravity=down, thermal_energy=v[12] / 99, **options), 0.0


def _rods_in_a_chamber(v):
    shape = sd.Rod(2, spacing=2 + v[0], activity=jnp.array([v[1], v[2]]), radius=v[3])
    domain = sd.Domain(None, planar=True, ceiling=5 + v[4], height=2 * v[5])
    return sd.Model(domain, sd.Squirmer(v[6], v[7]), shape=shape, flow=sd.Poiseuille(v[8])), 2 * v[5]


def _behaviours(v):
    names = "flutter flutter_time flutter_skew tumble_rate tumble_size pause turning wobble wobble_rate"
    cell = sd.behaviours.Lively(
        **dict(zip([*names.split(), "rotational_diffusion"], v, strict=False)), diffusivity=v[10] / 99
    )
    return sd.Model(PLANE, behaviour=cell), 0.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [_spheres, pytest.param(_rods_in_a_chamber, marks=pytest.mark.validation), _behaviours]
)
def test_the_gradient_in_every_argument_equals_differences(build):
    def score(v):
        model, height = build(v)
        position = jnp.array([[0, 0, height], [0.3 * v[13], 2.3, height]])
        state = sd.State(position, jnp.array([[1, 0.1 * v[14], 0], [1, -0.05, 0]]), time=v[15])
        run = sd.simulate(
            model, state, 0.3, dt=0.05, key=4, force=jnp.array([v[16], 0, 0]), torque=jnp.array([0, 0, v[17]])
        )
        return jnp.sum(run.final.position * np.arange(6).reshape(2, 3)) + run.final.orientation.sum()

    at, both = np.random.default_rng(0).uniform(0.8, 1, 18), jax.jit(jax.value_and_grad(score))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(both(at)[1], flat(differences), rtol=1e-4, atol=1e-7)
