"""The blocks of `axisymmetric` as products, without the blocks.

A sphere's modes are projected on a pair's line of centres n, each order is multiplied by its scalars, and the result
is taken back. Vectors are lists of their components, each with one value for each pair, so that the many zeros of the
bases cost nothing.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.kernels.axisymmetric import SCALARS
from jaxsd.kernels.modes import FORCE, STRESSLET, TORQUE, TRACELESS_BASIS, Modes
from jaxsd.numerics.products import LEVI_CIVITA, dot

# The sign that each kind of projection takes when n is turned round, for the orders 0 and 1.
TURNED = ((-1, -1, 1), (1, -1, -1))
MIRROR = ((-1, 1, 1), (1, -1, -1), (1, 1, 1))  # the same in the mirror z → −z, for all three orders
# The order, receiving kind and source kind of each scalar, where the block is not that of equal, rigid spheres.
Layout = tuple[tuple[int, int, int], ...]
_MIXED = [index for index, (_, receiver, source) in enumerate(SCALARS.values()) if receiver != source]
BOTH_WAYS: Layout = (*SCALARS.values(), *((o, s, r) for o, r, s in SCALARS.values() if r != s))
SLIP: Layout = tuple(sorted(each for each in BOTH_WAYS if each[2] != TORQUE))
_LINEAR = np.concatenate([np.zeros((3, 3, 3)), LEVI_CIVITA, math.sqrt(2) * TRACELESS_BASIS])  # mode, n's axis, axis


class Projection(NamedTuple):
    """By kind of mode: the order 0, and the vector of order 1."""

    along: Sequence[Any]
    across: Sequence[Sequence[Any]]


def _readings(modes: Modes, n: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
    """What each mode adds to the order 0 of its kind, and to the vector whose part across n is the order 1."""
    axes = range(len(n))
    along = []
    vectors = []
    for mode, kind in zip(modes.kept, modes.kind, strict=True):
        if kind == FORCE:
            vectors.append([float(axis == mode) for axis in axes])
        else:
            vectors.append([dot(_LINEAR[mode, : len(n), axis].tolist(), n) for axis in axes])
        if kind == STRESSLET:
            along.append(math.sqrt(3) / 2 * dot(vectors[-1], n))
        else:
            along.append(n[mode % 3] if mode % 3 < len(n) else 0.0)
    return along, vectors


def _across(vector: Sequence[Any], n: Sequence[Any]) -> list[Any]:
    along = dot(vector, n)
    return [part - along * axis for part, axis in zip(vector, n, strict=True)]


def project(modes: Modes, direction: Float[Array, "3 pair"], values: Sequence[Any]) -> Projection:
    n = list(direction[: modes.dimensions])
    along, vectors = _readings(modes, n)
    of_kind = [
        [value if its_kind == kind else 0.0 for value, its_kind in zip(values, modes.kind, strict=True)]
        for kind in range(3)
    ]
    whole = [[dot(axis, its_kind) for axis in zip(*vectors, strict=True)] for its_kind in of_kind]
    return Projection(
        [dot(along, its_kind) for its_kind in of_kind],
        [vector if kind == TORQUE else _across(vector, n) for kind, vector in enumerate(whole)],
    )


def unproject(modes: Modes, direction: Float[Array, "3 pair"], parts: Projection) -> list[Any]:
    """The transpose of `project`, for vectors that lie across n."""
    along, vectors = _readings(modes, list(direction[: modes.dimensions]))
    return [
        dot([component, *vector], [parts.along[kind], *parts.across[kind]])
        for component, vector, kind in zip(along, vectors, modes.kind, strict=True)
    ]


def both_ways(scalars: Sequence[Any], back: Sequence[Any]) -> list[Any]:
    """The scalars of `BOTH_WAYS`, from those of a block and of the block that goes back to its source."""
    signs = [MIRROR[order][receiver] * MIRROR[order][source] for order, receiver, source in SCALARS.values()]
    return [*scalars, *(signs[index] * back[index] for index in _MIXED)]


def by_order(scalars: Sequence[Any], own: bool, layout: Layout | None = None) -> list[list[list[Any]]]:
    """The 3 × 3 matrices of each order, where each sphere's n points away from its partner. By default, symmetric."""
    matrices: list[list[list[Any]]] = [[[0.0] * 3 for _ in range(3)] for _ in range(3)]
    for scalar, (order, receiver, source) in zip(scalars, layout or SCALARS.values(), strict=True):
        matrices[order][receiver][source] = scalar if own or order == 2 or TURNED[order][source] > 0 else -scalar
        if layout is None:
            matrices[order][source][receiver] = matrices[order][receiver][source]
    return matrices


@partial(jax.jit, static_argnames=("modes", "own", "layout"))  # so that its many small terms are traced once
def couple(
    modes: Modes,
    direction: Float[Array, "3 pair"],
    scalars: Sequence[Any],
    values: Sequence[Any],
    own: bool = False,
    layout: Layout | None = None,
) -> Float[Array, "mode pair"]:
    """The product of `axisymmetric.blocks` with `values`. `direction` points from the partner to the receiver."""
    along, across, (*_, (*_, rest)) = by_order(scalars, own, layout)
    # The order 2 is the whole stresslet less its other orders.
    along[STRESSLET][STRESSLET] -= rest
    across[STRESSLET][STRESSLET] -= rest if own else -rest
    parts = project(modes, direction if own else -direction, values)
    mixed = Projection(
        [dot(row, parts.along) for row in along],
        [[dot(row, axis) for axis in zip(*parts.across, strict=True)] for row in across],
    )
    result = unproject(modes, direction, mixed)
    return jnp.stack(
        [r + rest * v if kind == STRESSLET else r for r, v, kind in zip(result, values, modes.kind, strict=True)]
    )
