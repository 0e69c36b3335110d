"""The repulsion, by backward Euler.

With the mobility frozen over a step, the pair forces f and the new gaps ε′ solve

    ε′ = ε + dt (v + A f),    f = F(ε′),    A = Dᵀ R_FU⁻¹ D.

F is too steep for Newton's method in ε′ or in f. The unknown here is z = ε′ − a f, with a the diagonal of dt A: the
gap that a pair would reach without its own force. Both ε′ and f are gentle functions of z. Each round solves every
pair alone for its z, then couples them in one linear solve over the spheres. The number of rounds is fixed, so a
dense step has no data-dependent loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.dynamics.turning import rotate
from jaxsd.hydro.arrays import matmul
from jaxsd.hydro.configuration import Configuration, Motion, in_laboratory
from jaxsd.hydro.near.equal import resolved_gap
from jaxsd.hydro.pairs import Pairs
from jaxsd.hydro.solve.base import OnPairs

_ROUNDS_WITH_LUBRICATION = 2
_ROUNDS_WITHOUT = 6
_ROUNDS_AMONG_MANY = 4  # one pair that falls short would shorten the step of thousands
_OUT_OF_RANGE = 50.0  # in ranges of the repulsion; e⁻⁵⁰ is still a normal float32


def contact_forces(configuration: Configuration, start: Pairs, dt: Float[Array, ""]) -> tuple[Configuration, OnPairs]:
    """The repulsion at the end of a step of length `dt` from `start`. It acts along the pairs of `configuration`.

    A response that is only a guess finds the forces roughly, is settled for them, and then finds them again.
    """
    model = configuration.system.model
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
    model, beads = configuration.system.model, configuration.beads
    assert model.repulsion is not None
    compliance, opening_under = configuration.response.yielding(dt)
    size = beads.mean_radius(start)
    alone = _pair_solver(compliance, configuration.repulsion_strength * size, model.repulsion.decay / size)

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


def safe_share(configuration: Configuration, start: Pairs, relative: Motion, dt: Float[Array, ""]) -> Float[Array, ""]:
    """How much of a step can be taken before some gap all but closes: 1, unless the contact solve fell short."""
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
    if configuration.beads.count > 1:
        before = configuration.state.orientation
        swing = rotate(before, dt * in_laboratory(relative, model.flow, before).angular_velocity) - before
        shift = model.shape.centres(shift, swing if model.flow is None else swing - dt * matmul(before, model.flow.T))
    shift = start.difference(shift.T)
    return shift if model.flow is None else shift + dt * matmul(model.flow, start.separation)


def _end_gap(configuration: Configuration, start: Pairs, shift: Float[Array, "3 pair"]) -> Float[Array, " pair"]:
    """Measured along the line of the pair's force. That is linear in the shift, and never more than the true gap."""
    direction = configuration.pairs.direction
    # Taking the small terms apart keeps their digits in float32.
    tilt = start.distance * jnp.sum((direction - start.direction) ** 2, axis=0) / 2
    return start.gap - tilt + jnp.sum(direction * shift, axis=0)


def _pair_solver(compliance: Array, strength: Array, decay: Array) -> Callable[[Array], tuple[Array, Array]]:
    """From z to the force f and the stiffness −F′ that satisfy f = F(z + a f)."""
    c = jnp.maximum(compliance * strength * decay**2, 1e-12)

    def alone(unforced_gap: Array) -> tuple[Array, Array]:
        w = _scaled_force(jnp.minimum(decay * unforced_gap, _OUT_OF_RANGE), c)
        return w / (decay * compliance), w * (1 + w / c) / compliance

    return alone


@jax.custom_jvp
def _scaled_force(z: OnPairs, c: OnPairs) -> OnPairs:
    """The w = τ a f that solves w + z = ln(1 + c/w), with z in ranges and c = τ² a F₀. It takes two Halley steps."""
    w, per_c = _first_guess(z, c), 1 / c
    for _ in range(2):
        error, slope = w + z - jnp.log(1 + c / w), w * (1 + w * per_c)
        share = 1 / (1 + slope)
        w -= error * slope * share / (1 + error * (0.5 + w * per_c) * share * share)
    return w


@_scaled_force.defjvp
def _scaled_force_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Through the equation. Through the steps it would overflow in float32, for pairs far out of range."""
    w, c = _scaled_force(*primals), primals[1]
    slope = w * (1 + w / c)
    return w, (w / c * tangents[1] - slope * tangents[0]) / (1 + slope)


def _first_guess(z: OnPairs, c: OnPairs) -> OnPairs:
    """The larger of the roots for c ≫ w (Wright's ω, in Winitzki's approximation) and for c ≪ w (a quadratic)."""
    log_c = jnp.log(c)
    # Logarithms are the dearest part of the contact step, so a guess makes do with rational forms of them.
    small = jnp.exp(-jnp.abs(log_c - z))
    soft = jnp.maximum(log_c - z, 0) + small * (6 + small) / (6 + 4 * small)
    omega = soft * (1 - soft / jnp.sqrt(1 + soft) / (2 + soft))
    half_sum, root = z / 2 + c / 4, jnp.sqrt((z / 2 - c / 4) ** 2 + c)
    quadratic = jnp.where(half_sum > 0, c * (1 - z / 2) / (root + jnp.abs(half_sum)), root - half_sum)
    return jnp.maximum(omega, quadratic)
