"""Beads that are held still in the laboratory, and where they may stand."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any

import jax
import numpy as np

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule
from jaxsd.model.beads import TOUCHING, Beads
from jaxsd.model.domain import Domain
from jaxsd.numerics.tracing import concrete_or_none, in_precision, replaced, to_numpy_if_concrete


def as_obstacles(given: Any, domain: Domain) -> Beads | None:
    """One set of beads, from one or a list. Flat ones go to a held layer's height."""
    if given is None:
        return None
    parts = given if isinstance(given, list | tuple) else [given]
    if not parts or not all(isinstance(part, Beads) for part in parts):
        raise InputError(f"obstacles must be a jaxsd.Beads, or a list of those, not {given!r}.")
    obstacles = reduce(add, in_precision(parts))
    if obstacles.spin is not None or obstacles.activity is not None:
        raise InputError("Obstacles are held still, and have no spin or activity. Leave those out.")
    if domain.box is not None and (known := domain.known()) is not None:
        obstacles.check_apart(known.space())
    if domain.height is None:
        return obstacles
    with jax.ensure_compile_time_eval():
        height = concrete_or_none(obstacles.position[:, 2])
        is_flat = height is None or not height.any()
        return replaced(obstacles, position=obstacles.position.at[:, 2].set(domain.height)) if is_flat else obstacles


def obstacle_rules(obstacles: Beads, domain: Domain) -> Iterator[Rule]:
    z = to_numpy_if_concrete(obstacles.position)[:, 2]
    radius = to_numpy_if_concrete(obstacles.radius)
    if domain.planar:
        level = 0.0 if domain.height is None else to_numpy_if_concrete(domain.height)
        off = abs(z - level)
        yield Rule(
            (off <= 1e-6 * radius).all(),
            lambda: f"Obstacle {off.argmax()} has z = {z[off.argmax()]:g}, out of the monolayer's plane. Set it to 0.",
        )
        yield from domain.room_rules(radius.max())
    elif domain.wall:
        ceiling = np.inf if domain.ceiling is None else to_numpy_if_concrete(domain.ceiling)
        fits = (z >= TOUCHING * radius) & (z <= ceiling - TOUCHING * radius)
        yield Rule(
            fits.all(),
            lambda: (
                f"Obstacle {fits.argmin()} is inside the wall: its centre is at z = {z[fits.argmin()]:g}, and must be "
                f"at least its radius of {radius[fits.argmin()]:g} from it."
            ),
        )
