"""The bodies that share one kind of gait, and what a look over its whole period shows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule
from jaxsd.model.beads import TOUCHING, Beads
from jaxsd.model.cells import ends
from jaxsd.numerics.products import namespace
from jaxsd.numerics.static import name_of, thawed
from jaxsd.numerics.tracing import concrete_or_none, replaced, to_numpy_if_concrete

STEPS_IN_PERIOD = 32  # by default, for a stroke of one harmonic
MOMENTS = np.arange(65) / 64  # of a period, at which it is looked at
_LONGEST_STRIDE = 0.8  # of a bead in a default step, in its own radii
_WIDEST_TURN = 0.2  # radians
_CHORD = 1.03  # the straight line between two moments may bring beads that touch this much closer


class Stroke(eqx.Module):
    """A frozen gait for all bodies. With the numbers of some `bodies`, its leaves have a first axis of those."""

    gait: Any
    bodies: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def at(self, time: Float[Array, ""]) -> Beads:
        """The beads, with a first axis of bodies, or of one for all."""
        if self.bodies is not None:
            return jax.vmap(lambda gait: _beads(gait, time + _head_start(gait)))(self.gait)
        return jax.vmap(lambda own: _beads(self.gait, own))(jnp.atleast_1d(time + _head_start(self.gait)))


def period_of(gait: Any) -> Any:
    period: Any = getattr(thawed(gait), "period", None)
    if not eqx.is_array_like(period) or np.ndim(period):
        raise InputError(f"The gait {name_of(gait)} needs a period: one number, the time of a stroke, not {period!r}.")
    if (number := concrete_or_none(period)) is not None and not 0 < number < np.inf:
        raise InputError(f"The period of the gait {name_of(gait)} must be finite and above 0, not {number:g}.")
    return period


def _head_start(gait: Any) -> Any:
    return 0.0 if gait.phase is None else jnp.asarray(gait.phase) * period_of(gait) / (2 * np.pi)


def _beads(gait: Any, time: Float[Array, ""]) -> Beads:
    if not isinstance(beads := thawed(gait)(time), Beads):
        raise InputError(f"The gait {name_of(gait)} must return a jaxsd.Beads, not {type(beads).__name__}.")
    return beads


class Outline(NamedTuple):
    """What holds for a body at all times. It has no derivative.

    Attributes:
        length: The greatest distance between two of its beads' centres, and `reach` from its origin to a surface.
        steps: That a unit of time needs.
        is_flat: Whether it keeps to its own plane z = 0.
        is_sound: Whether it meets its rules.
    """

    length: Float[Any, "*n"]
    reach: Float[Any, "*n"]
    steps: Float[Any, "*n"]
    is_flat: Float[Any, "*n"]
    is_sound: Float[Any, "*n"]


class Survey(NamedTuple):
    """A body's beads at each of the `MOMENTS`, or at one if it is rigid."""

    name: str
    beads: Beads
    interval: Any

    @classmethod
    def of(cls, body: Any) -> "Survey":
        if isinstance(body, Beads):
            name, beads, interval = "a body", jax.tree.map(lambda part: part[None], body), np.ones(())
        else:
            period = period_of(body)
            beads = jax.vmap(lambda time: _beads(body, time))(period * jnp.asarray(MOMENTS, float))
            name, interval = f"the gait {name_of(body)}", period * MOMENTS[1]
        known = jax.tree.map(to_numpy_if_concrete, jax.lax.stop_gradient((beads, interval)))
        return cls(name, *known)

    def outline(self) -> tuple[Outline, list[Rule]]:
        beads = self.beads
        xp = namespace(*jax.tree.leaves(beads), self.interval)
        first, second = ends(beads.radius.shape[1])
        apart = beads.position[:, first] - beads.position[:, second]
        distance = xp.linalg.norm(apart, axis=-1)
        reach = xp.max(xp.linalg.norm(beads.position, axis=-1) + beads.radius)
        is_flat = abs(beads.position[..., 2]).max() <= 1e-6 * reach
        for vectors, out_of_plane in ((beads.spin, np.s_[:2]), (beads.axis, np.s_[2:])):
            is_flat &= vectors is None or abs(vectors[..., out_of_plane]).max() <= 1e-6 * abs(vectors).max()
        rules = list(self._rules(xp, apart, distance))
        is_sound = xp.all(xp.stack([xp.asarray(rule.holds) for rule in rules]))
        return Outline(xp.max(distance, initial=0), reach, self._steps(xp), 1.0 * is_flat, 1.0 * is_sound), rules

    def _steps(self, xp: Any) -> Any:
        beads = self.beads

        def greatest(vectors: Any) -> Any:
            return xp.max(xp.linalg.norm(vectors, axis=-1), initial=0)

        steps = [0.0 if beads.spin is None else greatest(beads.spin) / _WIDEST_TURN]
        if len(beads.position) > 1:
            moves = xp.diff(beads.position, axis=0)
            steps.append(greatest(moves / beads.radius[0, :, None]) / (_LONGEST_STRIDE * self.interval))
            # The angle by which its quickest harmonic advances from one moment to the next.
            angles = [2 * np.pi * MOMENTS[1], greatest(xp.diff(moves, axis=0)) / (greatest(moves) + 1e-5)]
            if beads.spin is not None:
                angles.append(greatest(xp.diff(beads.spin, axis=0)) / (greatest(beads.spin) + 1e-30))
            steps += [STEPS_IN_PERIOD * angle / (2 * np.pi * self.interval) for angle in angles]
        return xp.max(xp.asarray(steps))

    def _rules(
        self, xp: Any, apart: Float[Any, "moment pair 3"], distance: Float[Any, "moment pair"]
    ) -> Iterator[Rule]:
        beads = self.beads
        finite = xp.all(xp.stack([xp.isfinite(part).all() for part in jax.tree.leaves(beads)]))
        yield Rule(finite & (beads.radius > 0).all(), lambda: f"The beads of {self.name} must be finite, with radii.")
        steady = jax.tree.leaves(replaced(beads, position=None, spin=None))
        yield Rule(
            xp.all(xp.stack([xp.allclose(part, part[0]) for part in steady])),
            lambda: f"In {self.name}, a radius, an activity or an axis changes. Only position and spin may.",
        )
        first, second = ends(beads.radius.shape[1])
        if not len(first):
            return
        # Small beads could pass right through each other between two moments.
        move = xp.diff(apart, axis=0, append=apart[-1:])
        share = xp.clip(-xp.sum(apart * move, axis=-1) / (xp.sum(move**2, axis=-1) + 1e-30), 0, 1)
        nearest = xp.minimum(distance, _CHORD * xp.linalg.norm(apart + share[..., None] * move, axis=-1))
        clearance = nearest / (beads.radius[0, first] + beads.radius[0, second])

        def complaint() -> str:
            moment, pair = np.unravel_index(clearance.argmin(), clearance.shape)
            return (
                f"In {self.name}, beads {first[pair]} and {second[pair]} overlap at about t = "
                f"{moment * self.interval:.3g}: they come to {clearance.min():.3g} of their distance at contact. "
                "Keep them further apart, or make them smaller."
            )

        yield Rule(clearance.min() >= TOUCHING, complaint)
