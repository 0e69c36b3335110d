"""A swimmer, a shape and a solver, each defined outside the package."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.kernels.pairs import all_pairs
from jaxsd.model.shape import Shape
from jaxsd.solvers.base import FarMoments, Problem
from jaxsd.solvers.operator import ContactCompliance, Operator, with_contact
from jaxsd.solvers.stokesian import Stokesian
from tests.support import PLANE, relative_error, state_of

HEAD_ON = sd.State([[0, 0, 0], [4, 0, 0]], [[1, 0, 0], [-1, 0, 0]])


class Circler(sd.Swimming):
    lam: jax.Array
    s0: jax.Array
    turning: jax.Array

    def propulsion(self, orientation):
        stresslet = self.s0 * orientation[:, :, None] * orientation[:, None, :]
        spin = jnp.zeros_like(orientation).at[:, 2].set(self.turning)
        return sd.Propulsion(self.speed * orientation, stresslet, spin)


@pytest.mark.slow
def test_a_new_swimmer_runs_differentiates_and_has_the_extras(tmp_path):
    def height(turning):
        swimmer = Circler(jnp.array(2.0), jnp.array(0.5), turning, weight=0.1)
        run = sd.simulate(sd.Model(PLANE, swimmer, gravity=(0, -1, 0)), state_of([0, 0, 0]), 2, dt=0.002)
        return run.final.position[0, 1], run

    slope, run = jax.grad(height, has_aux=True)(0.5)
    assert run.final.position[0, 1] == pytest.approx((1 - np.cos(1)) / 0.5 - 0.2, abs=2e-3)
    assert slope == pytest.approx(4 * (np.sin(1) - 1 + np.cos(1)), abs=5e-3)
    sd.save_run(run, tmp_path / "circles.nc")
    straight = sd.motion(sd.Model(PLANE, Circler(*jnp.array([1.0, 1.0, 0.0]))), HEAD_ON)
    assert relative_error(straight, sd.motion(sd.Model(PLANE), HEAD_ON)) < 1e-14


class Coated(Shape):
    coat: float

    def touching(self, first, second):
        return 2 + 2 * self.coat


@pytest.mark.slow
def test_a_new_shape_sets_where_bodies_stop():
    model = sd.Model(PLANE, shape=Coated(0.25))
    assert 2.5 < np.ptp(sd.simulate(model, HEAD_ON, 5).final.position[:, 0]) < 2.52
    with pytest.raises(sd.InputError, match="at least 2.5 apart"):
        sd.motion(model, state_of([[0, 0, 0], [2.4, 0, 0]]))


@dataclass
class LoneSpheres(Operator):
    """No hydrodynamics and no matrix: each sphere has its lone mobility."""

    problem: Problem

    def motion(self, contact):
        drive = self.problem.drive
        load = with_contact(self.problem.pairs, self.problem.beads, self.problem.load, contact)
        return drive.force + load, 0 * drive.stresslet

    def compliance(self, dt):
        def opening(force, stiffness):
            return 2 * dt * force / (1 + 2 * dt * stiffness)

        return ContactCompliance(2 * dt + 0 * self.problem.pairs.gap, opening)

    def far_moments(self, contact):
        return FarMoments(self.problem.load)


class Dry(Stokesian):
    def pairs(self, system, space, wrapped, cells):
        return all_pairs(space, system.model.shape, wrapped, cells)

    def operator(self, system, problem):
        return LoneSpheres(problem)


def test_a_new_solver_moves_spheres_and_keeps_them_apart():
    run = sd.simulate(sd.Model(PLANE, solver=Dry()), HEAD_ON, 4, 0.5)
    np.testing.assert_allclose(run.velocity[:2, :, 0], [[1, -1], [1, -1]], atol=1e-9)
    # The repulsion then balances the thrust: F₀ τ / (e^(τε) − 1) = 1.
    assert np.ptp(run.final.position[:, 0]) - 2 == pytest.approx(np.log(1001) / 1000, rel=1e-3)
