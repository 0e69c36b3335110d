"""The repulsion of one pair at the end of a step: the force f that satisfies f = F(z + a f). See `contact`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsd.kernels.pairs import resolved_gap
from jaxsd.model.pair_force import force_across
from jaxsd.model.repulsion import OUT_OF_RANGE, Repulsion, has_usual_law
from jaxsd.solvers.base import OnPairs

_HALVINGS = 26


def pair_solver(
    repulsion: Repulsion, compliance: OnPairs, size: OnPairs | float
) -> Callable[[OnPairs], tuple[OnPairs, OnPairs]]:
    """The function from z to the force f and the stiffness −F′. `size` is each pair's mean radius."""
    if not has_usual_law(repulsion):
        return partial(_by_bisection, lambda gap: force_across(repulsion, gap / size), compliance)
    decay = repulsion.decay / size
    c = jnp.maximum(compliance * (repulsion.strength * size) * decay**2, 1e-12)  # type: ignore[operator]

    def alone(unforced_gap: OnPairs) -> tuple[OnPairs, OnPairs]:
        w = _scaled_force(jnp.minimum(decay * unforced_gap, OUT_OF_RANGE), c)
        return w / (decay * compliance), w * (1 + w / c) / compliance

    return alone


def _by_bisection(
    law: Callable[[OnPairs], OnPairs], compliance: OnPairs, unforced_gap: OnPairs
) -> tuple[OnPairs, OnPairs]:
    """The force and the stiffness for any law that falls with the gap.

    A last step of Newton's method carries the derivatives.
    """

    def halve(ends: tuple[OnPairs, OnPairs], _: None) -> tuple[tuple[OnPairs, OnPairs], None]:
        middle = jnp.sqrt(ends[0] * ends[1])
        too_wide = middle - compliance * law(middle) > unforced_gap
        return (jnp.where(too_wide, ends[0], middle), jnp.where(too_wide, middle, ends[1])), None

    least = resolved_gap(jnp.zeros_like(unforced_gap))
    ends = jax.lax.stop_gradient((least, jnp.maximum(unforced_gap, 0) + 10))
    gap = jax.lax.stop_gradient(jax.lax.scan(halve, ends, length=_HALVINGS)[0][1])
    force, slope = jax.jvp(law, (gap,), (jnp.ones_like(gap),))
    stiffness = jnp.maximum(-slope, 0)
    force -= stiffness * (unforced_gap + compliance * force - gap) / (1 + compliance * stiffness)
    return force, stiffness


@jax.custom_jvp
def _scaled_force(z: OnPairs, c: OnPairs) -> OnPairs:
    """The w = τ a f that solves w + z = ln(1 + c/w), with z in ranges and c = τ² a F₀. It takes two Halley steps."""
    w = _first_guess(z, c)
    per_c = 1 / c
    for _ in range(2):
        error = w + z - jnp.log(1 + c / w)
        slope = w * (1 + w * per_c)
        share = 1 / (1 + slope)
        w -= error * slope * share / (1 + error * (0.5 + w * per_c) * share * share)
    return w


@_scaled_force.defjvp
def _scaled_force_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Through the equation. Through the steps it would overflow in float32, for pairs far out of range."""
    w = _scaled_force(*primals)
    c = primals[1]
    slope = w * (1 + w / c)
    return w, (w / c * tangents[1] - slope * tangents[0]) / (1 + slope)


def _first_guess(z: OnPairs, c: OnPairs) -> OnPairs:
    """The larger of the roots for c ≫ w (Wright's ω, in Winitzki's approximation) and for c ≪ w (a quadratic)."""
    log_c = jnp.log(c)
    # Logarithms are the dearest part of the contact step, so a guess makes do with rational forms of them.
    small = jnp.exp(-jnp.abs(log_c - z))
    soft = jnp.maximum(log_c - z, 0) + small * (6 + small) / (6 + 4 * small)
    omega = soft * (1 - soft / jnp.sqrt(1 + soft) / (2 + soft))
    half_sum = z / 2 + c / 4
    root = jnp.sqrt((z / 2 - c / 4) ** 2 + c)
    quadratic = jnp.where(half_sum > 0, c * (1 - z / 2) / (root + jnp.abs(half_sum)), root - half_sum)
    return jnp.maximum(omega, quadratic)
