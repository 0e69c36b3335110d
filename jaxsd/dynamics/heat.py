"""Brownian motion, by Fixman's midpoint rule with the middle drawn very near to the start.

A random load F has the covariance 2kT R_FU/dt, and gives the velocity u = R_FU⁻¹ F. The same load, a share δ of the way
along u dt, gives a velocity that differs from u by 2δ kT ∇·R_FU⁻¹ on average. That is a random finite difference
(Delong and others 2014). Because it is taken along the step's own noise, it is also Milstein's term for each gap, which
keeps a lubricated gap from closing. The stresslets' difference is the Brownian stress.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.configuration import Configuration, configure
from jaxsd.model.values import safe_sqrt


def with_heat(configuration: Configuration, key: PRNGKeyArray, dt: Float[Array, ""]) -> Configuration:
    system, instant, response = configuration.system, configuration.instant, configuration.response
    shape, thermal_energy = system.model.shape, system.model.thermal_energy
    assert thermal_energy is not None and response.random_load is not None and response.passive is not None
    share = 0.01 if dt.dtype == jnp.float64 else 0.05
    load = safe_sqrt(2 * thermal_energy / dt) * response.random_load(key)
    velocity, stresslet = response.passive(load)

    shift, turn = system.modes.unpack_rigid(share * dt * velocity)
    course = rotate(instant.orientation, turn)
    pairs = configuration.pairs.moved(shape.centres(shift, course - instant.orientation).T)
    nearby = configure(instant, pairs, course).response.passive
    assert nearby is not None
    other_velocity, other_stresslet = nearby(load)
    drift, stress = (other_velocity - velocity) / (2 * share), (other_stresslet - stresslet) / (2 * share)
    return configuration._replace(kick=(velocity + drift, stress))
