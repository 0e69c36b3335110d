"""The particles' share of the bulk stress, after Batchelor, in units where 6πη = 1."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsd.errors import InputError
from jaxsd.hydro.arrays import einsum
from jaxsd.hydro.configuration import Configuration, configure_now
from jaxsd.hydro.system import System, prepare, solved
from jaxsd.model.model import Model
from jaxsd.model.state import State

FLUID_VISCOSITY = 1 / (6 * math.pi)


class Stress(eqx.Module):
    """Force per area, averaged over the whole cell: a monolayer's depth counts. Tension is positive.

    Attributes:
        active: Σ S₀(pp − I/3) / V.
        induced: The induced stresslets, Σ S / V.
        contact: The moment of the repulsion, −Σ r f / V.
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


def bulk_stress(model: Model, state: State, force: ArrayLike | None = None, torque: ArrayLike | None = None) -> Stress:
    """The stress at this instant. Along a run use `simulate(..., stress=True)`, which has the step's contact forces."""
    system, state = prepare(model, state, force, torque)
    check_has_volume(system)
    return solved(_bulk_stress(system, state), system)


def check_has_volume(system: System) -> None:
    if system.space.box is None or system.space.wall:
        where = "The fluid above a wall" if system.space.wall else "Open space"
        raise InputError(f"{where} has no volume, and so no bulk stress. Use a periodic box, or motion().stresslet.")


@eqx.filter_jit
def _bulk_stress(system: System, state: State) -> Stress:
    configuration = configure_now(system, state)
    contact = configuration.repulsion()
    return configuration.or_nan(stress_of(configuration, contact, configuration.relative_motion(contact).stresslet))


def stress_of(configuration: Configuration, contact: Float[Array, " pair"], induced: Float[Array, "n 3 3"]) -> Stress:
    pairs, beads, volume = configuration.pairs, configuration.beads, jnp.prod(configuration.space.box)
    active = -beads.modes.unpack_tensor(configuration.drive.stresslet.sum(axis=1, keepdims=True))[0]
    # A rod's stresslet is about its centre, so its contacts count from there too.
    apart = pairs.separation if beads.arm is None else pairs.separation - pairs.difference(beads.arm.reshape(-1, 3).T)
    moment = einsum("ip,jp->ij", apart, contact * pairs.direction)
    return Stress(active / volume, induced.sum(axis=0) / volume, -(moment + moment.T) / (2 * volume))
