"""A solver's solution in the terms of the laboratory: the motion of all bodies, with the tracers and the flow."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsd.integrate.configuration import Configuration
from jaxsd.integrate.tracers import tracer_motion
from jaxsd.model.flow import rotation_of
from jaxsd.model.status import Status, first_of
from jaxsd.numerics.products import matmul
from jaxsd.numerics.vectors import Vectors
from jaxsd.solvers.base import Problem, Solution
from jaxsd.solvers.system import System

Result = TypeVar("Result")


class Motion(eqx.Module):
    """Velocities in the laboratory frame, and induced stresslets with Batchelor's sign.

    `power` is the rate at which all beads work on the fluid, relative to an imposed flow. The dilute solver has none.
    """

    velocity: Float[Array, "n 3"]
    angular_velocity: Float[Array, "n 3"]
    stresslet: Float[Array, "n 3 3"]
    power: Float[Array, ""] | None = None


class Solved(NamedTuple):
    """A configuration, with its problem and that problem's solution."""

    configuration: Configuration
    problem: Problem
    solution: Solution
    motion: Motion

    @property
    def system(self) -> System:
        return self.configuration.system

    def status(self, result: Array) -> Int[Array, ""]:
        """The first fault on the way to a result that follows from the solution."""
        unsolved = self.solution.unsolved, Status.UNSOLVED
        not_finite = ~jnp.isfinite(result).all(), Status.NOT_FINITE
        return first_of([*self.configuration.faults, unsolved, not_finite])

    def or_nan(self, result: Result) -> tuple[Result, Int[Array, ""]]:
        """The result and its status.

        Under a transformation nothing can be raised, so what a plain call refuses gives NaN.
        """
        status = self.status(jax.tree.leaves(result)[0])
        return jax.tree.map(lambda part: jnp.where(status == Status.OK, part, jnp.nan), result), status


def in_laboratory(configuration: Configuration, problem: Problem, solution: Solution, position: Vectors) -> Solved:
    """Add the tracers, and a linear flow at `position`, to the solution's motion."""
    system = configuration.system
    velocity, spin = system.modes.unpack_rigid(solution.velocity)
    stresslet = -system.modes.unpack_tensor(solution.stresslet)
    if len(configuration.tracers.wrapped):
        tracer_velocity, tracer_spin = tracer_motion(configuration, problem, solution)
        velocity = system.grouping.joined(velocity, tracer_velocity)
        spin = system.grouping.joined(spin, tracer_spin)
        stresslet = system.grouping.joined(stresslet)
    if (gradient := system.model.flow_gradient) is not None:
        velocity += matmul(position, gradient.T)
        spin += rotation_of(gradient)
    return Solved(configuration, problem, solution, Motion(velocity, spin, stresslet, solution.power))
