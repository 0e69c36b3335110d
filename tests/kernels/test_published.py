"""Against a separate implementation, closed forms and published values."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsd as sd
from jaxsd.kernels.near import equal, tabulate
from tests.support import DATA, OPEN, PASSIVE, relative_error, shear, state_of

CASES = json.loads((DATA / "motion.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_reference_motion_with_both_solvers(name):
    case = CASES[name]
    expected = [np.array(case[part]) for part in ("velocity", "angular_velocity", "stresslet")]
    for solver in ("fast", "paper"):
        switches = {key: case[key] for key in ("near_field", "own_images", "flow")}
        swimmer = sd.Swimmer(case["lam"], case["s0"])
        model = sd.Model(sd.Domain(case["box"], case["planar"]), swimmer, repulsion=None, solver=solver, **switches)
        found = sd.motion(model, sd.State(case["position"], case["orientation"]), case["force"], case["torque"])
        assert relative_error(found, expected) < 2e-5


def test_two_sphere_resistance():
    modes = {"Fx": 0, "Ux": 0, "Fz": 2, "Uz": 2, "Ty": 4, "Wy": 4, "Tz": 5, "Wz": 5}
    modes |= {"S0": 6, "E0": 6, "Sxy": 8, "Exy": 8, "Sxz": 9, "Exz": 9}
    table = pd.read_csv(DATA / "two_sphere.csv", index_col="gap")
    for gap, row in table[table.index <= 1.5].iterrows():
        resistance = np.linalg.inv(sd.grand_mobility(sd.Model(OPEN), state_of([[0, 0, 0], [0, 0, 2 + gap]])))
        for column, expected in row.items():
            receiver, source, which = column.split("_")
            found = resistance[modes[receiver], modes[source] + 11 * (which == "12")]
            assert found == pytest.approx(expected, rel=2e-5, abs=2e-6), (gap, column)


@pytest.mark.parametrize("gap", [0.0137, 0.61])
def test_the_shipped_table_is_the_generators(gap):
    expected = tabulate.exact_resistance(gap) - tabulate.far_field_resistance(gap)
    np.testing.assert_allclose(equal.excess_scalars(np.array([gap]))[:, 0], expected.ravel(), atol=1e-6)


@pytest.mark.parametrize("side", [5.0, 10.0, 40.0])
def test_hasimoto_mobility(side):
    mobility = sd.grand_mobility(sd.Model(sd.Domain(3 * [side])), state_of([1, 2, 3]))
    assert mobility[0, 0] == pytest.approx(1 - 2.8373 / side + 4 * np.pi / (3 * side**3), abs=2e-6)


def test_zick_and_homsy_simple_cubic_drag():
    now = sd.motion(sd.Model(sd.Domain.bulk(1, 0.027), PASSIVE), state_of([0, 0, 0]), force=[1, 0, 0])
    assert 1 / now.velocity[0, 0] == pytest.approx(2.008, rel=0.01)


def test_drag_along_the_chain_of_durlofsky_brady_and_bossis():
    chain = state_of(np.outer(4 * np.arange(15), [1, 0, 0]))
    now = sd.motion(sd.Model(OPEN, PASSIVE), chain, force=[0, 1, 0])
    published = [0.5018, 0.5029, 0.5054, 0.5102, 0.5183, 0.5321, 0.5559, 0.6170]
    np.testing.assert_allclose(1 / now.velocity[7:, 1], published, atol=1e-3)


def test_a_lone_sphere_in_shear():
    now = sd.motion(sd.Model(OPEN, PASSIVE, flow=shear(2)), state_of([0, 3, 0]))
    np.testing.assert_allclose(now.velocity[0], [6, 0, 0], atol=1e-12)
    np.testing.assert_allclose(now.angular_velocity[0], [0, 0, -1], atol=1e-12)
    np.testing.assert_allclose(now.stresslet[0], 10 / 9 * (shear(1) + shear(1).T), atol=1e-12)


@pytest.mark.parametrize("s0", [1.0, -1.0])
def test_a_puller_draws_in_a_passive_sphere_ahead(s0):
    now = sd.motion(sd.Model(OPEN, sd.Swimmer(1.0, np.array([s0, 0]))), state_of([[0, 0, 0], [50, 0, 0]]))
    assert now.velocity[1, 0] == pytest.approx(-1.5 * s0 / 50**2, rel=2e-3)


def test_own_images_slow_a_lone_swimmer_only_when_asked():
    for own_images, slowing in ((False, 0), (True, 2.8373 / 30)):
        now = sd.motion(sd.Model(sd.Domain(3 * [30]), sd.Swimmer(2.0), own_images=own_images), state_of([0, 0, 0]))
        assert now.velocity[0, 0] == pytest.approx(2 * (1 - slowing), rel=3e-4)


def test_overlap_under_jit_is_not_a_plausible_number():
    velocity = jax.jit(sd.motion)(sd.Model(OPEN), state_of([[0, 0, 0], [1.5, 0, 0]])).velocity
    assert np.isnan(velocity).all()
