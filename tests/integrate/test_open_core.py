"""A user's own loop, records, behaviours, pair forces and flows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.solvers.iterative.solver import Iterative
from jaxsd.solvers.sizing import usual_solver
from tests.support import OPEN, PASSIVE, PLANE, relative_error, shear, state_of

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("error::jaxsd.errors.JaxsdWarning")]
ONE = state_of([0, 0, 0])
THREE = sd.State([[0, 0, 0], [2.6, 0.3, 0], [1, 3, 0]], [[1, 0, 0], [-1, 0.2, 0], [0, -1, 0]])


class Seeker(sd.Behaviour):
    gain: jax.Array

    def start(self, state, key):
        return state.position[:, 0]

    def act(self, state):
        rising = state.position[:, 0] - state.memory
        return sd.Action(
            activity=1 + self.gain * rising,
            turning=jnp.array([0, 0, 1]) * self.gain * rising[:, None],
            tumble_rate=jnp.exp(-self.gain * rising),
        )

    def advance(self, state, dt, key):
        return state.memory + dt * (state.position[:, 0] - state.memory) + 0.01 * jax.random.normal(key, (state.n,))


class Sticky(sd.PairForce):
    depth: jax.Array
    reach = 1.0

    def __call__(self, gap):
        return -self.depth * (1 - gap) ** 2


class Wave(eqx.Module):
    speed: jax.Array
    k: float = 0.7

    def __call__(self, x, t):
        return jnp.array([self.speed * jnp.sin(self.k * x[1]), 0, 0])


class SmoothSeeker(Seeker):
    """Tumbles have no gradient, so it diffuses instead."""

    def act(self, state):
        action = super().act(state)
        return action._replace(tumble_rate=None, rotational_diffusion=action.tumble_rate)


def everything(gain=0.5, depth=0.3, speed=0.4, seeker=Seeker, **options):
    return sd.Model(PLANE, behaviour=seeker(gain), pair_force=Sticky(depth), flow=Wave(speed), **options)


def scanned(model, cursor, steps):
    return jax.lax.scan(lambda c, _: (sd.step(model, c), (c.state.position, c.motion.velocity)), cursor, length=steps)


@pytest.mark.slow
def test_a_scan_of_step_is_simulate_and_a_run_goes_on_from_either():
    model = everything(thermal_energy=0.01)
    run = sd.simulate(model, THREE, 1.0, 0.05, 0.05, key=3)
    cursor, (position, velocity) = scanned(model, sd.init(model, THREE, dt=0.05, key=3), 10)
    np.testing.assert_allclose(position, run.position[:10], atol=1e-12)
    np.testing.assert_allclose(velocity, run.velocity[:10], atol=1e-10)
    for state in (cursor.check().state, sd.simulate(model, THREE, 0.5, 0.05, 0.05, key=3).final):
        rest = sd.simulate(model, state, 0.5, 0.05, 0.05, key=3)
        np.testing.assert_allclose(rest.position, run.position[10:], atol=1e-10)
        np.testing.assert_allclose(rest.final.memory, run.final.memory, atol=1e-10)


def test_the_model_may_change_between_steps_but_not_its_domain():
    cursor = sd.init(sd.Model(OPEN), ONE, dt=0.1)
    for lam in (2.0, 3.0, 4.0):
        cursor = sd.step(sd.Model(OPEN, sd.Swimmer(lam)), cursor)
    assert (cursor.state.position[0, 0], cursor.motion.velocity[0, 0]) == pytest.approx((0.6, 4))
    with pytest.raises(sd.InputError, match="cannot change its domain"):
        sd.step(sd.Model(PLANE), cursor)
    with pytest.raises(sd.InputError, match="key"):
        sd.step(sd.Model(OPEN, sd.Swimmer(tumble_rate=1.0)), cursor)


def test_what_is_recorded_belongs_to_each_frame_and_goes_into_the_file(tmp_path):
    def record(state, motion):
        return {
            "lift": motion.velocity[:, 1].mean(),
            "time": state.time,
            "more": (state.position[:, 0] > 1, motion.stresslet),
        }

    run = sd.simulate(sd.Model(PLANE), THREE, 2.0, 0.5, record=record)
    np.testing.assert_allclose(run.recorded["lift"], run.velocity[..., 1].mean(axis=1), atol=1e-14)
    np.testing.assert_allclose(run.recorded["time"], run.time, atol=1e-14)
    np.testing.assert_array_equal(run.recorded["more"][0], run.position[..., 0] > 1)
    sd.save_run(run, tmp_path / "run.nc")
    with sd.open_run(tmp_path / "run.nc") as data:
        np.testing.assert_array_equal(data["lift"][0], run.recorded["lift"])
        assert data["recorded_time"].shape == (1, 5) and data["more_1"].dims[:3] == ("member", "time", "particle")


@pytest.mark.validation
@pytest.mark.parametrize("solver", ["fast", "iterative"])
def test_gradients_in_a_behaviour_a_pair_force_and_a_flow(solver):
    options = {"tolerance": 1e-10} if solver == "iterative" else {}

    def score(values):
        run = sd.simulate(everything(*values, SmoothSeeker, solver=solver, **options), THREE, 0.3, 0.3, 0.05, key=0)
        return jnp.sum(run.final.position * jnp.arange(9.0).reshape(3, 3)) + run.final.memory.sum()

    at = jnp.array([0.5, 0.3, 0.4])
    differences = [(score(at + 1e-5 * step) - score(at - 1e-5 * step)) / 2e-5 for step in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(score))(at), differences, rtol=1e-5)


@pytest.mark.validation
def test_every_solver_moves_alike_and_vmap_passes():
    fast = sd.simulate(everything(), THREE, 0.5, dt=0.05, key=0)
    for options in ({"solver": "paper"}, {"solver": "iterative", "tolerance": 1e-8}):
        assert (
            relative_error(sd.simulate(everything(**options), THREE, 0.5, dt=0.05, key=0).position, fast.position)
            < 1e-3
        )
    mapped = jax.vmap(lambda gain: sd.simulate(everything(gain), THREE, 0.5, dt=0.05, key=0))(jnp.array([0.1, 0.5]))
    np.testing.assert_allclose(mapped.position[1], fast.position, atol=1e-12)
    both = sd.simulate_ensemble([everything(0.1), everything()], THREE, 0.5, dt=0.05, key=[0, 0])
    np.testing.assert_allclose(both.final.memory, mapped.final.memory, atol=1e-12)


class Fixed(sd.Behaviour):
    action: sd.Action

    def act(self, state):
        return self.action


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swimmer", "scaled"),
    [
        (sd.Swimmer(1.2, -1), lambda a: sd.Swimmer(1.2, -a)),
        (sd.Squirmer(1.5, 2), lambda a: sd.Squirmer(1.5 * a, 2 * a)),
    ],
)
def test_activity_multiplies_the_drive(swimmer, scaled):
    activity = np.array([0.5, -1.5, 0])
    found = sd.motion(sd.Model(PLANE, swimmer, behaviour=Fixed(sd.Action(activity=activity))), THREE)
    assert relative_error(found, sd.motion(sd.Model(PLANE, scaled(activity)), THREE)) < 1e-13


class Steering(sd.Behaviour):
    network: eqx.nn.MLP
    window: int
    mode: str = "turn"

    def start(self, state, key):
        return {"seen": jnp.zeros((self.window, state.n)), "key": key, "count": 0}

    def act(self, state):
        return sd.Action(turning=jax.vmap(self.network)(state.position) * (self.mode == "turn"))

    def advance(self, state, dt, key):
        return state.memory | {"count": state.memory["count"] + 1}


@pytest.mark.slow
def test_fields_and_memories_need_not_be_floats():
    network = eqx.nn.MLP(3, 3, 4, 1, key=jax.random.key(0))
    model = sd.Model(
        OPEN, behaviour=Steering(network, 2), loads=lambda state: (None, jax.vmap(network)(state.position))
    )
    run = sd.simulate(model, ONE, 1.0, dt=0.1, key=jax.random.key(0, impl="rbg"))
    assert run.final.memory["count"] == 10 and jax.random.normal(run.final.memory["key"]).shape == ()
    slope = eqx.filter_jit(eqx.filter_grad(lambda m: sd.simulate(m, ONE, 1.0, dt=0.1, key=0).final.position[0, 1]))(
        model
    )
    assert abs(slope.behaviour.network.layers[1].bias[2]) > 0.1


@pytest.mark.validation
@pytest.mark.parametrize("domain", [PLANE, OPEN])
def test_a_run_and_tumble_cell_drifts_up_a_shallow_gradient(domain):
    gain, rate, delay, cells = 0.3, 1.0, 0.5, 3000
    model = sd.Model(domain, behaviour=sd.behaviours.Chemotaxis(lambda x, t: x[1], gain, rate, delay))
    ends = jax.vmap(lambda key: sd.simulate(model, ONE, 60, 10, 0.02, key=key).position[:, 0, 1])(np.arange(cells))
    drift = np.asarray(ends[:, -1] - ends[:, 1]) / 50
    error = drift.std() / cells**0.5
    assert error < 0.003 and drift.mean() == pytest.approx(gain / domain.dimensions / (1 + rate * delay), abs=3 * error)


def test_phototaxis_turns_as_its_closed_form():
    model = sd.Model(PLANE, behaviour=sd.behaviours.Phototaxis((0, 2, 5), gain=0.25))
    assert sd.simulate(model, ONE, 2, dt=0.002).final.orientation[0, 1] == pytest.approx(np.tanh(1), abs=1e-3)


@pytest.mark.validation
@pytest.mark.parametrize("domain", [PLANE, OPEN])
def test_a_lively_cell_flutters_pauses_and_tumbles_in_part(domain):
    cell = sd.behaviours.Lively(flutter=0.3, flutter_time=0.5, tumble_rate=0.5, tumble_size=0.5, pause=0.25)
    run = jax.vmap(lambda key: sd.simulate(sd.Model(domain, behaviour=cell), ONE, 20, 0.5, 0.025, key=key))(
        np.arange(800)
    )
    speed, p = np.linalg.norm(run.velocity[:, 4:, 0], axis=-1), run.orientation[:, 4:, 0]
    assert speed.mean() == pytest.approx(1 / (1 + 0.5 * 0.25), rel=0.015)
    assert np.log(run.final.memory.flutter.std()) == pytest.approx(0, abs=0.08)
    assert np.quantile(speed, 0.977) == pytest.approx(np.exp(2 * 0.3 - 0.3**2 / 2), rel=0.06)
    # A half turn keeps ⟨cos⟩ = 2/π in a plane, and 2/3 in space.
    near, far = (np.mean(np.vecdot(p[:, lag:], p[:, :-lag])) for lag in (2, 8))
    assert np.log(near / far) / 3 == pytest.approx((1 - (2 / np.pi if domain.planar else 2 / 3)) * 0.5, rel=0.1)


@pytest.mark.slow
def test_a_lively_cell_circles_and_wobbles():
    circle = sd.simulate(sd.Model(PLANE, behaviour=sd.behaviours.Lively(turning=0.5)), ONE, 2 * np.pi, dt=0.01)
    np.testing.assert_allclose(circle.final.position[0], [0, 4, 0], atol=0.02)
    wobbly = sd.behaviours.Lively(wobble=0.4, wobble_rate=2 * np.pi)
    helix = sd.simulate(sd.Model(OPEN, behaviour=wobbly), ONE, 3, 0.01, dt=0.01, key=0)
    np.testing.assert_allclose(helix.position[:, 0, 0], helix.time, atol=1e-9)
    np.testing.assert_allclose(np.ptp(helix.position[:, 0, 1:], axis=0), 0.8, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [PLANE, OPEN])
def test_a_lively_cell_diffuses_on_its_own(domain):
    model = sd.Model(domain, sd.Swimmer(s0=0), behaviour=sd.behaviours.Lively(diffusivity=0.3))
    steps = np.diff(sd.simulate(model, ONE, 200, 0.05, 0.05, key=1).position[1:, 0], axis=0)
    np.testing.assert_allclose(steps.var(axis=0) / 0.1, [0.3, 0.3, 0.3 * (not domain.planar)], rtol=0.08)


def test_own_images_by_a_wall_keep_a_dense_solver():
    domain = sd.Domain((60, 60, 40), wall=True)
    for own_images in (False, True):
        assert isinstance(usual_solver(sd.Model(domain, own_images=own_images), 600, False), Iterative) != own_images


@pytest.mark.validation
def test_a_brownian_pair_has_boltzmanns_distribution():
    class Spring(sd.PairForce):
        reach = 50.0

        def __call__(self, gap):
            return -8 * (gap - 0.6)

    model = sd.Model(PLANE, PASSIVE, pair_force=Spring(), thermal_energy=1.0)
    pair = state_of([[0, 0, 0], [2.6, 0, 0]])
    position = jax.vmap(lambda key: sd.simulate(model, pair, 12, 0.25, key=key, dt=0.0025).position)(np.arange(100))
    gaps, grid = (
        np.sort(np.linalg.norm(position[:, 4:, 0] - position[:, 4:, 1], axis=-1).ravel() - 2),
        np.linspace(0, 3, 3001),
    )
    exact = np.cumsum((2 + grid) * np.exp(-4 * (grid - 0.6) ** 2))
    assert np.abs(np.searchsorted(gaps, grid) / len(gaps) - exact / exact[-1]).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fast", pytest.param("iterative", marks=pytest.mark.validation)])
def test_a_pair_force_acts_across_the_box_between_unequal_rods_and_counts_in_the_stress(solver):
    class Far(sd.PairForce):
        reach: float = 4.5

        def __call__(self, gap):
            return jax.grad(lambda g: (self.reach - g) ** 3 / -30)(gap)

    shape, domain = sd.Rod(2, radius=[1, 0.5]), sd.Domain([20, 20, 20], planar=True)
    state = sd.State([[1, 5, 0], [14.6, 5, 0]], [[1, 0, 0], [1, 0, 0]])
    # The beads lie at x = 0 and 2, and at −5.9 and −4.9: two pairs are within reach.
    force = ((4.5 - 3.4) ** 2 + (4.5 - 4.4) ** 2) / 10
    options = {"shape": shape, "solver": solver, "repulsion": None}
    own, plain = (sd.Model(domain, PASSIVE, pair_force=law, **options) for law in (Far(), None))
    pushes = np.outer([force, -force], [1, 0, 0])
    assert relative_error(sd.motion(own, state), sd.motion(plain, state, force=pushes)) < 1e-10
    assert sd.bulk_stress(own, state).contact[0, 0] == pytest.approx(-6.4 * force / 20**3)
    with pytest.raises(sd.InputError, match="too short for the pair force Far"):
        sd.motion(sd.Model(domain, pair_force=Far(8.5), **options), state)


def test_an_overridden_repulsion_acts_in_a_run():
    class Wider(sd.Repulsion):
        def force(self, gap, strength):
            return sd.Repulsion(1.0, 100.0).force(gap, strength)

    head_on = sd.State([[0, 0, 0], [3, 0, 0]], [[1, 0, 0], [-1, 0, 0]])
    own, same, usual = (
        np.ptp(sd.simulate(sd.Model(PLANE, repulsion=law), head_on, 5, dt=0.1).final.position[:, 0]) - 2
        for law in (Wider(2.0), sd.Repulsion(2.0, 100.0), sd.Repulsion(2.0))
    )
    assert own == pytest.approx(same, rel=1e-3) and own > 3 * usual
    assert isinstance(sd.Repulsion(1.0), sd.PairForce) and sd.Repulsion(1.0, 2.0)(0.5) == pytest.approx(2 / np.expm1(1))


def test_faxens_laws_in_a_sinusoidal_flow():
    k, y, radius = 0.7, 0.9, 1.5
    found = sd.motion(sd.Model(OPEN, PASSIVE, shape=sd.Sphere(radius), flow=Wave(2.0)), state_of([0, y, 0]))
    assert found.velocity[0, 0] == pytest.approx(2 * (1 - (k * radius) ** 2 / 6) * np.sin(k * y))
    assert found.angular_velocity[0, 2] == pytest.approx(-k * np.cos(k * y))
    assert found.stresslet[0, 0, 1] == pytest.approx(
        10 / 9 * radius**3 * (1 - (k * radius) ** 2 / 10) * k * np.cos(k * y)
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [sd.Sphere(), sd.Rod(2)])
def test_a_linear_function_is_its_gradient_and_a_uniform_flow_only_carries(shape):
    state, carrying = sd.State(1.6 * THREE.position, THREE.orientation), np.array([3.0, -2, 0])
    linear, carried = (
        sd.simulate(sd.Model(PLANE, shape=shape, flow=flow), state, 1.0, dt=0.05)
        for flow in (shear(0.4), lambda x, t: shear(0.4) @ (x - carrying * t) + carrying)
    )
    np.testing.assert_allclose(carried.position - carrying * carried.time[:, None, None], linear.position, atol=1e-9)
    np.testing.assert_allclose(carried.displacement, linear.displacement, atol=1e-9)


@pytest.mark.parametrize("solver", ["fast", pytest.param("iterative", marks=pytest.mark.validation)])
def test_a_rod_across_a_curved_flow_feels_it_at_each_bead(solver):
    # By the reciprocal theorem the rod moves at the mean of the flow, weighted by the forces on its beads when towed.
    model = sd.Model(
        OPEN, PASSIVE, shape=sd.Rod(3, spacing=400), flow=lambda x, t: jnp.array([x[1] ** 2, 0, 0]), solver=solver
    )
    found = sd.motion(model, state_of([0, 0, 0], [0, 1, 0])).velocity[0, 0]
    assert found == pytest.approx(2 / 3 * 400**2, rel=1e-3)


BOX, WALL = sd.Domain([20, 20, 20]), sd.Domain(None, wall=True)


class Misshapen(sd.PairForce):
    reach = 1.0

    def __call__(self, gap):
        return jnp.zeros(3)


class Forgetful(sd.Behaviour):
    def start(self, state, key):
        return jnp.zeros(state.n)

    def advance(self, state, dt, key):
        return jnp.zeros(2)


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        (OPEN, {"flow": lambda x, t: x}, "has a divergence"),
        (OPEN, {"flow": lambda x, t: x * t}, "has a divergence"),
        (WALL, {"flow": Wave(1.0)}, "flow Wave slips on the wall"),
        (BOX, {"flow": Wave(1.0)}, "flow Wave does not fit the periodic box.*along y"),
        (OPEN, {"flow": lambda x, t: x[:2]}, r"flow <lambda> must return.*not \(2,\)"),
        (OPEN, {"flow": Wave(np.nan)}, "flow Wave, or its gradient, is not finite"),
        (OPEN, {"pair_force": Sticky(np.nan)}, "pair force Sticky is not finite"),
        (OPEN, {"pair_force": Misshapen()}, "pair force Misshapen must return one force for each gap"),
        (OPEN, {"behaviour": Fixed(sd.Action(activity=np.nan))}, "behaviour Fixed, activity must be finite"),
        (OPEN, {"behaviour": Fixed(sd.Action(turning=np.ones(2)))}, "behaviour Fixed, turning must have shape"),
        (OPEN, {"behaviour": Fixed(sd.Action(tumble_rate=-1.0))}, "tumble_rate must be at least 0"),
        (OPEN, {"behaviour": Fixed(sd.Action(tumble_rate=1.0))}, "Fixed sets a rate.*key="),
        (OPEN, {"behaviour": Fixed(None)}, "Fixed.act must return a jaxsd.Action"),
        (OPEN, {"behaviour": Forgetful()}, "Forgetful.advance must return a memory with the shapes"),
        (OPEN, {"behaviour": sd.behaviours.Lively(flutter=0.1)}, "Lively.start draws random numbers"),
        (OPEN, {"behaviour": lambda state: None}, "behaviour must be a jaxsd.Behaviour"),
    ],
)
def test_bad_parts_are_named(domain, options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.simulate(sd.Model(domain, **options), state_of([1, 2, 3]), 1.0)


def test_a_part_that_fails_later_is_named():
    class Late(sd.Behaviour):
        def act(self, state):
            return sd.Action(activity=jnp.sqrt(1.5 - state.time))

    with pytest.warns(sd.JaxsdWarning, match="by t = 2: the behaviour Late gave"):
        run = sd.simulate(sd.Model(OPEN, behaviour=Late()), ONE, 3)
    assert run.status == sd.Status.BEHAVIOUR and np.isfinite(run.velocity[:2]).all()


def trap(state):
    away = state.position - jnp.array([10.0, 0, 0])
    return -30 * away * jnp.exp(-(away**2).sum(-1, keepdims=True) / 2), None


def test_a_step_that_is_too_long_for_a_load_shrinks_or_is_reported():
    model = sd.Model(OPEN, loads=trap)
    run = sd.simulate(model, ONE, 20)
    assert run.ok and run.final.position[0, 0] == pytest.approx(10 + 1 / 30, abs=1e-4)
    with pytest.warns(sd.JaxsdWarning, match="unstable at dt = 0.125.*such as") as caught:
        assert not sd.simulate(model, ONE, 20, dt=0.125).ok
    assert sd.simulate(model, ONE, 20, dt=float(str(caught[0].message).split()[-1][:-1])).ok


def test_a_load_that_switches_is_not_taken_for_a_stiff_one():
    model = sd.Model(OPEN, PASSIVE, loads=lambda state: (-jnp.sign(state.position) * jnp.cos(9 * state.time), None))
    assert sd.simulate(model, state_of([0.01, 0.3, 0]), 5, dt=0.1).ok


def test_a_stiff_pair_force_shortens_the_step():
    class Spring(sd.PairForce):
        reach = 2.0

        def __call__(self, gap):
            return -40 * (gap - 1) * jnp.exp(-50 * (gap - 1) ** 2)

    run = sd.simulate(sd.Model(PLANE, PASSIVE, pair_force=Spring()), state_of([[0, 0, 0], [3.2, 0, 0]]), 5)
    assert run.ok and run.dt < 0.03 and np.ptp(run.final.position[:, 0]) == pytest.approx(3)
