"""Brownian motion, by Fixman's midpoint rule with the middle drawn very near to the start.

A random load F has the covariance 2kT R_FU/dt, and gives the velocity u = R_FU⁻¹ F. The same load, a share δ of the way
along u dt, gives a velocity that differs from u by 2δ kT ∇·R_FU⁻¹ on average. That is a random finite difference
(Delong and others 2014). Because it is taken along the step's own noise, it is also Milstein's term for each gap, which
keeps a lubricated gap from closing. The stresslets' difference is the Brownian stress.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxsd.kernels.beads import RigidBeads
from jaxsd.numerics.vectors import safe_sqrt
from jaxsd.solvers.base import Problem, Rigid, Strain
from jaxsd.solvers.operator import Mobility
from jaxsd.solvers.system import System


def brownian_velocity(
    system: System, problem: Problem, mobility: Mobility, mobility_of: Callable[[System, Problem], Mobility]
) -> tuple[Rigid | float, Strain | float]:
    """A step's random velocity with its drift, and the Brownian stresslets. Both are 0 without heat.

    Args:
        mobility: That of the problem.
        mobility_of: What gives the same for a nearby problem.
    """
    step = problem.step
    shape = system.model.shape
    thermal_energy = system.model.thermal_energy
    if step is None or step.key is None or thermal_energy is None:
        return 0.0, 0.0
    load = safe_sqrt(2 * thermal_energy / step.dt) * mobility.random_load(step.key)
    velocity, stresslet = mobility.passive(load)

    delta = 0.01 if step.dt.dtype == jnp.float64 else 0.05
    shift, turn = system.modes.unpack_rigid(delta * step.dt * velocity)
    pose = step.pose.after(turn)
    nearby = problem._replace(
        pairs=problem.pairs.moved(shape.shifts(shift, step.pose, pose).T),
        beads=RigidBeads.of(system.modes, shape, pose),
        orientation=pose.orientation,
    )
    nearby_velocity, nearby_stresslet = mobility_of(system, nearby).passive(load)
    drift = (nearby_velocity - velocity) / (2 * delta)
    return velocity + drift, (nearby_stresslet - stresslet) / (2 * delta)
