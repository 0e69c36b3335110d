"""Symmetries and identities, on seeded random clusters that come close to contact."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxsd as sd
from jaxsd.integrate.validation import validate
from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.far.ewald import EwaldPlan, ewald_sum
from jaxsd.kernels.pairs import all_pairs
from jaxsd.model.pose import Pose
from jaxsd.solvers.matrices import matrices
from tests.support import OPEN, by_body, directions, flat, relative_error, state_of

N = 4
SIDES = (11.0, 13.0, 12.0)
BOX, LAYER = sd.Domain(SIDES), sd.Domain(SIDES, planar=True)
seeds, log_gaps = st.integers(0, 2**31), st.floats(-4, 0.5)


def cluster(seed, log_gap, dimensions=3):
    """Each sphere lies one gap from the one before. Also a swimmer and forces."""
    random, position = np.random.default_rng(seed), [np.zeros(3)]
    while len(position) < N:
        new = position[-1] + (2 + 10**log_gap) * directions(random, (), dimensions)
        if (
            np.linalg.norm(sd.Domain(SIDES).space().nearest(np.array(position) - new), axis=1).min()
            > 2 + 0.99 * 10**log_gap
        ):
            position.append(new)
    swimmer = sd.Swimmer(random.uniform(0.5, 2, N), random.normal(size=N))
    return swimmer, np.array(position), directions(random, (N,), dimensions), directions(random, (N,), dimensions)


def moved(domain, swimmer, position, orientation, force, **options):
    return sd.motion(sd.Model(domain, swimmer, **options), sd.State(position, orientation), force)


@jax.jit
def _matrices(system, position):
    pairs = all_pairs(system.space, system.model.shape, position, 0 * position)
    return matrices(system, system.space, pairs, RigidBeads.of(system.modes, system.model.shape, Pose(position)))


@pytest.mark.slow
@given(seeds, st.floats(-7, 0.5), st.sampled_from([OPEN, BOX]))
def test_the_mobility_is_symmetric_and_positive_definite(seed, log_gap, domain):
    _, position, orientation, _ = cluster(seed, log_gap)
    system, state = validate(sd.Model(domain), sd.State(position, orientation))
    for matrix in _matrices(system, state.position)[:2]:
        np.testing.assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(sd.grand_mobility(sd.Model(domain), state)).min() > 0


@given(seeds, log_gaps, st.sampled_from([1, -1]))
def test_rotations_and_mirror_images(seed, log_gap, handedness):
    swimmer, *vectors = cluster(seed, log_gap)
    turn = handedness * Rotation.random(rng=seed).as_matrix()
    now = moved(OPEN, swimmer, *vectors)
    expected = now.velocity @ turn.T, handedness * now.angular_velocity @ turn.T, turn @ now.stresslet @ turn.T
    assert relative_error(moved(OPEN, swimmer, *(v @ turn.T for v in vectors)), expected) < 1e-8


@given(seeds, log_gaps, st.sampled_from([0.0, -1e-25, SIDES[0], 3.7]), st.permutations(range(N)))
def test_translation_relabelling_and_shifts_by_a_side(seed, log_gap, origin, order):
    swimmer, position, orientation, force = cluster(seed, log_gap)
    cells = np.random.default_rng(seed).integers(-2, 3, (N, 3)) * (np.arange(N) > 0)[:, None]
    shifted, order = position + origin + cells * SIDES, np.array(order)
    found = moved(
        BOX, sd.Swimmer(swimmer.lam[order], swimmer.s0[order]), shifted[order], orientation[order], force[order]
    )
    expected = jax.tree.map(
        lambda part: np.asarray(part)[order], by_body(moved(BOX, swimmer, position, orientation, force))
    )
    assert relative_error(found, expected) < 1e-8


@pytest.mark.slow
@given(seeds, log_gaps)
def test_the_monolayer_equals_the_whole_solve_and_the_solvers_agree(seed, log_gap):
    case = cluster(seed, log_gap, dimensions=2)
    assert relative_error(moved(LAYER, *case), moved(BOX, *case)) < 1e-6
    assert relative_error(moved(LAYER, *case, solver="paper"), moved(LAYER, *case)) < 1e-8


@pytest.mark.slow
def test_the_solvers_agree_where_products_skip_their_zeros_and_mirror_images():
    domain = sd.Domain.bulk(33, 0.2)  # odd, so that no halves are equal
    state = sd.random_state(jax.random.key(0), domain, 33)
    fast, paper = (sd.motion(sd.Model(domain, solver=solver), state) for solver in ("fast", "paper"))
    assert relative_error(fast, paper) < 1e-8


@given(seeds, st.floats(0.7, 1.5), st.sampled_from([None, np.array(0.31)]))
def test_the_ewald_parameter_does_not_matter(seed, scale, strain):
    separation = np.c_[np.zeros(3), 3 * cluster(seed, 0)[2].T]
    plan = EwaldPlan.for_box(SIDES, planar=False, sheared=strain is not None)
    sums = [
        ewald_sum(dataclasses.replace(plan, cutoff_scale=s), sd.Domain(SIDES).space(strain), separation)
        for s in (1, scale)
    ]
    np.testing.assert_allclose(*sums, atol=1e-7)  # the cutoffs leave 10⁻⁹, times powers of k


@pytest.mark.slow
@pytest.mark.parametrize("sides", [SIDES, (9.0, 40.0, 16.0)])
def test_the_table_equals_the_ewald_sum(sides):
    swimmer, position, orientation, force = cluster(3, -1, dimensions=2)
    model = sd.Model(sd.Domain(sides, planar=True), swimmer)
    # A box with a tilt, even of 0, is summed without the table.
    summed = sd.motion(model, sd.State(position, orientation, strain=0.0), force)
    assert relative_error(sd.motion(model, sd.State(position, orientation), force), summed) < 1e-6


@pytest.mark.slow
def test_no_jump_where_the_near_field_ends_or_the_cell_is_remapped():
    swimmer, position, orientation, force = cluster(5, -1, dimensions=2)
    half = SIDES[0] / SIDES[1] / 2
    ends = [
        sd.motion(sd.Model(LAYER, swimmer), sd.State(position, orientation, strain=s), force) for s in (half, -half)
    ]
    assert relative_error(*ends) < 1e-7
    inside, outside = (sd.motion(sd.Model(OPEN), state_of([[0, 0, 0], [r, 0, 0]])) for r in (4 - 1e-7, 4 + 1e-7))
    assert relative_error(inside, outside) < 1e-7


@jax.jit
def _score(lam, s0, position, force, orientation):
    leaves = jax.tree.leaves(moved(LAYER, sd.Swimmer(lam, s0), position, orientation, force))
    return sum(jnp.sum(jnp.sin(1 + leaf)) for leaf in leaves)


_gradient = jax.jit(jax.grad(_score, argnums=(0, 1, 2, 3)))


@pytest.mark.slow
@given(seeds, st.floats(-3, 0.2))
def test_gradients_equal_finite_differences(seed, log_gap):
    swimmer, position, orientation, force = cluster(seed, log_gap, dimensions=2)
    at = [np.array(swimmer.lam), np.array(swimmer.s0), position, force]
    random = np.random.default_rng(seed)
    way = [random.normal(size=part.shape) * (part != 0) for part in at]
    way[2] *= 10**log_gap
    # Five points allow a step that is long enough to stand out from the rounding of a narrow gap.
    scores = [
        float(_score(*(x + 5e-5 * h * d for x, d in zip(at, way, strict=True)), orientation)) for h in (-2, -1, 1, 2)
    ]
    assert flat(_gradient(*at, orientation)) @ flat(way) == pytest.approx(
        np.dot([1, -8, 8, -1], scores) / 60e-5, rel=1e-5, abs=1e-6
    )
