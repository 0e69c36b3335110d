"""What one swimmer does to a sphere beside it, in the experiment's geometry. Lengths are in radii."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.fit.geometry import Geometry
from jaxsd.integrate.motion import motion
from jaxsd.model.state import State
from jaxsd.numerics.compiling import quick_jit

_DISTANCES = 2 + np.geomspace(0.15, 10, 20)
_POWERS = np.arange(2, 8)
_ANGLES = np.array([0, 0.25, 0.5]) * np.pi


class PairTable(NamedTuple):
    """A swimmer of speed 1 swims along p, and the sphere lies a distance r away along n. Let c = p·n and t = p − c n.

    For κ = 1 its stresslet carries the sphere at (f₀ + f₁ c²) n + f₂ c t, and turns it at f₃ c n × p. Its swimming
    adds f₄ c n + f₅ t, and f₆ n × p. Each f is a series in 2/r.
    """

    series: Float[np.ndarray, "power 7"]

    def at(self, distance: Float[Any, "*any"]) -> list[Float[Any, "*any"]]:
        closeness = (2 / distance)[..., None]
        total = self.series[-1]
        for term in self.series[-2::-1]:
            total = total * closeness + term
        total = total * closeness ** _POWERS[0]
        return [total[..., index] for index in range(total.shape[-1])]


@cache
def pair_table(geometry: Geometry) -> PairTable:
    """A rod is taken bead by bead, so its table is that of spheres."""
    geometry = geometry._replace(length=None, planar=True)
    distance, angle, strength = np.meshgrid(_DISTANCES, _ANGLES, [1.0, -1.0], indexing="ij")

    def passive(distance: Array, angle: Array, strength: Array) -> Array:
        position = jnp.array([[0, 0, geometry.level], [distance, 0, geometry.level]])
        state = State(position, jnp.array(2 * [[jnp.cos(angle), jnp.sin(angle), 0]]))
        moved = motion(geometry.model(geometry.domain(0, 2), jnp.array([1.0, 0]), strength, repulsion=None), state)
        return jnp.append(moved.velocity[1, :2], moved.angular_velocity[1, 2])

    with jax.enable_x64(True):
        responses = _quickly(lambda *cases: jax.lax.map(lambda case: passive(*case), cases), distance, angle, strength)
    responses = responses.reshape(*distance.shape, 3) / lone_speed(geometry)
    ahead, aslant, beside = (responses[:, :, 0] - responses[:, :, 1]).swapaxes(0, 1) / 2
    swimming = responses.mean(axis=2)
    functions = [beside[:, 0], ahead[:, 0] - beside[:, 0], *(2 * aslant[:, 1:].T), swimming[:, 0, 0]]
    functions += list(swimming[:, 2, 1:].T)
    return PairTable(np.linalg.lstsq((2 / _DISTANCES[:, None]) ** _POWERS, np.transpose(functions))[0])


@cache
def lone_speed(geometry: Geometry) -> float:
    """The speed of a cell with λ|S₀| = 1. Walls slow it, and a rod's beads shelter one another."""
    if not geometry.has_walls and not geometry.length:
        return 1.0

    def speed(drive: Array) -> Array:
        state = State(jnp.array([[0, 0, geometry.level]]), jnp.array([[1.0, 0, 0]]))
        return motion(geometry.model(geometry.domain(0, 1), drive[0], 1.0), state).velocity[0, 0]

    with jax.enable_x64(True):
        return float(_quickly(speed, np.ones(1)))


def _quickly(function: Any, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(quick_jit(function, brief=True)(*map(np.ravel, arrays)))
