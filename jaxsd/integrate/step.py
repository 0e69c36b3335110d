"""One time step: move at the velocity in hand, then solve for the next. There is one solve in a step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.integrate.assembly import assemble
from jaxsd.integrate.configuration import Configuration, configure
from jaxsd.integrate.cursor import Cursor, Diagnostics
from jaxsd.integrate.frames import state_of
from jaxsd.integrate.midpoint import Midpoint, predict_midpoint
from jaxsd.integrate.moving import move
from jaxsd.integrate.outputs import OUTPUTS
from jaxsd.integrate.solved import Solved, in_laboratory
from jaxsd.integrate.stability import stiffness
from jaxsd.model.memory import has_nan
from jaxsd.model.status import STABLE, Status, first_of
from jaxsd.solvers.base import Problem, Step
from jaxsd.solvers.system import System


def advance(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Cursor:
    """The cursor one step later."""
    cursor = move(system, cursor, dt)
    start = _configure(system, cursor, dt)
    midpoint = _predict(start, cursor, dt)
    problem = _assemble(start, midpoint, cursor, dt)
    solution = system.solver.solve(system, problem)
    solved = in_laboratory(midpoint.configuration, problem, solution, _in_flow(start, cursor))
    return _conclude(cursor, start, midpoint, solved, dt)


def _configure(system: System, cursor: Cursor, dt: Float[Array, ""]) -> Configuration:
    """The bodies, their pairs and all that acts on them, at the start of the coming step."""
    coordinates = cursor.coordinates
    space = system.space.tilted(coordinates.tilt)
    return configure(system, space, state_of(system, cursor, dt), coordinates.wrapped.total, coordinates.cells)


def _predict(start: Configuration, cursor: Cursor, dt: Float[Array, ""]) -> Midpoint:
    """The same in the middle of that step."""
    last = cursor.next_step
    dt = cursor.clock.part(dt)
    if _is_brownian(start.system, cursor):  # the last step's motion was mostly noise, and predicts nothing
        return predict_midpoint(start, jnp.zeros_like(last.previous_velocity), dt, moves_pairs=False)
    # After a step that was cut short, the full lubrication of the narrowed gap is what gets the run going again.
    was_cut_short = (last.step_fraction < 1) & (cursor.clock.steps > 0)
    return predict_midpoint(start, last.previous_velocity, jnp.where(was_cut_short, 0, dt))


def _assemble(start: Configuration, midpoint: Midpoint, cursor: Cursor, dt: Float[Array, ""]) -> Problem:
    system = start.system
    middle = midpoint.configuration
    step = Step(cursor.clock.part(dt), start.pairs, start.pose, middle.flow_change(middle.bodies))
    if _is_brownian(system, cursor):
        step = step._replace(key=jax.random.split(cursor.noise.of_step(cursor.clock), 3)[2])
    return assemble(middle, midpoint.pairs, midpoint.pose, step)


def _conclude(cursor: Cursor, start: Configuration, midpoint: Midpoint, solved: Solved, dt: Float[Array, ""]) -> Cursor:
    """The cursor with the coming step's motion, and with what went wrong if anything did."""
    clock = cursor.clock
    motion = solved.motion
    status = solved.status(motion.velocity)
    if start.system.model.behaviour is not None:
        status = jnp.where(has_nan(cursor.memory), jnp.int32(Status.BEHAVIOUR), status)
    is_sound = status == Status.OK

    stiffest = cursor.diagnostics.stiffness
    if stiffest is not None:
        is_default_step = clock.division is not None
        stiffest = jnp.fmax(stiffest, stiffness(start, midpoint, clock.part(dt), is_default_step))
        status = jnp.maximum(status, first_of([(stiffest > STABLE, Status.UNSTABLE)]))

    step_fraction = jnp.asarray(solved.solution.step_fraction, dt.dtype)
    next_step = cursor.next_step._replace(
        # Every body's velocity then shows a failure, so one of them tells whether a frame stands.
        velocity=jnp.where(is_sound, motion.velocity, jnp.nan),
        angular_velocity=motion.angular_velocity,
        step_fraction=step_fraction,
        interaction_velocity=midpoint.interaction_velocity(motion),
        outputs={name: OUTPUTS[name](solved) for name in cursor.next_step.outputs},
    )
    diagnostics = Diagnostics(
        cursor.diagnostics.shortened_steps + (step_fraction < 1),
        cursor.diagnostics.finite_steps + jnp.where(clock.is_within_step, False, is_sound),
        stiffest,
    )
    status = jnp.where(cursor.status > Status.UNSTABLE, cursor.status, status)
    return cursor._replace(next_step=next_step, diagnostics=diagnostics, status=status)


def _in_flow(start: Configuration, cursor: Cursor) -> Float[Array, "n 3"]:
    """Where a linear flow carries every body and tracer at the start of the step."""
    return start.space.in_flow(cursor.coordinates.wrapped.total, cursor.coordinates.cells)


def _is_brownian(system: System, cursor: Cursor) -> bool:
    return system.model.thermal_energy is not None and cursor.noise.key is not None
