"""The repulsion, by backward Euler.

With the mobility frozen over a step, the pair forces f and the new gaps ε′ solve

    ε′ = ε + dt (v + A f),    f = F(ε′),    A = Dᵀ R_FU⁻¹ D.

F is too steep for Newton's method in ε′ or in f. The unknown here is z = ε′ − a f, with a the diagonal of dt A: the
gap that a pair would reach without its own force. Both ε′ and f are gentle functions of z. Each round solves every
pair alone for its z, then couples them in one linear solve over the spheres. The number of rounds is fixed, so a
dense step has no data-dependent loop.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.contact_law import pair_solver
from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.configuration import Configuration, Motion
from jaxsd.hydro.pairs import Pairs, resolved_gap
from jaxsd.model.arrays import matmul
from jaxsd.model.flow import rotation_of

OnPairs = Float[Array, " pair"]
_ROUNDS_WITH_LUBRICATION = 2
_ROUNDS_WITHOUT = 6
_ROUNDS_AMONG_MANY = 4  # one pair that falls short would shorten the step of thousands


def contact_forces(configuration: Configuration, dt: Float[Array, ""]) -> tuple[Configuration, OnPairs]:
    """The repulsion at the end of a step of length `dt`. It acts along the pairs of `configuration`.

    A response that is only a guess finds the forces roughly, is settled for them, and then finds them again.
    """
    model, start = configuration.system.model, configuration.instant.pairs
    if model.repulsion is None or not start.distance.size:
        none = jnp.zeros_like(start.gap)
        return configuration.settled(none), none
    if configuration.response.settle is None:
        rounds = _ROUNDS_WITH_LUBRICATION if model.near_field else _ROUNDS_WITHOUT
        harder = model.shape.count > 1 or model.thermal_energy is not None
        return configuration, _newton(configuration, start, dt, rounds + harder)[0]
    rounds = _ROUNDS_AMONG_MANY if model.near_field else 2 * _ROUNDS_WITHOUT
    force, stiffness = _newton(configuration, start, dt, rounds // 2)
    configuration = configuration.settled(force, dt * stiffness)
    return configuration, _newton(configuration, start, dt, rounds)[0]


def _newton(configuration: Configuration, start: Pairs, dt: Float[Array, ""], rounds: int) -> tuple[OnPairs, OnPairs]:
    """The forces, and their stiffness."""
    repulsion, beads = configuration.repulsion, configuration.beads
    assert repulsion is not None
    compliance, opening_under = configuration.response.yielding(dt)
    alone = pair_solver(repulsion, compliance, beads.mean_radius(start))

    def end_gap(contact: OnPairs | None) -> OnPairs:
        return _end_gap(configuration, start, _shift(configuration, start, configuration.relative_motion(contact), dt))

    def couple(gaps: tuple[OnPairs, OnPairs], _: None) -> tuple[tuple[OnPairs, OnPairs], None]:
        unforced_gap, free_gap = gaps
        force, stiffness = alone(unforced_gap)
        at_free_gap = force + stiffness * (unforced_gap + compliance * force - free_gap)
        opening = opening_under(at_free_gap, stiffness)
        force = at_free_gap - stiffness * opening
        if beads.count > 1:  # a rod's beads swing on arcs, which depend on the forces
            free_gap = end_gap(force) - opening
        return (free_gap + opening - compliance * force, free_gap), None

    return alone(jax.lax.scan(couple, 2 * (end_gap(None),), length=rounds)[0][0])


def safe_share(configuration: Configuration, relative: Motion, dt: Float[Array, ""]) -> Float[Array, ""]:
    """How much of a step can be taken before some gap all but closes: 1, unless the contact solve fell short."""
    start = configuration.instant.pairs
    shift = _shift(configuration, start, relative, dt)
    floor = resolved_gap(jnp.zeros_like(start.gap)) * configuration.beads.mean_radius(start)
    room, approach = jnp.maximum(start.gap - floor, 0), -jnp.sum(start.direction * shift, axis=0)
    falls_short = jnp.any((approach > room) & (_end_gap(configuration, start, shift) < floor))
    if configuration.beads.count > 1:  # an arc may come closer than its chord
        early = _shift(configuration, start, relative, dt / 8)
        approach = jnp.maximum(approach, -8 * jnp.sum(start.direction * early, axis=0))
    # A pair that slides to a safe end may overlap on the way, so a shortened step must allow for every pair.
    closes = (approach > room) & falls_short
    return jnp.min(jnp.where(closes, room / jnp.where(closes, 2 * approach, 1), 1), initial=1)


def _shift(configuration: Configuration, start: Pairs, relative: Motion, dt: Array) -> Float[Array, "3 pair"]:
    """The change of each separation."""
    model, shift = configuration.system.model, dt * relative.velocity
    gradient, spin, strain = model.flow_gradient, relative.angular_velocity, None
    if gradient is not None:
        shift += dt * configuration.system.grouping.solid(configuration.instant.flow_change())
        spin, strain = spin + rotation_of(gradient), dt * gradient
    if configuration.beads.count > 1:
        before = configuration.instant.orientation
        swing = rotate(before, dt * spin) - before
        shift = model.shape.centres(shift, swing if strain is None else swing - matmul(before, strain.T))
    shift = start.difference(shift.T)
    return shift if strain is None else shift + matmul(strain, start.separation)


def _end_gap(configuration: Configuration, start: Pairs, shift: Float[Array, "3 pair"]) -> Float[Array, " pair"]:
    """Measured along the line of the pair's force. That is linear in the shift, and never more than the true gap."""
    direction = configuration.pairs.direction
    # Taking the small terms apart keeps their digits in float32.
    tilt = start.distance * jnp.sum((direction - start.direction) ** 2, axis=0) / 2
    return start.gap - tilt + jnp.sum(direction * shift, axis=0)
