"""The repulsion, by backward Euler.

With the mobility frozen over a step, the pair forces f and the new gaps ε′ solve

    ε′ = ε + dt (v + A f),    f = F(ε′),    A = Dᵀ R_FU⁻¹ D.

F is too steep for Newton's method in ε′ or in f. The unknown here is z = ε′ − a f, with a the diagonal of dt A: the
gap that a pair would reach without its own force. Both ε′ and f are gentle functions of z. Each round solves every
pair alone for its z, then couples them in one linear solve over the spheres. The number of rounds is fixed, so a
dense step has no data-dependent loop.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.kernels.pairs import Pairs, resolved_gap
from jaxsd.model.flow import rotation_of
from jaxsd.model.pair_force import force_across
from jaxsd.model.repulsion import Repulsion
from jaxsd.numerics.products import matmul
from jaxsd.solvers.base import OnPairs, Problem, Rigid, Step
from jaxsd.solvers.contact_law import pair_solver
from jaxsd.solvers.operator import Operator
from jaxsd.solvers.system import System

_ROUNDS_WITH_LUBRICATION = 2
_ROUNDS_WITHOUT = 6
_ROUNDS_AMONG_MANY = 4  # one pair that falls short would shorten the step of thousands


def contact_forces(system: System, problem: Problem, operator: Operator) -> tuple[Operator, OnPairs]:
    """The repulsion along the problem's pairs, and an operator that is exact for it.

    An operator that is only a guess finds the forces roughly, is refined for them, and then finds them again.
    """
    model = system.model
    pairs = problem.pairs
    step = problem.step
    repulsion = problem.repulsion
    if repulsion is None or not pairs.distance.size:
        force = jnp.zeros_like(pairs.gap)
        return operator.refined(force), force
    if step is None:
        force = force_across(repulsion, resolved_gap(pairs.gap / problem.beads.mean_radius(pairs)))
        return operator.refined(force), force

    newton = partial(_newton, system, problem, step, repulsion)
    if operator.is_exact:
        rounds = _ROUNDS_WITH_LUBRICATION if model.near_field else _ROUNDS_WITHOUT
        if not problem.beads.is_plain or model.thermal_energy is not None:
            rounds += 1
    else:
        rounds = _ROUNDS_AMONG_MANY if model.near_field else 2 * _ROUNDS_WITHOUT
        force, stiffness = newton(operator, rounds // 2)
        operator = operator.refined(force, step.dt * stiffness)
    return operator, newton(operator, rounds)[0]


def _newton(
    system: System, problem: Problem, step: Step, repulsion: Repulsion, operator: Operator, rounds: int
) -> tuple[OnPairs, OnPairs]:
    """The forces at the end of the step, and their stiffness."""
    compliance = operator.compliance(step.dt)
    alone = pair_solver(repulsion, compliance.diagonal, problem.beads.mean_radius(step.pairs))

    def end_gap(contact: OnPairs | None) -> OnPairs:
        velocity = operator.motion(contact)[0] + problem.drift
        return _end_gap(problem.pairs, step.pairs, _shift(system, step, velocity, step.dt))

    def couple(gaps: tuple[OnPairs, OnPairs], _: None) -> tuple[tuple[OnPairs, OnPairs], None]:
        unforced_gap, free_gap = gaps
        force, stiffness = alone(unforced_gap)
        at_free_gap = force + stiffness * (unforced_gap + compliance.diagonal * force - free_gap)
        opening = compliance.opening(at_free_gap, stiffness)
        force = at_free_gap - stiffness * opening
        if not problem.beads.is_plain:  # a body's beads swing on arcs, which depend on the forces
            free_gap = end_gap(force) - opening
        return (free_gap + opening - compliance.diagonal * force, free_gap), None

    free_gap = end_gap(None)
    (unforced_gap, _), _ = jax.lax.scan(couple, (free_gap, free_gap), length=rounds)
    return alone(unforced_gap)


def step_fraction(system: System, problem: Problem, velocity: Rigid) -> Float[Array, ""] | float:
    """How much of a step can be taken before some gap all but closes: 1, unless the contact solve fell short."""
    if (step := problem.step) is None or problem.repulsion is None:
        return 1.0
    start = step.pairs
    shift = _shift(system, step, velocity, step.dt)
    floor = resolved_gap(jnp.zeros_like(start.gap)) * problem.beads.mean_radius(start)
    clearance = jnp.maximum(start.gap - floor, 0)
    approach = -jnp.sum(start.direction * shift, axis=0)
    falls_short = jnp.any((approach > clearance) & (_end_gap(problem.pairs, start, shift) < floor))
    if not problem.beads.is_plain:  # an arc may come closer than its chord
        early = _shift(system, step, velocity, step.dt / 8)
        approach = jnp.maximum(approach, -8 * jnp.sum(start.direction * early, axis=0))
    # A pair that slides to a safe end may overlap on the way, so a shortened step must allow for every pair.
    closes = (approach > clearance) & falls_short
    return jnp.min(jnp.where(closes, clearance / jnp.where(closes, 2 * approach, 1), 1), initial=1)


def _shift(system: System, step: Step, motion: Rigid, dt: Float[Array, ""]) -> Float[Array, "3 pair"]:
    """The change of each separation in the time `dt`."""
    shape = system.model.shape
    gradient = system.model.flow_gradient
    velocity, spin = system.modes.unpack_rigid(motion)
    shift = dt * (velocity + step.flow_change)
    if not shape.is_plain:
        spin += 0 if gradient is None else rotation_of(gradient)
        shift = shape.shifts(shift, step.pose, step.pose.after(dt * spin, dt))
        if gradient is not None:  # the flow's share is added below for whole pairs, and must not stretch a body
            shift -= matmul(shape.bead_arms(step.pose), dt * gradient.T)
    shift = step.pairs.difference(shift.T)
    return shift if gradient is None else shift + matmul(dt * gradient, step.pairs.separation)


def _end_gap(middle: Pairs, start: Pairs, shift: Float[Array, "3 pair"]) -> OnPairs:
    """The gap along the line of the pair's force. That is linear in the shift, and never more than the true gap."""
    # Taking the small terms apart keeps their digits in float32.
    tilt = start.distance * jnp.sum((middle.direction - start.direction) ** 2, axis=0) / 2
    return start.gap - tilt + jnp.sum(middle.direction * shift, axis=0)
