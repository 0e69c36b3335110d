"""The particles' share of the bulk stress, after Batchelor, in units where 6πη = 1."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.integrate.solved import Solved
from jaxsd.kernels.beads import RigidBeads
from jaxsd.kernels.pairs import Pairs
from jaxsd.model.model import Model
from jaxsd.model.springs import Bonds
from jaxsd.numerics.products import einsum

FLUID_VISCOSITY = 1 / (6 * math.pi)


class Stress(eqx.Module):
    """Force per area, averaged over the whole cell: a monolayer's depth counts. Tension is positive.

    Attributes:
        active: Σ S₀(pp − I/3) / V.
        induced: The induced stresslets, Σ S / V.
        contact: The moment of the repulsion, of any pair force and of springs, −Σ r f / V.
    """

    active: Float[Array, "*frame 3 3"]
    induced: Float[Array, "*frame 3 3"]
    contact: Float[Array, "*frame 3 3"]

    @property
    def total(self) -> Float[Array, "*frame 3 3"]:
        return self.active + self.induced + self.contact

    def viscosity(self, shear_rate: ArrayLike) -> Float[Array, "*frame"]:
        """The suspension's viscosity over the fluid's, in the shear u_x = `shear_rate` y."""
        return 1 + self.total[..., 0, 1] / (FLUID_VISCOSITY * shear_rate)

    @property
    def normal_differences(self) -> tuple[Float[Array, "*frame"], Float[Array, "*frame"]]:
        """N₁ = σ_xx − σ_yy and N₂ = σ_yy − σ_zz."""
        total = self.total
        return total[..., 0, 0] - total[..., 1, 1], total[..., 1, 1] - total[..., 2, 2]


def check_has_stress(model: Model) -> None:
    domain = model.domain
    if model.obstacles is not None:
        raise InputError("Obstacles bear forces that are in no stresslet, so there is no bulk stress. Leave it out.")
    if not domain.has_volume:
        reason = "The fluid above a wall has no volume" if domain.walls else "Open space has no volume"
        if domain.ceiling is not None:
            reason = "The walls of a chamber bear forces that are not in the bodies' stresslets"
        raise InputError(f"{reason}, so there is no bulk stress. Use a box without walls, or motion().stresslet.")


def stress_of(solved: Solved) -> Stress:
    configuration, problem, solution, _ = solved
    modes = solved.system.modes
    active = -modes.unpack_tensor(problem.drive.stresslet.sum(axis=1, keepdims=True))[0]
    induced = -modes.unpack_tensor(solution.stresslet.sum(axis=1, keepdims=True))[0]
    moment = _moment(problem.pairs, problem.beads, solution.contact)
    for forces in configuration.pair_forces:
        moment += _moment(forces.pairs, configuration.beads, forces.force)
    for load in solved.system.model.loads:
        moment += load.moment(configuration.state) if isinstance(load, Bonds) else 0
    volume = jnp.prod(configuration.space.box)
    return Stress(active / volume, induced / volume, -(moment + moment.T) / (2 * volume))


def _moment(pairs: Pairs, beads: RigidBeads, force: Float[Array, " pair"]) -> Float[Array, "3 3"]:
    # A rod's stresslet is about its centre, so its contacts count from there too.
    apart = pairs.separation if beads.arm is None else pairs.separation - pairs.difference(beads.arm.T)
    return einsum("ip,jp->ij", apart, force * pairs.direction)
