import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxsd as sd
from tests.support import OPEN, PLANE, python, shear, state_of

APART = state_of([[0, 0, 0], [5, 0, 0]])
BOX = sd.Domain((12, 12, 12))
WALL = sd.Domain(None, wall=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Domain.monolayer(20, 0.95), "area_fraction = 0.95 is impossible"),
        (lambda: sd.Domain.bulk(20, -0.1), "volume_fraction must be finite and above 0, not -0.1"),
        (lambda: sd.Domain.monolayer(0, 0.1), "n must be a whole number"),
        (lambda: sd.Domain((1, 2)), "three sides"),
        (lambda: sd.Swimmer(lam=np.nan), "lam must be finite"),
        (lambda: sd.Swimmer(lam=-1), "lam must be at least 0"),
        (lambda: sd.Swimmer(tumble_rate=-1), "tumble_rate must be at least 0"),
        (lambda: sd.Repulsion(decay=0), "decay"),
        (lambda: sd.State(np.zeros((4, 2)), np.ones((4, 2))), r"shape \(N, 3\)"),
        (lambda: sd.State(np.zeros((1, 3)), np.zeros((1, 3))), "orientation of sphere 0 is zero"),
        (lambda: sd.Model(OPEN, flow=np.eye(3)), "divergence-free"),
        (lambda: sd.Model(PLANE, flow=np.eye(3, k=2)), "out of the monolayer"),
        (lambda: sd.Model(PLANE, gravity=(0, 0, -1)), "out of the monolayer's plane"),
        (lambda: sd.Model(OPEN, gravity=(0, -9.8, 0)), "unit vector"),
        (lambda: sd.Model(OPEN, sd.Swimmer(weight=1.0)), "weight needs a direction"),
        (lambda: sd.Model(OPEN, solver="quick"), "solver must be"),
        (lambda: sd.motion(sd.Model(OPEN), state_of([[0, 0, 0], [1.5, 0, 0]])), "0 and 1 overlap.*1.5 radii"),
        (lambda: sd.motion(sd.Model(BOX), state_of([[0.5, 0, 0], [11.5, 0, 0]])), "overlap"),
        (lambda: sd.motion(sd.Model(PLANE), state_of([[0, 0, 0], [5, 0, 1]])), "sphere 1 has z = 1"),
        (lambda: sd.motion(sd.Model(PLANE), APART, force=[0, 0, 1]), "force of sphere 0 has z"),
        (lambda: sd.motion(sd.Model(OPEN), APART, force=np.ones((3, 3))), "force must have shape"),
        (lambda: sd.motion(sd.Model(OPEN, sd.Swimmer(np.ones(3))), APART), "lam must be a scalar or have shape"),
        (lambda: sd.motion(sd.Model(sd.Domain((12, 7, 12))), APART), "Ly = 7 is too short"),
        (lambda: sd.simulate(sd.Model(BOX, flow=np.diag([1.0, -1, 0])), APART, 1), "cannot follow"),
        (lambda: sd.simulate(sd.Model(BOX, flow=shear(1).T), APART, 1), "cannot follow"),
        (lambda: sd.simulate(sd.Model(OPEN, sd.Swimmer(tumble_rate=1)), APART, 1), "Pass key="),
        (lambda: sd.simulate(sd.Model(OPEN), APART, -1), "duration must be finite and above 0"),
        (lambda: sd.simulate(sd.Model(OPEN), APART, 1, dt=np.nan), "dt must be"),
        (lambda: sd.simulate(sd.Model(OPEN), APART, 1, sample_every=0.3), "not a whole number of sample_every"),
        (lambda: sd.simulate(sd.Model(OPEN), APART, 1e12), "needs about .* TB of memory"),
        (lambda: sd.simulate(sd.Model(OPEN), APART, 1, stress=True), "no volume"),
        (lambda: sd.simulate_ensemble(2 * [sd.Model(OPEN)], 3 * [APART], 1), "2 models and 3 states"),
        (lambda: sd.simulate_ensemble([sd.Model(OPEN), sd.Model(BOX)], APART, 1), "must share their domain"),
        (lambda: sd.random_state(jax.random.key(0), BOX, 400), "could not be placed"),
        (lambda: sd.Squirmer(b2=np.inf), "b2 must be finite"),
        (lambda: sd.Rod(3, spacing=1.9), "beads overlap"),
        (lambda: sd.Rod(3, activity=(1, 0)), "one number for each of 3 beads"),
        (lambda: sd.motion(sd.Model(BOX, shape=sd.Rod(6)), state_of([0, 0, 0])), "a rod that is 12 radii long"),
        (lambda: sd.motion(sd.Model(OPEN, shape=sd.Rod(3)), APART), "Rods 0 and 1 overlap"),
        (lambda: sd.simulate(sd.Model(OPEN, shape=sd.Rod(2, 3)), APART, 1), "pass through each other"),
        (lambda: sd.Sphere([1, -1]), "radius must be finite and"),
        (lambda: sd.Sphere([1, 8.5]), "ratio of 8.5"),
        (lambda: sd.motion(sd.Model(OPEN, shape=sd.Sphere([1, 2, 3])), APART), r"radius must .* shape \(2,\)"),
        (lambda: sd.motion(sd.Model(OPEN, shape=sd.Sphere([1, 4.5])), APART), "at least 5.5 apart"),
        (lambda: sd.motion(sd.Model(WALL), state_of([0, 0, 0.9])), "Sphere 0 is inside the wall"),
        (lambda: sd.Model(WALL, flow=shear(1)), "wall"),
        (lambda: sd.Model(OPEN, thermal_energy=-1), "thermal_energy must be at least 0"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


@pytest.mark.parametrize(("domain", "n"), [(sd.Domain.monolayer(20, 0.7), 20), (sd.Domain.bulk(64, 0.5), 64)])
def test_random_states_reach_high_fractions(domain, n):
    states = sd.random_state(jax.random.key(1), domain, n, members=5)
    position = np.asarray(states.position)
    separation = domain.space().nearest(position[:, :, None] - position[:, None])
    assert (np.linalg.norm(separation, axis=-1) + 9 * np.eye(n)).min() > 2
    np.testing.assert_allclose(np.linalg.norm(states.orientation, axis=-1), 1)
    assert position[..., 2].any() != domain.planar
    assert pdist(position[:, 0]).min() > 0


def test_a_model_is_an_equinox_module_with_a_summary():
    model = sd.Model(sd.Domain.monolayer(20, 0.1), sd.Swimmer(lam=2.5))
    assert isinstance(model, eqx.Module)
    assert "<th>lam</th><td>2.5</td>" in model._repr_html_()


@pytest.mark.slow
def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); import jaxsd; from jaxsd import *; print(a == jax.config.values)"
    assert python(code.replace("a == jax.config.values", "a.items() <= jax.config.values.items()")).strip() == "True"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sd.Domain(None, wall="slip"), "wall must be True or False"),
        (lambda: sd.Domain(None, planar="no"), "planar must be True or False"),
        (lambda: sd.Domain.monolayer(20, "0.1"), "area_fraction must be a number"),
        (lambda: sd.Domain(None, ceiling=True), "ceiling must be a number"),
        (lambda: sd.Swimmer(lam=True), "lam must be a number"),
        (lambda: sd.Model(sd.Domain(None), near_field="off"), "near_field must be True or False"),
        (lambda: sd.Model(sd.Domain(None), own_images=None), "own_images must be True or False"),
        (lambda: sd.Model(sd.Domain(None), sd.Squirmer(), solver="paper"), "no equations for squirmers"),
        (lambda: sd.Model(sd.Domain(None), shape=sd.Rod(2), solver="paper"), "no equations for rods"),
        (lambda: sd.simulate(sd.Model(sd.Domain(None)), sd.State([[0, 0, 0]], [[1, 0, 0]]), 1, stress="no"), "stress"),
        (lambda: sd.read_tracks("cells.csv", remove_drift="no"), "remove_drift must be True or False"),
        (lambda: sd.read_tracks("cells.csv", sheet=2), "sheet must be text or None"),
        (lambda: sd.open_run(3), "path must be text or a path"),
        (lambda: sd.plot.snapshot(None, frame=1.5), "frame must be a whole number"),
        (lambda: sd.plot.polar_map(None, quantity="G"), "quantity must be 'g' or 'alignment'"),
        (lambda: sd.analysis.energy_spectrum(None, swimming="no"), "swimming must be True or False"),
        (lambda: sd.fit_swimmer([], radius=1, spread="0.2"), "spread must be a number or None"),
        (lambda: sd.run_sweep({"n": 4}, "unused", dry_run="yes"), "dry_run must be True or False"),
    ],
)
def test_an_argument_of_another_kind_is_refused(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


def test_a_rod_that_would_feel_its_own_image_is_refused():
    class Pull(sd.PairForce):
        reach = 4.0

        def __call__(self, gap):
            return gap - 4

    model = sd.Model(sd.Domain((12.5, 30, 30), planar=True), shape=sd.Rod(5), pair_force=Pull())
    with pytest.raises(sd.InputError, match="needs 14 radii"):
        sd.motion(model, sd.State([[0, 0, 0]], [[1, 0, 0]]))
